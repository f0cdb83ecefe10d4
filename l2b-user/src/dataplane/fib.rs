//! Writes the maps that forwarding reads.

use std::collections::{BTreeMap, HashMap};
use std::io;

use bytemuck::Zeroable;
use l2b_common::maps::{FibEntry, IngressKey, NextHop, NextHopSet, SET_BUCKETS, Traffic, VlanTag};
use l2b_core::model::{Label, LinkId};
use l2b_core::plan::{Hop, Route, buckets};

use super::fast::Fast;
use crate::sys::bpf::Map;

pub struct Fib {
    fib: Map<u32, FibEntry>,
    sets: Map<u32, NextHopSet>,
    counters: Map<u32, Traffic>,
    ingress: Map<IngressKey, u32>,
    fast: Fast,
    /// What `fib` and `ingress` hold.
    entries: foldhash::HashMap<u32, FibEntry>,
    addresses: HashMap<IngressKey, u32>,
    /// A label keeps its counter through a flap, until another label needs it.
    slots: foldhash::HashMap<u32, u32>,
    free_slots: Vec<u32>,
    /// The last set's members and buckets. A failure changes many sets in the same way.
    last_set: (Vec<(LinkId, u8)>, [u8; SET_BUCKETS]),
}

/// Reads label counters, on any thread.
pub struct Counters {
    map: Map<u32, Traffic>,
    slots: foldhash::HashMap<u32, u32>,
}

impl Counters {
    pub fn read(&self, label: Label) -> Traffic {
        let cpus = self
            .slots
            .get(&label.get())
            .and_then(|slot| self.map.copies(slot).ok())
            .unwrap_or_default();
        let sum = |field: fn(&Traffic) -> u64| cpus.iter().map(field).fold(0, u64::wrapping_add);
        Traffic { packets: sum(|cpu| cpu.packets), bytes: sum(|cpu| cpu.bytes) }
    }
}

impl Fib {
    pub(super) fn adopt(
        fib: Map<u32, FibEntry>,
        sets: Map<u32, NextHopSet>,
        counters: Map<u32, Traffic>,
        ingress: Map<IngressKey, u32>,
        mut fast: Fast,
    ) -> io::Result<Self> {
        let entries: foldhash::HashMap<_, _> = fib.entries()?.into_iter().collect();
        fast.changing_labels(&Vec::from_iter(entries.keys().copied()))?;
        let owners: BTreeMap<u32, u32> =
            entries.iter().map(|(label, entry)| (entry.counter, *label)).collect();
        let capacity = counters.capacity() as u32;
        let is_set = |label: &u32| entries.get(label).is_some_and(|entry| entry.next_hop_count > 1);
        sets.remove_many(
            &sets.keys()?.into_iter().filter(|label| !is_set(label)).collect::<Vec<_>>(),
        )?;
        Ok(Self {
            addresses: ingress.entries()?.into_iter().collect(),
            slots: owners.range(..capacity).map(|(slot, label)| (*label, *slot)).collect(),
            free_slots: (0..capacity).rev().filter(|slot| !owners.contains_key(slot)).collect(),
            last_set: (Vec::new(), [0; _]),
            entries,
            fib,
            sets,
            counters,
            ingress,
            fast,
        })
    }

    pub fn labels(&self) -> impl Iterator<Item = Label> {
        self.entries.keys().copied().map(Label::from_field)
    }

    /// The ifindex and link identifier of each label's first next hop.
    pub fn members(&self) -> impl Iterator<Item = (u32, LinkId)> {
        self.entries.values().map(|entry| (entry.next_hop.ifindex, LinkId(entry.next_hop.link_id)))
    }

    /// The labels that can leave only on this port.
    pub fn labels_on(&self, ifindex: u32) -> Vec<Label> {
        let only =
            |entry: &&FibEntry| entry.next_hop_count == 1 && entry.next_hop.ifindex == ifindex;
        self.entries.values().filter(only).map(|entry| Label::from_field(entry.label)).collect()
    }

    pub fn holds(&self, label: Label) -> bool {
        self.entries.contains_key(&label.get())
    }

    pub fn counters(&self) -> Counters {
        Counters { map: self.counters.clone(), slots: self.slots.clone() }
    }

