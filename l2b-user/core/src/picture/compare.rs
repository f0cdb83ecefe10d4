//! Puts the two ends of each link side by side, and finds where they disagree.

use super::{Database, End, Kind, Link, Member, MemberEnd, Mismatch, Node, count, speed};
use crate::model::{self, Bandwidth, SidFlags};
use crate::topology::graph::{Back, Edge, Graph, Role, pair_members};

pub fn database(graph: &Graph) -> Database {
    let node = |vertex| {
        let info = graph.info(vertex);
        Node {
            id: graph.id(vertex),
            name: graph.name(vertex).to_owned(),
            lan: graph.is_lan(vertex),
            router_id: info.and_then(|info| info.ipv4_router_id),
            advertised: info.is_some(),
            incomplete: info.is_some_and(|info| info.incomplete),
            overload: info.is_some_and(|info| info.overload),
        }
    };
    // A link goes from its router to its LAN, and otherwise from the lower ID.
    let rank = |vertex| (graph.is_lan(vertex), vertex);
    let shown = graph.edges.iter().filter(|edge| edge.role != Role::Replaced);
    let links = shown.filter_map(|edge| {
        let back = match edge.back {
            Back::Known(back) | Back::Unsure(Some(back)) => Some(&graph.edges[back]),
            Back::Unsure(None) | Back::Missing => None,
        };
        (back.is_none() || rank(edge.from) < rank(edge.to)).then(|| link(graph, edge, back))
    });
    Database {
        database: graph.domain.to_string(),
        domain: graph.scope_fields(),
        nodes: (0..graph.vertices.len()).map(node).collect(),
        links: links.collect(),
    }
}

fn link(graph: &Graph, there: &Edge, back: Option<&Edge>) -> Link {
    let end = |vertex, edge: Option<&Edge>| {
        let link = edge.map(|edge| &edge.link);
        End {
            id: graph.id(vertex),
            lan: graph.is_lan(vertex),
            name: graph.name(vertex).to_owned(),
            advertised: link.is_some(),
            key: link.and_then(|link| link.parent()).map(|parent| parent.to_string()),
            metric: link.and_then(|link| link.metric),
            bandwidth_bps: link
                .and_then(|link| link.attributes.max_bandwidth())
                .map(Bandwidth::bps),
            lag: link.is_some_and(|link| link.lag),
        }
    };
    let mut link = Link {
        a: end(there.from, Some(there)),
        b: end(there.to, back),
        bundle: there.is_bundle() || back.is_some_and(Edge::is_bundle),
        members: members(&there.link.members, back.map_or(&[], |back| &back.link.members)),
        mismatches: Vec::new(),
    };
    // A capture may simply lack the neighbour, and a pseudonode lists each router only once.
    let listed_once = link.b.lan && !graph.between(there.to, there.from).is_empty();
    if back.is_none() && graph.info(there.to).is_some() && !listed_once {
        let message = format!("{} does not advertise the other direction", link.b.name);
        link.mismatches.push(Mismatch { kind: Kind::OneWay, message });
    }
    compare_members(&mut link);
    link
}

fn members(near: &[model::Member], far: &[model::Member]) -> Vec<Member> {
    let end = |member: &model::Member| {
        let own = member.adj_sids.iter().filter(|sid| !sid.flags.has(SidFlags::SET));
        MemberEnd {
            link_id: member.key.link_id,
            remote_id: member.remote_id,
            bandwidth_bps: member.attributes.max_bandwidth().map(Bandwidth::bps),
            labels: own.filter_map(|sid| sid.sid.label()).collect(),
        }
    };
    let mut unpaired: Vec<Option<&model::Member>> = far.iter().map(Some).collect();
    let mut members = Vec::new();
    for (member, partner) in near.iter().zip(pair_members(near, far)) {
        let b = partner.and_then(|at| unpaired[at].take()).map(end);
        members.push(Member { a: Some(end(member)), b, mismatch: None });
    }
    let rest = unpaired.into_iter().flatten();
    members.extend(rest.map(|member| Member { a: None, b: Some(end(member)), mismatch: None }));
    members
}

/// An end that lists no members says nothing, so it disagrees with nothing.
fn compare_members(link: &mut Link) {
    let Link { a: End { name: a, .. }, b: End { name: b, .. }, members, mismatches, .. } = link;
    let speeds = |side: fn(&Member) -> &Option<MemberEnd>| {
        let mut speeds: Vec<_> =
            members.iter().flat_map(side).map(|end| end.bandwidth_bps).collect();
        speeds.sort_unstable();
        speeds
    };
    let (at_a, at_b) = (speeds(|member| &member.a), speeds(|member| &member.b));
    if at_a.is_empty() || at_b.is_empty() {
        return;
    }
    if at_a.len() != at_b.len() {
        let listed = count(at_a.len(), "member", "members");
        let message = format!("{a} lists {listed} and {b} lists {}", at_b.len());
        mismatches.push(Mismatch { kind: Kind::MemberCount, message });
    }
    for member in members.iter_mut() {
        let stray = |end: &MemberEnd, near: &str, far: &str| {
            let (id, remote) = (end.link_id, end.remote_id?);
            let message = format!("{near} pairs its member {id} with {remote}, and {far} does not");
            Some(Mismatch { kind: Kind::Pairing, message })
        };
        let mismatch = match (&member.a, &member.b) {
            (Some(near), Some(far)) => {
                let speeds = near.bandwidth_bps.zip(far.bandwidth_bps).filter(|(a, b)| a != b);
                speeds.map(|(here, there)| {
                    let (id, here, there) = (near.link_id, speed(here), speed(there));
                    let message = format!("member {id} is {here} at {a} and {there} at {b}");
                    Mismatch { kind: Kind::Speed, message }
                })
            }
            (Some(near), None) => stray(near, a, b),
            (None, far) => far.as_ref().and_then(|far| stray(far, b, a)),
        };
        member.mismatch = mismatch.as_ref().map(|mismatch| mismatch.kind);
        mismatches.extend(mismatch);
    }
    // Without any pairing, the speeds must still be the same ones.
    let comparable = at_a.len() == at_b.len() && at_a.iter().chain(&at_b).all(Option::is_some);
    if comparable && at_a != at_b && mismatches.iter().all(|found| found.kind != Kind::Speed) {
        let message = format!("{a} and {b} list members of different speeds");
        mismatches.push(Mismatch { kind: Kind::Speed, message });
    }
}
