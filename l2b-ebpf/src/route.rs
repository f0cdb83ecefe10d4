//! Finds where a labelled frame goes, in maps that the agent may be changing meanwhile.

use core::mem::offset_of;

use l2b_common::maps::{FibEntry, IngressKey, NextHop, SET_BUCKETS, SET_MEMBERS};

use crate::maps::{FAST_FIB, FAST_INGRESS, FIB, INGRESS, SETS};
use crate::order::{read_first, read_last};
use crate::packet::{Packet, opaque};
use crate::{flow, marked};

/// A copy of what the maps say about one frame.
#[derive(Clone, Copy)]
pub struct Route {
    pub counter: u32,
    /// Whether the frame arrived on a port from which XDP can redirect.
    pub native: bool,
    pub hop: Hop,
    is_set: bool,
}

/// What forwarding needs of a [`NextHop`], in whole words. LLVM would copy that octet by octet.
#[derive(Clone, Copy)]
pub struct Hop {
    pub ifindex: u32,
    /// The destination's MAC address, and then the source's.
    pub addresses: [u32; 3],
    pub mtu: u16,
    pub vlan_count: u8,
    /// A [`l2b_common::maps::Reach`].
    pub reach: u8,
    pub vlans: [u32; 2],
}

pub enum Miss {
    /// The label is not a member's, or the frame is not addressed to this router.
    NotOurs,
    /// The agent replaced the entry, and the map gave its memory to another label. Better one
    /// frame lost than sent on the wrong member.
    Replaced,
}

impl Route {
    /// `at` is where the label stack starts.
    #[inline(always)]
    pub fn find(
        packet: impl Packet,
        at: usize,
        label: u32,
        arrival: IngressKey,
    ) -> Result<Self, Miss> {
        let route = match from_arrays(label, arrival) {
            Some(route) => route,
            None => from_hash_maps(label, arrival)?,
        };
        if !route.is_set {
            return Ok(route);
        }
        let hop = from_set(label, flow::hash(packet, at)).ok_or(Miss::Replaced)?;
        Ok(Self { hop, ..route })
    }

    /// # Safety
    /// `entry` must point into a map.
    #[inline(always)]
    unsafe fn read(entry: *const FibEntry, native: u32) -> Self {
        // SAFETY: map values stay readable until the program returns, and are plain data.
        unsafe {
            Self {
                counter: (*entry).counter,
                native: native != 0,
                is_set: (*entry).next_hop_count > 1,
                hop: Hop::read(&raw const (*entry).next_hop),
            }
        }
    }
}

impl Hop {
    /// # Safety
    /// `hop` must point into a map.
    #[inline(always)]
    unsafe fn read(hop: *const NextHop) -> Self {
        const MACS: usize = offset_of!(NextHop, destination_mac);
        const VLANS: usize = offset_of!(NextHop, vlans);
        const {
            assert!(offset_of!(NextHop, source_mac) == MACS + 6 && (MACS | VLANS).is_multiple_of(4))
        };
        // SAFETY: map values stay readable until the program returns, and these words are aligned.
        unsafe {
            let word = |at: usize| hop.byte_add(at).cast::<u32>().read_volatile();
            Self {
                ifindex: (*hop).ifindex,
                addresses: [word(MACS), word(MACS + 4), word(MACS + 8)],
                mtu: (*hop).mtu,
                vlan_count: (*hop).vlan_count,
                reach: (*hop).generic,
                vlans: [word(VLANS), word(VLANS + 4)],
            }
        }
    }
}

/// The kernel puts these lookups in line, where each hash lookup costs several calls.
#[inline(always)]
fn from_arrays(label: u32, arrival: IngressKey) -> Option<Route> {
    let state = marked::fast_state();
    // SAFETY: each pointer is to a map's value, which is plain data and stays readable.
    unsafe {
        let version = read_first(&raw const (*state).version);
        let entry = FAST_FIB.get_ptr(label & (*state).label_mask)?;
        (version & 1 == 1 && (*entry).label == label && (*entry).next_hop_count != 0)
            .then_some(())?;
        let address = FAST_INGRESS.get_ptr(arrival.slot())?;
        let [a, b, c, d] = (&raw const (*address).key).cast::<[u32; 4]>().read();
        let [e, f, g, h]: [u32; 4] = bytemuck::cast(arrival);
        ((a ^ e) | (b ^ f) | (c ^ g) | (d ^ h) == 0).then_some(())?;
        let route = Route::read(entry, (*address).native);
        (read_last(&raw const (*state).version) == version).then_some(route)
    }
}

#[inline(always)]
fn from_hash_maps(label: u32, arrival: IngressKey) -> Result<Route, Miss> {
    let entry = FIB.get_ptr(label).ok_or(Miss::NotOurs)?;
    let native = INGRESS.get_ptr(arrival).ok_or(Miss::NotOurs)?;
    // SAFETY: each pointer is to a map's value, which is plain data and stays readable.
    unsafe {
        let route = Route::read(entry, *native);
        (read_last(&raw const (*entry).label) == label).then_some(route).ok_or(Miss::Replaced)
    }
}

#[inline(always)]
fn from_set(label: u32, flow: u32) -> Option<Hop> {
    let set = SETS.get_ptr(label)?;
    // SAFETY: the pointer is to a map's value, which is plain data and stays readable.
    unsafe {
        let member = opaque((*set).buckets[opaque(flow as usize) % SET_BUCKETS].into());
        let hop = Hop::read(&raw const (*set).next_hops[member % SET_MEMBERS]);
        (read_last(&raw const (*set).label) == label).then_some(hop)
    }
}
