//! Adds entries to `members`, and replaces it with a larger map when it is full. The programs that
//! handle frames never read it, so no frame notices.
//!
//! The kernel fills a map that is allocated in full faster than one that allocates each entry.
//! Starting small spares most routers the memory that the limit would take.

use std::io;

use anyhow::{Context, Result};
use l2b_common::maps::{MemberKey, MemberValue};

use super::Pins;
use super::inserter::Inserter;
use super::object::{OBJECT, loader};
use crate::sys::bpf::Map;

pub const MEMBERS: &str = "members";
pub const FIRST_SIZE: u32 = 1 << 10;
/// Each step copies every entry, so there are few.
const SECOND_SIZE: u32 = 1 << 16;

type Members = Map<MemberKey, MemberValue>;

pub struct Filler {
    pins: Pins,
    limit: u32,
    inserter: Inserter,
}

impl Filler {
    pub(super) fn new(pins: &Pins, limit: u32, inserter: Inserter) -> Result<Self> {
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
            let outcome = self.inserter.set_many(map, keys, values);
            let size = map.capacity() as u32;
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
    fn copy(&self, old: &Members, size: u32) -> Result<(Members, Inserter)> {
        // Only the object can give the map its BTF.
        let mut object = loader().map_max_entries(MEMBERS, size).load(OBJECT)?;
        let inserter = Inserter::load(&mut object, MEMBERS);
        let aya::maps::Map::HashMap(data) =
            object.map(MEMBERS).context("the BPF object lacks it")?
        else {
            anyhow::bail!("it has an unexpected type");
        };
        let (new, (keys, values)) = (Map::new(data)?, old.all()?);
        inserter.set_many(&new, &keys, &values)?;
        self.pins.replace(MEMBERS, |path| Ok(data.pin(path)?))?;
        Ok((new, inserter))
    }
}
