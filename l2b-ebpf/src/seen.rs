//! Writes `seen`. An entry that exists is written in place, which costs far less than replacing it.
//!
//! Writers take a lock. Without it, two processors could leave two versions mixed, or one could
//! write to an entry whose memory the map has just given to the other's LSP.

use core::ffi::c_void;
use core::ptr;

use aya_ebpf::helpers::bpf_loop;
use l2b_common::maps::{LspKey, SEEN_RECORDS, SeenLsp};

use crate::maps::SEEN;
use crate::marked::seen_lock;
use crate::order::{exchange, write_last};
use crate::packet::opaque;

/// From asm-generic/errno-base.h.
const EBUSY: i32 = 16;
/// Enough to outlast several hundred other writers.
const TRIES: u32 = 1 << 14;

/// The records of `new` that are not in use must be zero. The error is a negative error number.
#[inline(always)]
pub fn store(key: &LspKey, new: &SeenLsp) -> Result<(), i32> {
    if !try_lock() && !wait_for_lock() {
        return Err(-EBUSY);
    }
    let outcome = match SEEN.get_ptr_mut(key) {
        // SAFETY: the pointer is to a map's value, and the lock keeps other writers away.
        Some(old) => unsafe {
            overwrite(old, new);
            Ok(())
        },
        None => SEEN.insert(key, new, 0),
    };
    // SAFETY: the pointer is to a map's value.
    unsafe { write_last(seen_lock(), 0) };
    outcome
}

/// This needs no lock, because only an insertion reuses an entry's memory.
#[inline(always)]
pub fn remove(key: &LspKey) {
    // Looking first spares the bucket's lock for the many LSPs that have no TLV 25.
    if SEEN.get_ptr(key).is_some() {
        let _ = SEEN.remove(key);
    }
}

/// Copies the records that either version uses.
///
/// # Safety
/// `old` must point into a map, and `new` must be in one, where values are aligned for any word.
#[inline(always)]
unsafe fn overwrite(old: *mut SeenLsp, new: &SeenLsp) {
    const GROUP: usize = 4;
    // SAFETY: each group of records lies inside both values, and a record is three words.
    unsafe {
        let groups = opaque(((*old).count.max(new.count) as usize).div_ceil(GROUP));
        let (from, to) = (new.records.as_ptr().cast::<u64>(), &raw mut (*old).records);
        for group in 0..SEEN_RECORDS / GROUP {
            if group == groups {
                break;
            }
            for word in 0..3 * GROUP {
                let at = 3 * GROUP * group + word;
                // Volatile, or LLVM calls its own `memcpy`, which goes octet by octet.
                to.cast::<u64>().add(at).write_volatile(from.add(at).read_volatile());
            }
        }
        ((*old).sequence, (*old).ifindex) = (new.sequence, new.ifindex);
        ((*old).count, (*old).overflow) = (new.count, new.overflow);
    }
}

#[inline(always)]
fn try_lock() -> bool {
    // SAFETY: the pointer is to a map's value.
    unsafe { exchange(seen_lock(), 1) == 0 }
}

#[inline(always)]
fn wait_for_lock() -> bool {
    // The last turn makes no attempt, so that the number of turns tells whether one succeeded.
    extern "C" fn attempt(turn: u32, _: *mut c_void) -> u64 {
        u64::from(turn < TRIES - 1 && try_lock())
    }
    // SAFETY: the callback has the signature that `bpf_loop` calls, and uses no context.
    let turns = unsafe { bpf_loop(TRIES, attempt as *mut c_void, ptr::null_mut(), 0) };
    (1..TRIES.into()).contains(&turns)
}
