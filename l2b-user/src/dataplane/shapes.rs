//! What each pinned map must be like. aya reuses a pinned map without looking at it.

use anyhow::{Result, bail};
use aya::maps::{MapData, MapType};
use l2b_common::health::{BFD_RING_BYTES, BfdHeard, BfdSession, Detour};
use l2b_common::maps::*;
use l2b_common::stamp::StampPort;
use l2b_core::config::Sizes;
use l2b_core::database::own_reserve;

use super::Pins;
use super::members::{FIRST_SIZE, MEMBERS};

/// aya-log's ring. It is pinned because a program that is kept goes on writing to it.
pub const LOG: &str = "log";
const BACKLOG: &str = "backlog";
const LOG_BYTES: u32 = 1 << 15;
/// Its size in earlier releases.
const LARGE_LOG_BYTES: u32 = 1 << 17;
/// The sizes of values that format 3 made longer.
const EARLIER_VALUES: [(&str, usize); 2] = [("stats", 128), ("control", 24)];

#[derive(Clone, Copy)]
pub struct Shape {
    pub name: &'static str,
    kind: MapType,
    key: usize,
    value: usize,
    pub entries: u32,
    /// A pinned map also stays in use if its entries are from the first of these to the second.
    tolerated: [u32; 2],
    /// Entries take memory only once they exist.
    sparse: bool,
}

/// How a pinned map compares with its shape.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fit {
    Same,
    /// It has another number of entries, so a start replaces it.
    Resized,
    /// It is of an earlier format, so a start replaces it.
    Outgrown,
}

fn map<K, V>(name: &'static str, kind: MapType, entries: usize) -> Shape {
    let (key, value) = (size_of::<K>(), size_of::<V>());
    Shape { name, kind, key, value, entries: entries as u32, tolerated: [0; 2], sparse: false }
}

fn sparse<K, V>(name: &'static str, entries: usize) -> Shape {
    Shape { sparse: true, ..map::<K, V>(name, MapType::Hash, entries) }
}

pub fn with_reserve(limit: u32) -> u32 {
    limit + own_reserve(limit as usize) as u32
}

pub fn shapes(sizes: &Sizes) -> [Shape; super::pins::MAPS.len()] {
    use MapType::{Array, DevMapHash, Hash, LruHash, PerCpuArray, RingBuf};
    let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok().flatten();
    let ring = |bytes: u32| bytes.max(page.unwrap_or(4096) as u32).next_power_of_two() as usize;
    let (labels, buffer) = (sizes.labels as usize, ring(sizes.ring_bytes));
    [
        map::<LspKey, SeenLsp>("seen", LruHash, sizes.seen as usize),
        Shape {
            tolerated: [1, with_reserve(sizes.members)],
            ..map::<MemberKey, MemberValue>(MEMBERS, Hash, FIRST_SIZE as usize)
        },
        map::<u32, FibEntry>("fib", Hash, labels),
        map::<u32, Stats>("stats", PerCpuArray, 1),
        sparse::<LspKey, LspVersion>("accepted", with_reserve(sizes.lsps) as usize),
        map::<u32, RecentLsp>("recent", Array, RECENT_SLOTS),
        // Half of the ring has room for a key, of 16 octets, for each entry of `backlog`. Before
        // format 3 the ring was the whole buffer, and a program not yet swapped still writes to it.
        Shape {
            tolerated: [buffer as u32; 2],
            ..map::<(), ()>("ring", RingBuf, (buffer / 32).max(SMALL_RING as usize).min(buffer))
        },
        sparse::<u64, BacklogPart>(BACKLOG, buffer / 1024),
        Shape { tolerated: [LARGE_LOG_BYTES; 2], ..map::<(), ()>(LOG, RingBuf, ring(LOG_BYTES)) },
        sparse::<IngressKey, u32>("ingress", MAX_INGRESS),
        sparse::<u32, NextHopSet>("sets", labels),
        map::<u32, [u32; 2]>("ports", DevMapHash, MAX_PORTS),
        map::<u32, u32>("refusals", Hash, MAX_PORTS),
        sparse::<u32, Fallback>("fallbacks", MAX_PORTS),
        map::<u32, FastState>("fast_state", Array, 1),
        map::<u32, FibEntry>("fast_fib", Array, labels.next_power_of_two()),
        map::<u32, FastIngress>("fast_ingress", Array, FAST_INGRESS_SLOTS),
        map::<u32, Traffic>("counters", PerCpuArray, labels),
        sparse::<u32, StampPort>("stamp", MAX_PORTS),
        map::<u32, Control>("control", Array, 1),
        sparse::<u32, BfdSession>("bfd", MAX_PORTS),
        sparse::<u32, BfdHeard>("bfd_heard", MAX_PORTS),
        map::<(), ()>("bfd_ring", RingBuf, BFD_RING_BYTES),
        sparse::<u32, Detour>("detours", MAX_PORTS),
        map::<u32, u64>("detours_until", Array, 1),
        sparse::<JournalKey, JournalEntry>("journal", MAX_JOURNAL),
        map::<u32, Provenance>("loaded", Array, 1),
        map::<u32, u32>("format", Array, 1),
    ]
}

