//! STAMP on a measured member: reflects probes, and takes all four timestamps in the kernel.
//!
//! XDP turns a probe into its reply, and tc sends that out. So the reply keeps its VLAN tags, waits
//! in the same queue as a probe, and needs no driver that can redirect.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_redirect, bpf_skb_store_bytes, bpf_xdp_store_bytes};
use l2b_common::maps::AGENT_MARK;
use l2b_common::stamp::{Octets, Outcome};

use crate::maps::{STAMP, count};
use crate::packet::{Arriving, Leaving, Packet, Scattered};
use crate::ring;

/// `PACKET_OTHERHOST`.
const FOR_ANOTHER_HOST: u32 = 3;
/// `TC_PRIO_CONTROL`, which the agent's probes have too.
const PRIORITY: u32 = 7;

impl Octets for Scattered {
    #[inline(always)]
    fn load<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.read(at)
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, at: usize, mut octets: [u8; N]) -> Option<()> {
        let from = octets.as_mut_ptr().cast();
        // SAFETY: the helper checks the offset, and reads exactly the array's length.
        (unsafe { bpf_xdp_store_bytes(self.0.0, at as u32, from, N as u32) } == 0).then_some(())
    }
}

/// A socket buffer, on either side of tc.
struct Buffer(*mut __sk_buff);

impl Octets for Buffer {
    #[inline(always)]
    fn load<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        Leaving(self.0).read(at)
    }

    #[inline(always)]
    fn store<const N: usize>(&mut self, at: usize, octets: [u8; N]) -> Option<()> {
        let from = octets.as_ptr().cast();
        // SAFETY: the helper checks the offset, and reads exactly the array's length.
        (unsafe { bpf_skb_store_bytes(self.0, at as u32, from, N as u32, 0) } == 0).then_some(())
    }
}

#[inline(always)]
fn now() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_ns() }
}

/// For a datagram from or to STAMP's port.
#[inline(never)]
pub fn arrive(packet: Arriving) -> u32 {
    let Some(port) = STAMP.get_ptr_mut(packet.ifindex()) else { return XDP_PASS };
    let now = now();
    // SAFETY: the value outlives this call. A race with another CPU can only miscount a packet.
    match unsafe { &mut *port }.arrive(&mut Scattered(packet), now) {
        Outcome::Foreign => return XDP_PASS,
        Outcome::Reflected => {
            count!(stamp_reflected);
            return XDP_PASS;
        }
        Outcome::ReflectedBadTlv => {
            count!(stamp_bad_tlv);
            return XDP_PASS;
        }
        Outcome::Reply => {
            count!(stamp_replies);
            if let Some(scratch) = ring::copy(packet) {
                (scratch.header.time_ns, scratch.header.hidden) = (now, 1);
                ring::send(scratch);
            }
        }
        Outcome::Malformed => count!(drop_stamp_malformed),
        Outcome::WrongTtl => count!(drop_stamp_ttl),
        Outcome::WrongMember => count!(drop_stamp_member),
        Outcome::TooFast => count!(drop_stamp_rate),
    }
    XDP_DROP
}

/// The verdict that sends a reply of XDP's back out. Traffic for this router costs one comparison.
#[inline(always)]
pub fn send_back(skb: *mut __sk_buff) -> Option<i32> {
    // SAFETY: the context is valid while the program runs, and the value outlives this call.
    unsafe {
        let is_reply = (*skb).pkt_type == FOR_ANOTHER_HOST && has_reflected(skb);
        is_reply.then(|| {
            ((*skb).mark, (*skb).priority) = (AGENT_MARK, PRIORITY);
            bpf_redirect((*skb).ifindex, 0) as i32
        })
    }
}

#[inline(never)]
fn has_reflected(skb: *mut __sk_buff) -> bool {
    let port = STAMP.get_ptr(Leaving(skb).ifindex());
    // SAFETY: the value outlives this call.
    port.is_some_and(|port| unsafe { &*port }.has_reflected(&Buffer(skb)))
}

/// Gives whether this is one of l2b's own probes or replies, which must stay on its member. If so,
/// it now holds the time at which it was queued.
#[inline(always)]
pub fn leave(packet: Leaving) -> bool {
    // SAFETY: the context is valid while the program runs.
    (unsafe { (*packet.0).mark }) == AGENT_MARK && write_time(packet)
}

#[inline(never)]
fn write_time(packet: Leaving) -> bool {
    let port = STAMP.get_ptr(packet.ifindex());
    // SAFETY: the value outlives this call.
    port.and_then(|port| unsafe { &*port }.leave(&mut Buffer(packet.0), now())).is_some()
}
