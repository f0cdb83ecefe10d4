//! Real 802.3ad bonds, which most build machines have only in a guest.

use anyhow::{Result, ensure};

use crate::wire::{Lsp, Mac, SystemId, frame, tlv25};
use crate::{Frr, Namespace, PacketSocket, Wires, wait};

/// LACP's Collecting and Distributing state bits (IEEE 802.1AX §6.4.2.3).
const COLLECTING_DISTRIBUTING: u8 = 0x30;

/// An 802.3ad bond between two namespaces. It and its members have the same names in both.
pub struct Bond {
    pub name: String,
    pub members: Vec<String>,
    ends: [Namespace; 2],
}

impl Bond {
    /// Makes the bond over new veths and waits until every member distributes.
    pub fn connect(ends: [&Namespace; 2], name: &str, members: &[impl AsRef<str>]) -> Result<Self> {
        let mut bond = Self::empty(ends, name)?;
        bond.add(members)?;
        Ok(bond)
    }

    /// Makes the bond, with no members yet.
    pub fn empty(ends: [&Namespace; 2], name: &str) -> Result<Self> {
        let bond =
            Self { name: name.to_owned(), members: Vec::new(), ends: ends.map(Clone::clone) };
        for end in ends {
            end.ip(&format!("link add {name} up type bond mode 802.3ad miimon 100 lacp_rate fast xmit_hash_policy layer3+4"))?;
        }
        Ok(bond)
    }

    /// Adds members at both ends and waits until every member distributes.
    pub fn add(&mut self, members: &[impl AsRef<str>]) -> Result<()> {
        self.ends[0].connect(&self.ends[1], members, 1500)?;
        self.enslave(members)
    }

    /// [`Bond::add`] for ports that both ends already have.
    pub fn enslave(&mut self, members: &[impl AsRef<str>]) -> Result<()> {
        let members: Vec<_> = members.iter().map(AsRef::as_ref).collect();
        let enslave =
            |port| format!("link set {port} down\nlink set {port} master {}\n", self.name);
        for end in &self.ends {
            end.ip(&members.iter().map(enslave).collect::<String>())?;
            end.enable_gro(&members)?;
        }
        self.members.extend(members.iter().map(ToString::to_string));
        self.wait_distributing()
    }

    /// Waits until LACP has every member collecting and distributing at both ends.
    pub fn wait_distributing(&self) -> Result<()> {
        wait::until(&format!("LACP to converge on {}", self.name), || {
            for (end, port) in
                self.ends.iter().flat_map(|end| self.members.iter().map(move |port| (end, port)))
            {
                for side in ["actor", "partner"] {
                    let state: u8 = end
                        .attribute(port, &format!("bonding_slave/ad_{side}_oper_port_state"))?
                        .parse()?;
                    ensure!(
                        state & COLLECTING_DISTRIBUTING == COLLECTING_DISTRIBUTING,
                        "{port}'s {side} state is {state:#x}"
                    );
                }
            }
            Ok(())
        })
    }
}

/// ```text
/// outside: in0 ── in0 [r1] bond0 (m1..mN) ══ bond0 (m1..mN) [r2]
///                      10.0.12.1/24          10.0.12.2/24
/// ```
///
/// Link identifiers are r1's interface indexes. Member `mN` has, by convention, label 24000 + N.
pub struct BondedPair {
    pub r1: Namespace,
    pub r2: Namespace,
    pub outside: Namespace,
    pub bond: Bond,
    /// The far end of r1's `in0`.
    pub ingress: PacketSocket,
    /// r1's address on `in0`.
    pub mac: Mac,
}

impl BondedPair {
    pub const R1: SystemId = SystemId(1);
    pub const R2: SystemId = SystemId(2);

    pub fn new(members: u32) -> Result<Self> {
        let (r1, r2, outside) = (Namespace::new()?, Namespace::new()?, Namespace::new()?);
        r1.connect(&outside, &["in0"], 1500)?;
        let members: Vec<_> = (1..=members).map(|number| format!("m{number}")).collect();
        let bond = Bond::connect([&r1, &r2], "bond0", &members)?;
        r1.ip("link set lo up\naddress add 10.0.12.1/24 dev bond0")?;
        r2.ip("link set lo up\naddress add 10.0.12.2/24 dev bond0")?;
        Ok(Self { ingress: outside.socket("in0")?, mac: r1.mac("in0")?, r1, r2, outside, bond })
    }

    /// r1's configuration for tests without FRR. It ends inside `[[bundle]]`.
    pub fn config(&self) -> Result<String> {
        let (system, mac) = (Self::R1, self.r2.mac("bond0")?);
        Ok(format!(
            "system-id = \"{system}\"\nports = [\"in0\"]\n[[bundle]]\nname = \"bond0\"\nneighbor-mac = \"{mac}\"\n"
        ))
    }

    /// Starts isisd on both routers, named `r1` and `r2`, and waits for their adjacency.
    pub fn start_isis(&self) -> Result<[Frr; 2]> {
        let start = |namespace, system, name| {
            let config = Frr::isis_config(system, name, &["bond0"]) + " mpls-te on\n";
            Frr::start(namespace, &[("isisd", &config)])
        };
        let routers = [start(&self.r1, Self::R1, "r1")?, start(&self.r2, Self::R2, "r2")?];
        routers.iter().try_for_each(|router| router.wait_adjacencies(1))?;
        Ok(routers)
    }

    /// A fragment of r1's LSP that gives each member its speed and its conventional label.
    pub fn lsp(&self, sequence: u32) -> Result<Lsp> {
        let links = self.bond.members.iter().map(|port| self.r1.ifindex(port));
        let links = links.collect::<Result<Vec<_>>>()?;
        let labels: Vec<_> = (24001..).take(links.len()).collect();
        let attributes = [tlv25::bandwidth(10e9), tlv25::adj_sids(tlv25::LABEL, 1, &labels)];
        let bundle = tlv25::bundle(Self::R2, 0, &[], &[tlv25::descriptor(&links, &attributes)]);
        Ok(Lsp::new(Self::R1, sequence).fragment(1).with(bundle))
    }

    /// Captures on r2's ends of the members.
    pub fn wires(&self) -> Result<Wires> {
        Wires::open(&self.r2, &self.bond.members)
    }

    /// Sends an IPv4 packet of one flow to r1 under `label`.
    pub fn send(&self, label: u32, flow: u16) -> Result<()> {
        self.ingress.send(&frame::labelled(self.mac, &[label], 64, &frame::ipv4(flow, 64, 64)))
    }
}
