//! Addresses an IS-IS PDU as the daemon would: from its address, in its VLAN, through its bond.

use crate::model::{Level, Mac};
use crate::neighbors::Adjacency;
use crate::outbox::{Outbox, Purpose};
use crate::ports::{Inventory, Port, State};
use crate::wire::ethernet::{Content, Frame};

const ALL_L1_ISS: Mac = Mac([0x01, 0x80, 0xc2, 0x00, 0x00, 0x14]);
const ALL_L2_ISS: Mac = Mac([0x01, 0x80, 0xc2, 0x00, 0x00, 0x15]);
/// For point-to-point circuits over Ethernet (RFC 5309 §4.1).
const ALL_ISS: Mac = Mac([0x09, 0x00, 0x2b, 0x00, 0x00, 0x05]);

pub fn pdu(
    adjacency: &Adjacency,
    pdu: &[u8],
    purpose: Purpose,
    inventory: &Inventory,
    outbox: &mut Outbox,
) {
    let destination = match (adjacency.lan, adjacency.level) {
        (false, _) => ALL_ISS,
        (true, Level::One) => ALL_L1_ISS,
        (true, Level::Two) => ALL_L2_ISS,
    };
    let (source, tags) = (adjacency.mac, adjacency.circuit.tags);
    let linked = inventory.ports_of(&adjacency.circuit.interface).filter(|port| port.is_linked());
    // The port that the daemon's last hello used comes first. One that BFD has failed is the last
    // resort: the fault may be in the far end's BFD alone, and a withdrawal must still get out.
    let rank =
        |port: &&Port| (port.state == State::BfdDown, port.link.ifindex != adjacency.ifindex);
    if let Some(port) = linked.min_by_key(rank) {
        let frame = Frame { destination, source, tags, content: Content::Isis(pdu) };
        outbox.send(port.sending_interface(), &frame, purpose);
    }
}
