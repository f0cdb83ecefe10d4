//! Deals with the two usual frames, in which every offset is a constant. One is TCP or UDP over
//! IPv4, in transit. The other has a member label, is in one buffer, has no tag on either side,
//! needs no padding, and goes to one member that the arrays name.
//!
//! Any other frame is left untouched and uncounted, also one that must be dropped. So this only
//! ever does what the rest of the program would do, in about half the instructions.

use core::mem::offset_of;
use core::ptr;

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_REDIRECT};
use aya_ebpf::helpers::bpf_redirect_map;
use l2b_common::ethertype::{IPV4, IPV6};
use l2b_common::maps::{FibEntry, IngressKey, Reach};
use l2b_common::mpls::{self, StackEntry};

use crate::classify::is_plain_transit;
use crate::maps::{FAST_FIB, FAST_INGRESS, PORTS, count};
use crate::order::{read_first, read_last};
use crate::packet::{Arriving, Head, Packet, opaque};
use crate::unaligned::Word;
use crate::{marked, pop};

const LABEL: usize = 14;
const PAYLOAD: usize = LABEL + 4;
const MACS: usize = offset_of!(FibEntry, next_hop.destination_mac);

const TAGS_AND_REACH: usize = offset_of!(FibEntry, next_hop.vlan_count);
const TAGGED_OR_UNREACHABLE: u16 = u16::from_ne_bytes([u8::MAX, Reach::None as u8]);

const _: () = assert!(
    offset_of!(FibEntry, next_hop.source_mac) == MACS + 6
        && offset_of!(FibEntry, next_hop.generic) == TAGS_AND_REACH + 1
        && (Reach::Every as u8 | Reach::SingleBuffer as u8) & Reach::None as u8 == 0
        && offset_of!(IngressKey, vlans) == 4
        && offset_of!(IngressKey, mac) == 8
);

/// Gives the frame up unless the condition holds.
macro_rules! require {
    ($condition:expr) => {
        if !$condition {
            core::hint::cold_path();
            return None;
        }
    };
}

#[inline(always)]
pub fn is_transit(packet: Arriving) -> bool {
    packet
        .head()
        .is_some_and(|head| !differs(head.get::<u16, 12>(), IPV4.to_be()) && is_plain_transit(head))
}

/// `!=`, where the two are usually equal. LLVM ignores hints when it lays out BPF code, and puts the
/// equal case behind a jump. In this form it puts the other there.
#[inline(always)]
fn differs(value: u16, usual: u16) -> bool {
    opaque(usize::from(value ^ usual) << 1) > 1
}

/// The order of the steps keeps few values alive across each lookup, which LLVM takes for a call.
#[inline(always)]
pub fn steer(packet: Arriving) -> Option<u32> {
    let head = packet.head()?;
    require!(head.get::<u16, 12>() == mpls::ETHERTYPE.to_be());
    let length = head.sole_length()?;
    require!(length >= PAYLOAD + pop::MIN_PAYLOAD);
    // SAFETY: the pointer is to a map's value, which is plain data and stays readable.
    let version = unsafe { read_first(&raw const (*marked::fast_state()).version) };
    require!(is_addressed_to_native_port(head));
    let top = StackEntry(u32::from_be(head.get::<u32, LABEL>()));
    // SAFETY: as above.
    let (ifindex, counter, addresses) = unsafe {
        let entry = FAST_FIB.get_ptr(top.label() & (*marked::fast_state()).label_mask)?;
        require!(length <= PAYLOAD + usize::from((*entry).next_hop.mtu));
        let differences = ((*entry).label ^ top.label())
            | ((*entry).next_hop_count ^ 1)
            | u32::from(u16::load::<TAGS_AND_REACH>(entry.cast()) & TAGGED_OR_UNREACHABLE);
        let addresses = (u64::load::<MACS>(entry.cast()), u32::load::<{ MACS + 8 }>(entry.cast()));
        let copy = ((*entry).next_hop.ifindex, (*entry).counter, addresses);
        // The version must have been odd, and must not have moved.
        let last = read_last(&raw const (*marked::fast_state()).version);
        require!(is_zero((differences | (last ^ version) | (!version & 1)).into()));
        copy
    };
    let ethertype = expose(head, top)?;
    // The new header is written before the start moves, which spares a second bounds check.
    head.set::<u16, { PAYLOAD - 2 }>(ethertype);
    head.set::<u64, 4>(addresses.0);
    head.set::<u32, 12>(addresses.1);
    // SAFETY: the helper takes a map of devices, a key and flags.
    let verdict =
        unsafe { bpf_redirect_map(ptr::from_ref(&PORTS).cast_mut().cast(), ifindex.into(), 0) };
    if verdict as u32 != XDP_REDIRECT {
        core::hint::cold_path();
        count!(drop_no_member);
        return Some(XDP_DROP);
    }
    // The counters are seldom in the cache, and the wait for them overlaps the call that follows.
    // That call refuses only to leave less than an Ethernet header.
    pop::count_frame(counter, length - 4);
    if head.packet.move_start(4) {
        return Some(XDP_REDIRECT);
    }
    core::hint::cold_path();
    count!(drop_no_headroom);
    Some(XDP_DROP)
}

/// One test of several differences. Opaque, or LLVM makes a jump of each again.
#[inline(always)]
fn is_zero(differences: u64) -> bool {
    opaque(differences as usize) == 0
}

#[inline(always)]
fn is_addressed_to_native_port(head: Head) -> bool {
    let six_octets = u64::from_ne_bytes([255, 255, 255, 255, 255, 255, 0, 0]);
    let key: [u64; 2] =
        [bytemuck::cast([head.packet.ifindex(), 0]), head.get::<u64, 0>() & six_octets];
    FAST_INGRESS.get_ptr(bytemuck::cast::<_, IngressKey>(key).slot()).is_some_and(|address| {
        // SAFETY: the pointer is to a map's value, which starts with the key and stays readable.
        unsafe {
            is_zero(
                (u64::load::<0>(address.cast()) ^ key[0])
                    | (u64::load::<8>(address.cast()) ^ key[1])
                    | u64::from((*address).native ^ 1),
            )
        }
    })
}

/// As [`pop::prepare`]. Gives the new EtherType as it is on the wire, and changes nothing otherwise.
#[inline(always)]
fn expose(head: Head, top: StackEntry) -> Option<u16> {
    require!(top.ttl() > 1);
    if !top.is_bottom() {
        return Some(mpls::ETHERTYPE.to_be());
    }
    let first = head.get::<u8, PAYLOAD>();
    let next = |old: u8| {
        if marked::control().propagate_ttl != 0 { top.ttl() - 1 } else { old.saturating_sub(1) }
    };
    if differs((first & 0xf0).into(), 0x40) {
        require!(first >> 4 == 6);
        head.set::<u8, { PAYLOAD + 7 }>(next(head.get::<u8, { PAYLOAD + 7 }>()));
        return Some(IPV6.to_be());
    }
    let (old, checksum) = (head.get::<u8, { PAYLOAD + 8 }>(), head.get::<u16, { PAYLOAD + 10 }>());
    let new = next(old);
    head.set::<u8, { PAYLOAD + 8 }>(new);
    head.set::<u16, { PAYLOAD + 10 }>(pop::mend(checksum, old, new));
    Some(IPV4.to_be())
}
