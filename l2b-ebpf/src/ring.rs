//! Copies frames to the agent, through the ring.
//!
//! A ring takes all its memory from the start, so it is small. Once it is half full, records go to
//! `backlog`, whose entries take memory only while they exist, and the ring carries only their keys.

use aya_ebpf::bindings::{BPF_NOEXIST, BPF_RB_AVAIL_DATA, BPF_RB_RING_SIZE};
use aya_ebpf::helpers::{
    bpf_jiffies64, bpf_ktime_get_coarse_ns, bpf_ktime_get_ns, bpf_ringbuf_query,
};
use l2b_common::maps::{BACKLOG_PARTS, BacklogPart, MAX_FRAME, RecordHeader, SMALL_RING};

use crate::maps::{BACKLOG, RING, SCRATCH, count};
use crate::packet::{Packet, opaque};
use crate::walk::Walk;

/// Room past the frame for reads at a masked offset plus a TLV's length.
const SLACK: usize = 512;

/// A ring record in the making. It is on a map because the stack holds only 512 bytes.
#[repr(C)]
pub struct Scratch {
    pub header: RecordHeader,
    pub frame: [u8; MAX_FRAME + SLACK],
    pub walk: Walk,
    /// The coarse clock, and the kernel's tick in which that was read.
    clock: (u64, u64),
    /// Zero until it has been asked for.
    ring_size: u64,
}

impl Scratch {
    /// The coarse clock moves only at a tick. Reading it takes two calls, and the tick none. The
    /// kernel moves the tick first, so now and then this lags by one step until the next tick.
    #[inline(always)]
    fn now(&mut self) -> u64 {
        // SAFETY: the helpers take no argument.
        unsafe {
            let tick = bpf_jiffies64();
            if tick != self.clock.1 {
                self.clock = (bpf_ktime_get_coarse_ns(), tick);
            }
        }
        self.clock.0
    }
}

#[inline(always)]
pub fn frame(packet: impl Packet) {
    if let Some(scratch) = copy(packet) {
        send(scratch);
    }
}

#[inline(always)]
pub fn copy<P: Packet>(packet: P) -> Option<&'static mut Scratch> {
    // SAFETY: the entry belongs to this CPU and this program, which never runs inside itself.
    let scratch = unsafe { &mut *SCRATCH.get_ptr_mut(P::EGRESS.into())? };
    let length = packet.length();
    scratch.header = RecordHeader {
        time_ns: scratch.now(),
        ifindex: packet.ifindex(),
        length: length as u32,
        vlan: packet.detached_tag(),
        egress: P::EGRESS.into(),
        hidden: 0,
    };
    let kept = kept(length);
    packet.copy(&mut scratch.frame[..kept]).then_some(scratch)
}

/// Gives whether there was room.
#[inline(always)]
pub fn send(scratch: &mut Scratch) -> bool {
    let is_crowded = is_crowded(&mut scratch.ring_size);
    let length = size_of::<RecordHeader>() + kept(scratch.header.length as usize);
    // SAFETY: `frame` follows `header` without padding, and `kept` is at most its size.
    let record =
        unsafe { core::slice::from_raw_parts(core::ptr::from_ref(scratch).cast(), length) };
    let sent = (is_crowded && send_by_backlog(scratch, length))
        || RING.output_untyped::<[u8]>(record, 0).is_ok();
    if !sent {
        count!(ring_full);
    }
    sent
}

#[inline(always)]
fn is_crowded(ring_size: &mut u64) -> bool {
    // SAFETY: the helper takes a ring and a number.
    let query = |what: u32| unsafe {
        bpf_ringbuf_query(core::ptr::from_ref(&RING).cast_mut().cast(), what.into())
    };
    if *ring_size == 0 {
        *ring_size = query(BPF_RB_RING_SIZE).max(SMALL_RING.into());
    }
    query(BPF_RB_AVAIL_DATA) >= *ring_size / 2
}

/// Leaves nothing behind if it fails.
#[inline(never)]
fn send_by_backlog(scratch: &Scratch, length: usize) -> bool {
    const MOST: usize = (size_of::<RecordHeader>() + MAX_FRAME).div_ceil(size_of::<BacklogPart>());
    const { assert!(MOST <= BACKLOG_PARTS && size_of::<[BacklogPart; MOST]>() <= size_of::<Scratch>()) };
    // SAFETY: the assertion shows that these octets lie inside the scratch.
    let parts = unsafe { &*core::ptr::from_ref(scratch).cast::<[BacklogPart; MOST]>() };
    // If another processor has the same time, the first insertion fails and nothing is mixed.
    // SAFETY: the helper takes no argument.
    let key = unsafe { bpf_ktime_get_ns() }.wrapping_mul(BACKLOG_PARTS as u64);
    let mut stored = 0;
    for part in parts {
        if BACKLOG.insert(&(key + stored as u64), part, BPF_NOEXIST.into()).is_err() {
            break;
        }
        stored += 1;
        if stored * size_of::<BacklogPart>() >= opaque(length) {
            if RING.output_untyped::<u64>(&key, 0).is_ok() {
                return true;
            }
            break;
        }
    }
    for part in 0..stored {
        let _ = BACKLOG.remove(&(key + part as u64));
    }
    false
}

/// How much of a frame fits, in a form that shows the verifier a length from 1 to `MAX_FRAME`.
#[inline(always)]
pub fn kept(length: usize) -> usize {
    (opaque(length.min(MAX_FRAME).wrapping_sub(1)) & (MAX_FRAME - 1)) + 1
}
