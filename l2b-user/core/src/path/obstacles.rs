//! Says why there is no path.

use super::answer::Obstacle;
use super::constraints::{Judge, Refusal};
use super::hops::{Fault, Hop};
use super::request::{Flow, Groups};
use super::segments::{Found, Search};
use super::{named, spf};

/// More than any path's metrics add up to, so that the fewest obstacles come first.
const PENALTY: u64 = 1 << 48;
const MOST_LISTED: usize = 20;
pub const DISCONNECTED: &str = "connectivity";

/// What stands on the path that has the least in its way. `too_deep` is the shortest stack, if any.
pub fn find(
    judge: &Judge<'_>,
    search: &Search<'_, '_>,
    too_deep: Option<Found<'_>>,
) -> Vec<Obstacle> {
    let (hops, graph) = (search.hops, search.hops.graph);
    let tree = spf::tree(graph.vertices.len(), search.head, |vertex| {
        hops.leaving(vertex).map(|at| {
            let cost = match &search.verdicts[at] {
                Ok(passage) => passage.ways().map(|way| way.cost).min().unwrap_or(0),
                // Of parallel links, one that works says more than one that does not.
                Err(Refusal::Fault(_) | Refusal::UnknownMembers) => PENALTY + (PENALTY >> 8),
                Err(_) => PENALTY + u64::from(hops.all[at].edge.link.metric.unwrap_or(0)),
            };
            (at, hops.all[at].to, cost)
        })
    });
    let path = spf::trace(hops, search.tail, |vertex| tree[vertex]?.1);
    let obstacle = |at: usize, (constraint, why): (&str, String)| {
        let hop = &hops.all[at];
        let (from, to) = (named(graph, hop.from), named(graph, hop.to));
        let key = hop.edge.link.parent().map(|key| format!(" ({key})")).unwrap_or_default();
        let message = format!("{} -> {}{key}: {why}", from.name, to.name);
        Obstacle { constraint: constraint.to_owned(), from, to, message }
    };
    let Some(last) = path.last() else {
        let (from, to) = (named(graph, search.head), named(graph, search.tail));
        let message =
            format!("no chain of advertised links leads from {} to {}", from.name, to.name);
        return vec![Obstacle { constraint: DISCONNECTED.to_owned(), from, to, message }];
    };
    let refused = path.iter().filter_map(|at| {
        let refusal = search.verdicts[*at].as_ref().err()?;
        Some(obstacle(*at, explain(judge, &hops.all[*at], *refusal)))
    });
    let refused: Vec<Obstacle> = refused.take(MOST_LISTED).collect();
    if !refused.is_empty() {
        return refused;
    }
    let head = graph.name(search.head);
    if let Some(deep) = too_deep {
        let starts: Vec<usize> =
            deep.segments.iter().flat_map(|s| s.hops().first().copied()).collect();
        let msd = search.msd_of(&deep);
        let limit = search.limit(msd);
        let whose =
            if msd == Some(limit) { format!("{head}'s MSD") } else { "Linux's limit".to_owned() };
        let beyond = starts
            .iter()
            .rev()
            .nth(usize::from(deep.depth.saturating_sub(limit)).saturating_sub(1));
        let why =
            format!("no room for this label: the path needs {} and {whose} is {limit}", deep.depth);
        return vec![obstacle(*beyond.unwrap_or(last), ("msd", why))];
    }
    let unlabelled = path.iter().find(|at| {
        let by_address = hops.all[**at].from == search.head && hops.all[**at].next_hop().is_some();
        let mut ways = search.verdicts[**at].iter().flat_map(|passage| passage.ways());
        !by_address && ways.all(|way| way.label.is_none())
    });
    vec![match unlabelled {
        Some(at) => {
            let why = "it has no Adj-SID, and no node SID keeps the flow on links that fit";
            obstacle(*at, ("sid", why.to_owned()))
        }
        None => {
            obstacle(*last, ("msd", format!("the path needs more labels than {head} can impose")))
        }
    }]
}

