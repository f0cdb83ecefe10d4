//! The hash that keeps a flow on one member of a set.

use l2b_common::mpls::StackEntry;

use crate::packet::Packet;

/// Labels looked through on the way to the payload.
const MAX_DEPTH: usize = 12;
const TCP: u8 = 6;
const UDP: u8 = 17;
const SCTP: u8 = 132;

struct Hash(u64);

impl Hash {
    #[inline(always)]
    fn add(&mut self, word: u64) {
        let mixed = (self.0 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.0 = mixed ^ mixed >> 29;
    }

    #[inline(always)]
    fn add_octets(&mut self, packet: impl Packet, at: usize) -> Option<()> {
        packet.read(at).map(|word| self.add(u64::from_ne_bytes(word)))
    }
}

/// Covers the labels (entropy labels among them), then the IP addresses, protocol and ports.
/// The top label is part of it, so that sets in series do not all split traffic the same way.
#[inline(never)]
pub fn hash(packet: impl Packet, at: usize) -> u32 {
    let mut hash = Hash(0);
    add_headers(&mut hash, packet, at);
    hash.add(0);
    (hash.0 >> 32) as u32
}

#[inline(always)]
fn add_headers(hash: &mut Hash, packet: impl Packet, mut at: usize) -> Option<()> {
    for _ in 0..MAX_DEPTH {
        let entry = StackEntry(packet.u32(at)?);
        hash.add(entry.label().into());
        at += 4;
        if entry.is_bottom() {
            return add_payload(hash, packet, at);
        }
    }
    None
}

#[inline(always)]
fn add_payload(hash: &mut Hash, packet: impl Packet, at: usize) -> Option<()> {
    let [first, _, _, _, _, _, sixth, seventh, _, ninth] = packet.read(at)?;
    let (protocol, ports_at) = match first >> 4 {
        4 => {
            hash.add_octets(packet, at + 12)?;
            // Only a datagram's first fragment has ports, so none of its fragments may use them.
            let fragmented = sixth & 0x3f | seventh != 0;
            (ninth, (!fragmented).then_some(at + usize::from(first & 0xf) * 4))
        }
        6 => {
            for word in 1..5 {
                hash.add_octets(packet, at + 8 * word)?;
            }
            (sixth, Some(at + 40))
        }
        _ => return None,
    };
    hash.add(protocol.into());
    if matches!(protocol, TCP | UDP | SCTP) {
        hash.add(packet.u32(ports_at?)?.into());
    }
    Some(())
}
