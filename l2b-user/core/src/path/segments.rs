//! Searches for the cheapest list of segments that the head end can impose.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::hash_map::Entry;

use foldhash::HashMap;

use super::constraints::{Verdict, Way};
use super::hops::Hops;
use super::node_sids::NodeSid;
use super::spf::{self, Stretch};
use crate::model::{Attribute, Label};

/// The Base MPLS Imposition MSD (RFC 8491 §5).
const BASE_MPLS: u8 = 1;
/// Linux imposes 30 labels on a route, and one may be the head end's own.
pub const LINUX_DEPTH: u8 = 29;
/// The vertices and hops that one search may visit in SPF runs. The second half is kept for
/// routers that are nearer to the tail than any before. The others go on with Adj-SIDs alone.
const SPF_BUDGET: usize = 6_000_000;

#[derive(Clone, Debug)]
pub enum Segment<'a> {
    /// One hop. The first needs no label if it has a next-hop address.
    Adjacency { hop: usize, way: Way<'a> },
    /// The IGP's shortest paths to a router. `hops` is the costliest of them.
    Node { hops: Vec<usize>, label: Label, several: bool },
}

pub struct Found<'a> {
    pub segments: Vec<Segment<'a>>,
    pub cost: u64,
    /// The labels on the packet as it leaves the head end.
    pub depth: u8,
}

impl Segment<'_> {
    pub fn hops(&self) -> &[usize] {
        match self {
            Self::Adjacency { hop, .. } => std::slice::from_ref(hop),
            Self::Node { hops, .. } => hops,
        }
    }
}

pub struct Search<'a, 'b> {
    pub hops: &'a Hops<'a>,
    pub verdicts: &'b [Verdict<'a>],
    pub node_sids: &'b [Option<NodeSid>],
    pub head: usize,
    pub tail: usize,
    /// Replaces the advertised MSD.
    pub msd: Option<u8>,
    /// Node SIDs may not spread the flow over equal-cost paths.
    pub single_path: bool,
}

/// A router, the labels used to reach it, and the most that its first hop allows.
type State = (usize, u8, u8);
/// The cost, then the choices left to a hash, then the labels.
type Score = (u64, u32, u8);
/// Each state's best score, and the state and move before it.
type Reached<'a> = HashMap<State, (Score, Option<(State, Move<'a>)>)>;

/// What a search minimises first.
#[derive(Clone, Copy)]
enum Goal {
    Cost,
    Labels,
}

#[derive(Clone, Copy)]
enum Move<'a> {
    Adjacency(usize, Way<'a>),
    Node(Label),
}

