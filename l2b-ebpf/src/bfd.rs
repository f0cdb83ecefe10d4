//! Hands micro-BFD packets (RFC 7130) to the agent, and answers them while it is absent.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::{__sk_buff, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::btf_maps::{HashMap, RingBuf};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_redirect, bpf_xdp_store_bytes};
use aya_ebpf::macros::btf_map;
use l2b_common::health::*;
use l2b_common::maps::MAX_PORTS;

use crate::maps::{PORTS, SPARSE};
use crate::packet::{Arriving, Leaving, Packet, Scattered, opaque};

#[btf_map(name = "bfd")]
static SESSIONS: HashMap<u32, BfdSession, MAX_PORTS, SPARSE> = HashMap::new();
#[btf_map(name = "bfd_heard")]
static HEARD: HashMap<u32, BfdHeard, MAX_PORTS, SPARSE> = HashMap::new();
/// Apart from `ring`, so that a flood of LSPs cannot delay or displace these packets.
#[btf_map(name = "bfd_ring")]
static RING: RingBuf<BfdRecord, BFD_RING_BYTES> = RingBuf::new();

// The second octet of a control packet (RFC 5880 §4.1).
const STATE: u8 = 0xc0;
const INIT_OR_UP: u8 = 0x80;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const INDEPENDENT: u8 = 0x08;

/// Keeps a flood on one member from filling the ring. A sound peer sends three in a window.
const WINDOW_NS: u64 = 100_000_000;
const IN_A_WINDOW: u16 = 16;
const PACKET_MULTICAST: u32 = 2;

/// Takes an untagged datagram for micro-BFD's port. `at` is where its IP header starts.
#[inline(never)]
pub fn arrive(packet: Arriving, at: usize) -> u32 {
    take(Scattered(packet), at).unwrap_or(XDP_PASS)
}

#[inline(always)]
fn take(packet: Scattered, at: usize) -> Option<u32> {
    let ifindex = packet.ifindex();
    let session = SESSIONS.get_ptr(ifindex)?;
    // SAFETY: both are plain data in maps, and stay readable. A race between CPUs costs a count.
    let (session, heard) = unsafe { (&*session, &mut *HEARD.get_ptr_mut(ifindex)?) };
    let ipv6 = packet.read::<1>(at)?[0] >> 4 == 6;
    let is_for_us = ipv6 == (session.ipv6 != 0) && is_to(packet, at, ipv6, &session.local)?;
    let is_dedicated = is_to_dedicated_mac(packet);
    if !is_for_us && !is_dedicated {
        return None;
    }
    let (ttl_at, bfd) = if ipv6 { (at + 7, at + 48) } else { (at + 8, at + 28) };
    if packet.read(ttl_at)? != [255] {
        heard.wrong_ttl = heard.wrong_ttl.wrapping_add(1);
        // Something far away may be talking to a socket of this router's that has the same port.
        return is_dedicated.then_some(XDP_DROP);
    }

    let [version, flags] = packet.read(bfd).unwrap_or_default();
    let is_from_peer = version >> 5 == 1
        && session.remote_discriminator != 0
        && packet.u32(bfd + 4) == Some(session.remote_discriminator);
    let names_us = packet.u32(bfd + 8) == Some(session.local_discriminator);
    // SAFETY: the helper takes no argument.
    let now = unsafe { bpf_ktime_get_ns() };
    if !admit(heard, names_us, now) {
        return Some(XDP_DROP);
    }
    if is_from_peer {
        heard.admin_down = (flags & STATE == 0).into();
    }
    let is_alive = is_from_peer && names_us && session.up != 0 && flags & INIT_OR_UP != 0;
    report(packet, now, is_alive && flags & !INDEPENDENT == STATE);

    // Half an interval between answers ends any exchange between two absent agents at once.
    let gap_ns = u64::from(session.interval_us) * 500;
    let is_due = now >= session.answer_from_ns && now >= heard.answered_ns.wrapping_add(gap_ns);
    if !(is_alive && is_for_us && is_due && now < session.answer_until_ns) {
        return Some(XDP_DROP);
    }
    (heard.answered, heard.answered_ns) = (heard.answered.wrapping_add(1), now);
    Some(answer(packet.0, session, flags & POLL != 0).unwrap_or(XDP_DROP))
}

