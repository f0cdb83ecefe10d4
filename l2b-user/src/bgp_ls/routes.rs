//! Turns a router's nodes, links and prefixes into BGP-LS routes.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use l2b_core::config::{BgpLs, CodePoints};
use l2b_core::model::topology::{Link, NodeInfo};
use l2b_core::model::{Attribute, Attributes, Domain, Member, Node, RouterId};
use l2b_core::wire::bgp_ls::link::LinkAttribute;
use l2b_core::wire::bgp_ls::nlri::{Descriptor, Nlri, Object};
use l2b_core::wire::bgp_ls::node::{self, NodeAttribute, TeRouterIds};
use l2b_core::wire::bgp_ls::prefix::PrefixAttribute;
use l2b_core::wire::bgp_ls::{Protocol, message};

/// An attribute this short leaves room in any message for its NLRI and path.
const SURE_TO_FIT: usize = message::MAX / 2;

#[derive(Debug, PartialEq, Eq)]
pub struct Route {
    pub nlri: Box<[u8]>,
    /// The BGP-LS Attribute's TLVs.
    pub attribute: Box<[u8]>,
    /// The attribute for a peer that cannot take all of a large link.
    pub without_members: Option<Box<[u8]>>,
    /// A prefix of length zero.
    pub is_default: bool,
}

/// What a link needs to know about its far end, and only the far end advertises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Identity {
    /// An OSPFv2 network's designated router.
    designated: Option<Ipv4Addr>,
    router_ids: TeRouterIds,
}

impl Identity {
    pub fn of(node: &NodeInfo) -> Self {
        let designated = match (node.node, node.advertiser) {
            (Node::Ospfv2Network(_), RouterId::Ospf(id)) => Some(id),
            _ => None,
        };
        let router_ids = TeRouterIds { ipv4: node.ipv4_router_id, ipv6: node.ipv6_router_id };
        Self { designated, router_ids }
    }
}

#[derive(Clone, Copy)]
pub struct Encoder {
    asn: u32,
    instance_id: u64,
    bgp_ls_identifier: Option<u32>,
    pub code_points: CodePoints,
}

impl Encoder {
    pub fn new(config: &BgpLs, code_points: CodePoints) -> Self {
        let BgpLs { asn, instance_id, bgp_ls_identifier, .. } = *config;
        Self { asn, instance_id, bgp_ls_identifier, code_points }
    }

    /// Sorted by NLRI, with no NLRI twice.
    pub fn routes(&self, nodes: &[NodeInfo], far_end: impl Fn(Node) -> Identity) -> Vec<Route> {
        let mut routes = Vec::new();
        for node in nodes {
            routes.push(plain(self.nlri(node, Object::Node), node_attribute(node).emit()));
            self.links(node, &far_end, &mut routes);
            self.prefixes(node, &mut routes);
        }
        routes.sort_by(|a, b| a.nlri.cmp(&b.nlri));
        routes.dedup_by(|a, b| a.nlri == b.nlri);
        routes
    }

    fn nlri(&self, node: &NodeInfo, object: Object) -> Vec<u8> {
        // Two IGP instances on one wire must not share an Identifier (RFC 9552 §5.2).
        let instance = match node.domain {
            Domain::Isis { instance, topology, .. } => {
                u64::from(topology) << 16 | u64::from(instance)
            }
            Domain::Ospfv2 { instance, .. } | Domain::Ospfv3 { instance, .. } => instance.into(),
        };
        let instance_id = self.instance_id.wrapping_add(instance << 32);
        let local = self.descriptor(node.domain, node.node, Identity::of(node));
        Nlri { protocol: node.domain.into(), instance_id, local, object }.emit()
    }

    fn descriptor(&self, domain: Domain, node: Node, identity: Identity) -> Descriptor {
        let area = match domain {
            Domain::Isis { .. } => None,
            Domain::Ospfv2 { area, .. } | Domain::Ospfv3 { area, .. } => Some(area),
        };
        let (asn, bgp_ls_identifier) = (Some(self.asn), self.bgp_ls_identifier);
        Descriptor { asn, bgp_ls_identifier, area, node, designated: identity.designated }
    }

    fn links(&self, node: &NodeInfo, far_end: impl Fn(Node) -> Identity, out: &mut Vec<Route>) {
        let by_nlri = |links: &mut dyn Iterator<Item = usize>,
                       keys: fn(&Attributes) -> Attributes| {
            let mut groups = BTreeMap::<Vec<u8>, Vec<usize>>::new();
            for (at, link) in links.filter_map(|at| Some((at, node.links.get(at)?))) {
                let remote = self.descriptor(node.domain, link.neighbor, far_end(link.neighbor));
                // An OSPFv2 network has no name until its own LSA has arrived.
                if remote.designated.is_some() || !matches!(remote.node, Node::Ospfv2Network(_)) {
                    let object =
                        Object::Link { remote, keys: keys(&link.attributes), mt_id: link.mt_id };
                    groups.entry(self.nlri(node, object)).or_default().push(at);
                }
            }
            groups
        };
        let mut add = |nlri, group: &[usize], keys: fn(&Attributes) -> Attributes| {
            let links: Vec<&Link> = group.iter().filter_map(|at| node.links.get(*at)).collect();
            out.extend(self.link(node, nlri, &links, keys, &far_end));
        };
        for (nlri, group) in by_nlri(&mut (0..node.links.len()), descriptors) {
            let mut ids = group.iter().map(|at| node.links.get(*at)?.attributes.link_ids());
            let first = ids.next();
            if ids.all(|other| Some(other) == first) {
                add(nlri, &group, descriptors);
                continue;
            }
            // These links share an address, which would put their members together.
            for (nlri, group) in by_nlri(&mut group.into_iter(), identifiers) {
                add(nlri, &group, identifiers);
            }
        }
    }

