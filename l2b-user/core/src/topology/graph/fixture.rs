//! Small networks for tests, in IS-IS's terms or OSPF's.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use super::Graph;
use crate::model::topology::{Link, NodeInfo, Prefix, PrefixSid};
use crate::model::*;

/// Router `N` is named `rN`, has 10.0.0.N/32 with node SID index N, and an SRGB from N × 100,000.
pub struct Net {
    domain: Domain,
    nodes: BTreeMap<Node, NodeInfo>,
}

pub fn speed(gigabits: u64) -> Attribute {
    Attribute::MaxBandwidth(Bandwidth::from_bps(gigabits * 1_000_000_000))
}

pub fn adj_sid(label: u32) -> AdjSid {
    let flags = SidFlags::VALUE | SidFlags::LOCAL;
    AdjSid { sid: Sid::Label(Label::from_field(label)), weight: 1, flags, lan_neighbor: None }
}

pub fn add(attributes: &mut Attributes, attribute: Attribute) {
    *attributes = std::iter::once(attribute).chain(attributes.iter().cloned()).collect();
}

impl Net {
    pub fn isis() -> Self {
        Self::of(Domain::isis(Level::Two))
    }

    pub fn ospf() -> Self {
        Self::of(Domain::Ospfv2 { area: Ipv4Addr::UNSPECIFIED, instance: 0 })
    }

    pub fn of(domain: Domain) -> Self {
        Self { domain, nodes: BTreeMap::new() }
    }

    pub fn id(&self, number: u32) -> RouterId {
        let [a, b, c, d] = number.to_be_bytes();
        match self.domain {
            Domain::Isis { .. } => RouterId::Isis(SystemId([0, 0, a, b, c, d])),
            _ => RouterId::Ospf([10, b, c, d].into()),
        }
    }

    pub fn router(&mut self, number: u32) -> &mut NodeInfo {
        let (id, domain) = (self.id(number), self.domain);
        self.nodes.entry(id.into()).or_insert_with(|| {
            let isis = matches!(id, RouterId::Isis(_));
            let flags = if isis { 0x40 } else { 0 };
            let loopback = Prefix {
                address: Ipv4Addr::from(0x0a00_0000 + number).into(),
                length: 32,
                mt_id: 0,
                metric: 10,
                down: false,
                ospf_route_type: (!isis).then_some(1),
                sids: vec![PrefixSid { flags, algorithm: 0, sid: Sid::unresolved(number) }],
            };
            let first = Label::from_field((number % 10).max(1) * 100_000);
            NodeInfo {
                hostname: Some(format!("r{number}")),
                srgb: Some(Srgb(vec![LabelRange { first, size: 20_000 }])),
                prefixes: vec![loopback],
                ..NodeInfo::new(domain, id.into(), id)
            }
        })
    }

    /// The link that was added last from one router to another.
    pub fn last(&mut self, from: u32, to: u32) -> &mut Link {
        let neighbor = self.id(to).into();
        self.router(from).links.iter_mut().rfind(|link| link.neighbor == neighbor).unwrap()
    }

    /// A link both ways. From router A to router B its Adj-SID is 15,000 + 10 A + B.
    pub fn link(&mut self, a: u32, b: u32, metric: u32) -> &mut Self {
        for (from, to) in [(a, b), (b, a)] {
            let mut link = Link::new(self.id(to).into(), Some(metric));
            link.adj_sids.push(adj_sid(15_000 + 10 * from + to));
            self.router(from).links.push(link);
        }
        self
    }

    /// Gives the last link between two routers an attribute in both directions.
    pub fn both(&mut self, a: u32, b: u32, attribute: Attribute) -> &mut Self {
        add(&mut self.last(a, b).attributes, attribute.clone());
        add(&mut self.last(b, a).attributes, attribute);
        self
    }

    /// Members from router A to router B: the Nth is 100 B + N, with label 20,000 + 1,000 A + that.
    pub fn members(&self, from: u32, to: u32, gigabits: &[u64]) -> Vec<Member> {
        let member = |(number, gigabits): (u32, &u64)| {
            let (router, neighbor) = (self.id(from), self.id(to).into());
            let link_id = LinkId(100 * to + number);
            let key = MemberKey { domain: self.domain, router, neighbor, parent: None, link_id };
            Member {
                key,
                remote_id: Some(LinkId(100 * from + number)),
                attributes: [speed(*gigabits)].into_iter().collect(),
                adj_sids: [adj_sid(20_000 + 1000 * from + link_id.0)].into(),
            }
        };
        (1..).zip(gigabits).map(member).collect()
    }

    /// A link both ways, with paired members of these speeds.
    pub fn bundle(&mut self, a: u32, b: u32, metric: u32, gigabits: &[u64]) -> &mut Self {
        self.link(a, b, metric).both(a, b, speed(gigabits.iter().sum()));
        for (from, to) in [(a, b), (b, a)] {
            self.last(from, to).members = self.members(from, to, gigabits);
        }
        self
    }

    /// A LAN for which the first router speaks. Its Adj-SIDs are numbered as a link's.
    pub fn lan(&mut self, routers: &[u32]) -> &mut Self {
        let speaker = self.id(routers[0]);
        let node = match speaker {
            RouterId::Isis(system) => Node::Isis(NodeId { system, pseudonode: 1 }),
            RouterId::Ospf(_) => Node::Ospfv2Network([192, 0, 2, routers[0] as u8].into()),
        };
        let mut lan = NodeInfo::new(self.domain, node, speaker);
        for from in routers {
            lan.links.push(Link::new(self.id(*from).into(), Some(0)));
            let mut link = Link::new(node, Some(10));
            for to in routers.iter().filter(|to| *to != from) {
                let designated = self.id(*to) == speaker && matches!(speaker, RouterId::Ospf(_));
                let lan_neighbor = (!designated).then_some(self.id(*to));
                link.adj_sids.push(AdjSid { lan_neighbor, ..adj_sid(15_000 + 10 * from + to) });
            }
            self.router(*from).links.push(link);
        }
        self.nodes.insert(node, lan);
        self
    }

    pub fn graph(&self) -> Graph {
        Graph::new(self.domain, self.nodes.values().cloned())
    }
}
