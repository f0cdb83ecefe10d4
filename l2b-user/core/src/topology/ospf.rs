//! The topology in an OSPF router's LSAs.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use crate::config::CodePoints;
use crate::database::Router;
use crate::model::topology::{Link, NodeInfo, Prefix};
use crate::model::{Attribute, Node, Parent};
use crate::wire::Reader;
use crate::wire::ospf::capability::{self, Information, Role};
use crate::wire::ospf::link::{self, RouterLink};
use crate::wire::ospf::lsa::{Kind, Lsa};
use crate::wire::ospf::tlv::Tlvs;
use crate::wire::ospf::{Version, prefix};

/// The router first, then the networks whose designated router it is.
pub fn nodes(router: &Router, code_points: &CodePoints) -> Vec<NodeInfo> {
    let (domain, id) = (router.key.domain, router.key.router);
    let read = |bytes| Lsa::read(Version::of(domain), &mut Reader(bytes));
    let mut owned = BTreeMap::<Node, Vec<Lsa<'_>>>::new();
    for lsa in router.adverts().filter_map(|advert| read(&advert.bytes)) {
        if let Some(owner) = prefix::owner(&lsa) {
            owned.entry(owner).or_default().push(lsa);
        }
    }
    // An LSA that reaches every area does not show that its router is in this one.
    owned.retain(|_, lsas| !lsas.iter().all(Lsa::has_as_scope));
    let describe = |(node, lsas): (Node, Vec<Lsa<'_>>)| {
        let mut info = NodeInfo::new(domain, node, id);
        if node.router().is_some() {
            read_router(&mut info, &lsas);
            read_links(&mut info, &lsas);
            read_link_bits(&mut info, lsas.iter().filter(|lsa| code_points.is_member_lsa(lsa)));
        } else {
            let network =
                lsas.iter().find(|lsa| matches!(lsa.kind(), Some(Kind::Network { .. })))?;
            let attached = network.attached_routers()?;
            info.links = attached.map(|id| Link::new(Node::OspfRouter(id), Some(0))).collect();
        }
        read_prefixes(&mut info, &lsas);
        Some(info)
    };
    owned.into_iter().filter_map(describe).collect()
}

/// Where LSAs conflict the lowest wins, so it is read last.
fn read_router(node: &mut NodeInfo, lsas: &[Lsa<'_>]) {
    for lsa in lsas.iter().rev() {
        let tlvs = lsa.tlvs().unwrap_or_default();
        match lsa.kind() {
            Some(Kind::Router { .. }) => {
                if let Some(Role { area_border, external, host }) = Role::of(lsa) {
                    (node.area_border, node.external, node.overload) =
                        (area_border, external, host);
                }
            }
            Some(Kind::TrafficEngineering) => match capability::te_address(tlvs) {
                Some(IpAddr::V4(address)) => node.ipv4_router_id = Some(address),
                Some(IpAddr::V6(address)) => node.ipv6_router_id = Some(address),
                None => {}
            },
            Some(Kind::RouterInformation) => {
                let information = Information(tlvs);
                replace_unless_empty(&mut node.srlb, information.local_block());
                replace_unless_empty(&mut node.algorithms, information.algorithms().to_vec());
                replace_unless_empty(&mut node.msd, information.msd().collect());
            }
            _ => {}
        }
    }
}

fn replace_unless_empty<T>(old: &mut Vec<T>, new: Vec<T>) {
    if !new.is_empty() {
        *old = new;
    }
}

fn links_in<'a>(lsas: &[Lsa<'a>], kind: Kind) -> impl Iterator<Item = RouterLink<'a>> {
    let used = if kind == Kind::ExtendedLink { 1 } else { usize::MAX };
    let lsas = lsas.iter().filter(move |lsa| lsa.kind() == Some(kind));
    lsas.flat_map(move |lsa| link::links(lsa).into_iter().flatten().take(used))
}

