//! One router's advertisements in one database.

use std::cmp::Ordering;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::Change;
use crate::model::{Domain, LspId, Member, MemberKey, NodeId, RouterId, RouterKey, Srgb, SystemId};
use crate::problem::{Code, Problem};

/// Orders a router's advertisements: where two conflict, the lower wins.
///
/// IS-IS uses the pseudonode and fragment numbers, OSPF the LS type and Link State ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AdvertId {
    pub kind: u16,
    pub number: u32,
}

/// A live LSP or LSA that passed every check.
#[derive(Debug)]
pub struct Advert {
    pub id: AdvertId,
    pub sequence: u32,
    pub checksum: u16,
    pub expires: Duration,
    /// The frame that brought it, in a capture.
    pub frame: Option<u64>,
    /// The whole PDU or LSA. The topology is read from here on demand.
    pub bytes: Box<[u8]>,
    /// After [`Member::coalesce`], with indexes unresolved.
    pub members: Box<[Member]>,
    /// Mentions of members that were checked and are not yet in `members`.
    pub deferred: usize,
    pub srgb: Option<Srgb>,
    pub hostname: Option<Box<str>>,
}

#[derive(Clone, Debug)]
pub struct Router {
    pub key: RouterKey,
    /// Sorted by ID.
    adverts: SmallVec<[Arc<Advert>; 2]>,
}

impl AdvertId {
    /// Holds the members that l2b publishes for this router without an LSP or LSA of its own.
    pub(super) const LOCAL: Self = Self { kind: u16::MAX, number: u32::MAX };

    pub fn lsp_id(self, system: SystemId) -> LspId {
        LspId { node: NodeId { system, pseudonode: self.kind as u8 }, fragment: self.number as u8 }
    }

    /// How messages name an LSP or LSA.
    pub fn name(self, RouterKey { domain, router }: RouterKey) -> String {
        let (kind, id) = (self.kind, Ipv4Addr::from(self.number));
        match (domain, router) {
            (Domain::Isis { .. }, RouterId::Isis(system)) => {
                format!("{domain} LSP {}", self.lsp_id(system))
            }
            (Domain::Ospfv3 { .. }, _) => {
                format!("{domain} LSA type {kind:#06x} ID {id} of {router}")
            }
            _ => format!("{domain} LSA type {kind} ID {id} of {router}"),
        }
    }
}

impl Router {
    pub fn new(key: RouterKey) -> Self {
        Self { key, adverts: SmallVec::new() }
    }

    /// The LSPs or LSAs.
    pub fn adverts(&self) -> impl Iterator<Item = &Advert> {
        self.sources().filter(|advert| advert.id != AdvertId::LOCAL)
    }

    /// Everything that can hold members.
    pub(super) fn sources(&self) -> impl Iterator<Item = &Advert> {
        self.adverts.iter().map(|advert| &**advert)
    }

    pub fn advert(&self, id: AdvertId) -> Option<&Advert> {
        self.position(id).ok().map(|at| &*self.adverts[at])
    }

    pub fn has_local_members(&self) -> bool {
        self.position(AdvertId::LOCAL).is_ok()
    }

    /// As on the wire: escape it before showing it.
    pub fn hostname(&self) -> Option<&str> {
        self.adverts().find_map(|advert| advert.hostname.as_deref())
    }

    pub fn srgb(&self) -> Option<&Srgb> {
        self.adverts().find_map(|advert| advert.srgb.as_ref())
    }

    /// Every member, merged, resolved and sorted by key.
    pub fn members(&self) -> Vec<Member> {
        let mut members: Vec<_> =
            self.sources().flat_map(|advert| advert.members.iter().cloned()).collect();
        Member::coalesce(&mut members);
        let srgb = self.srgb();
        members.iter_mut().for_each(|member| resolve(member, srgb));
        members
    }

    pub fn member(&self, key: &MemberKey) -> Option<Member> {
        let mut parts = self.sources().filter_map(|advert| {
            // Of a router's many advertisements, few span the key.
            (advert.members.first()?.key..=advert.members.last()?.key)
                .contains(key)
                .then_some(())?;
            let at = advert.members.binary_search_by(|member| member.key.cmp(key));
            at.ok().map(|at| &advert.members[at])
        });
        let mut member = parts.next()?.clone();
        parts.for_each(|later| member.merge(later));
        resolve(&mut member, self.srgb());
        Some(member)
    }

