//! Loads the BPF programs, and keeps their maps and links pinned so that they outlive the agent.

mod attach;
mod fast;
mod fib;
mod health;
mod inserter;
mod journal_map;
mod members;
mod object;
mod pins;
mod program;
mod published;
mod reflectors;
mod ring;
mod shapes;
mod tailor;
mod tracepoints;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context, Result};
pub use attach::{Attachments, attached_ports, detach, held, is_resetting};
use aya::Ebpf;
use aya::maps::MapData;
use bytemuck::Pod;
use fast::Fast;
pub use fib::Fib;
pub use health::{DetourMaps, HealthMaps, SessionMaps};
use inserter::Inserter;
pub use journal_map::Journal;
use l2b_common::maps::{Control, FORMAT_VERSION, Stats};
use l2b_core::config::Sizes;
use members::Filler;
pub use pins::{Busy, LINKS, Pins};
use program::Program;
pub use published::Published;
pub use reflectors::Reflectors;
pub use ring::Ring;
use shapes::{Fit, LOG};
pub use shapes::{resized, shapes};

use crate::log_limit::Diagnostics;
use crate::sys::bpf::Map;

pub struct Dataplane {
    pub attachments: Attachments,
    pub fib: Fib,
    pub published: Published,
    pub journal: Journal,
    pub health: HealthMaps,
    pub control: Map<u32, Control>,
    pub stats: StatsMap,
    pub reflectors: Reflectors,
    /// An earlier agent's ring of another size, with that size, until it has been read.
    pub old_ring: Option<(Ring, u32)>,
    /// Why refused redirects are not counted, if they are not.
    pub uncounted: Option<String>,
    /// The programs' diagnostics.
    pub logger: aya_log::EbpfLogger<Diagnostics>,
}

#[derive(Clone)]
pub struct StatsMap {
    map: Map<u32, Stats>,
    /// The most that `forwarded` has been read as.
    forwarded: Arc<AtomicU64>,
}

impl StatsMap {
    /// Summed over the CPUs.
    pub fn read(&self) -> Stats {
        let mut total: Stats = bytemuck::zeroed();
        for cpu in self.map.copies(&0).unwrap_or_default() {
            let sums = bytemuck::cast_slice_mut::<_, u64>(std::slice::from_mut(&mut total));
            sums.iter_mut()
                .zip(cpu.named())
                .for_each(|(sum, (_, count))| *sum = sum.wrapping_add(count));
        }
        // A refused redirect is counted for an instant, and a counter must never be seen to fall.
        total.forwarded =
            self.forwarded.fetch_max(total.forwarded, Ordering::Relaxed).max(total.forwarded);
        total
    }
}

/// The maps just loaded, and any pinned ones that they replace because their size or format has changed.
struct Loaded<'a> {
    ebpf: Ebpf,
    replaced: HashMap<&'static str, MapData>,
    pins: &'a Pins,
    adopted: Vec<&'static str>,
}

impl Loaded<'_> {
    /// Takes a map from the object and pins it. `prepare` sees a new map first, with the one it replaces.
    fn take(
        &mut self,
        name: &'static str,
        prepare: impl FnOnce(&MapData, Option<&MapData>) -> Result<()>,
    ) -> Result<MapData> {
        use aya::maps::Map::*;
        let (Array(map) | DevMapHash(map) | HashMap(map) | LruHashMap(map) | PerCpuArray(map)
        | RingBuf(map)) = self.ebpf.take_map(name).context("the BPF object lacks it")?
        else {
            anyhow::bail!("it has an unexpected type");
        };
        if !self.adopted.contains(&name) {
            prepare(&map, self.replaced.get(name))?;
            self.pins.replace(name, |path| Ok(map.pin(path)?))?;
        }
        Ok(map)
    }

    fn map<K: Pod, V: Pod>(&mut self, name: &'static str) -> Result<Map<K, V>> {
        // Forwarding must not notice the change, so entries move to the new map.
        let carry_over = |new: &MapData, old: Option<&MapData>| {
            let Some(old) = old.filter(|_| matches!(name, "fib" | "sets")) else { return Ok(()) };
            let new = Map::<K, V>::new(new)?;
            for (key, value) in Map::<K, V>::new(old)?.entries()?.iter().take(new.capacity()) {
                new.set(key, value)?;
            }
            Ok(())
        };
        self.take(name, carry_over)
            .and_then(|map| Map::new(&map))
            .with_context(|| format!("cannot use the map `{name}`"))
    }

    /// The new program must hide what the old one did, from its first frame.
    fn control(&mut self) -> Result<Map<u32, Control>> {
        let carry_over = |new: &MapData, old: Option<&MapData>| {
            // Before format 3, the value ended ahead of `hold_csnps_until_ns`.
            let Some(Ok(old)) = old.map(Map::<u32, [u64; 3]>::new) else { return Ok(()) };
            let [a, b, c] = old.get(&0)?.unwrap_or_default();
            Ok(Map::<u32, [u64; 4]>::new(new)?.set(&0, &[a, b, c, 0])?)
        };
        let map = self.take("control", carry_over).and_then(|map| Map::new(&map));
        map.context("cannot use the map `control`")
    }

    fn stats(&mut self) -> Result<StatsMap> {
        let carry_over = |new: &MapData, old: Option<&MapData>| {
            // Before format 3, the value ended ahead of `drop_refused`.
            let Some(Ok(old)) = old.map(Map::<u32, [u64; 16]>::new) else { return Ok(()) };
            let mut sums = [0u64; size_of::<Stats>() / 8];
            for cpu in old.copies(&0)? {
                sums.iter_mut().zip(cpu).for_each(|(sum, count)| *sum = sum.wrapping_add(count));
            }
            Ok(Map::<u32, Stats>::new(new)?.set(&0, &bytemuck::cast(sums))?)
        };
        let map = self.take("stats", carry_over).and_then(|map| Map::new(&map));
        Ok(StatsMap { map: map.context("cannot use the map `stats`")?, forwarded: Arc::default() })
    }

    /// The map stays in the object, where aya-log looks for it.
    fn logger(&mut self) -> Result<aya_log::EbpfLogger<Diagnostics>> {
        if !self.adopted.contains(&LOG) {
            let map = self.ebpf.map("AYA_LOGS").context("the BPF object lacks its log")?;
            self.pins.replace(LOG, |path| Ok(map.pin(path)?))?;
        }
        Ok(aya_log::EbpfLogger::init_with_logger(&mut self.ebpf, Diagnostics::default())?)
    }
}