impl Shape {
    /// The map's name in the BPF object.
    pub fn symbol(&self) -> &'static str {
        if self.name == LOG { "AYA_LOGS" } else { self.name }
    }

    /// The least memory that the kernel sets aside when it makes the map. Anyone who floods can
    /// fill `backlog`, so that counts in full.
    pub fn octets(&self, cpus: usize) -> u64 {
        let entry = match self.kind {
            MapType::RingBuf => 1,
            MapType::PerCpuArray => self.value * cpus,
            // Each bucket of the table.
            _ if self.sparse && self.name != BACKLOG => 16,
            _ => self.key + self.value,
        };
        entry as u64 * u64::from(self.entries)
    }

    /// The pinned map, if there is one. Fails for one that no l2b has made.
    pub fn pinned(&self, pins: &Pins) -> Result<Option<(MapData, Fit)>> {
        let Some(map) = pins.map(self.name)? else { return Ok(None) };
        let info = map.info()?;
        let (kind, key, value) =
            (info.map_type()?, info.key_size() as usize, info.value_size() as usize);
        let is_earlier = value != self.value && EARLIER_VALUES.contains(&(self.name, value));
        if (kind, key) != (self.kind, self.key) || (value != self.value && !is_earlier) {
            bail!(
                "{} is a {kind:?} map with keys of {key} octets and values of {value}, where l2b's is a \
                 {:?} map with {} and {}. It is left alone: run `l2b detach`, which removes the pins, \
                 and start again",
                pins.path(self.name).display(),
                self.kind,
                self.key,
                self.value
            );
        }
        let ([least, most], entries) = (self.tolerated, info.max_entries());
        let fit = match () {
            // Format 1's `fib` has the flag that makes it sparse.
            () if is_earlier || (self.name == "fib" && info.map_flags() != 0) => Fit::Outgrown,
            () if entries != self.entries && !(least..=most).contains(&entries) => Fit::Resized,
            () => Fit::Same,
        };
        Ok(Some((map, fit)))
    }
}

/// The names of the pinned maps that differ from `sizes`. Fails for a map that no l2b has made.
pub fn resized(pins: &Pins, sizes: &Sizes) -> Result<Vec<&'static str>> {
    let mut names = Vec::new();
    for shape in shapes(sizes) {
        names.extend(
            shape.pinned(pins)?.filter(|(_, fit)| *fit == Fit::Resized).map(|_| shape.name),
        );
    }
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pin_that_is_removed_has_a_shape() {
        assert_eq!(shapes(&Sizes::default()).map(|shape| shape.name), super::super::pins::MAPS);
    }
}
