//! Finds where a labelled frame goes, in maps that the agent may be changing meanwhile.

use core::sync::atomic::{Ordering, compiler_fence};

use l2b_common::maps::{FibEntry, IngressKey, NextHop, SET_BUCKETS, SET_MEMBERS};

use crate::flow;
use crate::maps::{FAST_FIB, FAST_INGRESS, FAST_STATE, FIB, INGRESS, SETS};
use crate::packet::{Arriving, opaque};

/// A [`NextHop`] as whole words, or LLVM would copy its addresses in many small pieces.
type Words = [u32; size_of::<NextHop>() / 4];

/// A copy of what the maps say about one frame.
#[derive(Clone, Copy)]
pub struct Route {
    pub counter: u32,
    /// Whether the frame arrived on a port that runs native XDP.
    pub native: bool,
    is_set: bool,
    hop: Words,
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
        packet: Arriving,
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

    #[inline(always)]
    pub fn next_hop(&self) -> NextHop {
        bytemuck::cast(self.hop)
    }

    /// The destination's MAC address, and then the source's.
    #[inline(always)]
    pub fn addresses(&self) -> [u8; 12] {
        const { assert!(core::mem::offset_of!(NextHop, destination_mac) == 8) };
        bytemuck::cast([self.hop[2], self.hop[3], self.hop[4]])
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
                hop: (&raw const (*entry).next_hop).cast::<Words>().read(),
            }
        }
    }
}

/// Reads a word after all that comes before this call, and before all that follows.
///
/// # Safety
/// `word` must point into a map.
#[inline(always)]
unsafe fn in_order(word: *const u32) -> u32 {
    compiler_fence(Ordering::Acquire);
    // SAFETY: map values stay readable until the program returns.
    let value = unsafe { word.read_volatile() };
    compiler_fence(Ordering::Acquire);
    value
}

/// The kernel puts these lookups in line, where each hash lookup costs several calls.
#[inline(always)]
fn from_arrays(label: u32, arrival: IngressKey) -> Option<Route> {
    let state = FAST_STATE.get_ptr(0)?;
    // SAFETY: each pointer is to a map's value, which is plain data and stays readable.
    unsafe {
        let version = in_order(&raw const (*state).version);
        let entry = FAST_FIB.get_ptr(label & (*state).label_mask)?;
        (version & 1 == 1 && (*entry).label == label && (*entry).next_hop_count != 0)
            .then_some(())?;
        let address = FAST_INGRESS.get_ptr(arrival.slot())?;
        let [a, b, c, d] = (&raw const (*address).key).cast::<[u32; 4]>().read();
        let [e, f, g, h]: [u32; 4] = bytemuck::cast(arrival);
        ((a ^ e) | (b ^ f) | (c ^ g) | (d ^ h) == 0).then_some(())?;
        let route = Route::read(entry, (*address).native);
        (in_order(&raw const (*state).version) == version).then_some(route)
    }
}

#[inline(always)]
fn from_hash_maps(label: u32, arrival: IngressKey) -> Result<Route, Miss> {
    let entry = FIB.get_ptr(label).ok_or(Miss::NotOurs)?;
    let native = INGRESS.get_ptr(arrival).ok_or(Miss::NotOurs)?;
    // SAFETY: each pointer is to a map's value, which is plain data and stays readable.
    unsafe {
        let route = Route::read(entry, *native);
        (in_order(&raw const (*entry).label) == label).then_some(route).ok_or(Miss::Replaced)
    }
}

#[inline(always)]
fn from_set(label: u32, flow: u32) -> Option<Words> {
    let set = SETS.get_ptr(label)?;
    // SAFETY: the pointer is to a map's value, which is plain data and stays readable.
    unsafe {
        let member = opaque((*set).buckets[opaque(flow as usize) % SET_BUCKETS].into());
        let hop = (&raw const (*set).next_hops[member % SET_MEMBERS]).cast::<Words>().read();
        (in_order(&raw const (*set).label) == label).then_some(hop)
    }
}
