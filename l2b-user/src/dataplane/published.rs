//! Writes `members`, `accepted` and `recent`, in batches.

use std::io;

use bytemuck::{Pod, Zeroable};
use l2b_common::maps::{self, LspVersion, MemberSid, MemberValue, RecentLsp, SeenLsp};
use l2b_core::database::Change;
use l2b_core::database::isis::LspKey;
use l2b_core::model::{Attributes, Domain, Member, MemberKey, Node, Parent, RouterId};
use l2b_core::outbox::Version;

use super::inserter::Inserter;
use super::members::Filler;
use crate::sys::bpf::Map;

pub struct Published {
    members: Writes<maps::MemberKey, MemberValue>,
    accepted: Writes<maps::LspKey, LspVersion>,
    recent: Writes<u32, RecentLsp>,
    seen: Map<maps::LspKey, SeenLsp>,
    /// An earlier agent's members that this one has not yet confirmed.
    inherited: foldhash::HashSet<maps::MemberKey>,
    /// The last member's attributes and their fields. The next member mostly has the same.
    last: (Attributes, MemberValue),
}

/// Gathers a run of updates, or a run of removals, so that their order is kept.
struct Writes<K, V> {
    map: Map<K, V>,
    keys: Vec<K>,
    /// Empty during a run of removals.
    values: Vec<V>,
    error: Option<io::Error>,
    update: Update<K, V>,
}

/// Does the job of [`Map::set_many`].
type Update<K, V> = Box<dyn FnMut(&mut Map<K, V>, &[K], &[V]) -> io::Result<()>>;

impl<K: Pod, V: Pod> Writes<K, V> {
    fn new((map, inserter): (Map<K, V>, Inserter)) -> Self {
        Self::with(map, Box::new(move |map, keys, values| inserter.set_many(map, keys, values)))
    }

    fn with(map: Map<K, V>, update: Update<K, V>) -> Self {
        Self { map, keys: Vec::new(), values: Vec::new(), error: None, update }
    }

    #[inline]
    fn push(&mut self, key: K, value: Option<V>) {
        // A batch that is written as soon as it is full is still in the processor's cache.
        if value.is_some() == self.values.is_empty() || self.values.len() == maps::MEMBER_BATCH {
            self.write();
        }
        self.keys.push(key);
        self.values.extend(value);
    }

    fn write(&mut self) {
        let outcome = if self.values.is_empty() {
            self.map.remove_many(&self.keys)
        } else {
            (self.update)(&mut self.map, &self.keys, &self.values)
        };
        self.error = self.error.take().or(outcome.err());
        self.keys.clear();
        self.values.clear();
    }

    fn flush(&mut self) -> io::Result<()> {
        self.write();
        self.error.take().map_or(Ok(()), Err)
    }
}

impl Published {
    pub(super) fn adopt(
        members: Map<maps::MemberKey, MemberValue>,
        accepted: (Map<maps::LspKey, LspVersion>, Inserter),
        recent: (Map<u32, RecentLsp>, Inserter),
        seen: Map<maps::LspKey, SeenLsp>,
        mut filler: Filler,
    ) -> io::Result<Self> {
        let update: Update<_, _> =
            Box::new(move |map, keys, values| filler.set_many(map, keys, values));
        let inherited = members.keys()?.into_iter().collect();
        let mut published = Self {
            members: Writes::with(members, update),
            accepted: Writes::new(accepted),
            recent: Writes::new(recent),
            seen,
            inherited,
            last: (Attributes::default(), MemberValue::zeroed()),
        };
        published.forget_all()?;
        Ok(published)
    }

    pub fn member(&mut self, change: &Change) {
        let member = change.member();
        let key = member_key(&member.key);
        if !self.inherited.is_empty() {
            self.inherited.remove(&key);
        }
        if let Change::Removed(_) = change {
            return self.members.push(key, None);
        }
        if member.attributes != self.last.0 {
            self.last = (member.attributes.clone(), attribute_fields(&member.attributes));
        }
        self.members.push(key, Some(member_value(member, self.last.1)));
    }

    /// Removes the earlier agent's members that have not come back.
    pub fn sweep(&mut self) {
        std::mem::take(&mut self.inherited)
            .into_iter()
            .for_each(|key| self.members.push(key, None));
    }

    /// Tells XDP what to do with further copies of an LSP.
    pub fn version(&mut self, key: LspKey, version: Version) {
        match version {
            Version::Accepted(version) => {
                let key = lsp_key(key);
                self.accepted.push(key, Some(version));
                self.recent.push(key.slot(), Some(RecentLsp { key, version }));
            }
            Version::Gone => self.forget(key),
            // An old copy that follows a new one before the agent has accepted that replaces it in `seen`.
            Version::Ignored(sequence) => {
                let seen = self.seen.get(&lsp_key(key));
                if seen.is_ok_and(|seen| seen.is_some_and(|seen| seen.sequence <= sequence)) {
                    self.forget(key);
                }
            }
        }
    }