    /// A problem for each advertisement with an index that gives no label. This is judged on
    /// the router as it stands, because its SRGB may arrive after the index.
    pub fn index_problems(&self) -> impl Iterator<Item = Problem> {
        let srgb = self.srgb();
        self.adverts().filter_map(move |advert| {
            let (member, index) = advert.members.iter().find_map(|member| {
                let mut indexes = member.adj_sids.iter().filter_map(|sid| sid.sid.index());
                let index = indexes.find(|index| srgb.and_then(|srgb| srgb.label(*index)).is_none())?;
                Some((member, index))
            })?;
            let why = if srgb.is_some() { "is past the router's SRGB" } else { "needs an SRGB, and the router advertises none" };
            let message = format!(
                "{}: Adj-SID index {index} of member {} {why}, so it has no label (RFC 8402 §3.1.2)",
                advert.id.name(self.key),
                member.key.link_id,
            );
            Some(Problem { frame: advert.frame, ..Problem::new(Code::IndexOutsideSrgb, message) })
        })
    }

    fn position(&self, id: AdvertId) -> Result<usize, usize> {
        self.adverts.binary_search_by_key(&id, |advert| advert.id)
    }

    pub(super) fn replace(&mut self, id: AdvertId, new: Option<Arc<Advert>>) {
        match (self.position(id), new) {
            (Ok(at), Some(new)) => self.adverts[at] = new,
            (Ok(at), None) => drop(self.adverts.remove(at)),
            (Err(at), Some(new)) => self.adverts.insert(at, new),
            (Err(_), None) => {}
        }
    }

    /// Replaces an advertisement, and looks only at the members that differ between its versions.
    pub(super) fn replace_and_compare(
        &mut self,
        id: AdvertId,
        new: Option<Arc<Advert>>,
        changes: &mut Vec<Change>,
    ) {
        let old = self.position(id).ok().map(|at| Arc::clone(&self.adverts[at]));
        let same_srgb = srgb_of(&old) == srgb_of(&new);
        let alone = self.sources().all(|other| other.id == id || other.members.is_empty());
        // The usual case: nothing to merge with, and no member that stays but resolves differently.
        if alone && (same_srgb || old.is_none()) {
            self.replace(id, new.clone());
            // If the advertisement has gone, it had no SRGB, so the router's is as it was.
            let srgb = self.srgb();
            let start = changes.len();
            differences(members_of(&old), members_of(&new), |difference| {
                changes.push(difference.cloned())
            });
            for Change::Added(member) | Change::Changed(member) | Change::Removed(member) in
                &mut changes[start..]
            {
                resolve(member, srgb);
            }
            return;
        }
        if !same_srgb {
            let before = self.members();
            self.replace(id, new);
            differences(&before, &self.members(), |difference| changes.push(difference.cloned()));
            return;
        }
        let mut before = Vec::new();
        differences(members_of(&old), members_of(&new), |difference| {
            let key = difference.member().key;
            before.push((key, self.member(&key)));
        });
        self.replace(id, new);
        changes.extend(before.into_iter().filter_map(|(key, old)| change(old, self.member(&key))));
    }
}

fn members_of(advert: &Option<Arc<Advert>>) -> &[Member] {
    advert.as_ref().map_or(&[], |advert| &advert.members)
}

fn srgb_of(advert: &Option<Arc<Advert>>) -> Option<&Srgb> {
    advert.as_ref()?.srgb.as_ref()
}

fn resolve(member: &mut Member, srgb: Option<&Srgb>) {
    member.adj_sids.iter_mut().for_each(|sid| sid.sid.resolve(srgb));
}

fn change(old: Option<Member>, new: Option<Member>) -> Option<Change> {
    match (old, new) {
        (None, Some(new)) => Some(Change::Added(new)),
        (Some(old), None) => Some(Change::Removed(old)),
        (Some(old), Some(new)) if old != new => Some(Change::Changed(new)),
        _ => None,
    }
}

/// Walks two sorted lists, and reports each key under which they differ.
fn differences<'a>(
    mut old: &'a [Member],
    mut new: &'a [Member],
    mut each: impl FnMut(Change<&'a Member>),
) {
    while let ([was, later_old @ ..], [is, later_new @ ..]) = (old, new) {
        // Most members stay as they are, and equality is the cheaper test.
        match if was == is { None } else { Some(was.key.cmp(&is.key)) } {
            None => (old, new) = (later_old, later_new),
            Some(Ordering::Equal) => {
                each(Change::Changed(is));
                (old, new) = (later_old, later_new);
            }
            Some(Ordering::Less) => {
                each(Change::Removed(was));
                old = later_old;
            }
            Some(Ordering::Greater) => {
                each(Change::Added(is));
                new = later_new;
            }
        }
    }
    old.iter().map(Change::Removed).chain(new.iter().map(Change::Added)).for_each(each);
}
