//! Writes a batch of entries for the agent, which runs this program by a system call. It is attached
//! to nothing.

use core::ffi::c_void;

use aya_ebpf::helpers::generated::bpf_probe_read_user;
use aya_ebpf::programs::RawTracePointContext;
use l2b_common::maps::{LspKey, LspVersion, MEMBER_BATCH, MemberKey, MemberValue, RecentLsp};
use l2b_common::marks::Table;

use crate::maps::{ACCEPTED, BATCH, MEMBERS, RECENT};
use crate::packet::opaque;

/// The arguments are a [`Table`], the agent's addresses of the keys and of the values, and their
/// number. It gives zero if every entry was written.
// aya's macro for a raw tracepoint would discard that result.
#[unsafe(link_section = "raw_tp")]
#[unsafe(no_mangle)]
fn l2b_insert(context: *mut c_void) -> u32 {
    let ctx = RawTracePointContext::new(context);
    let table: u64 = ctx.arg(0);
    let written = if table == Table::Members as u64 {
        each(&ctx, |key, value| MEMBERS.insert(key, value, 0).ok())
    } else if table == Table::Accepted as u64 {
        each(&ctx, accept)
    } else {
        each(&ctx, |slot: &u32, lsp: &RecentLsp| {
            // SAFETY: the pointer is to a map's value, and only the agent writes there.
            RECENT.get_ptr_mut(*slot).map(|recent| unsafe { recent.write(*lsp) })
        })
    };
    written.is_none().into()
}

/// Writing in place costs far less than replacing the entry.
#[inline(always)]
fn accept(key: &LspKey, version: &LspVersion) -> Option<()> {
    let Some(old) = ACCEPTED.get_ptr_mut(key) else { return ACCEPTED.insert(key, version, 0).ok() };
    // SAFETY: a map's values are aligned for any word, and only the agent writes this one.
    unsafe { old.cast::<u64>().write_volatile(bytemuck::cast(*version)) };
    Some(())
}

/// Copies the agent's entries, and stops at the first that `write` fails for.
#[inline(always)]
fn each<K, V>(ctx: &RawTracePointContext, write: impl Fn(&K, &V) -> Option<()>) -> Option<()> {
    const {
        assert!(
            size_of::<K>() <= size_of::<MemberKey>() && size_of::<V>() <= size_of::<MemberValue>()
        )
    };
    let (batch, count) = (BATCH.get_ptr_mut(0)?, opaque(ctx.arg(3)));
    (count <= MEMBER_BATCH).then_some(())?;
    // SAFETY: the assertion shows that the entries fit, and the helper checks the agent's addresses.
    unsafe {
        let keys = (&raw mut (*batch).keys).cast::<K>();
        let values = (&raw mut (*batch).values).cast::<V>();
        let copied = bpf_probe_read_user(
            keys.cast(),
            (count * size_of::<K>()) as u32,
            ctx.arg::<usize>(1) as _,
        ) == 0
            && bpf_probe_read_user(
                values.cast(),
                (count * size_of::<V>()) as u32,
                ctx.arg::<usize>(2) as _,
            ) == 0;
        copied.then_some(())?;
        (0..count).try_for_each(|index| write(&*keys.add(index), &*values.add(index)))
    }
}
