//! Turns a router's stored advertisements into nodes, links and prefixes.

pub mod graph;
mod isis;
mod ospf;
#[cfg(test)]
mod ospf_tests;

use crate::config::CodePoints;
use crate::database::Router;
use crate::model::topology::NodeInfo;
use crate::model::{Domain, RouterKey};

/// The router and the LANs that it speaks for, with members on their links and indexes resolved.
pub fn describe(router: &Router, code_points: &CodePoints) -> Vec<NodeInfo> {
    let (mut nodes, lag_mask) = match router.key.domain {
        Domain::Isis { .. } => (isis::nodes(router), code_points.isis_lag_bit.map(u32::from)),
        _ => (ospf::nodes(router, code_points), code_points.ospf_lag_mask()),
    };
    // l2b may publish this router's members before it has seen any of its advertisements.
    let RouterKey { domain, router: id } = router.key;
    if nodes.iter().all(|node| node.node.router().is_none()) && router.has_local_members() {
        nodes.insert(0, NodeInfo::new(domain, id.into(), id));
    }
    for node in &mut nodes {
        if node.node.router().is_some() {
            node.hostname = router.hostname().map(str::to_owned);
            node.srgb = router.srgb().cloned();
            node.attach(&router.members());
        }
        for link in &mut node.links {
            let flagged = link.attributes.link_flags().unwrap_or(0) & lag_mask.unwrap_or(0) != 0;
            link.lag = flagged
                || code_points.lag_admin_group.is_some_and(|bit| link.attributes.in_group(bit));
            link.adj_sids.iter_mut().for_each(|sid| sid.sid.resolve(router.srgb()));
        }
        for sid in node.prefixes.iter_mut().flat_map(|prefix| &mut prefix.sids) {
            sid.sid.resolve(router.srgb());
        }
    }
    nodes
}
