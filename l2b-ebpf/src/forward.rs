//! Pops a member label and redirects the frame to that member, exactly as the kernel's MPLS would.

use core::mem::offset_of;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use l2b_common::ethertype::{IPV4, IPV6};
use l2b_common::maps::{IngressKey, VlanTag};
use l2b_common::mpls::{self, StackEntry};

use crate::maps::{CONTROL, COUNTERS, PORTS, count};
use crate::packet::{Arriving, Packet, opaque};
use crate::route::{Hop, Miss, Route};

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
    let route = match Route::find(packet, at, top.label(), arrival(packet, vlans, mac)) {
        Ok(route) => route,
        Err(Miss::NotOurs) => return XDP_PASS,
        Err(Miss::Replaced) => discard!(drop_no_member),
    };
    let Some(control) = CONTROL.get(0) else { return XDP_PASS };

    let (hop, length) = (route.hop, packet.length());
    let unreachable = hop.generic && route.native;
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
    let Some(header) = rewrite(packet, payload, hop, kind) else { discard!(drop_no_headroom) };
    let Ok(verdict) = PORTS.redirect(hop.ifindex, 0) else { discard!(drop_no_member) };

    count!(forwarded);
    if let Some(traffic) = COUNTERS.get_ptr_mut(route.counter) {
        // SAFETY: the value is this CPU's alone.
        let traffic = unsafe { &mut *traffic };
        traffic.packets += 1;
        traffic.bytes += (length - payload + header) as u64;
    }
    verdict
}

/// Made of whole words, because a processor stalls on a word that was just stored in halves.
#[inline(always)]
fn arrival(packet: Arriving, vlans: [u16; 2], [a, b, c, d, e, f]: [u8; 6]) -> IngressKey {
    const { assert!(offset_of!(IngressKey, vlans) == 4 && offset_of!(IngressKey, mac) == 8) };
    let mac_end = opaque(u32::from_ne_bytes([e, f, 0, 0]) as usize) as u32;
    let words =
        [packet.ifindex(), bytemuck::cast(vlans), u32::from_ne_bytes([a, b, c, d]), mac_end];
    bytemuck::cast(words)
}

/// Prepares the IP packet under the last label, and gives its EtherType. Without `ttl`, the
/// packet's own is decremented.
#[inline(always)]
fn expose(packet: Arriving, at: usize, ttl: Option<u8>) -> Option<u16> {
    let [first, _, _, _, _, _, _, hop_limit, old_ttl, protocol, high, low] = packet.read(at)?;
    match first >> 4 {
        4 => {
            let new_ttl = ttl.unwrap_or(old_ttl.saturating_sub(1));
            // RFC 1624, equation 3.
            let add = |a: u16, b: u16| {
                let sum = u32::from(a) + u32::from(b);
                (sum + (sum >> 16)) as u16
            };
            let without = add(!u16::from_be_bytes([high, low]), !(u16::from(old_ttl) << 8));
            let [high, low] = (!add(without, u16::from(new_ttl) << 8)).to_be_bytes();
            packet.write(at + 8, [new_ttl, protocol, high, low]).map(|()| IPV4)
        }
        6 => packet.write(at + 7, [ttl.unwrap_or(hop_limit.saturating_sub(1))]).map(|()| IPV6),
        _ => None,
    }
}

/// Puts the member's Ethernet header in place of everything before `payload`, and gives its length.
#[inline(always)]
fn rewrite(packet: Arriving, payload: usize, hop: Hop, kind: u16) -> Option<usize> {
    let tags = usize::from(hop.vlan_count).min(2);
    let length = 14 + 4 * tags;
    packet.move_start(payload as i32 - length as i32).then_some(())?;
    packet.write::<12>(0, bytemuck::cast(hop.addresses))?;
    let mut at = 12;
    for word in hop.vlans.into_iter().take(tags) {
        let tag: VlanTag = bytemuck::cast(word);
        packet.write(at, (u32::from(tag.protocol) << 16 | u32::from(tag.id)).to_be_bytes())?;
        at += 4;
    }
    packet.write(at, kind.to_be_bytes()).map(|()| length)
}
