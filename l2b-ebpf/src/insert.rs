//! Programs that each write a batch of entries to one map. The agent runs them by a system call, and
//! they are attached to nothing.

use core::ffi::c_void;

use aya_ebpf::helpers::generated::bpf_probe_read_user;
use aya_ebpf::programs::RawTracePointContext;
use l2b_common::maps::{LspKey, LspVersion, MEMBER_BATCH, MemberKey, MemberValue, RecentLsp};

use crate::maps::{ACCEPTED, BATCH, MEMBERS, RECENT};
use crate::packet::opaque;

/// Defines a program that writes each entry in this way, and gives zero if it wrote them all. aya's
/// macro for a raw tracepoint would discard that result.
macro_rules! inserter {
    ($name:ident, $write:expr) => {
        #[unsafe(link_section = "raw_tp")]
        #[unsafe(no_mangle)]
        fn $name(context: *mut c_void) -> u32 {
            each(&RawTracePointContext::new(context), $write).is_none().into()
        }
    };
}

inserter!(l2b_members, |key, value| MEMBERS.insert(key, value, 0).ok());
inserter!(l2b_accepted, accept);
inserter!(l2b_recent, remember);

#[inline(always)]
fn remember(slot: &u32, lsp: &RecentLsp) -> Option<()> {
    // SAFETY: the pointer is to a map's value, and only the agent writes there.
    RECENT.get_ptr_mut(*slot).map(|recent| unsafe { recent.write(*lsp) })
}

/// Writing in place costs far less than replacing the entry.
#[inline(always)]
fn accept(key: &LspKey, version: &LspVersion) -> Option<()> {
    let Some(old) = ACCEPTED.get_ptr_mut(key) else { return ACCEPTED.insert(key, version, 0).ok() };
    // SAFETY: a map's values are aligned for any word, and only the agent writes this one.
    unsafe { old.cast::<u64>().write_volatile(bytemuck::cast(*version)) };
    Some(())
}

/// Copies the agent's entries, and stops at the first that `write` fails for. The program's arguments
/// are the addresses of the keys and of the values, and their number, from 1 to [`MEMBER_BATCH`].
#[inline(always)]
fn each<K, V>(ctx: &RawTracePointContext, write: impl Fn(&K, &V) -> Option<()>) -> Option<()> {
    const {
        assert!(
            size_of::<K>() <= size_of::<MemberKey>() && size_of::<V>() <= size_of::<MemberValue>()
        )
    };
    let batch = BATCH.get_ptr_mut(0)?;
    // Linux 6.1 forgets what a comparison has shown once the number is on the stack.
    let count = opaque(ctx.arg::<usize>(2).wrapping_sub(1) % MEMBER_BATCH + 1);
    // SAFETY: the assertion shows that the entries fit, and the helper checks the agent's addresses.
    unsafe {
        let keys = (&raw mut (*batch).keys).cast::<K>();
        let values = (&raw mut (*batch).values).cast::<V>();
        let copied = bpf_probe_read_user(
            keys.cast(),
            (count * size_of::<K>()) as u32,
            ctx.arg::<usize>(0) as _,
        ) == 0
            && bpf_probe_read_user(
                values.cast(),
                (count * size_of::<V>()) as u32,
                ctx.arg::<usize>(1) as _,
            ) == 0;
        copied.then_some(())?;
        // Opaque, or LLVM counts down, and the verifier cannot see that the loop ends.
        let mut indexes = (0..MEMBER_BATCH).take_while(|index| opaque(*index) < count);
        indexes.try_for_each(|index| write(&*keys.add(index), &*values.add(index)))
    }
}
