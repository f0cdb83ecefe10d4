//! What XDP and tc do alike to a frame with a member label, exactly as the kernel's MPLS would.

use core::mem::offset_of;

use l2b_common::ethertype::{IPV4, IPV6};
use l2b_common::maps::{Control, IngressKey};
use l2b_common::mpls::{self, StackEntry};

use crate::maps::{COUNTERS, count};
use crate::packet::{Labelled, Packet, opaque};
use crate::route::Route;

/// Ethernet's shortest payload. Not every driver pads a frame that lacks it.
pub const MIN_PAYLOAD: usize = 46;
/// How much of the payload [`prepare`] reads. Padding must not make a shorter one look whole.
pub const INSPECTED: usize = 12;

/// What follows the member's Ethernet header.
#[derive(Clone, Copy)]
pub struct Payload {
    pub ethertype: u16,
    pub length: usize,
}

/// Counts the reason, and gives the frame up.
macro_rules! discard {
    ($reason:ident) => {{
        count!($reason);
        return None;
    }};
}

/// Prepares the `length` octets at `at`, which follow the label `top`. `None` means that the frame
/// must be dropped, and has been counted.
#[inline(always)]
pub fn prepare(
    packet: impl Labelled,
    top: StackEntry,
    (at, length): (usize, usize),
    mtu: u16,
    control: &Control,
) -> Option<Payload> {
    if top.ttl() <= 1 {
        discard!(drop_ttl_expired);
    }
    if length > usize::from(mtu) {
        discard!(drop_too_big);
    }
    let ttl = (control.propagate_ttl != 0).then_some(top.ttl() - 1);
    let ethertype = if top.is_bottom() {
        expose(packet, at, ttl)
    } else {
        packet.u32(at).map(|_| mpls::ETHERTYPE)
    };
    let Some(ethertype) = ethertype else { discard!(drop_bad_payload) };
    if length < MIN_PAYLOAD && !packet.grow(MIN_PAYLOAD - length) {
        discard!(drop_no_headroom);
    }
    Some(Payload { ethertype, length: length.max(MIN_PAYLOAD) })
}

/// Counts a frame that is on its way to the member.
#[inline(always)]
pub fn account(route: &Route, payload: Payload) {
    count_frame(route.counter, 14 + 4 * usize::from(route.hop.vlan_count) + payload.length);
}

/// `length` is the frame's, as it leaves.
#[inline(always)]
pub fn count_frame(counter: u32, length: usize) {
    if let Some(traffic) = COUNTERS.get_ptr_mut(counter) {
        // SAFETY: the value is this CPU's alone.
        let traffic = unsafe { &mut *traffic };
        traffic.packets += 1;
        traffic.bytes += length as u64;
    }
    count!(forwarded);
}

/// Made of whole words, because a processor stalls on a word that was just stored in halves.
#[inline(always)]
pub fn arrival(packet: impl Packet, vlans: [u16; 2], [a, b, c, d, e, f]: [u8; 6]) -> IngressKey {
    const { assert!(offset_of!(IngressKey, vlans) == 4 && offset_of!(IngressKey, mac) == 8) };
    let mac_end = opaque(u32::from_ne_bytes([e, f, 0, 0]) as usize) as u32;
    let words =
        [packet.ifindex(), bytemuck::cast(vlans), u32::from_ne_bytes([a, b, c, d]), mac_end];
    bytemuck::cast(words)
}

/// Prepares the IP packet under the last label, and gives its EtherType. Without `ttl`, the
/// packet's own is decremented.
#[inline(always)]
fn expose(packet: impl Labelled, at: usize, ttl: Option<u8>) -> Option<u16> {
    let [first, _, _, _, _, _, _, hop_limit, old_ttl, protocol, high, low] = packet.read(at)?;
    match first >> 4 {
        4 => {
            let new_ttl = ttl.unwrap_or(old_ttl.saturating_sub(1));
            let checksum = mend(u16::from_ne_bytes([high, low]), old_ttl, new_ttl);
            let [high, low] = checksum.to_ne_bytes();
            packet.put(at + 8, [new_ttl, protocol, high, low]).map(|()| IPV4)
        }
        6 => packet.put(at + 7, [ttl.unwrap_or(hop_limit.saturating_sub(1))]).map(|()| IPV6),
        _ => None,
    }
}

/// An IPv4 header's checksum after a change of its TTL (RFC 1624, equation 3). Its octets are as on
/// the wire, since such a sum comes out the same in either order (RFC 1071 §2).
#[inline(always)]
pub fn mend(checksum: u16, old_ttl: u8, new_ttl: u8) -> u16 {
    let word = |ttl: u8| u32::from(u16::from_ne_bytes([ttl, 0]));
    let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
    !fold(fold(2 * 0xffff - u32::from(checksum) - word(old_ttl) + word(new_ttl))) as u16
}
