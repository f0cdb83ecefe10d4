//! Chooses the XDP program to attach. Some drivers reset the link at each swap, so an earlier
//! agent's program is kept if it was made from the same object and the same maps.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::OwnedFd;

use anyhow::Result;
use aya::programs::{ProgramInfo, Xdp};
use l2b_common::maps::Provenance;

use super::members::MEMBERS;
use super::pins::{MAPS, PROGRAM, Pins};
use crate::sys::bpf::{self, Map};

pub struct Program {
    pub fd: OwnedFd,
    pub id: u32,
}

impl Program {
    /// Call this once every map is pinned. It pins `fresh`, unless the pinned program will do.
    /// `object` is the hash of what `fresh` was loaded from.
    pub fn choose(
        fresh: &mut Xdp,
        object: u64,
        loaded: &Map<u32, Provenance>,
        pins: &Pins,
    ) -> Result<Self> {
        let path = pins.path(PROGRAM);
        let mut maps = Vec::new();
        // The program does not use `members`, which is replaced as it grows.
        for name in MAPS.into_iter().filter(|name| *name != MEMBERS) {
            maps.push(pins.map(name)?.map(|map| map.info()).transpose()?.map(|info| info.id()));
        }
        let provenance = |program: u32| {
            let mut ids = DefaultHasher::new();
            (&maps, program).hash(&mut ids);
            Provenance { object, ids: ids.finish() }
        };
        let recorded = loaded.get(&0)?;
        let pinned = ProgramInfo::from_pin(&path).ok().map(|info| info.id());
        let id = match pinned.filter(|id| recorded == Some(provenance(*id))) {
            Some(id) => id,
            None => {
                let id = fresh.info()?.id();
                pins.replace(PROGRAM, |path| Ok(fresh.pin(path)?))?;
                loaded.set(&0, &provenance(id))?;
                id
            }
        };
        fresh.unload()?;
        Ok(Self { fd: bpf::open_pin(&path)?, id })
    }
}
