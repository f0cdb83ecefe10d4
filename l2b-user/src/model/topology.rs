//! Nodes, links and prefixes: the layer 3 picture that members hang from.
//!
//! These are built on demand from a router's stored advertisements, so ingest never pays for them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;

use super::{AdjSid, Attributes, Domain, LabelRange, Member, Node, Parent, RouterId, Sid, Srgb};

/// A router, or a LAN that a router speaks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeInfo {
    pub domain: Domain,
    pub node: Node,
    /// The router itself, or the LAN's DIS or designated router.
    pub advertiser: RouterId,
    /// As on the wire: escape it before showing it.
    pub hostname: Option<String>,
    /// Not for transit: IS-IS's overload bit, or OSPFv3's cleared R bit.
    pub overload: bool,
    /// IS-IS's fragment zero is missing, so SPF ignores the other fragments (ISO 10589 §7.2.5).
    pub incomplete: bool,
    pub attached: bool,
    pub area_border: bool,
    pub external: bool,
    pub isis_areas: Vec<Vec<u8>>,
    pub ipv4_router_id: Option<Ipv4Addr>,
    pub ipv6_router_id: Option<Ipv6Addr>,
    /// The flags octet of IS-IS's SR-Capabilities sub-TLV.
    pub sr_flags: u8,
    pub srgb: Option<Srgb>,
    pub srlb: Vec<LabelRange>,
    pub algorithms: Vec<u8>,
    /// Type and depth (RFC 8491).
    pub msd: Vec<(u8, u8)>,
    pub links: Vec<Link>,
    pub prefixes: Vec<Prefix>,
}

/// One direction of a layer 3 adjacency.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub neighbor: Node,
    /// IS-IS multi-topology ID (RFC 5120), else zero.
    pub mt_id: u16,
    /// `None` where the link is described but takes no part in SPF: it appears only in
    /// TLV 23, TLV 25 or an Extended Link LSA.
    pub metric: Option<u32>,
    /// Includes the addresses and link identifiers.
    pub attributes: Attributes,
    pub adj_sids: Vec<AdjSid>,
    /// Marked as a LAG by the configured bit or admin group. Its members may still be unknown.
    pub lag: bool,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub address: IpAddr,
    pub length: u8,
    pub mt_id: u16,
    pub metric: u32,
    /// IS-IS's up/down bit.
    pub down: bool,
    /// BGP-LS's OSPF route type (RFC 9552 §5.2.3.1); `None` for IS-IS.
    pub ospf_route_type: Option<u8>,
    pub sids: Vec<PrefixSid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixSid {
    /// As on the wire, so in the protocol's own bit positions.
    pub flags: u8,
    pub algorithm: u8,
    pub sid: Sid,
}

/// A bundle goes on no more links than this, so that a repeated key cannot multiply its members.
const MAX_PARENTS: usize = 16;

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

impl NodeInfo {
    pub fn new(domain: Domain, node: Node, advertiser: RouterId) -> Self {
        Self {
            domain,
            node,
            advertiser,
            hostname: None,
            overload: false,
            incomplete: false,
            attached: false,
            area_border: false,
            external: false,
            isis_areas: Vec::new(),
            ipv4_router_id: None,
            ipv6_router_id: None,
            sr_flags: 0,
            srgb: None,
            srlb: Vec::new(),
            algorithms: Vec::new(),
            msd: Vec::new(),
            links: Vec::new(),
            prefixes: Vec::new(),
        }
    }

    /// The links, one for each topology, that a neighbour and a parent key name.
    ///
    /// A key that no link carries still names the only link to that neighbour, unless that link
    /// has another key of the same kind. Among parallel links nothing is guessed.
    pub fn links_named(&self, neighbor: Node, parent: Option<Parent>) -> Vec<usize> {
        let names = self.names(|link| link.neighbor == neighbor);
        let holders = |wanted| -> Vec<usize> {
            names.iter().filter(|(_, name)| *name == wanted).map(|(at, _)| *at).collect()
        };
        Name::wanted(parent)
            .into_iter()
            .map(holders)
            .find(|links| !links.is_empty())
            .unwrap_or_default()
    }

    /// Each name of each chosen link, with the link's position.
    fn names(&self, chosen: impl Fn(&Link) -> bool) -> Vec<(usize, Name)> {
        let links = || self.links.iter().enumerate().filter(|(_, link)| chosen(link));
        let place = |link: &Link| link.metric.map(|_| (link.neighbor, link.mt_id));
        let mut places: Vec<_> = links().filter_map(|(_, link)| place(link)).collect();
        places.sort_unstable();
        let only =
            |place| places.get(places.partition_point(|other| *other < place) + 1) != Some(&place);
        let names = |(at, link)| {
            Name::all_of(link, place(link).is_some_and(only)).map(move |name| (at, name))
        };
        links().flat_map(names).collect()
    }

    /// The host prefixes that the router has itself, and did not take from another level or area.
    pub fn loopbacks(&self) -> impl Iterator<Item = &Prefix> {
        const INTRA_AREA: u8 = 1;
        // RFC 8667 §2.1.
        const READVERTISED: u8 = 0x80;
        self.prefixes.iter().filter(|prefix| {
            let own = match prefix.ospf_route_type {
                Some(kind) => kind == INTRA_AREA,
                None => !prefix.down && prefix.sids.iter().all(|sid| sid.flags & READVERTISED == 0),
            };
            own && prefix.is_host() && prefix.mt_id == 0
        })
    }

