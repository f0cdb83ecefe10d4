//! The steps from router to router that a graph offers.

use std::net::Ipv4Addr;
use std::ops::Range;

use foldhash::HashSet;

use crate::model::{AdjSid, Domain, Label, SidFlags};
use crate::topology::graph::{Back, Edge, Graph, Role};

/// A LAN makes a hop of every pair of its routers, so these bound the memory and the work.
const MAX_HOPS: usize = 2_000_000;
const MAX_WEIGHT: usize = 100_000_000;

/// Over one link, or in and out of a LAN.
pub struct Hop<'a> {
    pub from: usize,
    pub to: usize,
    pub edge: &'a Edge,
    /// The other direction, where it is certain. On a LAN, the link from `to` into it.
    pub far: Option<&'a Edge>,
    pub lan: Option<usize>,
    /// What SPF adds for this hop, if SPF uses it.
    pub spf_metric: Option<u32>,
    /// Why nothing can be sent this way.
    pub fault: Option<Fault>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// This vertex does not advertise the other direction.
    OneWay(usize),
    /// This vertex lacks fragment zero.
    Incomplete(usize),
    OutsideSpf,
}

pub struct Hops<'a> {
    pub graph: &'a Graph,
    pub all: Vec<Hop<'a>>,
    leaving: Vec<Range<usize>>,
}

impl<'a> Hops<'a> {
    /// `None` if there are too many.
    pub fn new(graph: &'a Graph) -> Option<Self> {
        let in_spf = |edge: &Edge| edge.link.metric.is_some() && edge.link.mt_id == 0;
        let listed: HashSet<(usize, usize)> =
            graph.edges.iter().filter(|edge| in_spf(edge)).map(|e| (e.from, e.to)).collect();
        // What SPF holds against an edge. Its two-way check compares nodes, not links.
        let fault = |edge: &Edge| {
            let incomplete = |end: &usize| graph.info(*end).is_some_and(|info| info.incomplete);
            ([edge.from, edge.to].into_iter().find(incomplete).map(Fault::Incomplete))
                .or((!in_spf(edge)).then_some(Fault::OutsideSpf))
                .or((!listed.contains(&(edge.to, edge.from))).then_some(Fault::OneWay(edge.to)))
        };
        let (mut all, mut leaving) = (Vec::new(), Vec::new());
        for (from, vertex) in graph.vertices.iter().enumerate() {
            let first = all.len();
            for edge in graph.edges[vertex.edges.clone()].iter().filter(|_| !graph.is_lan(from)) {
                let mut add = |to, far, lan, fault: Option<Fault>, unanswered: bool| {
                    let used = fault.is_none() && edge.role != Role::StandIn;
                    let spf_metric = edge.link.metric.filter(|_| used);
                    let fault = fault.or(unanswered.then_some(Fault::OneWay(to)));
                    all.push(Hop { from, to, edge, far, lan, spf_metric, fault });
                };
                if graph.is_lan(edge.to) {
                    for exit in &graph.edges[graph.vertices[edge.to].edges.clone()] {
                        if exit.to != from && !graph.is_lan(exit.to) {
                            let fault = fault(edge).or(fault(exit));
                            add(exit.to, graph.back(exit), Some(edge.to), fault, false);
                        }
                    }
                } else {
                    add(edge.to, graph.back(edge), None, fault(edge), edge.back == Back::Missing);
                }
                (all.len() <= MAX_HOPS).then_some(())?;
            }
            leaving.push(first..all.len());
        }
        // Judging a hop reads the members and SIDs at both its ends.
        let size = |edge: &Edge| {
            let members = edge.link.members.iter().map(|member| 1 + member.adj_sids.len());
            edge.link.adj_sids.len() + members.sum::<usize>()
        };
        let mut ends = all.iter().flat_map(|hop| [Some(hop.edge), hop.far]).flatten();
        ends.try_fold(MAX_WEIGHT, |left, end| left.checked_sub(size(end)))?;
        Some(Self { graph, all, leaving })
    }

    pub fn leaving(&self, vertex: usize) -> Range<usize> {
        self.leaving[vertex].clone()
    }

    pub fn overloaded(&self, vertex: usize) -> bool {
        self.graph.info(vertex).is_some_and(|info| info.overload)
    }

    /// For each hop, the one that takes the same link the other way.
    pub fn opposites(&self) -> Vec<Option<usize>> {
        let key = |edge: &Edge, to: usize| (std::ptr::from_ref(edge), to);
        let index: foldhash::HashMap<_, usize> =
            self.all.iter().map(|hop| key(hop.edge, hop.to)).zip(0..).collect();
        self.all.iter().map(|hop| index.get(&key(hop.far?, hop.from)).copied()).collect()
    }

    /// The label among `sids` that sends IPv4 over exactly this link or member to the hop's end.
    pub fn label(&self, hop: &Hop<'_>, sids: &[AdjSid]) -> Option<Label> {
        let neighbor = self.graph.vertices[hop.to].node.router();
        // RFC 8665 §7.4.2: the SID towards a LAN's designated router names no neighbour.
        let implied = match hop.lan {
            Some(_) if matches!(self.graph.domain, Domain::Isis { .. }) => None,
            Some(lan) => self.graph.info(lan).map(|info| info.advertiser),
            None => neighbor,
        };
        let fitting = sids.iter().filter(|sid| {
            sid.lan_neighbor.or(implied) == neighbor
                && !sid.flags.has(SidFlags::SET | SidFlags::IPV6)
                && sid.sid.label().is_some_and(|label| !label.is_reserved())
        });
        fitting.min_by_key(|sid| sid.flags.has(SidFlags::BACKUP))?.sid.label()
    }
}

impl Hop<'_> {
    /// The address of the hop's end on the link.
    pub fn next_hop(&self) -> Option<Ipv4Addr> {
        // A neighbour's address names this link only where the link has an address too.
        let near = &self.edge.link.attributes;
        let far = self.far.and_then(|far| far.link.attributes.ipv4_address());
        near.ipv4_address().and(far.or(near.ipv4_neighbor().filter(|_| self.lan.is_none())))
    }
}
