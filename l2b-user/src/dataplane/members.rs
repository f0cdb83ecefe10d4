//! Adds entries to `members`, and replaces it with a larger map when it is full. The programs that
//! handle frames never read it, so no frame notices.
//!
//! The kernel fills a map that is allocated in full faster than one that allocates each entry.
//! Starting small spares most routers the memory that the limit would take.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::programs::RawTracePoint;
use l2b_common::maps::{MEMBER_BATCH, MemberBatch, MemberKey, MemberValue};

use super::{OBJECT, Pins, loader};
use crate::sys::bpf::{self, Map};

pub const MEMBERS: &str = "members";
pub const FIRST_SIZE: u32 = 1 << 10;
/// Each step copies every entry, so there are few.
const SECOND_SIZE: u32 = 1 << 16;

type Members = Map<MemberKey, MemberValue>;

pub struct Filler {
    pins: Pins,
    limit: u32,
    inserter: Option<Inserter>,
}

/// A program that inserts a batch into one map. The kernel's own batch command copies and checks
/// each key and value by itself, which costs about as much as the insertion.
pub struct Inserter {
    program: OwnedFd,
    batch: Map<u32, MemberBatch>,
}

impl Inserter {
    /// `None` if the kernel refuses the program, which only costs speed.
    pub(super) fn load(object: &mut Ebpf) -> Option<Self> {
        let aya::maps::Map::Array(batch) = object.map("member_batch")? else { return None };
        let batch = Map::new(batch).ok()?;
        let program: &mut RawTracePoint = object.program_mut("l2b_insert")?.try_into().ok()?;
        program.load().ok()?;
        Some(Self { program: program.fd().ok()?.as_fd().try_clone_to_owned().ok()?, batch })
    }

    /// Gives how many entries are surely in the map. It stops at the first batch that fails.
    fn insert(&self, keys: &[MemberKey], values: &[MemberValue]) -> usize {
        let batches = keys.as_chunks().0.iter().zip(values.as_chunks().0);
        let inserted = batches.take_while(|&(&keys, &values)| {
            self.batch.set(&0, &MemberBatch { keys, values }).is_ok()
                && bpf::run(self.program.as_fd()).is_ok_and(|outcome| outcome == 0)
        });
        MEMBER_BATCH * inserted.count()
    }
}

/// Writes every entry that it can, and gives the first error.
fn fill(
    map: &Members,
    inserter: Option<&Inserter>,
    keys: &[MemberKey],
    values: &[MemberValue],
) -> io::Result<()> {
    let done = inserter.map_or(0, |inserter| inserter.insert(keys, values));
    map.set_many(&keys[done..], &values[done..])
}

impl Filler {
    pub(super) fn new(pins: &Pins, limit: u32, inserter: Option<Inserter>) -> Result<Self> {
        Ok(Self { pins: Pins::look(&pins.path(""))?, limit, inserter })
    }

    /// After a failure to grow, the map keeps its size, since each attempt is slow.
    pub fn set_many(
        &mut self,
        map: &mut Members,
        keys: &[MemberKey],
        values: &[MemberValue],
    ) -> io::Result<()> {
        // This ends, because the map stops growing at its limit.
        loop {
            let (outcome, size) =
                (fill(map, self.inserter.as_ref(), keys, values), map.capacity() as u32);
            let is_full = outcome.as_ref().is_err_and(|it| it.raw_os_error() == Some(libc::E2BIG));
            if !is_full || size >= self.limit {
                return outcome;
            }
            let size = size.saturating_mul(4).max(SECOND_SIZE).min(self.limit);
            (*map, self.inserter) = self.copy(map, size).map_err(|error| {
                self.limit = 0;
                io::Error::other(format!("cannot make room for {size} members: {error:#}"))
            })?;
        }
    }

    /// The pin moves to the new map only once that holds every entry.
    fn copy(&self, old: &Members, size: u32) -> Result<(Members, Option<Inserter>)> {
        // Only the object can give the map its BTF.
        let mut object = loader().map_max_entries(MEMBERS, size).load(OBJECT)?;
        let inserter = Inserter::load(&mut object);
        let aya::maps::Map::HashMap(data) =
            object.map(MEMBERS).context("the BPF object lacks it")?
        else {
            anyhow::bail!("it has an unexpected type");
        };
        let (new, (keys, values)) = (Map::new(data)?, old.all()?);
        fill(&new, inserter.as_ref(), &keys, &values)?;
        self.pins.replace(MEMBERS, |path| Ok(data.pin(path)?))?;
        Ok((new, inserter))
    }
}
