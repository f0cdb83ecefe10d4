//! Pops a member label in tc, for the frames that XDP cannot redirect. The kernel then sends the
//! frame as it does any other, which works with every driver.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::{bpf_redirect, bpf_skb_change_tail, bpf_skb_store_bytes, bpf_skb_vlan_pop};
use l2b_common::ethertype::is_vlan;
use l2b_common::maps::VlanTag;
use l2b_common::mpls::{self, StackEntry};

use crate::classify::{Class, classify};
use crate::maps::count;
use crate::packet::{Labelled, Leaving, Packet};
use crate::route::{Hop, Miss, Route};
use crate::{TC_DROP, TC_NEXT, marked, pop};

const ANY_TAG: VlanTag = VlanTag { protocol: 0x8100, id: 0 };

/// A frame that XDP has passed. The kernel holds its outer VLAN tag beside it.
#[derive(Clone, Copy)]
pub struct Passed(pub *mut __sk_buff);

#[inline(always)]
pub fn steer(packet: Passed) -> i32 {
    if !packet.may_be_labelled() {
        return TC_NEXT;
    }
    let Class::Labelled { at, vlans } = classify(packet) else { return TC_NEXT };
    let tag = packet.detached_tag();
    let vlans = match (if tag.protocol == 0 { 0 } else { tag.id & 0xfff }, vlans) {
        (0, _) => vlans,
        (outer, [inner, 0]) => [outer, inner],
        _ => return TC_NEXT,
    };
    let Some(top) = packet.u32(at).map(StackEntry) else { return TC_NEXT };
    let Some(mac) = packet.read(0) else { return TC_NEXT };
    let route = match Route::find(packet, at, top.label(), pop::arrival(packet, vlans, mac)) {
        Ok(route) => route,
        Err(Miss::NotOurs) => return TC_NEXT,
        Err(Miss::Replaced) => {
            count!(drop_no_member);
            return TC_DROP;
        }
    };
    let control = marked::control();
    let rest = (at + 4, packet.length() - (at + 4));
    let Some(payload) = pop::prepare(packet, top, rest, route.hop.mtu, control) else {
        return TC_DROP;
    };
    if !rewrite(packet, route.hop, payload.ethertype) {
        count!(drop_no_headroom);
        return TC_DROP;
    }
    pop::account(&route, payload);
    // SAFETY: the helper takes two numbers.
    unsafe { bpf_redirect(route.hop.ifindex, 0) as i32 }
}

/// Puts the member's Ethernet header in place of the frame's own and its top label.
///
/// tc has no helper that removes a label, but a label is as long as a VLAN tag. So the label is
/// turned into a tag and removed as one, which also tells the kernel the frame's new protocol.
#[inline(always)]
fn rewrite(packet: Passed, hop: Hop, ethertype: u16) -> bool {
    let ([a, b], [c, d]) = (ANY_TAG.protocol.to_be_bytes(), ethertype.to_be_bytes());
    let [outer, inner]: [VlanTag; 2] = bytemuck::cast(hop.vlans);
    let skb = packet.buffer();
    // The second push moves the first tag into the frame, so that the kernel expects tags there.
    packet.remove_tags()
        && skb.push(ANY_TAG)
        && skb.push(ANY_TAG)
        && packet.put(16, [a, b, 0, 0, c, d]).is_some()
        && packet.remove_tags()
        && packet.put::<12>(0, bytemuck::cast(hop.addresses)).is_some()
        && (hop.vlan_count < 2 || skb.push(inner))
        && (hop.vlan_count < 1 || skb.push(outer))
}

impl Passed {
    /// The helpers are the same in both directions.
    #[inline(always)]
    fn buffer(self) -> Leaving {
        Leaving(self.0)
    }

    /// Costs transit frames no call. A frame that has yet to be segmented is left to the kernel.
    #[inline(always)]
    fn may_be_labelled(self) -> bool {
        // SAFETY: the context is valid while the program runs.
        let protocol = u16::from_be(unsafe { (*self.0).protocol } as u16);
        // SAFETY: as above.
        (protocol == mpls::ETHERTYPE || is_vlan(protocol)) && unsafe { (*self.0).gso_size } == 0
    }

    /// Removes the tag beside the frame and up to two within it. A missing tag is no failure.
    #[inline(always)]
    fn remove_tags(self) -> bool {
        // SAFETY: the context is valid while the program runs.
        let pop = || unsafe { bpf_skb_vlan_pop(self.0) } == 0;
        pop() && pop() && pop()
    }
}

impl Packet for Passed {
    const EGRESS: bool = false;

    #[inline(always)]
    fn read<const N: usize>(self, at: usize) -> Option<[u8; N]> {
        self.buffer().read(at)
    }

    #[inline(always)]
    fn copy(self, into: &mut [u8]) -> bool {
        self.buffer().copy(into)
    }

    #[inline(always)]
    fn length(self) -> usize {
        self.buffer().length()
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        self.buffer().ifindex()
    }

    #[inline(always)]
    fn detached_tag(self) -> VlanTag {
        self.buffer().detached_tag()
    }
}

impl Labelled for Passed {
    #[inline(always)]
    fn put<const N: usize>(self, at: usize, bytes: [u8; N]) -> Option<()> {
        // SAFETY: the helper checks the offset, and reads exactly the array's length.
        let result =
            unsafe { bpf_skb_store_bytes(self.0, at as u32, bytes.as_ptr().cast(), N as u32, 0) };
        (result == 0).then_some(())
    }

    #[inline(always)]
    fn grow(self, by: usize) -> bool {
        // SAFETY: the helper checks the length.
        unsafe { bpf_skb_change_tail(self.0, (self.length() + by) as u32, 0) == 0 }
    }
}
