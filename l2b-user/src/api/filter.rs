//! Picks members by router and neighbour, each named by ID or by hostname, and members and labels
//! by this router's ports.

use std::sync::Arc;

use axum::http::StatusCode;
use foldhash::{HashMap, HashSet};
use l2b_core::database::Router;
use l2b_core::model::{Label, LinkId, Member, Node, NodeId, RouterId};
use serde::Deserialize;

use super::Error;
use crate::api::status::{FibRow, PortRow};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Filter {
    router: Option<String>,
    neighbor: Option<String>,
    pub port: Option<String>,
}

/// Unknown parameters pass, because a client may rely on this route to ignore them.
#[derive(Deserialize)]
pub struct FibFilter {
    pub port: Option<String>,
}

/// One of this router's ports, or all the members of one of its bundles.
pub struct Ports {
    names: HashSet<Arc<str>>,
    /// Their link identifiers, each with whether some other port has it too.
    link_ids: HashMap<LinkId, bool>,
}

impl Ports {
    pub fn named(name: &str, all: &[PortRow]) -> Result<Self, Error> {
        let is_named =
            |port: &&PortRow| *port.name == *name || port.bundle.as_deref() == Some(name);
        let (chosen, others): (Vec<_>, Vec<_>) = all.iter().partition(is_named);
        if chosen.is_empty() {
            let cause = format!("{name:?} is not a port or a bundle in `l2b show ports`");
            return Err(Error::new(StatusCode::NOT_FOUND, cause));
        }
        let is_shared = |id| others.iter().any(|port| port.link_id == Some(id));
        let link_ids = chosen.iter().filter_map(|port| port.link_id);
        Ok(Self {
            names: chosen.iter().map(|port| port.name.clone()).collect(),
            link_ids: link_ids.map(|id| (id, is_shared(id))).collect(),
        })
    }

    /// Whether any of the label's traffic leaves on them.
    pub fn carry(&self, row: &FibRow) -> bool {
        row.next_hops.iter().any(|hop| self.names.contains(&hop.port))
    }

    /// A test for the members that these ports are. `own` are this router's IDs.
    pub fn members(self, own: Vec<RouterId>, fib: &[FibRow]) -> impl Fn(&Member) -> bool + use<> {
        let labels: HashSet<Label> =
            fib.iter().filter(|row| self.carry(row)).map(|row| row.label).collect();
        move |member| {
            // Where two bundles use one link identifier, only a label tells their members apart.
            let mut its_labels = member.adj_sids.iter().filter_map(|sid| sid.sid.label());
            own.contains(&member.key.router)
                && (self.link_ids.get(&member.key.link_id))
                    .is_some_and(|shared| !shared || its_labels.any(|it| labels.contains(&it)))
        }
    }
}

impl Filter {
    /// The members that pass `router` and `neighbor`, in order.
    /// Only one router's are in memory at a time.
    pub fn members(
        &self,
        routers: Vec<Arc<Router>>,
    ) -> Result<impl Iterator<Item = Member> + use<>, Error> {
        let resolve = |name: &Option<String>| name.as_deref().map(|name| named(name, &routers));
        let (from, to) = (resolve(&self.router).transpose()?, resolve(&self.neighbor).transpose()?);
        Ok(routers
            .into_iter()
            .filter(move |router| {
                from.as_ref().is_none_or(|from| from.contains(&router.key.router.into()))
            })
            .flat_map(|router| router.members())
            .filter(move |member| to.as_ref().is_none_or(|to| leads_to(member, to))))
    }
}

/// A member on a LAN leads to the LAN, and to each router that it has a LAN Adj-SID for.
fn leads_to(member: &Member, nodes: &HashSet<Node>) -> bool {
    let mut on_lan = member.adj_sids.iter().filter_map(|sid| sid.lan_neighbor);
    nodes.contains(&member.key.neighbor) || on_lan.any(|router| nodes.contains(&router.into()))
}

/// An ID means that node alone, so that no hostname from the wire can stand in for it.
fn named(name: &str, routers: &[Arc<Router>]) -> Result<HashSet<Node>, Error> {
    match parse_node(name) {
        Some(Node::OspfRouter(id)) => {
            return Ok(HashSet::from_iter([Node::OspfRouter(id), Node::Ospfv2Network(id)]));
        }
        Some(node) => return Ok(HashSet::from_iter([node])),
        None => {}
    }
    let is_named = |router: &&Arc<Router>| {
        router.hostname().is_some_and(|hostname| hostname.eq_ignore_ascii_case(name))
    };
    let nodes: HashSet<Node> =
        routers.iter().filter(is_named).map(|router| router.key.router.into()).collect();
    if nodes.is_empty() {
        let cause = format!(
            "{name:?} is neither an ID nor a known hostname; `l2b show lsdb` lists the routers"
        );
        return Err(Error::new(StatusCode::NOT_FOUND, cause));
    }
    Ok(nodes)
}

/// Reads a node as l2b prints it, or a router's ID in any usual spelling. An OSPFv2 network is
/// written like a router, and is read as one.
pub fn parse_node(text: &str) -> Option<Node> {
    let isis = || {
        let (system, pseudonode) = text.rsplit_once('.').filter(|(_, last)| last.len() == 2)?;
        let pseudonode = u8::from_str_radix(pseudonode, 16).ok()?;
        Some(Node::Isis(NodeId { system: system.parse().ok()?, pseudonode }))
    };
    let ospfv3 = || {
        let (designated, interface) = text.split_once(':')?;
        let (designated, interface) = (designated.parse().ok()?, interface.parse().ok()?);
        Some(Node::Ospfv3Network { designated, interface })
    };
    isis().or_else(ospfv3).or_else(|| text.parse::<RouterId>().ok().map(Node::from))
}

#[cfg(test)]
mod tests {
    #[test]
    fn nodes_are_read_as_printed_and_in_other_spellings() {
        let read = |text| super::parse_node(text).map(|node| node.to_string());
        for text in ["0000.0000.00ab.00", "0000.0000.00ab.0f", "192.0.2.10", "192.0.2.1:7"] {
            assert_eq!(read(text).as_deref(), Some(text));
        }
        for text in ["0000.0000.00AB", "0000000000ab", "00:00:00:00:00:ab", "00.00.00.00.00.ab"] {
            assert_eq!(read(text).as_deref(), Some("0000.0000.00ab.00"), "{text}");
        }
        for text in ["", "edge", "edge.01", "0000.0000.00ab.0", "192.0.2.1:", "é.é"] {
            assert_eq!(read(text), None, "{text}");
        }
    }
}
