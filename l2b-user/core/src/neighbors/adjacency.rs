//! The local daemon's IS-IS adjacencies, as hellos show them.

use std::time::Duration;

use super::circuits::{CircuitId, Circuits, HelloBody, Hellos, LastHello};
use crate::model::{HelloKind, HelloSource, Level, Mac, NodeId, Parent, SystemId, Tags};
use crate::wire::isis::hello::{Hello, Medium};

/// A circuit on which the local daemon has an IS-IS adjacency at one level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adjacency {
    pub circuit: CircuitId,
    pub level: Level,
    pub system: SystemId,
    pub mac: Mac,
    pub ifindex: u32,
    pub lan: bool,
    /// The neighbour or the LAN's pseudonode, once it is known.
    pub node: Option<NodeId>,
    /// Those whose own hellos confirm the adjacency.
    pub neighbors: Vec<(SystemId, Mac)>,
    /// What could tell this adjacency from a parallel one, best first.
    pub keys: Vec<Parent>,
}

impl Circuits {
    /// The local daemon's IS-IS adjacencies, as its hellos and its neighbours' show them now.
    pub fn adjacencies(&self, now: Duration) -> Vec<Adjacency> {
        let mut found = Vec::new();
        for (interface, hellos) in &self.0 {
            for (own, ours) in hellos.own.iter().filter(|(_, ours)| ours.until > now) {
                let HelloBody::Isis(hello) = &ours.body else { continue };
                for level in Level::BOTH.into_iter().filter(|level| hello.offers(*level)) {
                    let circuit = CircuitId { interface: interface.clone(), tags: own.tags };
                    found.extend(adjacency(circuit, level, (own, ours, hello), hellos, now));
                }
            }
        }
        found
    }
}

fn adjacency(
    circuit: CircuitId,
    level: Level,
    (own, ours, hello): (&HelloSource, &LastHello, &Hello),
    hellos: &Hellos,
    now: Duration,
) -> Option<Adjacency> {
    let mut neighbors = Vec::new();
    let mut refused = false;
    for (sender, theirs) in hellos
        .heard_on(own.tags)
        .filter(|(sender, theirs)| theirs.until > now && sender.kind == own.kind)
    {
        let HelloBody::Isis(other) = &theirs.body else { continue };
        if sender.router == own.router || ours.body.lists(sender.router, theirs.mac) == Some(false)
        {
            continue;
        }
        let same_area =
            level == Level::Two || other.areas.iter().any(|area| hello.areas.contains(area));
        if !(other.offers(level) && same_area) {
            refused = true;
        } else if theirs.body.lists(own.router, ours.mac) != Some(false) {
            neighbors.push((other.source, theirs.mac));
        }
    }
    neighbors.sort_unstable();
    neighbors.dedup_by_key(|(system, _)| *system);
    // The daemon's own hello is enough to ask for the database, before a neighbour's has been heard.
    let (up, node) = match &hello.medium {
        Medium::Lan { lan_id, neighbors: listed, .. } => {
            (!listed.is_empty(), Some(*lan_id).filter(|id| id.pseudonode != 0))
        }
        Medium::PointToPoint { three_way, .. } => {
            let up = three_way.map_or(!neighbors.is_empty(), |state| {
                state.up && !(refused && neighbors.is_empty())
            });
            (up, neighbors.first().map(|(system, _)| NodeId::from(*system)))
        }
    };
    up.then(|| Adjacency {
        circuit,
        level,
        system: hello.source,
        mac: ours.mac,
        ifindex: ours.ifindex,
        lan: matches!(own.kind, HelloKind::Lan(_)),
        node: node.filter(|_| !neighbors.is_empty()),
        neighbors,
        keys: ours.body.keys(),
    })
}

impl Adjacency {
    /// Whether this router is the LAN's designated IS.
    pub fn is_dis(&self) -> bool {
        self.lan && self.node.is_some_and(|node| node.system == self.system)
    }

    /// Whether a frame that XDP saw came over this adjacency.
    pub fn carried(&self, interface: &str, tags: Tags, source: Mac, level: Level) -> bool {
        let on_circuit = &*self.circuit.interface == interface
            && (tags == self.circuit.tags || tags == self.circuit.tags.offloaded());
        on_circuit
            && level == self.level
            && (self.neighbors.is_empty() || self.neighbors.iter().any(|(_, mac)| *mac == source))
    }
}
