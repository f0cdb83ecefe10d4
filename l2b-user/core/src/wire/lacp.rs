//! What l2b reads from an LACPDU (IEEE 802.1AX §6.4.2). It never sends one.

use super::Reader;

/// The subtype, then the type and length of the actor's TLV.
const LACP: u8 = 1;
const ACTOR: [u8; 2] = [1, 20];

/// The sender's port number.
pub fn actor_port(pdu: &[u8]) -> Option<u16> {
    let mut reader = Reader(pdu);
    let [subtype, _version, actor @ ..] = reader.array::<4>()?;
    (subtype == LACP && actor == ACTOR).then_some(())?;
    // The system's priority and ID, the key and the port's priority.
    reader.take(12)?;
    reader.u16()
}
