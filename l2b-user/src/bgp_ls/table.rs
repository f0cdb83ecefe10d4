//! The routes of every router, encoded once for all peers.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::HashMap;
use l2b_core::database::Router;
use l2b_core::model::topology::NodeInfo;
use l2b_core::model::{Domain, Node, RouterId, RouterKey};
use l2b_core::topology;

use super::routes::{Encoder, Identity, Route};

/// One version of a router's routes, sorted by NLRI. Peers that have it share it.
pub type Routes = Rc<[Route]>;

pub struct Table {
    encoder: Encoder,
    routers: HashMap<RouterKey, Entry>,
    far_ends: HashMap<(Domain, Node), FarEnd>,
    /// Routers with a link to a node whose identity has changed.
    stale: BTreeSet<RouterKey>,
    /// Whether the agent's first view of the network is all here.
    pub synchronised: bool,
}

struct Entry {
    router: Arc<Router>,
    routes: Routes,
    /// The nodes that it speaks for, and those that it has links to.
    own: Box<[Node]>,
    neighbors: Box<[Node]>,
}

#[derive(Default)]
struct FarEnd {
    /// An OSPFv2 network has two for a while after its designated router changes its ID.
    claims: Vec<(RouterId, Identity)>,
    linked_from: BTreeSet<RouterId>,
}

impl FarEnd {
    fn identity(&self) -> Identity {
        self.claims.last().map(|(_, identity)| *identity).unwrap_or_default()
    }
}

impl Table {
    pub fn new(encoder: Encoder) -> Self {
        let (routers, far_ends, stale) = Default::default();
        Self { encoder, routers, far_ends, stale, synchronised: false }
    }

    pub fn keys(&self) -> impl Iterator<Item = RouterKey> {
        self.routers.keys().copied()
    }

    pub fn routes(&self, key: &RouterKey) -> Option<&Routes> {
        self.routers.get(key).map(|entry| &entry.routes)
    }

    /// Encodes a router afresh, and returns whether its routes differ.
    pub fn update(&mut self, key: RouterKey, router: Option<Arc<Router>>) -> bool {
        let describe = |router: &Arc<Router>| topology::describe(router, &self.encoder.code_points);
        let nodes = router.as_ref().map(describe).unwrap_or_default();
        self.replace(key, router, &nodes)
    }

    /// A router that must be given to [`Self::update`] again because of a neighbour.
    pub fn next_stale(&mut self) -> Option<(RouterKey, Option<Arc<Router>>)> {
        let key = self.stale.pop_first()?;
        Some((key, self.routers.get(&key).map(|entry| Arc::clone(&entry.router))))
    }

    pub(super) fn replace(
        &mut self,
        key: RouterKey,
        router: Option<Arc<Router>>,
        nodes: &[NodeInfo],
    ) -> bool {
        let old = self.routers.remove(&key);
        let (was_own, was_linked) =
            old.as_ref().map(|old| (&old.own[..], &old.neighbors[..])).unwrap_or_default();
        let own: HashMap<Node, Identity> =
            nodes.iter().map(|node| (node.node, Identity::of(node))).collect();
        for node in was_own.iter().chain(own.keys()) {
            self.edit(key.domain, *node, |end| {
                let claim = own.get(node).map(|identity| (key.router, *identity));
                if claim.is_none_or(|claim| !end.claims.contains(&claim)) {
                    end.claims.retain(|(claimant, _)| *claimant != key.router);
                    end.claims.extend(claim);
                }
            });
        }
        let links = nodes.iter().flat_map(|node| &node.links);
        let neighbors: BTreeSet<Node> = links.map(|link| link.neighbor).collect();
        for gone in was_linked.iter().filter(|node| !neighbors.contains(node)) {
            self.edit(key.domain, *gone, |end| _ = end.linked_from.remove(&key.router));
        }
        for node in &neighbors {
            self.edit(key.domain, *node, |end| _ = end.linked_from.insert(key.router));
        }
        self.stale.remove(&key);

        let Some(router) = router else { return old.is_some() };
        let far_end =
            |node| self.far_ends.get(&(key.domain, node)).map(FarEnd::identity).unwrap_or_default();
        let routes = self.encoder.routes(nodes, far_end);
        let unchanged = old.map(|old| old.routes).filter(|old| **old == routes[..]);
        let changed = unchanged.is_none();
        let routes = unchanged.unwrap_or_else(|| routes.into());
        let (own, neighbors) = (own.into_keys().collect(), neighbors.into_iter().collect());
        self.routers.insert(key, Entry { router, routes, own, neighbors });
        changed
    }

    fn edit(&mut self, domain: Domain, node: Node, change: impl FnOnce(&mut FarEnd)) {
        let end = self.far_ends.entry((domain, node)).or_default();
        let before = end.identity();
        change(end);
        if end.identity() != before {
            self.stale.extend(end.linked_from.iter().map(|&router| RouterKey { domain, router }));
        }
        if end.claims.is_empty() && end.linked_from.is_empty() {
            self.far_ends.remove(&(domain, node));
        }
    }
}