/// The constraint's name, and the reason in words.
fn explain(judge: &Judge<'_>, hop: &Hop<'_>, refusal: Refusal) -> (&'static str, String) {
    let (graph, request) = (judge.hops.graph, judge.request);
    let bundle = !hop.edge.link.members.is_empty();
    let groups =
        |groups: &Option<Groups>| groups.as_ref().map(Groups::to_string).unwrap_or_default();
    let (it_is, it_is_not, it_lacks) = match bundle {
        true => ("every member is", "no allowed member is", "no allowed member advertises"),
        false => ("it is", "it is not", "it does not advertise"),
    };
    match refusal {
        Refusal::Fault(Fault::OneWay(silent)) => {
            ("two-way", format!("{} does not advertise the other direction", graph.name(silent)))
        }
        Refusal::Fault(Fault::Incomplete(node)) => {
            let node = graph.name(node);
            (
                "fragment-zero",
                format!("fragment zero of {node}'s LSP is missing, so SPF ignores it"),
            )
        }
        Refusal::Fault(Fault::OutsideSpf) => {
            ("spf", "it has no usable metric in the standard topology".to_owned())
        }
        Refusal::Overload => (
            "overload",
            format!("{} is overloaded, so it carries no transit", graph.name(hop.from)),
        ),
        Refusal::UnknownMembers => {
            let what = if hop.edge.maybe_bundle { "may be" } else { "is" };
            ("lag", format!("it {what} a LAG whose members are unknown, so one flow may not fit"))
        }
        Refusal::Excluded => (
            "exclude",
            format!("{it_is} in an excluded admin group ({})", groups(&request.exclude)),
        ),
        Refusal::NotInAny => {
            let groups = groups(&request.include_any);
            ("include-any", format!("{it_is_not} in any of the admin groups {groups}"))
        }
        Refusal::NotInAll => {
            let groups = groups(&request.include_all);
            ("include-all", format!("{it_is_not} in all of the admin groups {groups}"))
        }
        Refusal::UnknownBandwidth => ("known-bandwidth", format!("{it_lacks} a bandwidth")),
        Refusal::TooSlow(bps) => {
            let best = if bundle { " on the best allowed member" } else { "" };
            let flow = request.flow.unwrap_or(Flow(0));
            ("flow", format!("one flow gets {}{best}, less than {flow}", Flow(bps)))
        }
        Refusal::TooBusy(bps) => {
            let best = if bundle { " on the best allowed member" } else { "" };
            let flow = request.flow.unwrap_or(Flow(0));
            ("available", format!("{} is available{best}, less than {flow}", Flow(bps)))
        }
        Refusal::Anomalous => ("avoid-anomalous", format!("{it_is_not} free of anomalies")),
        Refusal::Lossy => {
            let most = request.max_loss.map_or(0.0, |most| most.0);
            ("max-loss", format!("{it_is_not} within a loss of {most}%"))
        }
        Refusal::NoDelay => ("metric", format!("{it_lacks} a delay")),
        Refusal::NoMemberSid => {
            let why = "only some members fit, and none of those has an IPv4 Adj-SID of its own";
            ("sid", why.to_owned())
        }
        Refusal::Unpaired => {
            let why = "no remote identifiers or addresses show which far end is on the same cable";
            ("symmetric", why.to_owned())
        }
        Refusal::NoCommonMember => {
            ("symmetric", "no paired member fits and has a label in both directions".to_owned())
        }
        Refusal::WayBack => {
            let is_back = |back: &&Hop<'_>| {
                back.to == hop.from && hop.far.is_some_and(|far| std::ptr::eq(far, back.edge))
            };
            let back = judge.hops.all[judge.hops.leaving(hop.to)].iter().find(is_back);
            let reason =
                back.and_then(|back| Some(explain(judge, back, judge.one_way(back).err()?)));
            let (constraint, why) = reason.unwrap_or(("symmetric", "it is refused".to_owned()));
            (constraint, format!("in the other direction, {why}"))
        }
    }
}
