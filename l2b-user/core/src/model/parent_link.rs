//! Finds the link that a neighbour and a parent key name (RFC 8668 §3.1).
//!
//! A key that no link carries still names the only link to that neighbour, unless that link has
//! another key of the same kind. Among parallel links nothing is guessed.

use std::net::{Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;

use super::topology::{Link, NodeInfo};
use super::{Member, Node, Parent};

/// A key names no more links than this, so that a repeated one cannot multiply what it carries.
pub const MAX_PARENTS: usize = 16;

/// What a link answers to, among those to one neighbour.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Name {
    Ipv4(Ipv4Addr),
    Ipv6(Ipv6Addr),
    LocalId(u32),
    /// It is its topology's only link in SPF.
    Only,
    /// The same, and it has no key of this kind.
    OnlyWithoutIpv4,
    OnlyWithoutIpv6,
    OnlyWithoutIds,
    /// It has neither a metric nor a key.
    Bare,
}

impl Name {
    /// What a parent key stands for, and what it falls back on.
    fn wanted(parent: Option<Parent>) -> [Self; 2] {
        match parent {
            Some(Parent::Ipv4(address)) => [Self::Ipv4(address), Self::OnlyWithoutIpv4],
            Some(Parent::Ipv6(address)) => [Self::Ipv6(address), Self::OnlyWithoutIpv6],
            Some(Parent::LinkIds { local_id, .. }) => {
                [Self::LocalId(local_id), Self::OnlyWithoutIds]
            }
            None => [Self::Only, Self::Bare],
        }
    }

    fn all_of(link: &Link, only: bool) -> impl Iterator<Item = Self> + use<> {
        let keys = &link.attributes;
        let names = [
            keys.ipv4_address().map(Self::Ipv4).or(only.then_some(Self::OnlyWithoutIpv4)),
            keys.ipv6_address().map(Self::Ipv6).or(only.then_some(Self::OnlyWithoutIpv6)),
            keys.link_ids()
                .map(|ids| Self::LocalId(ids.0))
                .or(only.then_some(Self::OnlyWithoutIds)),
            only.then_some(Self::Only),
            (link.metric.is_none() && link.parent().is_none()).then_some(Self::Bare),
        ];
        names.into_iter().flatten()
    }
}

/// The positions of the links that answer to each name.
struct Index {
    holders: HashMap<(Node, Name), Vec<usize>>,
    /// How many links in SPF lead to each neighbour in each topology.
    in_spf: HashMap<(Node, u16), usize>,
}

impl Index {
    fn new(links: &[Link]) -> Self {
        let mut index = Self { holders: HashMap::default(), in_spf: HashMap::default() };
        for link in links.iter().filter(|link| link.metric.is_some()) {
            *index.in_spf.entry((link.neighbor, link.mt_id)).or_default() += 1;
        }
        links.iter().enumerate().for_each(|(at, link)| index.add(at, link));
        index
    }

    fn names(&self, link: &Link) -> impl Iterator<Item = (Node, Name)> + use<> {
        let neighbor = link.neighbor;
        let only = link.metric.is_some() && self.in_spf.get(&(neighbor, link.mt_id)) == Some(&1);
        Name::all_of(link, only).map(move |name| (neighbor, name))
    }

    fn add(&mut self, at: usize, link: &Link) {
        self.names(link).for_each(|name| self.holders.entry(name).or_default().push(at));
    }

    /// Changes a link, which may give it other names.
    fn edit(&mut self, at: usize, link: &mut Link, change: impl FnOnce(&mut Link)) {
        let before: Vec<_> = self.names(link).collect();
        change(link);
        if self.names(link).ne(before.iter().copied()) {
            for name in before {
                self.holders.entry(name).or_default().retain(|holder| *holder != at);
            }
            self.add(at, link);
        }
    }

    /// One link for each topology.
    fn named(&self, neighbor: Node, parent: Option<Parent>) -> impl Iterator<Item = usize> {
        let holders = Name::wanted(parent).map(|name| self.holders.get(&(neighbor, name)));
        holders.into_iter().flatten().find(|links| !links.is_empty()).into_iter().flatten().copied()
    }
}

impl NodeInfo {
    /// Puts each member on its parent link. Members whose parent is not advertised get a link
    /// of their own, with no metric. `members` is sorted by key.
    pub fn attach(&mut self, members: &[Member]) {
        if members.is_empty() {
            return;
        }
        let mut index = Index::new(&self.links);
        for bundle in members.chunk_by(|a, b| a.key.same_bundle(&b.key)) {
            let (neighbor, parent) = (bundle[0].key.neighbor, bundle[0].key.parent);
            let named: Vec<_> = index.named(neighbor, parent).take(MAX_PARENTS).collect();
            named.iter().for_each(|at| self.links[*at].members.extend_from_slice(bundle));
            if named.is_empty() {
                let attributes = parent.map(Parent::attribute).into_iter().collect();
                let link =
                    Link { attributes, members: bundle.to_vec(), ..Link::new(neighbor, None) };
                index.add(self.links.len(), &link);
                self.links.push(link);
            }
        }
    }

    /// Merges each further description into the links that it names, or keeps it as a link. One
    /// in topology 0 applies to every topology.
    pub fn annotate(
        &mut self,
        extras: impl IntoIterator<Item = Link>,
        merge: impl Fn(&mut Link, &Link),
    ) {
        let mut index = None;
        for extra in extras {
            let index = index.get_or_insert_with(|| Index::new(&self.links));
            let applies = |at: &usize| extra.mt_id == 0 || self.links[*at].mt_id == extra.mt_id;
            let named = index.named(extra.neighbor, extra.parent()).filter(applies);
            let named: Vec<_> = named.take(MAX_PARENTS).collect();
            for at in &named {
                index.edit(*at, &mut self.links[*at], |link| merge(link, &extra));
            }
            if named.is_empty() {
                index.add(self.links.len(), &extra);
                self.links.push(extra);
            }
        }
    }
}
