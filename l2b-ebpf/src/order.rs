//! Ordered access to a map's values, which the agent or another processor may be changing.

use core::sync::atomic::{Ordering, compiler_fence};

/// Reads a word before all that follows this call.
///
/// # Safety
/// `word` must point into a map.
#[inline(always)]
pub unsafe fn read_first(word: *const u32) -> u32 {
    // SAFETY: map values stay readable until the program returns.
    let value = unsafe { word.read_volatile() };
    fence();
    value
}

/// Reads a word after all that comes before this call.
///
/// # Safety
/// `word` must point into a map.
#[inline(always)]
pub unsafe fn read_last(word: *const u32) -> u32 {
    fence();
    // SAFETY: map values stay readable until the program returns.
    let value = unsafe { word.read_volatile() };
    compiler_fence(Ordering::Acquire);
    value
}

/// Writes a word after all that comes before this call.
///
/// # Safety
/// `word` must point into a map.
#[inline(always)]
pub unsafe fn write_last(word: *mut u64, value: u64) {
    compiler_fence(Ordering::Release);
    fence();
    // SAFETY: map values stay writable until the program returns.
    unsafe { word.write_volatile(value) };
}

/// x86-64 never reorders two reads or two writes, but arm64 and others do. BPF has no fence, and no acquiring
/// read before Linux 6.15. An atomic exchange is fully ordered, and on the stack it is uncontended.
#[inline(always)]
fn fence() {
    compiler_fence(Ordering::Acquire);
    if !cfg!(bpf_target_arch = "x86_64") {
        let mut word = 0u64;
        // SAFETY: the word is a live local.
        unsafe { exchange(&raw mut word, 0) };
    }
}

/// Stores a word and gives the one that was there, atomically and fully ordered.
///
/// # Safety
/// `word` must be aligned, and point into a map or the stack.
#[inline(always)]
pub unsafe fn exchange(word: *mut u64, mut value: u64) -> u64 {
    // SAFETY: the caller vouches for the address. Rust has no atomic exchange for BPF.
    unsafe {
        core::cfg_select! {
            target_arch = "bpf" => {
                core::arch::asm!(
                    "{value} = xchg_64({word} + 0, {value})",
                    word = in(reg) word,
                    value = inout(reg) value,
                    options(nostack),
                );
            }
            _ => { core::ptr::swap(word, &raw mut value); }
        }
    }
    value
}
