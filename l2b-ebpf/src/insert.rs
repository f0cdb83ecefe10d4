//! Inserts a batch of validated members for the agent, which runs this program by a system call.
//! It is attached to nothing.

use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;

use crate::maps::{BATCH, MEMBERS};

/// Gives zero if every entry went in.
#[raw_tracepoint]
pub fn l2b_insert(_: RawTracePointContext) -> i32 {
    let Some(batch) = BATCH.get(0) else { return 1 };
    let mut entries = batch.keys.iter().zip(&batch.values);
    entries.any(|(key, value)| MEMBERS.insert(key, value, 0).is_err()).into()
}
