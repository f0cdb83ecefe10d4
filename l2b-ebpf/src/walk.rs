//! Walks an LSP's TLVs and collects its TLV 25 records (RFC 8668 §3 and §4).
//!
//! The walk is one `bpf_loop` whose position lives in the scratch map. The verifier does not track
//! map contents, so it checks the step once, however many times that runs.
//!
//! The walk has a budget, so that no LSP costs much more than an ordinary one. An LSP that exhausts
//! it is marked as truncated, and the agent reads it whole.

use core::ffi::c_void;
use core::mem::offset_of;
use core::sync::atomic::{Ordering, compiler_fence};

use aya_ebpf::helpers::bpf_loop;
use l2b_common::isis::{
    MEMBER_SID_FLAGS, PARENT_KEY_FLAG, SUB_MEMBER_LAN_SID, SUB_MEMBER_SID, TLV_BUNDLE_MEMBERS,
    TLV_INSTANCE, is_parent_key, sid_width,
};
use l2b_common::maps::{MAX_FRAME, SEEN_RECORDS, SeenLsp, SeenRecord};
use l2b_common::mpls::MAX_LABEL;

use crate::packet::opaque;
use crate::ring::Scratch;
use crate::unaligned;

const NO_SID: u8 = 0;
const LABEL: u8 = 1;
const INDEX: u8 = 2;

/// The work that one LSP may cost, where writing a record counts as one.
const BUDGET: usize = 480;
/// What it costs to read a descriptor, or to find and read the next sub-TLV that matters.
const STAGE: usize = 10;
/// The same for a TLV, which is looked for further.
const TLV_STAGE: usize = 15;

/// What the walk reads next.
#[repr(usize)]
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Tlv,
    Descriptor,
    SubTlv,
}

/// Offsets into the frame.
#[repr(C)]
#[derive(Clone, Copy)]
struct Span {
    at: usize,
    end: usize,
}

#[repr(C)]
pub struct Walk {
    next: Next,
    tlvs: Span,
    descriptors: Span,
    sub_tlvs: Span,
    /// Where the descriptor's link identifiers are, and how many.
    link_ids: usize,
    members: usize,
    /// Records so far, including those that do not fit.
    total: usize,
    /// What `total` was when the TLV and the descriptor in hand began.
    before_tlv: usize,
    before_descriptor: usize,
    /// Records in `seen` that may not be zero.
    written: usize,
    /// The work done so far.
    spent: usize,
    /// The first word of the records in hand, without the kind of SID.
    neighbor: u64,
    pub instance: u16,
    pub topology: u16,
    has_instance: u32,
    pub seen: SeenLsp,
    /// Never used. The verifier cannot see that a run of records ends within `seen`.
    slack: [SeenRecord; SEEN_RECORDS],
}

const _: () = assert!(
    size_of::<SeenRecord>() == 24
        && offset_of!(SeenRecord, link_id) == 8
        && offset_of!(SeenRecord, lan_neighbor) == 16
        && offset_of!(Walk, seen.records).is_multiple_of(8)
);

impl Scratch {
    #[inline(always)]
    fn octets<const N: usize>(&self, at: usize) -> [u8; N] {
        let at = opaque(at) & (MAX_FRAME - 1);
        octets(&self.frame[at..])
    }

    /// The first TLV that is `wanted`, or is the last, or is `MOST` further on. Each step of a
    /// `bpf_loop` costs a call, which is several times the cost of passing over a TLV.
    #[inline(always)]
    fn skip<const MOST: usize>(&self, span: Span, wanted: [u8; 2]) -> usize {
        let mut at = span.at;
        for _ in 0..MOST {
            let header = &self.frame[opaque(at) & (MAX_FRAME - 1)..];
            let next = at + 2 + usize::from(header[1]);
            if header[0] == wanted[0] || header[0] == wanted[1] || next >= span.end {
                break;
            }
            at = next;
        }
        at
    }
}

#[inline(always)]
fn octets<const N: usize>(frame: &[u8]) -> [u8; N] {
    // SAFETY: the octets are behind a reference, and the frame is in a map.
    frame.first_chunk().map_or([0; N], |octets| unsafe { unaligned::read(octets) })
}

/// The instance and topology in a TLV 7 of length `len` that starts with these octets (RFC 8202 §3.1).
#[inline(always)]
pub fn instance(len: u8, [a, b, c, d]: [u8; 4]) -> (u16, u16) {
    let instance = if len >= 2 { u16::from_be_bytes([a, b]) } else { 0 };
    (instance, if len >= 4 && instance != 0 { u16::from_be_bytes([c, d]) } else { 0 })
}

