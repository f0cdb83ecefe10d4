//! The link identifiers and labels that this router has handed out. The state file holds these fields.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::model::{Label, LabelRange, LinkId, Mac, RouterId};
use crate::ports::Inventory;
use crate::ports::link::Link;

/// Ports remembered, present or not.
const MAX_PORTS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Allocations {
    ports: Vec<KnownPort>,
    labels: Vec<Lease>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct KnownPort {
    name: String,
    mac: Mac,
    link_id: LinkId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Lease {
    label: Label,
    segment: Segment,
}

/// What a label stands for. Every level, area and protocol uses the same one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Segment {
    pub over: Over,
    pub vlans: [u16; 2],
    pub lan_neighbor: Option<RouterId>,
    pub ipv6: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Over {
    Member(LinkId),
    /// Every member of the bundle with this name.
    Set(String),
}

impl Allocations {
    /// Whether no label or identifier is given out twice.
    pub fn is_consistent(&self) -> bool {
        fn distinct<T: Ord>(mut items: impl Iterator<Item = T>) -> bool {
            let mut seen = BTreeSet::new();
            items.all(|item| seen.insert(item))
        }
        distinct(self.ports.iter().map(|port| port.link_id))
            && distinct(self.labels.iter().map(|lease| lease.label))
            && distinct(self.labels.iter().map(|lease| &lease.segment))
    }

    /// Notes an identifier that is in use, unless the port or the identifier is known already.
    pub fn adopt_port(&mut self, link: &Link, link_id: LinkId) {
        let port = KnownPort { name: link.name.to_string(), mac: link.permanent_mac, link_id };
        let clashes = |known: &KnownPort| {
            known.link_id == link_id || (&known.name, known.mac) == (&port.name, port.mac)
        };
        if !self.ports.iter().any(clashes) {
            self.ports.push(port);
        }
    }

    /// Notes labels that are in use, in place of any lease that says otherwise.
    pub fn adopt_labels(&mut self, in_use: BTreeMap<Label, Segment>) {
        let leases: BTreeMap<Segment, Label> =
            in_use.iter().map(|(label, segment)| (segment.clone(), *label)).collect();
        self.labels
            .retain(|old| !in_use.contains_key(&old.label) && !leases.contains_key(&old.segment));
        self.labels.extend(leases.into_iter().map(|(segment, label)| Lease { label, segment }));
    }

    /// Gives each member without a configured identifier the one that it had before, else its
    /// ifindex or the next free number. A port is known by its permanent MAC address, which
    /// survives a rename, and failing that by its name, which survives a new NIC.
    pub fn identify(&mut self, inventory: &mut Inventory, config: &Config) {
        let settings = || {
            config
                .bundles
                .iter()
                .flat_map(|bundle| &bundle.members)
                .filter(|member| member.link_id.is_some())
        };
        let configured: BTreeSet<LinkId> = settings().filter_map(|member| member.link_id).collect();
        self.ports.retain(|known| !configured.contains(&known.link_id));
        let mut ports: Vec<_> = (inventory.ports.values_mut())
            .filter(|port| {
                port.link_id.is_some()
                    && settings().all(|member| member.port.as_str() != &*port.link.name)
            })
            .collect();
        let mut unclaimed: BTreeSet<usize> = (0..self.ports.len()).collect();
        let mut found = vec![None; ports.len()];
        for (by_mac, by_name) in [(true, true), (true, false), (false, true)] {
            for (port, found) in ports.iter().zip(&mut found).filter(|(_, found)| found.is_none()) {
                let matches = |known: &KnownPort| {
                    (!by_mac || known.mac == port.link.permanent_mac)
                        && (!by_name || known.name == *port.link.name)
                };
                *found = unclaimed.iter().copied().find(|at| matches(&self.ports[*at]));
                found.inspect(|at| _ = unclaimed.remove(at));
            }
        }
        for (port, found) in ports.iter_mut().zip(found) {
            let is_free = |id: &LinkId| {
                !configured.contains(id) && self.ports.iter().all(|known| known.link_id != *id)
            };
            let fresh = || {
                (port.link.ifindex..u32::MAX).map(LinkId).find(is_free).unwrap_or(LinkId(u32::MAX))
            };
            let link_id = found.map_or_else(fresh, |at| self.ports[at].link_id);
            let known = KnownPort {
                name: port.link.name.to_string(),
                mac: port.link.permanent_mac,
                link_id,
            };
            match found {
                Some(at) => self.ports[at] = known,
                None => self.ports.push(known),
            }
            port.link_id = Some(link_id);
        }
        for at in unclaimed.into_iter().rev().take(self.ports.len().saturating_sub(MAX_PORTS)) {
            self.ports.remove(at);
        }
    }

    /// A label for each wanted segment, while they last. `is_usable` says whether one would forward.
    ///
    /// A segment keeps its label while it is absent. Only when the range runs out are the labels
    /// of segments that `is_gone` taken back.
    pub fn lease(
        &mut self,
        wanted: &[Segment],
        range: LabelRange,
        is_usable: impl Fn(Label) -> bool,
        is_gone: impl Fn(&Segment) -> bool,
    ) -> BTreeMap<Segment, Label> {
        let mut leases: BTreeMap<Segment, Label> = (self.labels.drain(..))
            .filter(|lease| range.contains(lease.label) && is_usable(lease.label))
            .map(|lease| (lease.segment, lease.label))
            .collect();
        let taken: BTreeSet<Label> = leases.values().copied().collect();
        let mut free = range.labels().filter(|label| !taken.contains(label) && is_usable(*label));
        let is_wanted: BTreeSet<&Segment> = wanted.iter().collect();
        let mut spare: Vec<Segment> = leases
            .keys()
            .filter(|segment| !is_wanted.contains(segment) && is_gone(segment))
            .cloned()
            .collect();
        for segment in wanted {
            if !leases.contains_key(segment)
                && let Some(label) = free.next().or_else(|| leases.remove(&spare.pop()?))
            {
                leases.insert(segment.clone(), label);
            }
        }
        self.labels = leases
            .iter()
            .map(|(segment, label)| Lease { label: *label, segment: segment.clone() })
            .collect();
        leases
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lease(allocations: &mut Allocations, members: &[u32], gone: u32) -> Vec<Option<u32>> {
        let segment = |id: &u32| Segment {
            over: Over::Member(LinkId(*id)),
            vlans: [0; 2],
            lan_neighbor: None,
            ipv6: false,
        };
        let wanted: Vec<_> = members.iter().map(segment).collect();
        let leases = allocations.lease(
            &wanted,
            "100-102".parse().unwrap(),
            |label| label.get() != 101,
            |old| *old == segment(&gone),
        );
        wanted.iter().map(|segment| leases.get(segment).map(|label| label.get())).collect()
    }

    #[test]
    fn an_absent_member_keeps_its_label_until_it_is_gone_and_the_range_is_spent() {
        let mut allocations = Allocations::default();
        assert_eq!(lease(&mut allocations, &[1, 2], 0), [Some(100), Some(102)]);
        assert_eq!(lease(&mut allocations, &[2, 3], 0), [Some(102), None]);
        assert_eq!(lease(&mut allocations, &[1, 2], 0), [Some(100), Some(102)]);
        assert_eq!(lease(&mut allocations, &[2, 3], 1), [Some(102), Some(100)]);
        assert!(allocations.is_consistent());
    }
}
