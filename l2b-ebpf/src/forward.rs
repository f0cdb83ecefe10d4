//! Pops a member label in XDP, and redirects the frame to that member.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use l2b_common::maps::{Control, Reach, TEST_RUN_IFINDEX, VlanTag};
use l2b_common::mpls::StackEntry;

use crate::maps::{PORTS, count};
use crate::packet::{Arriving, Labelled, Packet};
use crate::route::{Hop, Miss, Route};
use crate::{marked, pop};

/// Covers two tags, the labels that a set's hash reads, and the IP header and ports under them.
const HEADERS: usize = 160;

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
    let Some(top) = packet.u32(at).map(StackEntry) else { return XDP_PASS };
    let Some(mac) = packet.read(0) else { return XDP_PASS };
    let route = match Route::find(packet, at, top.label(), pop::arrival(packet, vlans, mac)) {
        Ok(route) => route,
        Err(Miss::NotOurs) => return XDP_PASS,
        Err(Miss::Replaced) => discard!(drop_no_member),
    };
    let control = marked::control();

    let (hop, length, start) = (route.hop, packet.length(), at + 4);
    let mut rest = length - start;
    // A test run sends nothing, so it can show the result whatever the drivers are.
    if !can_redirect(packet, &route, (length, rest), control)
        && packet.ifindex() != TEST_RUN_IFINDEX
    {
        count!(left_to_kernel);
        return XDP_PASS;
    }
    // A driver may leave no room for padding, so this is tried while tc can still take the frame.
    if (pop::INSPECTED..pop::MIN_PAYLOAD).contains(&rest) {
        if !packet.grow(pop::MIN_PAYLOAD - rest) {
            count!(left_to_kernel);
            return XDP_PASS;
        }
        rest = pop::MIN_PAYLOAD;
    }
    let Some(payload) = pop::prepare(packet, top, (start, rest), hop.mtu, control) else {
        return XDP_DROP;
    };
    let Some(()) = rewrite(packet, start, hop, payload.ethertype) else {
        discard!(drop_no_headroom)
    };
    let Ok(verdict) = PORTS.redirect(hop.ifindex, 0) else { discard!(drop_no_member) };
    pop::account(&route, payload);
    verdict
}

/// Whether a redirect would deliver this frame of `length` octets, `rest` of them after the label.
///
/// A generic redirect never counts: it would take along a VLAN tag that the NIC has stripped.
#[inline(always)]
fn can_redirect(
    packet: Arriving,
    route: &Route,
    (length, rest): (usize, usize),
    control: &Control,
) -> bool {
    let (hop, head) = (route.hop, packet.head_length());
    let suits_member = if length == head {
        hop.reach != Reach::None as u8
    } else {
        hop.reach == Reach::Every as u8 && control.redirect_frags != 0 && head >= HEADERS
    };
    // The kernel's test of a redirected frame against the MTU allows for only one tag.
    route.native && suits_member && (hop.vlan_count < 2 || rest + 4 <= usize::from(hop.mtu))
}

/// Puts the member's Ethernet header in place of everything before `payload`.
#[inline(always)]
fn rewrite(packet: Arriving, payload: usize, hop: Hop, kind: u16) -> Option<()> {
    let tags = usize::from(hop.vlan_count).min(2);
    let length = 14 + 4 * tags;
    packet.move_start(payload as i32 - length as i32).then_some(())?;
    packet.put::<12>(0, bytemuck::cast(hop.addresses))?;
    let mut at = 12;
    for word in hop.vlans.into_iter().take(tags) {
        let tag: VlanTag = bytemuck::cast(word);
        packet.put(at, (u32::from(tag.protocol) << 16 | u32::from(tag.id)).to_be_bytes())?;
        at += 4;
    }
    packet.put(at, kind.to_be_bytes())
}