    pub fn remove(&mut self, labels: impl Iterator<Item = Label>) -> io::Result<()> {
        let gone: Vec<u32> =
            labels.map(Label::get).filter(|label| self.entries.contains_key(label)).collect();
        self.fast.changing_labels(&gone)?;
        self.fib.remove_many(&gone)?;
        let was_set =
            |label: &u32| self.entries.remove(label).is_some_and(|entry| entry.next_hop_count > 1);
        self.sets.remove_many(&gone.into_iter().filter(was_set).collect::<Vec<_>>())
    }

    /// Each step leaves the maps consistent, for XDP and for an agent that starts after a crash.
    pub fn set(&mut self, label: Label, route: &Route) -> io::Result<()> {
        let label = label.get();
        let Some(first) = route.hops.first() else { return Ok(()) };
        let entry = FibEntry {
            label,
            counter: self.slot(label)?,
            next_hop_count: route.hops.len() as u32,
            next_hop: next_hop(first),
        };
        if entry.next_hop_count > 1 {
            let members: Vec<_> = route.hops.iter().map(|hop| (hop.link_id, hop.weight)).collect();
            if members != self.last_set.0 {
                self.last_set.1 = buckets(&members);
                self.last_set.0 = members;
            }
            let mut set = NextHopSet { label, buckets: self.last_set.1, ..NextHopSet::zeroed() };
            set.next_hops.iter_mut().zip(&route.hops).for_each(|(slot, hop)| *slot = next_hop(hop));
            if self.sets.get(&label)? != Some(set) {
                self.sets.set(&label, &set)?;
            }
        }
        let old = self.entries.get(&label).copied();
        if old != Some(entry) {
            self.fast.changing_labels(&[label])?;
            self.fib.set(&label, &entry)?;
            self.entries.insert(label, entry);
        }
        if old.is_some_and(|old| old.next_hop_count > 1) && entry.next_hop_count == 1 {
            self.sets.remove(&label)?;
        }
        Ok(())
    }

    /// Ends a run of changes, during which XDP takes the slower way through the hash maps.
    pub fn finish(&mut self) -> io::Result<()> {
        self.fast.resume(&self.entries, &self.addresses)
    }

    fn slot(&mut self, label: u32) -> io::Result<u32> {
        if let Some(slot) = self.slots.get(&label) {
            return Ok(*slot);
        }
        if self.free_slots.is_empty() {
            self.free_slots.extend(
                self.slots
                    .extract_if(|label, _| !self.entries.contains_key(label))
                    .map(|(_, slot)| slot),
            );
        }
        let slot = *self.free_slots.last().ok_or(io::Error::from_raw_os_error(libc::E2BIG))?;
        self.counters.set(&slot, &Traffic::zeroed())?;
        self.free_slots.pop();
        self.slots.insert(label, slot);
        Ok(slot)
    }

    /// Makes `ingress` hold exactly these.
    pub fn set_addresses(&mut self, wanted: &HashMap<IngressKey, u32>) -> io::Result<()> {
        if self.addresses == *wanted {
            return Ok(());
        }
        self.fast.changing_addresses()?;
        let gone: Vec<_> =
            self.addresses.keys().filter(|key| !wanted.contains_key(key)).copied().collect();
        self.ingress.remove_many(&gone)?;
        self.addresses.retain(|key, _| wanted.contains_key(key));
        for (key, native) in wanted {
            if self.addresses.get(key) != Some(native) {
                self.ingress.set(key, native)?;
                self.addresses.insert(*key, *native);
            }
        }
        Ok(())
    }
}

fn next_hop(hop: &Hop) -> NextHop {
    let mut vlans = [VlanTag::zeroed(); 2];
    vlans
        .iter_mut()
        .zip(hop.tags.iter())
        .for_each(|(slot, tag)| *slot = VlanTag { protocol: tag.protocol, id: tag.id });
    NextHop {
        ifindex: hop.ifindex,
        link_id: hop.link_id.0,
        destination_mac: hop.destination.0,
        source_mac: hop.source.0,
        mtu: hop.mtu.try_into().unwrap_or(u16::MAX),
        vlan_count: hop.tags.iter().count() as u8,
        generic: hop.reach as u8,
        vlans,
    }
}
