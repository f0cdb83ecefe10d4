//! Instructions that the agent rewrites to suit the running kernel, in its `dataplane/tailor.rs`.
//! Rust and aya have no way to ask for what they become.

use aya_ebpf::bindings::xdp_md;
use l2b_common::maps::{Control, FastState};
use l2b_common::marks;

#[inline(always)]
pub fn fast_state() -> *const FastState {
    address::<0>() as *const FastState
}

#[inline(always)]
pub fn control() -> &'static Control {
    // SAFETY: the address is that of a map's value, which is plain data and stays readable.
    unsafe { &*(address::<1>() as *const Control) }
}

#[inline(always)]
pub fn seen_lock() -> *mut u64 {
    address::<2>() as *mut u64
}

/// Where the only value of one of [`marks::DIRECT_MAPS`] is. This takes one instruction, and a lookup
/// takes twelve.
#[inline(always)]
fn address<const MAP: usize>() -> usize {
    const { assert!(MAP < marks::DIRECT_MAPS.len()) };
    core::cfg_select! {
        target_arch = "bpf" => {
            let address;
            // SAFETY: this only sets a register.
            unsafe {
                core::arch::asm!(
                    "{} = {} ll",
                    out(reg) address,
                    const (marks::ADDRESS as u64) << 32 | MAP as u64,
                    // Not `pure`, or LLVM would keep the address on the stack.
                    options(nomem, nostack),
                );
            }
            address
        }
        _ => { core::hint::black_box(MAP) }
    }
}

/// Whether the first buffer, of `head_length` octets, is the whole frame. As written, this calls the
/// kernel for the frame's length. From Linux 6.2, it reads the kernel's own flag and calls nothing.
///
/// # Safety
/// `context` must be the running program's.
#[inline(always)]
pub unsafe fn is_one_buffer(context: *mut xdp_md, head_length: usize) -> bool {
    core::cfg_select! {
        target_arch = "bpf" => {
            const GET_BUFF_LEN: u32 = 188;
            let further: u64;
            // SAFETY: the helper takes the context, and every register that it may change is named.
            unsafe {
                core::arch::asm!(
                    "call {helper}",
                    "r0 -= {head_length}",
                    "r0 *= {mark}",
                    helper = const GET_BUFF_LEN,
                    head_length = in(reg) head_length,
                    mark = const marks::BUFFERS,
                    out("r0") further,
                    inout("r1") context => _,
                    out("r2") _,
                    out("r3") _,
                    out("r4") _,
                    out("r5") _,
                    options(nostack, readonly),
                );
            }
            further == 0
        }
        _ => {
            // SAFETY: the caller vouches for the context.
            unsafe { aya_ebpf::helpers::bpf_xdp_get_buff_len(context) == head_length as u64 }
        }
    }
}
