//! Paths for single large flows, and the label stacks that steer them.

mod answer;
mod constraints;
mod hops;
mod node_sids;
mod obstacles;
mod request;
mod route;
mod segments;
mod spf;
#[cfg(test)]
mod tests;

pub use answer::{Answer, Path, Steering, Step};
use answer::{Named, Obstacle};
use constraints::{Judge, Passage, Refusal, Verdict};
use hops::Hops;
pub use request::{Metric, Request};
use segments::{Found, Search};

use crate::text::escape;
use crate::topology::graph::Graph;

/// Why a request has no answer at all.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no router in the database, or none in the protocol, level or area asked for")]
    Empty,
    #[error("no router is called {name}; {hint}")]
    Unknown { name: String, hint: String },
    #[error("{name} could be {candidates}: give one of these IDs")]
    Ambiguous { name: String, candidates: String },
    #[error("both ends are {0}: name two routers")]
    SameRouter(String),
    #[error("the ends share no database, and a path stays within one: {0}")]
    NoSharedDatabase(String),
    #[error("the LANs of {0} join too many pairs of routers to search")]
    TooLarge(String),
}

/// The path in the first database that holds both ends and has one.
pub fn compute(graphs: &[Graph], request: &Request) -> Result<Answer, Error> {
    let (heads, tails) = (locate(graphs, &request.from)?, locate(graphs, &request.to)?);
    let mut failures = Vec::new();
    for (graph, ends) in graphs.iter().zip(heads.iter().zip(&tails)) {
        let (Some(head), Some(tail)) = ends else { continue };
        if head == tail {
            return Err(Error::SameRouter(graph.name(*head).to_owned()));
        }
        let answer = within(graph, *head, *tail, request)?;
        if answer.path.is_some() {
            return Ok(answer);
        }
        failures.push(answer);
    }
    let says_little = |answer: &Answer| {
        answer.obstacles.iter().any(|obstacle| obstacle.constraint == obstacles::DISCONNECTED)
    };
    failures.into_iter().min_by_key(says_little).ok_or_else(|| {
        let places = [(&request.from, heads), (&request.to, tails)].map(|(name, found)| {
            let holding = graphs.iter().zip(found).filter(|(_, vertex)| vertex.is_some());
            let holding: Vec<String> = holding.map(|(graph, _)| graph.domain.to_string()).collect();
            format!("{} is in {}", escape(name), holding.join(" and "))
        });
        Error::NoSharedDatabase(places.join(", "))
    })
}

/// The router that `text` names in each graph.
fn locate(graphs: &[Graph], text: &str) -> Result<Vec<Option<usize>>, Error> {
    const MOST_LISTED: usize = 5;
    let name = escape(text);
    let one = |graph: &Graph| match &graph.find(text)[..] {
        found @ ([] | [_]) => Ok(found.first().copied()),
        several => {
            let ids: Vec<String> =
                several.iter().take(MOST_LISTED).map(|at| graph.id(*at)).collect();
            Err(Error::Ambiguous { name: name.clone(), candidates: ids.join(" or ") })
        }
    };
    let found: Vec<Option<usize>> = graphs.iter().map(one).collect::<Result<_, _>>()?;
    if found.iter().any(Option::is_some) {
        return Ok(found);
    }
    let routers = graphs.iter().flat_map(|graph| {
        let routers = (0..graph.vertices.len()).filter(|at| !graph.is_lan(*at));
        routers.filter(|at| graph.info(*at).is_some()).map(|at| named(graph, at))
    });
    let clipped = |text: &str| text.to_lowercase().chars().take(64).collect::<String>();
    let wanted = clipped(text);
    let likeness = |spelling: String| {
        let distance = strsim::damerau_levenshtein(&wanted, &clipped(&spelling));
        (distance, spelling)
    };
    let mut near: Vec<_> =
        routers.map(|Named { id, name }| likeness(name).min(likeness(id))).collect();
    near.sort_unstable();
    near.dedup();
    let near: Vec<String> = near.into_iter().take(MOST_LISTED).map(|(_, name)| name).collect();
    if near.is_empty() {
        return Err(Error::Empty);
    }
    Err(Error::Unknown { name, hint: format!("the closest names are {}", near.join(", ")) })
}

fn named(graph: &Graph, vertex: usize) -> Named {
    Named { id: graph.id(vertex), name: graph.name(vertex).to_owned() }
}

fn within(graph: &Graph, head: usize, tail: usize, request: &Request) -> Result<Answer, Error> {
    let hops = Hops::new(graph).ok_or_else(|| Error::TooLarge(graph.domain.to_string()))?;
    let judge = Judge { hops: &hops, request };
    let (verdicts, node_sids) = (judge.verdicts(head), node_sids::node_sids(graph));
    let search = Search {
        hops: &hops,
        verdicts: &verdicts,
        node_sids: &node_sids,
        head,
        tail,
        msd: request.msd,
        single_path: request.symmetric,
    };
    let mut answer = Answer {
        from: named(graph, head),
        to: named(graph, tail),
        database: graph.domain.to_string(),
        domain: graph.scope_fields(),
        flow_bps: request.flow.map(|flow| flow.0),
        metric: request.metric,
        path: None,
        reverse: None,
        obstacles: Vec::new(),
    };
    let found = match solve(&judge, &search) {
        Ok(found) => found,
        Err(obstacles) => return Ok(Answer { obstacles, ..answer }),
    };
    if request.symmetric {
        let verdicts = way_back(&judge, &verdicts, &found);
        let search = Search { verdicts: &verdicts, head: tail, tail: head, ..search };
        let found = match solve(&judge, &search) {
            Ok(found) => found,
            Err(obstacles) => return Ok(Answer { obstacles, ..answer }),
        };
        let destination = node_sids::loopback(graph, head);
        answer.reverse = Some(route::describe(&search, &found, request, destination));
    }
    let destination = request.prefix.or_else(|| node_sids::loopback(graph, tail));
    Ok(Answer { path: Some(route::describe(&search, &found, request, destination)), ..answer })
}

fn solve<'a>(judge: &Judge<'_>, search: &Search<'a, '_>) -> Result<Found<'a>, Vec<Obstacle>> {
    // The shortest stack may fit after all, if the search for the cheapest ran out of budget.
    match search.cheapest().or_else(|| search.shallowest()) {
        Some(found) if found.depth <= search.limit(search.msd_of(&found)) => Ok(found),
        too_deep => Err(obstacles::find(judge, search, too_deep)),
    }
}

/// Verdicts that allow only the links and members of a path, in the other direction.
fn way_back<'a>(judge: &Judge<'a>, there: &[Verdict<'a>], found: &Found<'a>) -> Vec<Verdict<'a>> {
    let opposites = judge.hops.opposites();
    let mut verdicts = vec![Err(Refusal::Unpaired); there.len()];
    for at in found.segments.iter().flat_map(|segment| segment.hops()) {
        if let (Some(back), Ok(passage)) = (opposites[*at], &there[*at]) {
            verdicts[back] = match passage.pinned_back {
                pinned @ Some(_) => Ok(Passage { pinned, whole: None, pinned_back: None }),
                None => judge.one_way(&judge.hops.all[back]),
            };
        }
    }
    verdicts
}
