//! Two routers joined by a bond of emulated NICs.

use anyhow::{Result, ensure};
use l2b_lab::nics::{Cables, Driver};
use l2b_lab::wire::frame::{self, DOT1Q, IPV4, IPV6, MPLS, ethernet, ipv4, ipv6, stack, tagged};
use l2b_lab::wire::{self, Mac};
use l2b_lab::{Bond, Namespace, Wires};

/// ```text
/// outside: in1..inN ── in1..inN [r1] bond0 (m1..mN) ══ bond0 (m1..mN) [r2]
/// ```
///
/// r1's ports have the drivers under test, and each of its ingress ports has a device for VLAN 10.
/// Neither router's kernel routes MPLS.
pub struct Site {
    /// First, so that the NICs go before their namespaces do.
    _cables: Cables,
    pub r1: Namespace,
    pub r2: Namespace,
    pub outside: Namespace,
    pub bond: Bond,
    pub ingress: Vec<(String, Driver)>,
}

const VLAN: u16 = 10;

impl Site {
    pub fn new(ingress: &[Driver], members: &[Driver], mtu: usize) -> Result<Self> {
        let mut cables = Cables::take();
        let (r1, r2, outside) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        let mut plug = |prefix: &str, drivers: &[Driver], far: &Namespace| {
            let ports =
                (1..).map(|number| format!("{prefix}{number}")).zip(drivers.iter().copied());
            let plugged = |(port, driver): (String, Driver)| {
                cables.plug(driver, &port, [&r1, far]).map(|()| (port, driver))
            };
            ports.map(plugged).collect::<Result<Vec<_>>>()
        };
        let (ingress, members) = (plug("in", ingress, &outside)?, plug("m", members, &r2)?);
        let mut bond = Bond::empty([&r1, &r2], "bond0")?;
        let (mut both, mut near) = (String::new(), format!("link set bond0 mtu {mtu}\n"));
        for (port, _) in &ingress {
            both += &format!("link set {port} mtu {mtu} up\n");
            near += &format!("link add link {port} name {port}.{VLAN} up type vlan id {VLAN}\n");
        }
        // QEMU's vmxnet3 does not take the address that a bond gives it.
        for (port, _) in members.iter().filter(|(_, driver)| *driver == Driver::Vmxnet3) {
            near += &format!("link set {port} promisc on\n");
        }
        r1.ip(&format!("{both}{near}"))?;
        r2.ip(&format!("link set bond0 mtu {mtu}"))?;
        outside.ip(&both)?;
        bond.enslave(&members.iter().map(|(port, _)| port).collect::<Vec<_>>())?;
        Ok(Self { r1, r2, outside, bond, ingress, _cables: cables })
    }

    /// r1's ports and its bundle. It ends inside `[[bundle]]`.
    pub fn config(&self) -> String {
        let ports: Vec<_> = self.ingress.iter().map(|(port, _)| port).collect();
        format!("ports = {ports:?}\n[[bundle]]\nname = 'bond0'\n")
    }

    /// Sets the MTU of all of r1's ports.
    pub fn set_mtu(&self, mtu: usize) -> Result<()> {
        let ports = self.ingress.iter().map(|(port, _)| port).chain([&self.bond.name]);
        self.r1
            .ip(&ports.map(|port| format!("link set {port} mtu {mtu}\n")).collect::<String>())?;
        Ok(())
    }

    /// Sends frames of every shape from each ingress port under each member's label, once. Fails
    /// unless each arrives at the far end of that member, right in every octet, and nothing else does.
    pub fn expect_delivery(&self, labels: &[u32], mtu: usize) -> Result<()> {
        ensure!(labels.len() == self.bond.members.len(), "the labels are {labels:?}");
        let wires = Wires::open(&self.r2, &self.bond.members)?;
        let addresses = [self.r2.mac("bond0")?, self.r1.mac("bond0")?];
        for (port, driver) in &self.ingress {
            self.r1.wait_up(port)?;
            let (sender, mac) = (self.outside.socket(port)?, self.r1.mac(port)?);
            for (member, label) in self.bond.members.iter().zip(labels) {
                for (shape, sent, expected) in
                    shapes(mac, *label, driver.longest_packet(mtu), addresses)
                {
                    let case = format!("{shape} from {port} ({driver:?}) to {member} at MTU {mtu}");
                    sender.send(&sent)?;
                    let (wire, frame) = wires
                        .receive(frame::is_probe)
                        .map_err(|error| error.context(case.clone()))?;
                    ensure!(
                        (wire, &frame) == (member, &expected),
                        "{case}: {} octets arrived on {wire}, starting {}",
                        frame.len(),
                        wire::hex(&frame[..frame.len().min(80)])
                    );
                }
            }
        }
        ensure!(wires.drain(frame::is_probe)?.is_empty(), "a frame arrived twice");
        Ok(())
    }
}

/// Each is a description, the frame that is sent to `router`, and the frame that must leave.
fn shapes(
    router: Mac,
    label: u32,
    longest: usize,
    [destination, source]: [Mac; 2],
) -> [(&'static str, Vec<u8>, Vec<u8>); 7] {
    let sent = |packet: &[u8]| frame::labelled(router, &[label], 64, packet);
    let out = |kind, payload: &[u8]| ethernet(destination, source, kind, payload);
    let deep = ipv4(4, 64, longest - 4);
    [
        ("60 octets", sent(&ipv4(1, 64, 42)), out(IPV4, &[ipv4(1, 63, 42), vec![0; 4]].concat())),
        ("IPv6", sent(&ipv6(2, 64, 1001)), out(IPV6, &ipv6(2, 63, 1001))),
        ("a full frame", sent(&ipv4(3, 64, longest)), out(IPV4, &ipv4(3, 63, longest))),
        (
            "a deeper stack",
            frame::labelled(router, &[label, 16005], 64, &deep),
            out(MPLS, &stack(&[16005], 64, &deep)),
        ),
        ("half a frame", sent(&ipv6(5, 64, longest / 2)), out(IPV6, &ipv6(5, 63, longest / 2))),
        (
            "a tagged frame",
            tagged(DOT1Q, VLAN, &sent(&ipv4(6, 64, 200))),
            out(IPV4, &ipv4(6, 63, 200)),
        ),
        (
            "a full tagged frame",
            tagged(DOT1Q, VLAN, &sent(&ipv4(7, 64, longest - 4))),
            out(IPV4, &ipv4(7, 63, longest - 4)),
        ),
    ]
}