    /// Puts each member on its parent link. Members whose parent is not advertised get a link
    /// of their own, with no metric. `members` is sorted by key.
    pub fn attach(&mut self, members: &[Member]) {
        if members.is_empty() {
            return;
        }
        let mut holders = HashMap::<(Node, Name), Vec<usize>>::default();
        for (at, name) in self.names(|_| true) {
            holders.entry((self.links[at].neighbor, name)).or_default().push(at);
        }
        let bundle_of = |member: &Member| (member.key.neighbor, member.key.parent);
        for bundle in members.chunk_by(|a, b| bundle_of(a) == bundle_of(b)) {
            let (neighbor, parent) = bundle_of(&bundle[0]);
            let mut wanted = Name::wanted(parent).into_iter();
            if let Some(links) = wanted.find_map(|name| holders.get(&(neighbor, name))) {
                for at in links.iter().take(MAX_PARENTS) {
                    self.links[*at].members.extend_from_slice(bundle);
                }
                continue;
            }
            let attributes = parent.map(Parent::attribute).into_iter().collect();
            let link = Link { attributes, members: bundle.to_vec(), ..Link::new(neighbor, None) };
            for name in Name::all_of(&link, false) {
                holders.entry((neighbor, name)).or_default().push(self.links.len());
            }
            self.links.push(link);
        }
    }
}

impl Link {
    pub fn new(neighbor: Node, metric: Option<u32>) -> Self {
        Self {
            neighbor,
            mt_id: 0,
            metric,
            attributes: Attributes::default(),
            adj_sids: Vec::new(),
            lag: false,
            members: Vec::new(),
        }
    }

    /// The key that tells this link from parallel ones, if it has any.
    pub fn parent(&self) -> Option<Parent> {
        self.attributes.parent()
    }
}

impl Attributes {
    /// The key by which a member names the link that has these attributes.
    pub fn parent(&self) -> Option<Parent> {
        let ids = self.link_ids();
        (self.ipv4_address().map(Parent::Ipv4))
            .or(self.ipv6_address().map(Parent::Ipv6))
            .or(ids.map(|(local_id, remote_id)| Parent::LinkIds { local_id, remote_id }))
    }
}

impl Parent {
    /// The same fact as a link attribute.
    pub fn attribute(self) -> super::Attribute {
        match self {
            Self::Ipv4(address) => super::Attribute::Ipv4Address(address),
            Self::Ipv6(address) => super::Attribute::Ipv6Address(address),
            Self::LinkIds { local_id, remote_id } => {
                super::Attribute::LinkIds { local: local_id, remote: remote_id }
            }
        }
    }
}

impl Prefix {
    pub fn is_host(&self) -> bool {
        self.length == if self.address.is_ipv4() { 32 } else { 128 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::graph::fixture::Net;

    /// A router with a link to router 2 for each topology and key, and a member for each parent.
    fn attached(links: &[(u16, Option<Parent>)], parents: &[Option<Parent>]) -> NodeInfo {
        let mut net = Net::isis();
        let mut members = net.members(1, 2, &vec![10; parents.len()]);
        members.iter_mut().zip(parents).for_each(|(member, parent)| member.key.parent = *parent);
        let link = |(mt_id, key): &(u16, Option<Parent>)| {
            let attributes = key.map(Parent::attribute).into_iter().collect();
            Link { mt_id: *mt_id, attributes, ..Link::new(net.id(2).into(), Some(10)) }
        };
        let links = links.iter().map(link).collect();
        let mut node = NodeInfo { links, ..net.router(1).clone() };
        node.attach(&members);
        node
    }

    fn address(host: u32) -> Option<Parent> {
        Some(Parent::Ipv4(host.into()))
    }

    #[test]
    fn a_key_names_its_link_or_the_only_one_that_it_may_be() {
        let ids = |remote_id| Some(Parent::LinkIds { local_id: 7, remote_id });
        let cases: [(&[_], _, &[usize]); 8] = [
            (&[(0, address(1)), (0, address(2)), (2, address(2))], address(2), &[1, 2]),
            (&[(0, ids(0)), (0, address(2))], ids(8), &[0]),
            (&[(0, None), (2, None)], address(1), &[0, 1]),
            (&[(0, ids(0))], address(1), &[0]),
            (&[(0, address(1))], None, &[0]),
            // These get a link of their own.
            (&[(0, address(1))], address(2), &[1]),
            (&[(0, None), (0, None)], address(1), &[2]),
            (&[(0, None), (0, None)], None, &[2]),
        ];
        for (links, parent, expected) in cases {
            let node = attached(links, &[parent]);
            let holding = (0..node.links.len()).filter(|at| !node.links[*at].members.is_empty());
            assert_eq!(Vec::from_iter(holding), expected, "{parent:?} among {links:?}");
            assert_eq!(node.links_named(node.links[0].neighbor, parent), expected);
        }
    }

    #[test]
    fn many_parallel_bundles_each_find_their_link() {
        let parents: Vec<_> = (0..20_000).map(address).collect();
        let links: Vec<_> = parents.iter().rev().map(|parent| (0, *parent)).collect();
        for link in attached(&links, &parents).links {
            assert!(link.members.iter().map(|member| member.key.parent).eq([link.parent()]));
        }
    }

    #[test]
    fn a_repeated_key_does_not_multiply_members() {
        let node = attached(&[(0, address(1)); 1000], &[address(1); 100]);
        let copies: usize = node.links.iter().map(|link| link.members.len()).sum();
        assert_eq!(copies, MAX_PARENTS * 100);
    }
}
