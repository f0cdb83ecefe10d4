//! Counts the redirects that fail after the XDP program has returned. Only tracepoints tell of
//! these, and they fire for every XDP program in every network namespace.

use aya_ebpf::helpers::bpf_probe_read_kernel;

use crate::maps::{REFUSALS, WATCH, stats};

// From asm-generic/errno.h.
const ENXIO: u32 = 6;
const EINVAL: u32 = 22;
const EOVERFLOW: u32 = 75;
const EOPNOTSUPP: u32 = 95;

/// The ifindex of a `struct net_device`, if it is one of l2b's ports.
#[inline(always)]
pub fn own_port(device: u64) -> Option<u32> {
    let watch = WATCH.get(0)?;
    // SAFETY: the helper fails on an address that cannot be read.
    let (ifindex, cookie) = unsafe {
        let word = |address: u64| bpf_probe_read_kernel(address as *const u64).ok();
        let cookie = word(word(device + watch.net_at)? + watch.cookie_at)?;
        (bpf_probe_read_kernel((device + watch.ifindex_at) as *const u32).ok()?, cookie)
    };
    (cookie == watch.cookie && REFUSALS.get_ptr(ifindex).is_some()).then_some(ifindex)
}

/// `error` is the kernel's negative error number, or zero if the member's queue was full.
#[inline(always)]
pub fn note(member: u32, frames: u32, error: i32) {
    if let Some(stats) = stats() {
        // The redirect was counted on this CPU, in the poll that is now ending.
        stats.forwarded = stats.forwarded.wrapping_sub(frames.into());
        stats.drop_refused = stats.drop_refused.wrapping_add(frames.into());
    }
    let error = error.unsigned_abs();
    // Any other error passes with the congestion or the reset that caused it.
    if matches!(error, ENXIO | EINVAL | EOVERFLOW | EOPNOTSUPP)
        && let Some(lasting) = REFUSALS.get_ptr_mut(member)
    {
        // SAFETY: the value is one word, and stays writable until the program returns.
        unsafe { lasting.write_volatile(error) };
    }
}
