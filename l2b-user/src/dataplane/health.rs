//! The maps of micro-BFD and of the detours.

use std::io;
use std::time::Duration;

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use l2b_common::health::{BfdHeard, BfdSession, DETOUR_TARGETS, Detour};
use l2b_core::health::roster::Detours;

use super::{Loaded, Pins};
use crate::sys::bpf::Map;

pub struct HealthMaps {
    pub sessions: SessionMaps,
    pub detours: DetourMaps,
    pub ring: RingBuf<MapData>,
}

pub struct SessionMaps {
    sessions: Map<u32, BfdSession>,
    heard: Map<u32, BfdHeard>,
}

pub struct DetourMaps {
    detours: Map<u32, Detour>,
    until: Map<u32, u64>,
}

impl HealthMaps {
    pub(super) fn take(maps: &mut Loaded<'_>) -> Result<Self> {
        let ring = maps.take("bfd_ring", |_, _| Ok(()))?;
        Ok(Self {
            sessions: SessionMaps { sessions: maps.map("bfd")?, heard: maps.map("bfd_heard")? },
            detours: DetourMaps {
                detours: maps.map("detours")?,
                until: maps.map("detours_until")?,
            },
            ring: RingBuf::try_from(aya::maps::Map::RingBuf(ring))?,
        })
    }
}

impl SessionMaps {
    /// With no agent. Pins of an earlier format lack these maps.
    pub fn open(pins: &Pins) -> Result<Option<Self>> {
        let Some((sessions, heard)) = pins.map("bfd")?.zip(pins.map("bfd_heard")?) else {
            return Ok(None);
        };
        Ok(Some(Self { sessions: Map::new(&sessions)?, heard: Map::new(&heard)? }))
    }

    pub fn entries(&self) -> io::Result<Vec<(u32, BfdSession, BfdHeard)>> {
        let with_heard = |(ifindex, session)| (ifindex, session, self.heard(ifindex));
        Ok(self.sessions.entries()?.into_iter().map(with_heard).collect())
    }

    pub fn heard(&self, ifindex: u32) -> BfdHeard {
        self.heard.get(&ifindex).ok().flatten().unwrap_or_default()
    }

    pub fn set(&self, ifindex: u32, session: Option<&BfdSession>) -> io::Result<()> {
        let Some(session) = session else {
            return self.sessions.remove(&ifindex).and_then(|()| self.heard.remove(&ifindex));
        };
        // Every session starts down, so one that is up has its entry there already.
        if session.up == 0 && self.heard.get(&ifindex)?.is_none() {
            self.heard.set(&ifindex, &BfdHeard::default())?;
        }
        self.sessions.set(&ifindex, session)
    }
}

impl DetourMaps {
    /// A member stops being diverted before it becomes a target, so that no frame goes round.
    pub fn set(&self, detours: &Detours) -> io::Result<()> {
        for stale in self.detours.keys()?.iter().filter(|key| !detours.contains_key(key)) {
            self.detours.remove(stale)?;
        }
        // Members that are diverted already come first: their targets may be about to be.
        let mut detours = Vec::from_iter(detours);
        detours
            .sort_by_cached_key(|(ifindex, _)| !matches!(self.detours.get(ifindex), Ok(Some(_))));
        detours.into_iter().try_for_each(|(ifindex, members)| {
            let count = members.len().min(DETOUR_TARGETS);
            let mut targets = [0; DETOUR_TARGETS];
            targets[..count].copy_from_slice(&members[..count]);
            self.detours.set(ifindex, &Detour { ifindex: *ifindex, count: count as u32, targets })
        })
    }

    pub fn set_until(&self, until: Duration) -> io::Result<()> {
        self.until.set(&0, &(until.as_nanos() as u64))
    }
}