/// Fills `walk.seen` from the TLVs between two offsets. `false` if their chain is broken.
#[inline(always)]
pub fn tlvs(scratch: &mut Scratch, at: usize, end: usize) -> bool {
    extern "C" fn callback(_index: u64, scratch: *mut *mut Scratch) -> u64 {
        // SAFETY: this is the pointer given below, and the caller waits in `bpf_loop`.
        u64::from(!step(unsafe { &mut **scratch }))
    }
    let walk = &mut scratch.walk;
    (walk.next, walk.tlvs, walk.total, walk.spent) = (Next::Tlv, Span { at, end }, 0, 0);
    (walk.instance, walk.topology, walk.has_instance) = (0, 0, 0);
    let (mut context, steps) = (core::ptr::from_mut(scratch), (BUDGET / STAGE) as u32);
    // SAFETY: the callback has the signature that `bpf_loop` calls, and its context is on the stack.
    unsafe { bpf_loop(steps, callback as *mut c_void, (&raw mut context).cast(), 0) };

    let walk = &mut scratch.walk;
    let is_whole = walk.next == Next::Tlv && walk.tlvs.at == walk.tlvs.end;
    let is_truncated = !is_whole && walk.spent >= BUDGET;
    walk.seen.count = walk.total.min(SEEN_RECORDS) as u32;
    walk.seen.overflow = (is_truncated || walk.total > SEEN_RECORDS).into();
    if walk.written > walk.total {
        erase(walk);
    }
    is_whole || is_truncated
}

/// Clears the records left over from a longer LSP, or from a TLV that proved malformed.
#[inline(never)]
fn erase(walk: &mut Walk) {
    let (first, count) = (opaque(walk.total), opaque(walk.written - walk.total));
    for index in 0..SEEN_RECORDS {
        if index == count {
            break;
        }
        write(&mut walk.seen.records[opaque(first + index) % SEEN_RECORDS], [0; 2], 0, 0);
    }
    walk.written = walk.total;
}

/// `shared` is the record's first word and its last. Field by field, it takes twice as long to write.
#[inline(always)]
fn write(record: &mut SeenRecord, shared: [u64; 2], link_id: u32, sid: u32) {
    let words = core::ptr::from_mut(record).cast::<u64>();
    // SAFETY: the assertion at `Walk` shows that the records are aligned for this.
    unsafe {
        words.write_volatile(shared[0]);
        words.add(2).write_volatile(shared[1]);
    }
    (record.link_id, record.sid) = (link_id, sid);
}

/// Goes as deep as it can, because a call costs more than a TLV does. So the usual TLV 25, with one
/// descriptor and one Adj-SID, takes one step.
#[inline(always)]
fn step(scratch: &mut Scratch) -> bool {
    // The fence makes each stage read its input from the map. Otherwise the verifier would follow
    // every way through one stage into the next.
    let is_next = |scratch: &Scratch, next| {
        compiler_fence(Ordering::SeqCst);
        scratch.walk.next == next
    };
    if is_next(scratch, Next::Tlv) && !tlv(scratch) {
        return false;
    }
    if is_next(scratch, Next::Descriptor) {
        descriptor(scratch);
    }
    if is_next(scratch, Next::SubTlv) && !sub_tlv(scratch) {
        end_descriptor(scratch);
    }
    (!is_next(scratch, Next::Tlv) || scratch.walk.tlvs.at < scratch.walk.tlvs.end)
        && scratch.walk.spent < BUDGET
}

/// `false` if the TLV does not fit.
#[inline(always)]
fn tlv(scratch: &mut Scratch) -> bool {
    let end = scratch.walk.tlvs.end;
    let at = scratch.skip::<8>(scratch.walk.tlvs, [TLV_BUNDLE_MEMBERS, TLV_INSTANCE]);
    let [kind, len] = scratch.octets(at);
    let value = Span { at: at + 2, end: at + 2 + usize::from(len) };
    if value.end > end {
        return false;
    }
    scratch.walk.tlvs.at = value.end;
    scratch.walk.spent += TLV_STAGE;
    if kind == TLV_BUNDLE_MEMBERS {
        bundle(scratch, value);
    } else if kind == TLV_INSTANCE && scratch.walk.has_instance == 0 {
        (scratch.walk.instance, scratch.walk.topology) = instance(len, scratch.octets(value.at));
        scratch.walk.has_instance = 1;
    }
    true
}

#[inline(always)]
fn bundle(scratch: &mut Scratch, value: Span) {
    let [first @ .., key_kind, key_len] = scratch.octets::<10>(value.at);
    let [.., flags] = first;
    let mut at = value.at + 8;
    if flags & PARENT_KEY_FLAG != 0 {
        if !is_parent_key(key_kind, key_len.into()) {
            return;
        }
        at += 2 + usize::from(key_len);
    }
    let walk = &mut scratch.walk;
    walk.neighbor = u64::from_ne_bytes(first) & !last_octet(u8::MAX);
    walk.before_tlv = walk.total;
    (walk.next, walk.descriptors) = (Next::Descriptor, Span { at, end: value.end });
}