#[inline(always)]
fn is_to(packet: Scattered, at: usize, ipv6: bool, address: &[u8; 16]) -> Option<bool> {
    let [a, b, c, d]: [[u8; 4]; 4] = bytemuck::cast(*address);
    let has = |offset, word| Some(packet.u32(at + offset)? == u32::from_be_bytes(word));
    if ipv6 { Some(has(24, a)? && has(28, b)? && has(32, c)? && has(36, d)?) } else { has(16, a) }
}

#[inline(always)]
fn is_to_dedicated_mac(packet: impl Packet) -> bool {
    packet.read(0).is_some_and(is_dedicated_mac)
}

#[inline(always)]
pub fn is_dedicated_mac(mac: [u8; 6]) -> bool {
    let number = |[a, b, c, d, e, f]: [u8; 6]| u64::from_ne_bytes([a, b, c, d, e, f, 0, 0]);
    number(mac) == number(BFD_MAC)
}

/// Packets that know this end's discriminator have an allowance of their own.
#[inline(always)]
fn admit(heard: &mut BfdHeard, names_us: bool, now: u64) -> bool {
    if now >= heard.window_ns {
        (heard.window_ns, heard.in_window) = (now + WINDOW_NS, [0; 2]);
    }
    let count = &mut heard.in_window[opaque(names_us.into()) & 1];
    if *count >= IN_A_WINDOW {
        heard.excess = heard.excess.wrapping_add(1);
        return false;
    }
    *count += 1;
    true
}

/// A packet that `is_routine` wakes nobody: the agent reads the ring before it acts on any timer.
#[inline(always)]
fn report(packet: Scattered, now: u64, is_routine: bool) {
    let Some(mut entry) = RING.reserve(0) else { return };
    // SAFETY: the record is plain data, and the agent reads only the part that is written here.
    let record = unsafe { &mut *entry.as_mut_ptr() };
    let length = (opaque(packet.length().min(BFD_KEPT).wrapping_sub(1)) & (BFD_KEPT - 1)) + 1;
    (record.time_ns, record.ifindex) = (now, packet.ifindex());
    record.length = if packet.copy(&mut record.frame[..length]) { length as u32 } else { 0 };
    entry.submit(if is_routine { BPF_RB_NO_WAKEUP } else { BPF_RB_FORCE_WAKEUP }.into());
}

/// Overwrites the frame with the one that the agent would send.
#[inline(always)]
fn answer(packet: Arriving, session: &BfdSession, is_poll: bool) -> Option<u32> {
    let store = |at: usize, bytes: &[u8]| {
        let (from, length) = (bytes.as_ptr().cast_mut().cast(), bytes.len() as u32);
        // SAFETY: the helper checks the offset, and only reads the slice.
        (unsafe { bpf_xdp_store_bytes(packet.0, at as u32, from, length) } == 0).then_some(())
    };
    let bfd = if session.ipv6 != 0 {
        store(0, &session.frame[..BFD_IPV6_FRAME])?;
        BFD_IPV6_FRAME - BFD_LENGTH
    } else {
        store(0, &session.frame[..BFD_IPV4_FRAME])?;
        BFD_IPV4_FRAME - BFD_LENGTH
    };
    if is_poll {
        store(bfd - 2, &session.final_checksum)?;
        store(bfd + 1, &[STATE | FINAL])?;
    }
    // Not `XDP_TX`, which a bond may hash to another member.
    if session.direct != 0 { PORTS.redirect(packet.ifindex(), 0).ok() } else { Some(XDP_PASS) }
}

/// In tc ingress, sends back an answer that XDP has written and cannot redirect.
#[inline(always)]
pub fn send_answer(skb: *mut __sk_buff) -> Option<i32> {
    let packet = Leaving(skb);
    // SAFETY: the context is valid while the program runs.
    if unsafe { (*skb).pkt_type } != PACKET_MULTICAST || !is_to_dedicated_mac(packet) {
        return None;
    }
    // SAFETY: the pointer is to a map's value, which is plain data and stays readable.
    let session = unsafe { &*SESSIONS.get_ptr(packet.ifindex())? };
    let bfd = if session.ipv6 != 0 { BFD_IPV6_FRAME } else { BFD_IPV4_FRAME } - BFD_LENGTH;
    // XDP passes no other untagged frame for this port and address.
    let is_answer = packet.detached_tag().id & 0xfff == 0
        && packet.u16(bfd - 6)? == BFD_PORT
        && packet.u32(bfd + 4)? == session.local_discriminator;
    // SAFETY: the helper takes two numbers.
    is_answer.then(|| unsafe { bpf_redirect(packet.ifindex(), 0) as i32 })
}