    /// Parallel links that nothing tells apart share one NLRI, which describes the cheapest.
    fn link(
        &self,
        node: &NodeInfo,
        nlri: Vec<u8>,
        links: &[&Link],
        keys: fn(&Attributes) -> Attributes,
        far_end: impl Fn(Node) -> Identity,
    ) -> Option<Route> {
        let best = links.iter().min_by_key(|link| link.metric.unwrap_or(u32::MAX))?;
        let in_nlri = keys(&best.attributes);
        let is_attribute = |attribute: &&Attribute| {
            address(attribute).is_none() && in_nlri.iter().all(|key| key != *attribute)
        };
        let mut members: Vec<_> = links.iter().flat_map(|link| &link.members).cloned().collect();
        // One member may have been listed under each of the link's keys.
        members.iter_mut().for_each(|member| member.key.parent = None);
        Member::coalesce(&mut members);
        let mut link = LinkAttribute {
            local_router_ids: Identity::of(node).router_ids,
            remote_router_ids: far_end(best.neighbor).router_ids,
            metric: best.metric,
            attributes: best.attributes.iter().filter(is_attribute).cloned().collect(),
            adj_sids: links.iter().flat_map(|link| &link.adj_sids).copied().collect(),
            members,
        };
        let (protocol, remote_id) =
            (Protocol::from(node.domain), self.code_points.bgp_ls_remote_id);
        let mut route = plain(nlri, link.emit(protocol, remote_id));
        if route.attribute.len() > SURE_TO_FIT && !link.members.is_empty() {
            link.members.clear();
            route.without_members = Some(link.emit(protocol, remote_id).into());
        }
        Some(route)
    }

    fn prefixes(&self, node: &NodeInfo, out: &mut Vec<Route>) {
        // A prefix on two interfaces may be listed twice. The first route for an NLRI is kept.
        let mut prefixes: Vec<_> = node.prefixes.iter().collect();
        prefixes.sort_by_key(|prefix| (prefix.sids.is_empty(), prefix.metric));
        for prefix in prefixes {
            let object = Object::Prefix {
                address: prefix.address,
                length: prefix.length,
                mt_id: prefix.mt_id,
                ospf_route_type: prefix.ospf_route_type,
            };
            let (metric, down, sids) = (Some(prefix.metric), prefix.down, prefix.sids.clone());
            let route =
                plain(self.nlri(node, object), PrefixAttribute { metric, down, sids }.emit());
            out.push(Route { is_default: prefix.length == 0, ..route });
        }
    }
}

fn plain(nlri: Vec<u8>, attribute: Vec<u8>) -> Route {
    Route {
        nlri: nlri.into(),
        attribute: attribute.into(),
        without_members: None,
        is_default: false,
    }
}

fn address(attribute: &Attribute) -> Option<IpAddr> {
    match *attribute {
        Attribute::Ipv4Address(address) | Attribute::Ipv4Neighbor(address) => Some(address.into()),
        Attribute::Ipv6Address(address) | Attribute::Ipv6Neighbor(address) => Some(address.into()),
        _ => None,
    }
}

/// RFC 9552 §5.2.2: addresses that are not link-local, and link identifiers only without them.
fn descriptors(attributes: &Attributes) -> Attributes {
    let is_unique = |attribute: &&Attribute| match address(attribute) {
        Some(IpAddr::V4(address)) => !address.is_link_local(),
        Some(IpAddr::V6(address)) => !address.is_unicast_link_local(),
        None => false,
    };
    let addresses: Attributes = attributes.iter().filter(is_unique).cloned().collect();
    if addresses.iter().next().is_some() {
        addresses
    } else {
        link_ids(attributes).unwrap_or_default()
    }
}

/// The link identifiers alone, for a link that has them.
fn identifiers(attributes: &Attributes) -> Attributes {
    link_ids(attributes).unwrap_or_else(|| descriptors(attributes))
}

fn link_ids(attributes: &Attributes) -> Option<Attributes> {
    let (local, remote) = attributes.link_ids()?;
    Some([Attribute::LinkIds { local, remote }].into_iter().collect())
}

fn node_attribute(node: &NodeInfo) -> NodeAttribute {
    let ospfv3 = matches!((node.domain, node.node), (Domain::Ospfv3 { .. }, Node::OspfRouter(_)));
    let flags = [
        (node.overload && !ospfv3, node::OVERLOAD),
        (node.attached, node::ATTACHED),
        (node.external, node::EXTERNAL),
        (node.area_border, node::AREA_BORDER),
        (ospfv3 && !node.overload, node::ROUTER),
        (ospfv3, node::V6),
    ];
    let of_links = node.links.iter().map(|link| link.mt_id);
    let mut mt_ids: Vec<u16> = of_links.chain(node.prefixes.iter().map(|it| it.mt_id)).collect();
    mt_ids.sort_unstable();
    mt_ids.dedup();
    NodeAttribute {
        hostname: node.hostname.clone(),
        flags: flags.into_iter().filter_map(|(set, bit)| set.then_some(bit)).sum(),
        mt_ids: if mt_ids == [0] { Vec::new() } else { mt_ids },
        isis_areas: node.isis_areas.clone(),
        router_ids: Identity::of(node).router_ids,
        sr_flags: node.sr_flags,
        srgb: node.srgb.clone().unwrap_or_default().0,
        srlb: node.srlb.clone(),
        algorithms: node.algorithms.clone(),
        msd: node.msd.clone(),
    }
}
