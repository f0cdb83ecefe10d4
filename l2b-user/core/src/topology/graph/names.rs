//! What vertices are called, and which router a person means.

use std::net::IpAddr;

use foldhash::HashMap;

use super::Graph;
use crate::model::topology::NodeInfo;
use crate::model::{Node, RouterId};
use crate::text::escape;

impl Graph {
    pub(super) fn name_vertices(&mut self) {
        fn hostname(info: &Option<NodeInfo>) -> Option<String> {
            info.as_ref()?.hostname.as_deref().filter(|name| !name.trim().is_empty()).map(escape)
        }
        let mut uses = HashMap::<String, usize>::default();
        for vertex in &self.vertices {
            for name in hostname(&vertex.info).into_iter().chain([id(vertex.node)]) {
                *uses.entry(name).or_default() += 1;
            }
        }
        for vertex in &mut self.vertices {
            let id = id(vertex.node);
            vertex.name = match hostname(&vertex.info) {
                _ if vertex.node.router().is_none() => format!("LAN {id}"),
                Some(name) if uses[&name] == 1 => name,
                Some(name) if name != id => format!("{name} ({id})"),
                _ => id,
            };
        }
    }

    /// The routers that `text` names. An ID comes before a hostname, which any router can claim.
    pub fn find(&self, text: &str) -> Vec<usize> {
        let (id, address) = (text.parse::<RouterId>().ok(), text.parse::<IpAddr>().ok());
        let named = |info: &NodeInfo, same: fn(&str, &str) -> bool| {
            info.hostname.as_deref().is_some_and(|name| same(name, text) || escape(name) == text)
        };
        let tests: [&dyn Fn(&NodeInfo) -> bool; 5] = [
            &|info| info.node.router() == id,
            &|info| {
                let ids =
                    [info.ipv4_router_id.map(IpAddr::V4), info.ipv6_router_id.map(IpAddr::V6)];
                address.is_some() && ids.contains(&address)
            },
            &|info| info.loopbacks().any(|own| Some(own.address) == address),
            &|info| named(info, |a, b| a == b),
            &|info| named(info, str::eq_ignore_ascii_case),
        ];
        let passing = |test: &&dyn Fn(&NodeInfo) -> bool| -> Vec<usize> {
            let routers = (0..self.vertices.len()).filter(|at| !self.is_lan(*at));
            routers.filter(|at| self.info(*at).is_some_and(test)).collect()
        };
        tests.iter().map(passing).find(|found| !found.is_empty()).unwrap_or_default()
    }

    /// A vertex's ID, as people write it.
    pub fn id(&self, vertex: usize) -> String {
        id(self.vertices[vertex].node)
    }
}

fn id(node: Node) -> String {
    node.router().map_or_else(|| node.to_string(), |router| router.to_string())
}
