//! Ordered reads, for checking that the agent did not change a map's value while it was copied.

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

/// x86-64 never reorders two reads, but arm64 and others do. BPF has no fence, and no acquiring
/// read before Linux 6.15. An atomic exchange is fully ordered, and on the stack it is uncontended.
#[inline(always)]
fn fence() {
    compiler_fence(Ordering::Acquire);
    #[cfg(target_arch = "bpf")]
    if !cfg!(bpf_target_arch = "x86_64") {
        let mut word = 0u64;
        // SAFETY: this exchanges a register with a live local. LLVM would drop an ordinary atomic
        // operation on memory that no other thread can see.
        unsafe {
            core::arch::asm!(
                "{value} = xchg_64({word} + 0, {value})",
                word = in(reg) &raw mut word,
                value = inout(reg) 0u64 => _,
                options(nostack),
            );
        }
    }
}
