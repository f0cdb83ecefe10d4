//! One database's nodes joined into a graph, with the two directions of each link matched up.

#[cfg(test)]
pub mod fixture;
mod names;
#[cfg(test)]
mod parent_link_tests;
mod scope;
mod two_way;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
pub use scope::Scope;
pub use two_way::pair_members;

use crate::config::CodePoints;
use crate::database::Router;
use crate::model::topology::{Link, NodeInfo};
use crate::model::{Domain, Node};

pub struct Graph {
    pub domain: Domain,
    /// Sorted by ID.
    pub vertices: Vec<Vertex>,
    /// Sorted by their two ends.
    pub edges: Vec<Edge>,
}

pub struct Vertex {
    pub node: Node,
    /// Safe to show, and unlike any other vertex's.
    pub name: String,
    /// `None` for a node that is known only as somebody's neighbour. Its links are in `edges`.
    pub info: Option<NodeInfo>,
    pub edges: Range<usize>,
}

/// One direction of a link.
pub struct Edge {
    pub from: usize,
    pub to: usize,
    pub link: Link,
    pub role: Role,
    /// It is one of several parallel links that nothing tells apart, and one of them is a bundle.
    pub maybe_bundle: bool,
    pub back: Back,
}

/// Without traffic engineering, FRR gives parallel links no key, so a bundle cannot name its
/// parent among them. The bundle then stands for one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Advertised,
    /// A bundle without a parent. It has the highest metric of the candidates.
    StandIn,
    /// A candidate that counts in SPF, and that a picture leaves out for the bundle.
    Replaced,
}

/// The other direction of an edge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Back {
    Known(usize),
    /// One of several parallel edges that nothing tells apart. Each is given out at most once.
    Unsure(Option<usize>),
    Missing,
}

impl Edge {
    pub fn is_bundle(&self) -> bool {
        self.link.lag || !self.link.members.is_empty()
    }
}

/// A graph for each database in the scope. `routers` is sorted by key.
pub fn graphs(routers: &[Arc<Router>], code_points: &CodePoints, scope: &Scope) -> Vec<Graph> {
    let databases = routers.chunk_by(|a, b| a.key.domain == b.key.domain);
    let build = |routers: &[Arc<Router>]| {
        let domain = routers.first().map(|router| router.key.domain)?;
        let nodes = routers.iter().flat_map(|router| super::describe(router, code_points));
        scope.covers(domain).then(|| Graph::new(domain, nodes))
    };
    databases.filter_map(build).collect()
}

impl Graph {
    pub fn new(domain: Domain, nodes: impl IntoIterator<Item = NodeInfo>) -> Self {
        let mut known = BTreeMap::<Node, Option<NodeInfo>>::new();
        for info in nodes {
            for link in &info.links {
                known.entry(link.neighbor).or_default();
            }
            known.entry(info.node).or_default().get_or_insert(info);
        }
        let index: HashMap<Node, usize> = known.keys().copied().zip(0..).collect();
        let (mut vertices, mut edges) = (Vec::new(), Vec::new());
        for (from, (node, mut info)) in known.into_iter().enumerate() {
            let links = info.iter_mut().flat_map(|info| std::mem::take(&mut info.links));
            let mut parallel = BTreeMap::<usize, Vec<Link>>::new();
            for link in links.filter(|link| link.neighbor != node) {
                parallel.entry(index[&link.neighbor]).or_default().push(link);
            }
            let first = edges.len();
            for (to, links) in parallel {
                edges.extend(parallel_edges(from, to, links));
            }
            vertices.push(Vertex { node, name: String::new(), info, edges: first..edges.len() });
        }
        let mut graph = Self { domain, vertices, edges };
        graph.name_vertices();
        graph.pair_edges();
        graph
    }

    /// The JSON fields that name the database.
    pub fn scope_fields(&self) -> serde_json::Map<String, serde_json::Value> {
        serde_json::json!(self.domain).as_object().cloned().unwrap_or_default()
    }

    pub fn name(&self, vertex: usize) -> &str {
        &self.vertices[vertex].name
    }

    pub fn info(&self, vertex: usize) -> Option<&NodeInfo> {
        self.vertices[vertex].info.as_ref()
    }

    pub fn is_lan(&self, vertex: usize) -> bool {
        self.vertices[vertex].node.router().is_none()
    }

    /// The edges from one vertex to another.
    pub fn between(&self, from: usize, to: usize) -> Range<usize> {
        let all = self.vertices[from].edges.clone();
        let edges = &self.edges[all.clone()];
        all.start + edges.partition_point(|edge| edge.to < to)
            ..all.start + edges.partition_point(|edge| edge.to <= to)
    }

    /// The other direction of an edge, where it is certain.
    pub fn back(&self, edge: &Edge) -> Option<&Edge> {
        match edge.back {
            Back::Known(back) => Some(&self.edges[back]),
            _ => None,
        }
    }
}

/// The edges for a node's links to one neighbour.
fn parallel_edges(from: usize, to: usize, mut links: Vec<Link>) -> Vec<Edge> {
    // Each topology lists a link again (RFC 5120), so the lowest stands for all.
    let in_spf = links.iter().filter(|link| link.metric.is_some());
    let topology = in_spf.map(|link| link.mt_id).min();
    let topology = topology.or(links.iter().map(|link| link.mt_id).min()).unwrap_or(0);
    links.retain(|link| link.mt_id <= topology);
    let edge = |link| {
        let (role, back) = (Role::Advertised, Back::Missing);
        Edge { from, to, link, role, maybe_bundle: false, back }
    };
    let mut edges: Vec<Edge> = links.into_iter().map(edge).collect();

    let candidate = |edge: &Edge| {
        edge.link.metric.is_some() && edge.link.members.is_empty() && edge.link.parent().is_none()
    };
    let orphan = |edge: &Edge| edge.link.metric.is_none() && edge.is_bundle();
    let mut candidates: Vec<usize> = (0..edges.len()).filter(|at| candidate(&edges[*at])).collect();
    let orphans: Vec<usize> = (0..edges.len()).filter(|at| orphan(&edges[*at])).collect();
    candidates.sort_by_key(|at| std::cmp::Reverse(edges[*at].link.metric));
    let Some(metric) = candidates.first().map(|at| edges[*at].link.metric) else {
        return edges;
    };
    for at in &candidates {
        edges[*at].maybe_bundle = !orphans.is_empty();
    }
    for at in candidates.iter().take(orphans.len()) {
        edges[*at].role = Role::Replaced;
    }
    for at in orphans {
        let edge = &mut edges[at];
        (edge.role, edge.link.metric, edge.link.mt_id) = (Role::StandIn, metric, topology);
    }
    edges
}
