//! Copies frames to the agent, through the ring.

use aya_ebpf::helpers::bpf_ktime_get_coarse_ns;
use l2b_common::maps::{MAX_FRAME, RecordHeader};

use crate::maps::{RING, SCRATCH, count};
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
        // SAFETY: the helper takes no argument.
        time_ns: unsafe { bpf_ktime_get_coarse_ns() },
        ifindex: packet.ifindex(),
        length: length as u32,
        vlan: packet.detached_tag(),
        egress: P::EGRESS.into(),
        hidden: 0,
    };
    let kept = kept(length);
    packet.copy(&mut scratch.frame[..kept]).then_some(scratch)
}

/// Gives whether the ring had room.
#[inline(always)]
pub fn send(scratch: &Scratch) -> bool {
    let length = size_of::<RecordHeader>() + kept(scratch.header.length as usize);
    // SAFETY: `frame` follows `header` without padding, and `kept` is at most its size.
    let record =
        unsafe { core::slice::from_raw_parts(core::ptr::from_ref(scratch).cast(), length) };
    let sent = RING.output_untyped::<[u8]>(record, 0).is_ok();
    if !sent {
        count!(ring_full);
    }
    sent
}

/// How much of a frame fits, in a form that shows the verifier a length from 1 to `MAX_FRAME`.
#[inline(always)]
pub fn kept(length: usize) -> usize {
    (opaque(length.min(MAX_FRAME).wrapping_sub(1)) & (MAX_FRAME - 1)) + 1
}
