//! Has a BPF program write batches of entries. The kernel's own batch command copies and checks each
//! key and value by itself, which costs about as much as the insertion.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::programs::RawTracePoint;
use bytemuck::Pod;
use l2b_common::maps::MEMBER_BATCH;

use crate::sys::bpf::{self, Map};

/// It has no program if the kernel refuses that, which only costs speed.
pub struct Inserter(Option<OwnedFd>);

impl Inserter {
    /// For the map of this name, in this object.
    pub fn load(object: &mut Ebpf, map: &str) -> Self {
        let mut load = || -> Result<OwnedFd> {
            let program = object.program_mut(&format!("l2b_{map}"));
            let program: &mut RawTracePoint = program.context("there is no program")?.try_into()?;
            program.load()?;
            let fd = program.fd()?.as_fd().try_clone_to_owned()?;
            // Or the object would keep the map in memory after that has been replaced.
            program.unload()?;
            Ok(fd)
        };
        // An older kernel taints itself if such a program uses a map that allocates each entry.
        let program = super::kernel_is_at_least(6, 1).then(|| {
            let warn = |error: &anyhow::Error| {
                log::warn!("`{map}` is written the slower way: {}", error.root_cause())
            };
            load().inspect_err(warn).ok()
        });
        Self(program.flatten())
    }

    /// Does the job of [`Map::set_many`]. `map` must be the one that this was loaded for.
    pub fn set_many<K: Pod, V: Pod>(
        &self,
        map: &Map<K, V>,
        keys: &[K],
        values: &[V],
    ) -> io::Result<()> {
        let mut done = 0;
        for (keys, values) in keys.chunks(MEMBER_BATCH).zip(values.chunks(MEMBER_BATCH)) {
            let arguments = [keys.as_ptr() as u64, values.as_ptr() as u64, keys.len() as u64];
            let run = |program: &OwnedFd| bpf::run(program.as_fd(), &arguments).ok();
            if self.0.as_ref().and_then(run) != Some(0) {
                break;
            }
            done += keys.len();
        }
        // The command takes over from a batch that failed, and so gives the error.
        map.set_many(&keys[done..], &values[done..])
    }
}
