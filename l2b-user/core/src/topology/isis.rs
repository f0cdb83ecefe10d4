//! The topology in an IS-IS router's LSPs.

use std::net::{Ipv4Addr, Ipv6Addr};

use foldhash::HashSet;

use crate::database::Router;
use crate::model::topology::{Link, NodeInfo};
use crate::model::{Attribute, Node};
use crate::wire::isis::capability::Capability;
use crate::wire::isis::lsp::{ATTACHED, Lsp, OVERLOAD};
use crate::wire::isis::pdu::Pdu;
use crate::wire::isis::{hello, reachability, tlv};

pub fn nodes(router: &Router) -> Vec<NodeInfo> {
    let lsps: Vec<Lsp<'_>> =
        router.adverts().filter_map(|advert| Lsp::parse(Pdu::parse(&advert.bytes).ok()?)).collect();
    let describe = |fragments: &[Lsp<'_>]| {
        let first = &fragments[0];
        let mut node =
            NodeInfo::new(router.key.domain, Node::Isis(first.summary.id.node), router.key.router);
        node.incomplete = first.summary.id.fragment != 0;
        // ISO 10589 §7.2.5: these flags count only in fragment zero, and not for a pseudonode.
        if !node.incomplete && node.node.router().is_some() {
            node.overload = first.flags & OVERLOAD != 0;
            node.attached = first.flags & ATTACHED != 0;
        }
        let (mut narrow, mut annotations) = (Vec::new(), Vec::new());
        for (kind, value) in fragments.iter().flat_map(|lsp| lsp.pdu.tlvs()) {
            let links = match kind {
                tlv::NARROW_NEIGHBORS => &mut narrow,
                tlv::NEIGHBOR_ATTRIBUTES | tlv::MT_NEIGHBOR_ATTRIBUTES => &mut annotations,
                _ => &mut node.links,
            };
            links.extend(reachability::links(kind, value));
            node.prefixes.extend(reachability::prefixes(kind, value));
            read_node_tlv(&mut node, kind, value);
        }
        // After the rest, because a leaked capability is known by its router ID.
        for value in fragments.iter().flat_map(|lsp| lsp.pdu.tlvs().of_type(tlv::CAPABILITY)) {
            read_capability(&mut node, value);
        }
        // A router in transition lists each link in both metric styles (RFC 3787 §5).
        let wide: HashSet<Node> =
            node.links.iter().filter(|link| link.mt_id == 0).map(|link| link.neighbor).collect();
        narrow.retain(|link| !wide.contains(&link.neighbor));
        node.links.extend(narrow);
        node.annotate(annotations, merge);
        node
    };
    lsps.chunk_by(|a, b| a.summary.id.node == b.summary.id.node).map(describe).collect()
}

fn read_node_tlv(node: &mut NodeInfo, kind: u8, value: &[u8]) {
    match kind {
        tlv::AREA_ADDRESSES => node.isis_areas.extend(hello::areas(value)),
        tlv::IPV4_ROUTER_ID => {
            node.ipv4_router_id =
                node.ipv4_router_id.or(<[u8; 4]>::try_from(value).ok().map(Ipv4Addr::from));
        }
        tlv::IPV6_ROUTER_ID => {
            node.ipv6_router_id =
                node.ipv6_router_id.or(<[u8; 16]>::try_from(value).ok().map(Ipv6Addr::from));
        }
        _ => {}
    }
}

fn read_capability(node: &mut NodeInfo, value: &[u8]) {
    let ids = Capability::origin_if_leakable(value).zip(node.ipv4_router_id);
    let is_own = ids.is_none_or(|(origin, own)| origin == own);
    let Some(capability) = Capability::parse(value).filter(|_| is_own) else { return };
    if let (None, Some((flags, srgb))) = (&node.srgb, capability.global_block()) {
        (node.sr_flags, node.srgb) = (flags, Some(srgb));
    }
    if node.srlb.is_empty() {
        node.srlb = capability.local_block();
    }
    if node.algorithms.is_empty() {
        node.algorithms = capability.algorithms().to_vec();
    }
    node.msd.extend(capability.msd());
}

/// Adds a TLV 23 or 223 entry to a link that it describes.
fn merge(link: &mut Link, extra: &Link) {
    let sets = [&link.attributes, &extra.attributes];
    let flags = sets.into_iter().filter_map(|set| set.link_flags()).reduce(|a, b| a | b);
    let rest = sets.into_iter().flat_map(|set| set.iter()).cloned();
    link.attributes = flags.map(Attribute::LinkFlags).into_iter().chain(rest).collect();
    link.adj_sids.extend(&extra.adj_sids);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::topology::graph::fixture::Net;

    #[test]
    fn a_capability_leaked_either_way_is_not_the_border_routers() {
        let mut node = NodeInfo {
            ipv4_router_id: Some([10, 0, 0, 1].into()),
            msd: Vec::new(),
            ..Net::isis().router(1).clone()
        };
        for (router, flags, depth) in [(1, 0, 5), (1, 1, 6), (2, 1, 7), (2, 3, 8)] {
            read_capability(&mut node, &[10, 0, 0, router, flags, 23, 2, 1, depth]);
        }
        assert_eq!(node.msd, [(1, 5), (1, 6)]);
    }
}
