//! The names that people know routers and members by.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use foldhash::HashMap;
use l2b_core::database::Router;
use l2b_core::model::{Member, Node, NodeId, RouterId};

use crate::cli::answers::{Fib, Lsdb, Port, Ports, Route};
use crate::cli::client;

#[derive(Default)]
pub struct Names<'a> {
    hostnames: HashMap<RouterId, Cow<'a, str>>,
    own: Vec<RouterId>,
    ports: Vec<Port>,
    /// Fetched only where two bundles use one link identifier.
    fib: Vec<Route>,
}

impl<'a> Names<'a> {
    pub fn of_capture(routers: &'a [Arc<Router>]) -> Self {
        let mut names = Self::default();
        names.hostnames.reserve(routers.len());
        let named = |router: &'a Arc<Router>| Some((router.key.router, router.hostname()?.into()));
        names.hostnames.extend(routers.iter().filter_map(named));
        names
    }

    pub fn of_agent(socket: &Path) -> Result<Self> {
        let Lsdb { lsps, lsas } = client::json(socket, "/v1/lsdb", &[])?;
        let Ports { ports } = client::json(socket, "/v1/ports", &[])?;
        let mut names = Self { ports, ..Self::default() };
        for entry in lsps.into_iter().chain(lsas).map(|entry| entry.0) {
            if entry.own && !names.own.contains(&entry.key.router) {
                names.own.push(entry.key.router);
            }
            names.hostnames.extend(entry.hostname.map(|name| (entry.key.router, name)));
        }
        let mut ids: Vec<_> = names.ports.iter().filter_map(|port| port.link_id).collect();
        ids.sort_unstable();
        if !ids.is_sorted_by(|a, b| a < b) {
            names.fib = client::json::<Fib>(socket, "/v1/fib", &[])?.fib;
        }
        Ok(names)
    }

    /// The hostname, as on the wire, or else the ID.
    pub fn router(&self, id: RouterId) -> impl Display {
        fmt::from_fn(move |out| match self.hostnames.get(&id) {
            Some(name) => out.write_str(name),
            None => id.fmt(out),
        })
    }

    pub fn node(&self, node: Node) -> impl Display {
        fmt::from_fn(move |out| match (node.router(), node) {
            (Some(router), _) => self.router(router).fmt(out),
            (_, Node::Isis(NodeId { system, pseudonode })) => {
                write!(out, "{}.{pseudonode:02x}", self.router(RouterId::Isis(system)))
            }
            _ => node.fmt(out),
        })
    }

    /// The port that one of this router's own members is.
    pub fn port(&self, member: &Member) -> Option<&Port> {
        if !self.own.contains(&member.key.router) {
            return None;
        }
        let mut ports = self.ports.iter().filter(|port| port.link_id == Some(member.key.link_id));
        if ports.clone().count() == 1 {
            return ports.next();
        }
        let has = |label| member.adj_sids.iter().any(|sid| sid.sid.label() == Some(label));
        let route = self.fib.iter().find(|route| has(route.label))?;
        ports.find(|port| port.bundle.as_ref() == Some(&route.bundle))
    }
}
