//! Has a BPF program write batches of entries. The kernel's own batch command copies and checks each
//! key and value by itself, which costs about as much as the insertion.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use aya::Ebpf;
use aya::programs::RawTracePoint;
use bytemuck::Pod;
use l2b_common::maps::MEMBER_BATCH;
use l2b_common::marks::Table;

use crate::sys::bpf::{self, Map};

/// It has no program if the kernel refuses that, which only costs speed.
#[derive(Clone)]
pub struct Inserter(Option<Arc<OwnedFd>>);

impl Inserter {
    /// It writes the maps of this object.
    pub fn load(object: &mut Ebpf) -> Self {
        let mut load = || {
            let program: &mut RawTracePoint = object.program_mut("l2b_insert")?.try_into().ok()?;
            program.load().ok()?;
            program.fd().ok()?.as_fd().try_clone_to_owned().ok()
        };
        Self(load().map(Arc::new))
    }

    /// Does the job of [`Map::set_many`]. `map` must be the object's `table`.
    pub fn set_many<K: Pod, V: Pod>(
        &self,
        table: Table,
        map: &Map<K, V>,
        keys: &[K],
        values: &[V],
    ) -> io::Result<()> {
        let mut done = 0;
        for (keys, values) in keys.chunks(MEMBER_BATCH).zip(values.chunks(MEMBER_BATCH)) {
            let arguments =
                [table as u64, keys.as_ptr() as u64, values.as_ptr() as u64, keys.len() as u64];
            let run = |program: &Arc<OwnedFd>| bpf::run(program.as_fd(), &arguments).ok();
            if self.0.as_ref().and_then(run) != Some(0) {
                break;
            }
            done += keys.len();
        }
        // The command takes over from a batch that failed, and so gives the error.
        map.set_many(&keys[done..], &values[done..])
    }
}