impl Dataplane {
    /// Loads the programs around whatever maps are pinned. Nothing is attached or swapped yet.
    pub fn load(pins: &Pins, sizes: &Sizes) -> Result<(Self, Ring)> {
        // First, so that the memory which this takes for a moment is not added to the object's.
        let (kernel, buffer_flag) = object::examine_kernel();
        let mut loader = object::loader();
        let (mut replaced, mut adopted) = (HashMap::new(), Vec::new());
        for shape in shapes(sizes) {
            loader.map_max_entries(shape.symbol(), shape.entries);
            match shape.pinned(pins)? {
                Some((map, Fit::Same)) => {
                    // aya maps a ring by the size that it was told.
                    loader.map_max_entries(shape.symbol(), map.info()?.max_entries());
                    loader.map_pin_path(shape.symbol(), pins.path(shape.name));
                    adopted.push(shape.name);
                }
                Some((map, _)) => _ = replaced.insert(shape.name, map),
                None => {}
            }
        }
        let (mut ebpf, object) = object::load(&mut loader, buffer_flag)?;
        let uncounted =
            tracepoints::attach(&mut ebpf, kernel).err().map(|error| format!("{error:#}"));
        let [members, accepted, recent] =
            ["members", "accepted", "recent"].map(|map| Inserter::load(&mut ebpf, map));

        let mut maps = Loaded { ebpf, replaced, pins, adopted };
        // First, so that whatever else is pinned is known to be l2b's.
        let stamp = |map: &MapData| Ok(Map::<u32, u32>::new(map)?.set(&0, &FORMAT_VERSION)?);
        let format = maps.take("format", |map, _| stamp(map))?;
        // What follows migrates the earlier formats: it replaces `fib`, `control` and `stats`, and
        // makes the missing maps. A start that is cut short leaves the rest to the next.
        stamp(&format)?;
        let mut backlogs = vec![maps.map("backlog")?];
        backlogs.extend(maps.replaced.get("backlog").map(Map::new).transpose()?);
        let reader = |map| Ring::new(map, backlogs.clone());
        let ring = reader(maps.take("ring", |_, _| Ok(()))?)?;
        let old_ring = maps.replaced.remove("ring").map(|map| {
            let bytes = map.info()?.max_entries();
            anyhow::Ok((reader(map)?, bytes))
        });
        let (devices, refusals) = (maps.map("ports")?, maps.map("refusals")?);
        let (fallbacks, loaded) = (maps.map("fallbacks")?, maps.map("loaded")?);
        let dataplane = Self {
            old_ring: old_ring.transpose()?,
            fib: Fib::adopt(
                maps.map("fib")?,
                maps.map("sets")?,
                maps.map("counters")?,
                maps.map("ingress")?,
                Fast::adopt(
                    maps.map("fast_state")?,
                    maps.map("fast_fib")?,
                    maps.map("fast_ingress")?,
                )?,
            )?,
            published: Published::adopt(
                maps.map("members")?,
                (maps.map("accepted")?, accepted),
                (maps.map("recent")?, recent),
                maps.map("seen")?,
                Filler::new(pins, shapes::with_reserve(sizes.members), members)?,
            )?,
            journal: Journal::new(maps.map("journal")?),
            health: HealthMaps::take(&mut maps)?,
            control: maps.control()?,
            stats: maps.stats()?,
            reflectors: Reflectors(maps.map("stamp")?),
            logger: maps.logger().context("cannot use the map `log`")?,
            uncounted,
            attachments: {
                let program = Program::choose(object::xdp(&mut maps.ebpf)?, object, &loaded, pins)?;
                Attachments::new(maps.ebpf, program, devices, refusals, fallbacks, pins)?
            },
        };
        Ok((dataplane, ring))
    }
}

pub fn kernel_is_at_least(major: u8, minor: u8) -> bool {
    aya::util::KernelVersion::current()
        .is_ok_and(|version| version >= aya::util::KernelVersion::new(major, minor, 0))
}
