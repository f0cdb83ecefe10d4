//! The links that members hang from, in one form for every protocol and for none.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::facts::Facts;
use crate::model::{Domain, Node, Parent, RouterId, SystemId};
use crate::neighbors::{Adjacency, CircuitId};

/// Stands for a router in labels that no IGP link is advertised for.
pub const NOBODY: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub circuit: CircuitId,
    pub domain: Domain,
    pub router: RouterId,
    pub neighbor: Node,
    pub parent: Option<Parent>,
    /// On a LAN, the routers that get a SID each.
    pub lan_neighbors: Option<Vec<RouterId>>,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The IGP has this link, so its members are published.
    Adjacent,
    /// The neighbour is there and the link is not, so its labels only forward.
    Heard,
    /// Only the configuration says what is there, so only fixed labels forward.
    Static,
}

/// The IS-IS adjacencies of one daemon.
pub fn isis(adjacencies: &[Adjacency], system: SystemId) -> Vec<Attachment> {
    let ours = || adjacencies.iter().filter(|adjacency| adjacency.system == system);
    let attachment = |adjacency: &Adjacency| {
        let parallel: Vec<_> = ours()
            .filter(|other| {
                (other.level, other.node) == (adjacency.level, adjacency.node)
                    && other.circuit != adjacency.circuit
            })
            .collect();
        // Unnumbered links share an address, so a key has to be this adjacency's alone.
        let mut keys = adjacency.keys.iter();
        let unique = keys.find(|key| parallel.iter().all(|other| !other.keys.contains(key)));
        let neighbors = adjacency.neighbors.iter().map(|(system, _)| RouterId::Isis(*system));
        Some(Attachment {
            circuit: adjacency.circuit.clone(),
            domain: Domain::isis(adjacency.level),
            router: RouterId::Isis(system),
            neighbor: Node::Isis(adjacency.node?),
            parent: unique.copied().filter(|_| !parallel.is_empty()),
            lan_neighbors: adjacency.lan.then(|| neighbors.collect()),
            standing: Standing::Adjacent,
        })
    };
    ours().filter_map(attachment).collect()
}

/// This router's OSPF links, by the hellos that hold at `moment`.
pub fn ospf(facts: Facts<'_>, moment: Duration) -> Vec<Attachment> {
    let mut links = facts.neighbors.circuits().ospf_links(moment);
    links.retain(|link| facts.neighbors.own_ids().contains(&link.router));
    let mut attachments = Vec::new();
    for link in &links {
        // Unnumbered links share an address, and the router LSA names each by its index.
        let is_shared = links.iter().any(|other| {
            (other.domain, other.node, other.parent) == (link.domain, link.node, link.parent)
                && other.circuit != link.circuit
        });
        let port = facts.inventory.ports.get(&link.ifindex);
        let index = port.filter(|_| is_shared && link.circuit.tags == Default::default());
        let by_index = |local_id| Parent::LinkIds { local_id, remote_id: 0 };
        let parent = index.map_or(link.parent, |port| by_index(port.sending_interface()));
        let mut add = |neighbors: &[RouterId], standing| {
            attachments.push(Attachment {
                circuit: link.circuit.clone(),
                domain: link.domain,
                router: link.router,
                neighbor: link.node,
                parent: Some(parent),
                lan_neighbors: link.node.router().is_none().then(|| neighbors.to_vec()),
                standing,
            });
        };
        if !link.two_way.is_empty() {
            add(&link.two_way, Standing::Adjacent);
        }
        if link.heard != link.two_way {
            add(&link.heard, Standing::Heard);
        }
    }
    attachments
}

/// One for each bundle that has a `neighbor-mac` and a fixed label.
pub fn configured(facts: Facts<'_>) -> impl Iterator<Item = Attachment> {
    facts.inventory.interfaces.values().filter_map(move |interface| {
        let bundle = facts.config.bundles.get(interface.bundle?)?;
        bundle.neighbor_mac.and(bundle.members.iter().flat_map(|it| it.fixed_labels()).next())?;
        let tags = interface.configured_tags.unwrap_or_default();
        Some(Attachment {
            circuit: CircuitId { interface: interface.name.clone(), tags },
            domain: Domain::Ospfv2 { area: NOBODY, instance: 0 },
            router: RouterId::Ospf(NOBODY),
            neighbor: Node::OspfRouter(NOBODY),
            parent: None,
            lan_neighbors: None,
            standing: Standing::Static,
        })
    })
}