impl<'a> Search<'a, '_> {
    /// The MSD for a path that starts with this hop: the link's, or else the node's (RFC 8491 §4).
    fn msd(&self, first: usize) -> Option<u8> {
        let hop = &self.hops.all[first];
        let of_link = hop.edge.link.attributes.iter().find_map(|attribute| match attribute {
            Attribute::Msd { kind: BASE_MPLS, depth } => Some(*depth),
            _ => None,
        });
        let of_node = self.hops.graph.info(hop.from)?.msd.iter().find(|msd| msd.0 == BASE_MPLS);
        self.msd.or(of_link).or(of_node.map(|msd| msd.1))
    }

    /// The head end's hop with the least MSD, which binds equal-cost paths: they may start on any.
    fn tightest(&self) -> Option<usize> {
        self.hops.leaving(self.head).min_by_key(|at| self.msd(*at).unwrap_or(u8::MAX))
    }

    /// The MSD that binds these segments.
    pub fn msd_of(&self, found: &Found<'_>) -> Option<u8> {
        self.msd(match found.segments.first()? {
            Segment::Node { several: true, .. } => self.tightest()?,
            single => *single.hops().first()?,
        })
    }

    /// The most labels that may leave the head end under an MSD. One that was asked for may
    /// exceed Linux's limit.
    pub fn limit(&self, msd: Option<u8>) -> u8 {
        msd.unwrap_or(u8::MAX).min(self.msd.unwrap_or(LINUX_DEPTH))
    }

    /// Each vertex's least cost to the tail, whatever the labels, and its next hop on the way.
    fn remaining(&self) -> spf::Tree {
        let size = self.hops.graph.vertices.len();
        let mut arriving = vec![Vec::new(); size];
        for (at, (hop, verdict)) in self.hops.all.iter().zip(self.verdicts).enumerate() {
            let cost = verdict.iter().flat_map(|ways| ways.ways()).map(|way| way.cost).min();
            arriving[hop.to].extend(cost.map(|cost| (at, hop.from, cost)));
        }
        spf::tree(size, self.tail, |vertex| arriving[vertex].iter().copied())
    }

    /// The best list of segments within the MSD.
    pub fn cheapest(&self) -> Option<Found<'a>> {
        let remaining = self.remaining();
        let (least, _) = remaining[self.head]?;
        // Nearly always the ends of the segments lie on one cheapest path, and that is a small search.
        let mut on_path = vec![false; remaining.len()];
        let next = |vertex: &usize| Some(self.hops.all[remaining[*vertex]?.1?].to);
        std::iter::successors(Some(self.head), next).for_each(|vertex| on_path[vertex] = true);
        let narrow = self.among(Goal::Cost, &remaining, |vertex| on_path[vertex]);
        if narrow.as_ref().is_some_and(|found| found.cost == least) {
            return narrow;
        }
        let wide = self.among(Goal::Cost, &remaining, |_| true);
        narrow.into_iter().chain(wide).min_by_key(|found| found.cost)
    }

    /// The shortest stack of all, whatever the MSD.
    pub fn shallowest(&self) -> Option<Found<'a>> {
        let remaining = self.remaining();
        remaining[self.head]?;
        Search { msd: Some(u8::MAX), ..*self }.among(Goal::Labels, &remaining, |_| true)
    }

    /// A* over the routers at which a segment may end.
    fn among(
        &self,
        goal: Goal,
        remaining: &spf::Tree,
        may_end: impl Fn(usize) -> bool,
    ) -> Option<Found<'a>> {
        let start: State = (self.head, 0, 0);
        let mut best = Reached::default();
        best.insert(start, ((0, 0, 0), None));
        let mut queue = BinaryHeap::from([Reverse(((0, (0, 0, 0)), u64::MAX, start))]);
        let mut trees = HashMap::<usize, Vec<Option<Stretch>>>::default();
        let (mut budget, mut nearest) = (SPF_BUDGET, u64::MAX);
        // The fewest labels with which each router has been left, under each MSD.
        let mut left = HashMap::<(usize, u8), u8>::default();
        while let Some(Reverse((_, rest, state @ (vertex, depth, limit)))) = queue.pop() {
            if vertex == self.tail {
                return Some(self.unwind(state, &best, &trees));
            }
            let fewest = left.entry((vertex, limit)).or_insert(u8::MAX);
            if *fewest <= depth || (state != start && depth >= limit) {
                continue;
            }
            *fewest = depth;
            let reserve = if rest < nearest { 0 } else { SPF_BUDGET / 2 };
            if let (Entry::Vacant(tree), true) = (trees.entry(vertex), budget > reserve) {
                nearest = nearest.min(rest);
                tree.insert(spf::stretches(self.hops, self.verdicts, vertex));
                budget = budget.saturating_sub(remaining.len() + self.hops.all.len());
            }
            let ((cost, loose, _), _) = best[&state];
            self.moves(vertex, trees.get(&vertex), |to, step, first, (more, looser, labels)| {
                let Some((rest, _)) = remaining[to].filter(|_| may_end(to) && to != self.head)
                else {
                    return;
                };
                let limit = match first {
                    Some(first) => self.limit(self.msd(first)),
                    None => limit,
                };
                let next = (to, depth + labels, limit);
                let score = (cost + more, loose + looser, next.1);
                let open =
                    next.1 <= limit && left.get(&(to, limit)).is_none_or(|fewest| next.1 < *fewest);
                if open && best.get(&next).is_none_or(|(known, _)| score < *known) {
                    best.insert(next, (score, Some((state, step))));
                    let rank = match goal {
                        Goal::Cost => (0, (score.0 + rest, score.1, score.2)),
                        // Nearest first, so that each label costs the budget's reserve one SPF run.
                        Goal::Labels => (score.2, (0, 0, 0)),
                    };
                    queue.push(Reverse((rank, rest, next)));
                }
            });
        }
        None
    }

    /// Offers each segment from a vertex: its end, itself, its first hop if it leaves the head end,
    /// and what it adds to the score.
    fn moves(
        &self,
        vertex: usize,
        tree: Option<&Vec<Option<Stretch>>>,
        mut offer: impl FnMut(usize, Move<'a>, Option<usize>, Score),
    ) {
        let at_head = vertex == self.head;
        for at in self.hops.leaving(vertex) {
            let (hop, Ok(passage)) = (&self.hops.all[at], &self.verdicts[at]) else { continue };
            for way in passage.ways() {
                // The head end pops its own Adj-SID, so that label never leaves it.
                if way.label.is_some() || (at_head && hop.next_hop().is_some()) {
                    let score = (way.cost, way.hashed.into(), (!at_head).into());
                    offer(hop.to, Move::Adjacency(at, way), at_head.then_some(at), score);
                }
            }
        }
        let srgb = self.hops.graph.info(vertex).and_then(|info| info.srgb.as_ref());
        let (Some(tree), Some(srgb)) = (tree, srgb) else { return };
        let tightest = at_head.then(|| self.tightest()).flatten();
        for (to, (stretch, sid)) in tree.iter().zip(self.node_sids).enumerate() {
            let (Some(stretch), Some(sid)) = (stretch, sid) else { continue };
            let fits = sid.index < stretch.srgb_size && !(stretch.several && self.single_path);
            if let Some(label) = srgb.label(sid.index).filter(|_| fits && to != vertex) {
                let popped_at_once = at_head && sid.php && stretch.hops == 1 && !stretch.several;
                // A first hop of its own costs no label on the wire, and may spare the trip round `lo`.
                let loose = stretch.hashed + u32::from(stretch.several) + u32::from(at_head);
                let first = if stretch.several { tightest } else { stretch.first };
                offer(
                    to,
                    Move::Node(label),
                    first.filter(|_| at_head),
                    (stretch.cost, loose, (!popped_at_once).into()),
                );
            }
        }
    }

    fn unwind(
        &self,
        end: State,
        best: &Reached<'a>,
        trees: &HashMap<usize, Vec<Option<Stretch>>>,
    ) -> Found<'a> {
        let (mut segments, mut state) = (Vec::new(), end);
        while let (_, Some((before, step))) = best[&state] {
            segments.push(match step {
                Move::Adjacency(hop, way) => Segment::Adjacency { hop, way },
                Move::Node(label) => {
                    let tree = &trees[&before.0];
                    let hops = spf::trace(self.hops, state.0, |vertex| tree[vertex]?.last);
                    let several = tree[state.0].is_some_and(|stretch| stretch.several);
                    Segment::Node { hops, label, several }
                }
            });
            state = before;
        }
        segments.reverse();
        let ((cost, _, depth), _) = best[&end];
        Found { segments, cost, depth }
    }
}
