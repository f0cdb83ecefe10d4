//! The prefix SIDs that lead to exactly one router.

use foldhash::HashMap;

use super::request::Destination;
use crate::model::Domain;
use crate::model::topology::{NodeInfo, Prefix, PrefixSid};
use crate::topology::graph::Graph;

// RFC 8667 §2.1.
const ISIS_NODE: u8 = 0x40;
const ISIS_NO_PHP: u8 = 0x20;
// RFC 8665 §5 and RFC 8666 §6.
const OSPF_NO_PHP: u8 = 0x40;
const OSPF_MAPPING_SERVER: u8 = 0x20;

#[derive(Clone, Copy, Debug)]
pub struct NodeSid {
    pub index: u32,
    /// The router before the last pops the label.
    pub php: bool,
}

/// Each vertex's node SID for plain SPF. Anycast prefixes and disputed indexes give none.
pub fn node_sids(graph: &Graph) -> Vec<Option<NodeSid>> {
    let usable = |prefix: &Prefix, sid: &PrefixSid| {
        let (own, no_php) = match graph.domain {
            Domain::Isis { .. } => (sid.flags & ISIS_NODE != 0, ISIS_NO_PHP),
            _ => (sid.flags & OSPF_MAPPING_SERVER == 0, OSPF_NO_PHP),
        };
        let family = prefix.address.is_ipv4() || matches!(graph.domain, Domain::Ospfv3 { .. });
        let index = sid.sid.index().filter(|_| own && family && sid.algorithm == 0)?;
        Some(NodeSid { index, php: sid.flags & no_php == 0 })
    };
    let loopbacks = |vertex| graph.info(vertex).into_iter().flat_map(NodeInfo::loopbacks);
    let (mut by_address, mut by_index) = (HashMap::default(), HashMap::default());
    for vertex in 0..graph.vertices.len() {
        for prefix in loopbacks(vertex) {
            let holder = by_address.entry(prefix.address).or_insert(Some(vertex));
            *holder = holder.filter(|holder| *holder == vertex);
        }
        for prefix in graph.info(vertex).iter().flat_map(|info| &info.prefixes) {
            for index in prefix.sids.iter().filter_map(|sid| sid.sid.index()) {
                let holder = by_index.entry(index).or_insert(Some(prefix.address));
                *holder = holder.filter(|holder| *holder == prefix.address);
            }
        }
    }
    let node_sid = |vertex| {
        let own = loopbacks(vertex).filter(|prefix| by_address[&prefix.address].is_some());
        own.flat_map(|prefix| prefix.sids.iter().filter_map(|sid| usable(prefix, sid)))
            .find(|sid| by_index[&sid.index].is_some())
    };
    (0..graph.vertices.len()).map(node_sid).collect()
}

/// The IPv4 address that best stands for a router.
pub fn loopback(graph: &Graph, vertex: usize) -> Option<Destination> {
    let router_id = graph.info(vertex)?.ipv4_router_id;
    let addresses = graph.info(vertex)?.loopbacks().filter_map(|prefix| match prefix.address {
        std::net::IpAddr::V4(address) => {
            Some((Some(address) != router_id, prefix.sids.is_empty(), prefix.metric, address))
        }
        _ => None,
    });
    let address = addresses.min().map(|(.., address)| address).or(router_id)?;
    Some(Destination { address, length: 32 })
}
