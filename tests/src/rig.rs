//! One router whose bundle is a set of veths, and the wires around it.

use anyhow::{Result, ensure};

use crate::wire::{self, Lsp, Mac, SystemId, frame, tlv25};
use crate::{Agent, Namespace, PacketSocket, Wires};

/// ```text
/// outside: in0 ── in0 [router] m1..mN ── m1..mN :outside
/// ```
///
/// Member `mN` has link identifier N and, by convention, label 24000 + N.
pub struct Rig {
    pub router: Namespace,
    /// Holds the far end of every port, under the same name.
    pub outside: Namespace,
    pub members: Vec<String>,
    /// The far end of `in0`.
    pub ingress: PacketSocket,
    /// The far ends of the members.
    pub wires: Wires,
    /// The router's address on `in0`.
    pub mac: Mac,
}

impl Rig {
    pub const ROUTER: SystemId = SystemId(1);
    pub const NEIGHBOR: SystemId = SystemId(2);
    pub const NEIGHBOR_MAC: Mac = Mac::local(2);

    pub fn new(members: u32) -> Result<Self> {
        Self::with_mtu(members, 1500)
    }

    pub fn with_mtu(members: u32, mtu: u32) -> Result<Self> {
        let (router, outside) = (Namespace::new()?, Namespace::new()?);
        let members: Vec<_> = (1..=members).map(|number| format!("m{number}")).collect();
        router.connect(&outside, &[&["in0".to_owned()], &members[..]].concat(), mtu)?;
        Ok(Self {
            ingress: outside.socket("in0")?,
            wires: Wires::open(&outside, &members)?,
            mac: router.mac("in0")?,
            router,
            outside,
            members,
        })
    }

    /// The ports and the bundle `lag0`, with nothing that l2b can learn. It ends inside
    /// `[[bundle]]`, so the bundle's keys and other tables can be appended.
    pub fn bare_config(&self) -> String {
        let entry = |(port, id)| format!("{{ port = \"{port}\", link-id = {id} }}");
        let members: Vec<_> = self.members.iter().zip(1..).map(entry).collect();
        let members = members.join(", ");
        format!("ports = [\"in0\"]\n[[bundle]]\nname = \"lag0\"\nmembers = [{members}]\n")
    }

    /// [`Rig::bare_config`] with the system ID and the neighbour's address.
    pub fn config(&self) -> String {
        let (system, mac) = (Self::ROUTER, Self::NEIGHBOR_MAC);
        format!("system-id = \"{system}\"\n{}neighbor-mac = \"{mac}\"\n", self.bare_config())
    }

    /// Starts l2b with [`Rig::config`].
    pub fn start(&self) -> Result<Agent> {
        Agent::start(&self.router, &self.config())
    }

    /// Starts l2b and has it program the label of every member.
    pub fn start_forwarding(&self) -> Result<Agent> {
        let agent = self.start()?;
        let links: Vec<_> = (1..).take(self.members.len()).collect();
        self.inject(&Self::lsp(1, &links))?;
        agent.wait_labels(&links.iter().map(|link| 24000 + link).collect::<Vec<_>>())?;
        Ok(agent)
    }

    /// The router's LSP, which gives each of `links` its conventional label.
    pub fn lsp(sequence: u32, links: &[u32]) -> Lsp {
        let members: Vec<_> = links.iter().map(|link| (*link, 24000 + link)).collect();
        Lsp::new(Self::ROUTER, sequence).with(tlv25::labelled(Self::NEIGHBOR, &members))
    }

    /// Makes an LSP arrive on `in0`.
    pub fn inject(&self, lsp: &Lsp) -> Result<()> {
        self.ingress.send(&lsp.frame(Mac::local(9)))
    }

    /// A frame for the router on `in0`, with a label stack over `payload`.
    pub fn labelled(&self, labels: &[u32], ttl: u8, payload: &[u8]) -> Vec<u8> {
        frame::labelled(self.mac, labels, ttl, payload)
    }

    /// Sends an IPv4 packet under `label`, and returns the member and the frame that come out.
    pub fn steer(&self, label: u32) -> Result<(&str, Vec<u8>)> {
        self.ingress.send(&self.labelled(&[label], 64, &frame::ipv4(1, 64, 64)))?;
        self.wires.receive(frame::is_probe)
    }

    /// Checks that a frame with `label` reaches the router's own stack, unchanged.
    pub fn expect_passed(&self, label: u32) -> Result<()> {
        let stack = self.router.socket("in0")?;
        let sent = self.labelled(&[label], 64, &frame::ipv4(1, 64, 64));
        self.ingress.send(&sent)?;
        let passed = stack.receive(frame::is_probe)?;
        ensure!(passed == sent, "label {label} was changed: {}", wire::hex(&passed));
        Ok(())
    }
}