fn read_links(node: &mut NodeInfo, lsas: &[Lsa<'_>]) {
    let plain = Kind::Router { extended: false };
    // RFC 8362 §6.2: beside router LSAs, E-Router-LSAs only annotate.
    let sparse = lsas.iter().any(|lsa| lsa.kind() == Some(plain));
    let (mut links, mut annotated) = (Links::default(), HashSet::default());
    for kind in [plain, Kind::Router { extended: true }, Kind::ExtendedLink] {
        for described in links_in(lsas, kind) {
            let first = kind == plain || annotated.insert((described.neighbor, described.parent));
            let Some(mut link) = described.describe().filter(|_| first) else { continue };
            link.metric = link.metric.filter(|_| kind == plain || !sparse);
            links.add(described.parent, link);
        }
    }
    // A TE LSA is sure of only one identifier: in OSPFv2 the local, in OSPFv3 the neighbour's.
    let half_name = |link: &Link| {
        let (local_id, remote_id) = link.attributes.link_ids()?;
        Some(match Version::of(node.domain) {
            Version::V2 => Parent::LinkIds { local_id, remote_id: 0 },
            Version::V3 => Parent::LinkIds { local_id: 0, remote_id },
        })
    };
    for (at, link) in links.all.iter().enumerate() {
        if let Some(name) = half_name(link) {
            links.places.entry((link.neighbor, Some(name))).or_insert(at);
        }
    }
    for described in links_in(lsas, Kind::TrafficEngineering) {
        let Some(link) = described.describe() else { continue };
        let known = |name: &Parent| links.places.contains_key(&(link.neighbor, Some(*name)));
        let name = described.parent.or(half_name(&link).filter(known)).or(link.parent());
        links.add(name, link);
    }
    node.links = links.all;
}

/// l2b's LSAs say nothing about a link but its members and its LAG bit, so they can displace
/// nothing that the daemon says.
fn read_link_bits<'a>(node: &mut NodeInfo, lsas: impl Iterator<Item = &'a Lsa<'a>>) {
    let described = lsas.filter_map(|lsa| link::extended_links(Tlvs(lsa.body))).flatten();
    let flagged = described.filter_map(|described| {
        let link = described.describe()?;
        let bits = Attribute::LinkFlags(link.attributes.link_flags()?);
        let attributes =
            described.parent.map(Parent::attribute).into_iter().chain([bits]).collect();
        Some(Link { attributes, ..Link::new(link.neighbor, None) })
    });
    node.annotate(flagged, |link, extra| {
        let bits = [&*link, extra].map(|it| it.attributes.link_flags().unwrap_or(0));
        let rest = link.attributes.iter().cloned();
        link.attributes =
            [Attribute::LinkFlags(bits[0] | bits[1])].into_iter().chain(rest).collect();
    });
}

/// A router's links, as its LSAs add to them.
#[derive(Default)]
struct Links {
    all: Vec<Link>,
    places: HashMap<(Node, Option<Parent>), usize>,
    /// For each neighbour, the link to it in SPF, unless there are several.
    sole: HashMap<Node, Option<usize>>,
}

impl Links {
    /// A new name still means the only link to that neighbour, unless that has one of the same
    /// kind. FRR gives an unnumbered link's index in its router LSA, and its address in the others.
    fn add(&mut self, name: Option<Parent>, link: Link) {
        let is_free = |at: &usize| match name {
            Some(Parent::Ipv4(_)) => self.all[*at].attributes.ipv4_address().is_none(),
            Some(Parent::Ipv6(_)) => self.all[*at].attributes.ipv6_address().is_none(),
            Some(Parent::LinkIds { .. }) => self.all[*at].attributes.link_ids().is_none(),
            None => true,
        };
        let sole = self.sole.get(&link.neighbor).copied().flatten();
        let otherwise = sole.filter(|at| link.metric.is_none() && is_free(at));
        let place = self.places.entry((link.neighbor, name));
        let at = *place.or_insert(otherwise.unwrap_or(self.all.len()));
        if let Some(known) = self.all.get_mut(at) {
            return annotate(known, link);
        }
        if link.metric.is_some() {
            self.sole.entry(link.neighbor).and_modify(|sole| *sole = None).or_insert(Some(at));
        }
        self.all.push(link);
    }
}

fn annotate(link: &mut Link, extra: Link) {
    // A router LSA gives an unnumbered link only its local identifier.
    let fuller = match (link.attributes.link_ids(), extra.attributes.link_ids()) {
        (Some((known, 0)), Some((local, remote))) if known == local => {
            Some(Attribute::LinkIds { local, remote })
        }
        _ => None,
    };
    let rest = link.attributes.iter().chain(extra.attributes.iter()).cloned();
    link.attributes = fuller.into_iter().chain(rest).collect();
    link.adj_sids.extend(extra.adj_sids);
}

/// Each prefix once: with the least metric, and the Prefix-SIDs of the lowest LSA that has any.
fn read_prefixes(node: &mut NodeInfo, lsas: &[Lsa<'_>]) {
    let mut places = HashMap::<(IpAddr, u8, Option<u8>), usize>::default();
    for lsa in lsas {
        let annotation = lsa.kind() == Some(Kind::ExtendedPrefix);
        for prefix in prefix::prefixes(lsa, node.domain).into_iter().flatten() {
            let Prefix { address, length, ospf_route_type, .. } = prefix;
            // RFC 9552 §5.2.3.1: an unspecified type is that of the base LSA, which sorts earlier.
            let ospf_route_type = ospf_route_type.or_else(|| {
                let mut types = [prefix::INTRA_AREA, prefix::INTER_AREA].into_iter();
                types.find(|route| places.contains_key(&(address, length, Some(*route))))
            });
            if ospf_route_type.is_none() {
                continue;
            }
            let at =
                *places.entry((address, length, ospf_route_type)).or_insert(node.prefixes.len());
            let Some(known) = node.prefixes.get_mut(at) else {
                node.prefixes.push(prefix);
                continue;
            };
            if !annotation {
                known.metric = known.metric.min(prefix.metric);
            }
            if known.sids.is_empty() {
                known.sids = prefix.sids;
            }
        }
    }
    // Only now, so that an Extended Prefix LSA does not bring one back.
    node.prefixes.retain(|prefix| prefix.metric != prefix::LS_INFINITY);
}