    /// Makes XDP report every version of an LSP again, and drops its records from `seen`.
    fn forget(&mut self, key: LspKey) {
        self.accepted.push(lsp_key(key), None);
        self.recent.push(lsp_key(key).slot(), Some(RecentLsp::zeroed()));
        // At worst, the record stays until the LRU map needs its place.
        let _ = self.seen.remove(&lsp_key(key));
    }

    /// Makes XDP report every LSP again.
    fn forget_all(&mut self) -> io::Result<()> {
        (0..maps::RECENT_SLOTS as u32)
            .for_each(|slot| self.recent.push(slot, Some(RecentLsp::zeroed())));
        self.recent.flush()?;
        self.accepted.map.remove_many(&self.accepted.map.keys()?)
    }

    pub fn flush(&mut self) -> io::Result<()> {
        self.members.flush().and(self.accepted.flush()).and(self.recent.flush())
    }
}

fn lsp_key(key: LspKey) -> maps::LspKey {
    let scope = scope(key.domain);
    maps::LspKey {
        lsp_id: key.id.octets(),
        instance: scope.instance,
        topology: scope.topology,
        level: scope.level.into(),
    }
}

fn scope(domain: Domain) -> maps::MemberKey {
    let zero = maps::MemberKey::zeroed();
    match domain {
        Domain::Isis { level, instance, topology } => {
            maps::MemberKey { protocol: 1, level: level.into(), instance, topology, ..zero }
        }
        Domain::Ospfv2 { area, instance } => {
            maps::MemberKey { protocol: 2, area: area.octets(), instance: instance.into(), ..zero }
        }
        Domain::Ospfv3 { area, instance } => {
            maps::MemberKey { protocol: 3, area: area.octets(), instance: instance.into(), ..zero }
        }
    }
}

/// The parts one after another, and zeros after them.
#[inline]
fn padded<const N: usize>(parts: &[&[u8]]) -> [u8; N] {
    let (mut out, mut at) = ([0; N], 0);
    for part in parts {
        out[at..][..part.len()].copy_from_slice(part);
        at += part.len();
    }
    out
}

fn router(id: RouterId) -> [u8; 6] {
    match id {
        RouterId::Isis(system) => system.0,
        RouterId::Ospf(id) => padded(&[&id.octets()]),
    }
}

fn member_key(key: &MemberKey) -> maps::MemberKey {
    let neighbor = match key.neighbor {
        Node::Isis(node) => padded(&[&node.octets()]),
        Node::OspfRouter(id) | Node::Ospfv2Network(id) => padded(&[&id.octets()]),
        Node::Ospfv3Network { designated, interface } => {
            padded(&[&designated.octets(), &interface.to_be_bytes()])
        }
    };
    let (parent_kind, parent) = match key.parent {
        None => (0, [0; 16]),
        Some(Parent::LinkIds { local_id, remote_id }) => {
            (4, padded(&[&local_id.to_be_bytes(), &remote_id.to_be_bytes()]))
        }
        Some(Parent::Ipv4(address)) => (6, padded(&[&address.octets()])),
        Some(Parent::Ipv6(address)) => (12, address.octets()),
    };
    let lan = key.neighbor.router().is_none().into();
    maps::MemberKey {
        router: router(key.router),
        neighbor,
        link_id: key.link_id.0,
        parent_kind,
        parent,
        lan,
        ..scope(key.domain)
    }
}

fn attribute_fields(attributes: &Attributes) -> MemberValue {
    MemberValue {
        max_bandwidth_bps: attributes.max_bandwidth().map_or(0, |bandwidth| bandwidth.bps()),
        admin_group: attributes.admin_group().unwrap_or(0),
        te_metric: attributes.te_metric().unwrap_or(0),
        delay_us: attributes.delay_us().unwrap_or(0),
        ..MemberValue::zeroed()
    }
}

/// Completes `value`, which holds the member's attributes.
fn member_value(member: &Member, mut value: MemberValue) -> MemberValue {
    value.remote_id = member.remote_id.map_or(0, |id| id.0);
    value.sid_count = member.adj_sids.len() as u64;
    for (slot, sid) in value.adj_sids.iter_mut().zip(&member.adj_sids) {
        *slot = MemberSid {
            label: sid.sid.label().map_or(0, |label| label.get()),
            index: sid.sid.index().unwrap_or(0),
            lan_neighbor: sid.lan_neighbor.map(router).unwrap_or_default(),
            flags: sid.flags.0,
            weight: sid.weight,
        };
    }
    value
}
