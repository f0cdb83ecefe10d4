//! Shortest paths: the IGP's own, which node SIDs follow, and those under other costs.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::constraints::{Passage, Verdict, Way};
use super::hops::Hops;

/// Each vertex's distance from the root, and the hop that reaches it.
pub type Tree = Vec<Option<(u64, Option<usize>)>>;

/// Dijkstra's algorithm. `steps` gives the hops at a vertex: each one's number, end and cost.
pub fn tree<I: Iterator<Item = (usize, usize, u64)>>(
    size: usize,
    root: usize,
    steps: impl Fn(usize) -> I,
) -> Tree {
    let mut tree: Tree = vec![None; size];
    tree[root] = Some((0, None));
    let mut queue = BinaryHeap::from([Reverse((0u64, root))]);
    while let Some(Reverse((distance, vertex))) = queue.pop() {
        if tree[vertex].is_some_and(|(best, _)| best < distance) {
            continue;
        }
        for (hop, next, cost) in steps(vertex) {
            let distance = distance.saturating_add(cost);
            if tree[next].is_none_or(|(best, _)| distance < best) {
                tree[next] = Some((distance, Some(hop)));
                queue.push(Reverse((distance, next)));
            }
        }
    }
    tree
}

/// The hops that lead to `end`, in order. `last` gives the hop that reaches a vertex.
pub fn trace(hops: &Hops<'_>, end: usize, last: impl Fn(usize) -> Option<usize>) -> Vec<usize> {
    let back = std::iter::successors(last(end), |hop| last(hops.all[*hop].from));
    let mut path: Vec<usize> = back.collect();
    path.reverse();
    path
}

/// All the IGP's shortest paths from a root to one router, when the flow may take each of them.
#[derive(Clone, Copy, Debug)]
pub struct Stretch {
    /// The first and last hops of the costliest path; `None` at the root.
    pub first: Option<usize>,
    pub last: Option<usize>,
    /// Of that path, in the metric asked for.
    pub cost: u64,
    pub hops: u32,
    /// The bundles on that path where a hash chooses the member.
    pub hashed: u32,
    pub several: bool,
    /// The smallest SRGB of the routers that switch the label.
    pub srgb_size: u32,
}

/// Where the node SIDs that `root` switches can take the flow.
pub fn stretches(hops: &Hops<'_>, verdicts: &[Verdict<'_>], root: usize) -> Vec<Option<Stretch>> {
    let size = hops.graph.vertices.len();
    let steps = |vertex: usize| {
        let transit = vertex == root || !hops.overloaded(vertex);
        hops.leaving(vertex).filter(move |_| transit).filter_map(|at| {
            let hop = &hops.all[at];
            Some((at, hop.to, u64::from(hop.spf_metric?))).filter(|_| hop.to != root)
        })
    };
    let tree = tree(size, root, steps);
    let distance = |vertex: usize| tree[vertex].map(|(distance, _)| distance);
    let shortest = |vertex: usize| {
        steps(vertex).filter(move |(_, next, metric)| {
            distance(vertex).is_some_and(|near| distance(*next) == Some(near + metric))
        })
    };
    // A router is done once every shortest path into it is. One in a loop of zero metrics never is.
    let mut waiting = vec![0u32; size];
    (0..size).flat_map(shortest).for_each(|(_, next, _)| waiting[next] += 1);
    let mut found: Vec<Option<Stretch>> = vec![None; size];
    found[root] = Some(Stretch {
        first: None,
        last: None,
        cost: 0,
        hops: 0,
        hashed: 0,
        several: false,
        srgb_size: u32::MAX,
    });
    let mut done = vec![root];
    while let Some(vertex) = done.pop() {
        let Some(here) = found[vertex] else { continue };
        let srgb_size = here.srgb_size.min(srgb_size(hops, vertex));
        for (at, next, _) in shortest(vertex) {
            // A refused hop leaves its end waiting for ever.
            let Ok(Passage { whole: Some(Way { cost, hashed, .. }), .. }) = verdicts[at] else {
                continue;
            };
            let new = Stretch {
                first: here.first.or(Some(at)),
                last: Some(at),
                cost: here.cost + cost,
                hops: here.hops + 1,
                hashed: here.hashed + u32::from(hashed),
                several: here.several,
                srgb_size,
            };
            found[next] = Some(found[next].map_or(new, |old| Stretch {
                several: true,
                srgb_size: old.srgb_size.min(srgb_size),
                ..if (new.cost, new.hashed) > (old.cost, old.hashed) { new } else { old }
            }));
            waiting[next] -= 1;
            if waiting[next] == 0 {
                done.push(next);
            }
        }
    }
    found.into_iter().zip(waiting).map(|(found, waiting)| found.filter(|_| waiting == 0)).collect()
}

fn srgb_size(hops: &Hops<'_>, vertex: usize) -> u32 {
    let srgb = hops.graph.info(vertex).and_then(|info| info.srgb.as_ref());
    srgb.iter().flat_map(|srgb| &srgb.0).fold(0, |size, range| size.saturating_add(range.size))
}
