//! A member of a layer 2 bundle.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use serde::ser::{Serialize, SerializeMap, Serializer};
use smallvec::SmallVec;

use super::{AdjSid, Attributes, Domain, LinkId, Node, RouterId};

/// What tells parallel adjacencies to one neighbour apart (RFC 8668 §3.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Parent {
    Ipv4(Ipv4Addr),
    Ipv6(Ipv6Addr),
    #[serde(untagged)]
    LinkIds {
        local_id: u32,
        remote_id: u32,
    },
}

impl fmt::Display for Parent {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ipv4(address) => address.fmt(out),
            Self::Ipv6(address) => address.fmt(out),
            Self::LinkIds { local_id, remote_id } => write!(out, "{local_id}/{remote_id}"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberKey {
    pub domain: Domain,
    pub router: RouterId,
    pub neighbor: Node,
    pub parent: Option<Parent>,
    pub link_id: LinkId,
}

impl MemberKey {
    /// Whether the two differ at most in the link identifier.
    #[inline]
    pub fn same_bundle(&self, other: &Self) -> bool {
        let Self { domain, router, neighbor, parent, link_id: _ } = self;
        (neighbor, parent, router, domain)
            == (&other.neighbor, &other.parent, &other.router, &other.domain)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Member {
    pub key: MemberKey,
    pub remote_id: Option<LinkId>,
    pub attributes: Attributes,
    pub adj_sids: SmallVec<[AdjSid; 1]>,
}

/// By hand, because a `SmallVec` clones itself slowly, through an iterator.
impl Clone for Member {
    #[inline]
    fn clone(&self) -> Self {
        let adj_sids = match self.adj_sids[..] {
            [only] => SmallVec::from_buf([only]),
            _ => SmallVec::from_slice(&self.adj_sids),
        };
        Self { attributes: self.attributes.clone(), adj_sids, ..*self }
    }
}

impl Member {
    /// Bounds the work of merging: two SIDs for each of 512 neighbours on a LAN.
    const MAX_SIDS: usize = 1024;

    pub fn new(key: MemberKey) -> Self {
        Self { key, remote_id: None, attributes: Attributes::default(), adj_sids: SmallVec::new() }
    }

    #[inline]
    pub fn add_sid(&mut self, sid: AdjSid) {
        let known = self.adj_sids.iter().any(|first| first.same_segment(&sid));
        if !known && self.adj_sids.len() < Self::MAX_SIDS {
            self.adj_sids.push(sid);
        }
    }

    /// Adds a later description of the same member. Where the two conflict, this one wins.
    pub fn merge(&mut self, later: &Self) {
        self.remote_id = self.remote_id.or(later.remote_id);
        self.attributes.merge(&later.attributes);
        for sid in &later.adj_sids {
            self.add_sid(*sid);
        }
    }

    /// Sorts by key, and makes one member of all those with one key, in the order given.
    pub fn coalesce(members: &mut Vec<Self>) {
        // Most neighbours in the list are of one bundle, and equality is the cheaper test.
        let in_order = |a: &Self, b: &Self| match a.key.same_bundle(&b.key) {
            true => a.key.link_id < b.key.link_id,
            false => a.key < b.key,
        };
        if members.is_sorted_by(in_order) {
            return;
        }
        members.sort_by_key(|member| member.key);
        members.dedup_by(|later, first| {
            let same = later.key == first.key;
            if same {
                first.merge(later);
            }
            same
        });
    }
}

impl Serialize for Member {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        map.serialize_entry("protocol", self.key.domain.protocol())?;
        self.key.domain.serialize_scope(&mut map)?;
        map.serialize_entry("router", &self.key.router)?;
        map.serialize_entry("neighbor", &self.key.neighbor)?;
        map.serialize_entry("parent", &self.key.parent)?;
        map.serialize_entry("link_id", &self.key.link_id)?;
        map.serialize_entry("remote_id", &self.remote_id)?;
        map.serialize_entry("attributes", &self.attributes)?;
        map.serialize_entry("adj_sids", self.adj_sids.as_slice())?;
        map.end()
    }
}
