//! The only way that the agent puts a frame on the wire.

use anyhow::{Context, Result};
use l2b_core::config::Config;
use l2b_core::model::{Level, Mac};
use l2b_core::neighbors::Adjacency;
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::isis::auth;

use super::Agent;
use crate::sys::packet;

const ALL_L1_ISS: Mac = Mac([0x01, 0x80, 0xc2, 0x00, 0x00, 0x14]);
const ALL_L2_ISS: Mac = Mac([0x01, 0x80, 0xc2, 0x00, 0x00, 0x15]);
/// For point-to-point circuits over Ethernet (RFC 5309 §4.1).
const ALL_ISS: Mac = Mac([0x09, 0x00, 0x2b, 0x00, 0x00, 0x05]);

/// A passive agent has no socket at all.
pub struct Sender(Option<packet::Sender>);

impl Sender {
    pub fn open(config: &Config) -> Result<Self> {
        let socket = (!config.passive).then(packet::Sender::open).transpose();
        socket
            .map(Self)
            .context("cannot open a packet socket, which needs CAP_NET_RAW and CAP_NET_ADMIN")
    }

    /// Gives whether the frame left. A lost one is made up for by retransmission.
    pub fn frame(&self, ifindex: u32, frame: &Frame<'_>) -> bool {
        let sent = self.0.as_ref().map(|socket| socket.send(ifindex, &frame.emit()));
        sent.is_some_and(|sent| {
            sent.inspect_err(|error| log::debug!("cannot send on ifindex {ifindex}: {error}"))
                .is_ok()
        })
    }
}

impl Agent {
    /// Sends a PDU as the daemon would: from its address, in its VLAN, through its bond.
    pub(super) fn send_isis(&self, adjacency: &Adjacency, pdu: &[u8]) -> bool {
        let destination = match (adjacency.lan, adjacency.level) {
            (false, _) => ALL_ISS,
            (true, Level::One) => ALL_L1_ISS,
            (true, Level::Two) => ALL_L2_ISS,
        };
        let used = self
            .inventory
            .ports
            .get(&adjacency.ifindex)
            .filter(|port| port.interface == adjacency.circuit.interface && port.is_usable());
        let port = used.or_else(|| {
            self.inventory.ports_of(&adjacency.circuit.interface).find(|port| port.is_usable())
        });
        let frame = Frame {
            destination,
            source: adjacency.mac,
            tags: adjacency.circuit.tags,
            content: Content::Isis(pdu),
        };
        port.is_some_and(|port| self.sender.frame(port.sending_interface(), &frame))
    }

    pub(super) fn ask_neighbors(&mut self) {
        let may_ask =
            |adjacency: &&Adjacency| !self.config.passive && !self.lacks_key(adjacency.level);
        let adjacencies: Vec<_> = self.adjacencies.iter().filter(may_ask).cloned().collect();
        for request in self.resync.requests(&adjacencies, self.database.isis(), self.now) {
            let level = request.snp.level;
            // Until the daemon's own LSP shows which key is in use, each attempt tries the next.
            let key = self
                .daemon_key(level, request.adjacency.system)
                .or_else(|| self.keys_for(level).cycle().nth(request.attempt));
            self.stats.snps_sent +=
                u64::from(self.send_isis(request.adjacency, &auth::seal(request.snp.emit(), key)));
        }
    }
}