#[inline(always)]
fn descriptor(scratch: &mut Scratch) {
    let Span { at, end } = scratch.walk.descriptors;
    let [len, members] = scratch.octets(at).map(usize::from);
    let sub_tlvs = Span { at: at + 2 + 4 * members, end: at + 1 + len };
    let walk = &mut scratch.walk;
    walk.spent += STAGE;
    // One descriptor that does not fit voids the whole TLV.
    if sub_tlvs.end > end || sub_tlvs.at > sub_tlvs.end {
        (walk.next, walk.total) = (Next::Tlv, walk.before_tlv);
        return;
    }
    (walk.descriptors.at, walk.sub_tlvs, walk.link_ids, walk.members) =
        (sub_tlvs.end, sub_tlvs, at + 2, members);
    walk.before_descriptor = walk.total;
    walk.next = if members == 0 { after_descriptor(walk) } else { Next::SubTlv };
}

#[inline(always)]
fn end_descriptor(scratch: &mut Scratch) {
    compiler_fence(Ordering::SeqCst);
    let walk = &mut scratch.walk;
    walk.next = after_descriptor(walk);
    if walk.total == walk.before_descriptor {
        emit::<NO_SID>(scratch, 0, 0);
    }
}

#[inline(always)]
fn after_descriptor(walk: &Walk) -> Next {
    if walk.descriptors.at < walk.descriptors.end { Next::Descriptor } else { Next::Tlv }
}

/// Gives whether another sub-TLV follows.
#[inline(always)]
fn sub_tlv(scratch: &mut Scratch) -> bool {
    scratch.walk.spent += STAGE;
    let end = scratch.walk.sub_tlvs.end;
    let at = scratch.skip::<3>(scratch.walk.sub_tlvs, [SUB_MEMBER_SID, SUB_MEMBER_LAN_SID]);
    let [kind, len] = scratch.octets(at);
    let next = at + 2 + usize::from(len);
    if next > end {
        return false;
    }
    scratch.walk.sub_tlvs.at = next;
    // A record ends as sub-TLV 42 begins: with the neighbour, the flags and the weight.
    let (at, neighbor) = match kind {
        SUB_MEMBER_SID => (at - 4, 0),
        SUB_MEMBER_LAN_SID => (at + 2, u64::from_ne_bytes([255, 255, 255, 255, 255, 255, 0, 0])),
        _ => return next < end,
    };
    let octets @ [.., flags, _] = scratch.octets::<8>(at);
    let rest = u64::from_ne_bytes([0, 0, 0, 0, 0, 0, MEMBER_SID_FLAGS, 255]);
    let (tail, sids) = (u64::from_ne_bytes(octets) & (neighbor | rest), at + 8);
    match sid_width(flags) {
        Some(width) if sids + width * scratch.walk.members != next => {}
        Some(3) => emit::<LABEL>(scratch, sids, tail),
        Some(_) => emit::<INDEX>(scratch, sids, tail),
        None => {}
    }
    compiler_fence(Ordering::SeqCst);
    scratch.walk.sub_tlvs.at < scratch.walk.sub_tlvs.end
}

/// The word that has this value in its last octet, and zeros before it.
const fn last_octet(value: u8) -> u64 {
    u64::from_ne_bytes([0, 0, 0, 0, 0, 0, 0, value])
}

/// Adds a record for each member of the descriptor, with the SIDs that start at `sids`. `tail` is
/// the last word of each.
#[inline(always)]
fn emit<const KIND: u8>(scratch: &mut Scratch, sids: usize, tail: u64) {
    let Scratch { frame, walk, .. } = scratch;
    let shared = [walk.neighbor | last_octet(KIND), tail].map(|word| opaque(word as usize) as u64);
    let first = walk.total;
    walk.total += walk.members;
    let last = walk.total.min(SEEN_RECORDS);
    walk.written = walk.written.max(last);
    let wanted = opaque(last.saturating_sub(first));
    walk.spent += wanted;
    let (link_ids, sids) =
        (opaque(walk.link_ids) & (MAX_FRAME - 1), opaque(sids) & (MAX_FRAME - 1));
    let word = |at: usize| u32::from_be_bytes(octets(&frame[at..]));
    let records = walk.seen.records.as_mut_ptr().wrapping_add(opaque(first) % SEEN_RECORDS);
    for member in 0..SEEN_RECORDS {
        if member == wanted {
            break;
        }
        let sid = match KIND {
            LABEL => word(sids + 3 * member) >> 8 & MAX_LABEL,
            INDEX => word(sids + 4 * member),
            _ => 0,
        };
        // SAFETY: `wanted` is at most the number of records from `first` to the end.
        write(unsafe { &mut *records.add(member) }, shared, word(link_ids + 4 * member), sid);
    }
}
