//! Pops a member label and redirects the frame to that member, exactly as the kernel's MPLS would.

use core::sync::atomic::{Ordering, compiler_fence};

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use l2b_common::maps::{FibEntry, IngressKey, NextHop, SET_BUCKETS, SET_MEMBERS};
use l2b_common::mpls::{self, StackEntry};

use crate::classify::{IPV4, IPV6};
use crate::flow;
use crate::maps::{CONTROL, COUNTERS, FIB, INGRESS, PORTS, SETS, count};
use crate::packet::{Arriving, Packet, opaque};

/// Counts the reason, and drops the frame.
macro_rules! discard {
    ($reason:ident) => {{
        count!($reason);
        return XDP_DROP;
    }};
}

/// `at` is where the label stack starts.
#[inline(always)]
pub fn steer(packet: Arriving, at: usize, vlans: [u16; 2]) -> u32 {
    let (Some(top), Some(mac)) = (packet.u32(at).map(StackEntry), packet.read(0)) else {
        return XDP_PASS;
    };
    let Some(route) = FIB.get_ptr(top.label()) else { return XDP_PASS };
    let arrival = IngressKey { ifindex: packet.ifindex(), vlans, mac, reserved: 0 };
    let (Some(native), Some(control)) = (INGRESS.get_ptr(&arrival), CONTROL.get(0)) else {
        return XDP_PASS;
    };
    let Some((counter, hop)) = choose(packet, at, top.label(), route) else {
        discard!(drop_no_member)
    };

    let length = packet.length();
    // SAFETY: map values stay readable until the program returns.
    let unreachable = hop.generic != 0 && unsafe { *native } != 0;
    if unreachable || (control.redirect_frags == 0 && length != packet.head_length()) {
        count!(left_to_kernel);
        return XDP_PASS;
    }
    if top.ttl() <= 1 {
        discard!(drop_ttl_expired);
    }
    let payload = at + 4;
    if length - payload > usize::from(hop.mtu) {
        discard!(drop_too_big);
    }
    let ttl = (control.propagate_ttl != 0).then_some(top.ttl() - 1);
    let kind = if top.is_bottom() {
        expose(packet, payload, ttl)
    } else {
        packet.u32(payload).map(|_| mpls::ETHERTYPE)
    };
    let Some(kind) = kind else { discard!(drop_bad_payload) };
    let Some(header) = rewrite(packet, payload, &hop, kind) else { discard!(drop_no_headroom) };
    let Ok(verdict) = PORTS.redirect(hop.ifindex, 0) else { discard!(drop_no_member) };

    count!(forwarded);
    // SAFETY: the value is this CPU's alone.
    if let Some(traffic) = COUNTERS.get_ptr_mut(counter).map(|traffic| unsafe { &mut *traffic }) {
        traffic.packets += 1;
        traffic.bytes += (length - payload + header) as u64;
    }
    verdict
}

/// The label's counter and this frame's next hop. `None` if the agent replaced the entry meanwhile
/// and the map gave its memory to another label: better one frame lost than sent on the wrong member.
#[inline(always)]
fn choose(
    packet: Arriving,
    at: usize,
    label: u32,
    route: *const FibEntry,
) -> Option<(u32, NextHop)> {
    let still = |owner: *const u32| {
        compiler_fence(Ordering::Acquire);
        // SAFETY: map values stay readable until the program returns.
        unsafe { owner.read_volatile() == label }
    };
    // SAFETY: as above, here and for the set. The values are plain data.
    unsafe {
        let FibEntry { counter, next_hop_count, next_hop, .. } = route.read();
        still(&raw const (*route).label).then_some(())?;
        if next_hop_count <= 1 {
            return Some((counter, next_hop));
        }
        let bucket = flow::hash(packet, at) as usize % SET_BUCKETS;
        let set = SETS.get_ptr(label)?;
        let next_hop = (*set).next_hops
            [opaque((*set).buckets[opaque(bucket) % SET_BUCKETS].into()) % SET_MEMBERS];
        still(&raw const (*set).label).then_some((counter, next_hop))
    }
}

/// Prepares the IP packet under the last label, and gives its EtherType. Without `ttl`, the
/// packet's own is decremented.
#[inline(always)]
fn expose(packet: Arriving, at: usize, ttl: Option<u8>) -> Option<u16> {
    let [first, _, _, _, _, _, _, hop_limit, old_ttl, _, high, low] = packet.read(at)?;
    match first >> 4 {
        4 => {
            let new_ttl = ttl.unwrap_or(old_ttl.saturating_sub(1));
            // RFC 1624, equation 3.
            let add = |a: u16, b: u16| {
                let sum = u32::from(a) + u32::from(b);
                (sum + (sum >> 16)) as u16
            };
            let without = add(!u16::from_be_bytes([high, low]), !(u16::from(old_ttl) << 8));
            packet.write(at + 10, (!add(without, u16::from(new_ttl) << 8)).to_be_bytes())?;
            packet.write(at + 8, [new_ttl]).map(|()| IPV4)
        }
        6 => packet.write(at + 7, [ttl.unwrap_or(hop_limit.saturating_sub(1))]).map(|()| IPV6),
        _ => None,
    }
}

/// Puts the member's Ethernet header in place of everything before `payload`, and gives its length.
#[inline(always)]
fn rewrite(packet: Arriving, payload: usize, hop: &NextHop, kind: u16) -> Option<usize> {
    let tags = usize::from(hop.vlan_count).min(2);
    let length = 14 + 4 * tags;
    packet.move_start(payload as i32 - length as i32).then_some(())?;
    packet.write(0, hop.destination_mac)?;
    packet.write(6, hop.source_mac)?;
    let mut at = 12;
    for tag in hop.vlans.iter().take(tags) {
        packet.write(at, (u32::from(tag.protocol) << 16 | u32::from(tag.id)).to_be_bytes())?;
        at += 4;
    }
    packet.write(at, kind.to_be_bytes()).map(|()| length)
}
