//! Turns segments into hops, labels and the commands for a Linux head end.

use super::answer::{ChosenMember, Path, Steering, Step};
use super::constraints::Way;
use super::hops::Hop;
use super::named;
use super::request::{Destination, Request};
use super::segments::{Found, LINUX_DEPTH, Search, Segment};
use crate::model::{Bandwidth, Label};
use crate::topology::graph::{Role, pair_members};

/// A route over `lo` would otherwise have its 65,536, and MPLS drops what does not fit a member.
const MTU: u32 = 1500;

pub fn describe(
    search: &Search<'_, '_>,
    found: &Found<'_>,
    request: &Request,
    destination: Option<Destination>,
) -> Path {
    let graph = search.hops.graph;
    let (mut steps, mut notes) = (Vec::<Step>::new(), Vec::new());
    for segment in &found.segments {
        for (position, at) in segment.hops().iter().enumerate() {
            let (hop, passage) = (&search.hops.all[*at], search.verdicts[*at].as_ref().ok());
            let next_hop = hop.next_hop();
            let (way, steering, label) = match segment {
                Segment::Adjacency { way, .. } => match (way.member, next_hop) {
                    (Some(_), _) => (Some(*way), Steering::MemberSid, way.label),
                    (None, Some(_)) if steps.is_empty() => (Some(*way), Steering::NextHop, None),
                    (None, _) => (Some(*way), Steering::AdjSid, way.label),
                },
                Segment::Node { label, .. } => {
                    let way = passage.and_then(|passage| passage.whole);
                    (way, Steering::NodeSid, (position == 0).then_some(*label))
                }
            };
            let Some(way) = way else { continue };
            let pinnable = passage.is_some_and(|passage| passage.pinned.is_some());
            let link = format!("{} -> {}", graph.name(hop.from), graph.name(hop.to));
            let remarks = remarks(hop, &way, pinnable, request);
            notes.extend(remarks.map(|remark| format!("{link} {remark}")));
            steps.push(Step {
                from: named(graph, hop.from),
                to: named(graph, hop.to),
                lan: hop.lan.map(|lan| graph.id(lan)),
                link: hop.edge.link.parent().map(|parent| parent.to_string()),
                bundle: way.hashed || way.member.is_some(),
                member: chosen(hop, &way),
                capacity_bps: way.capacity.map(Bandwidth::bps),
                cost: way.cost,
                steering,
                label,
                next_hop,
            });
        }
        if let (Segment::Node { label, several: true, .. }, Some(last)) = (segment, steps.last()) {
            notes.push(format!(
                "node SID {label} has several equal-cost paths to {}; each meets the constraints",
                last.to.name
            ));
        }
    }
    let labels: Vec<Label> = steps.iter().filter_map(|step| step.label).collect();
    if found.depth > LINUX_DEPTH {
        notes.push(format!("a Linux head end may refuse more than {LINUX_DEPTH} labels"));
    }
    if destination.is_none() {
        let tail = graph.name(search.tail);
        notes.push(format!("{tail} advertises no IPv4 loopback: give --prefix to get a route"));
    }
    Path {
        cost: found.cost,
        depth: found.depth,
        msd: search.msd_of(found),
        commands: destination.map(|to| commands(to, steps.first(), &labels)).unwrap_or_default(),
        hops: steps,
        labels,
        notes,
    }
}

fn chosen(hop: &Hop<'_>, way: &Way<'_>) -> Option<ChosenMember> {
    let member = way.member?;
    let named_by_far_end = || {
        let (near, far) =
            (&hop.edge.link.members, &hop.far.filter(|_| hop.lan.is_none())?.link.members);
        let (_, partner) =
            near.iter().zip(pair_members(near, far)).find(|(m, _)| m.key == member.key)?;
        Some(far[partner?].key.link_id)
    };
    Some(ChosenMember {
        link_id: member.key.link_id,
        remote_id: member.remote_id.or_else(named_by_far_end),
    })
}

fn remarks(
    hop: &Hop<'_>,
    way: &Way<'_>,
    pinnable: bool,
    request: &Request,
) -> impl Iterator<Item = &'static str> {
    let remarks = [
        (
            request.flow.is_some() && way.capacity.is_none(),
            "advertises no bandwidth and is taken to carry the flow; --known-bandwidth avoids it",
        ),
        (
            way.hashed && pinnable,
            "is left to the bundle's hash to save a label; every member meets the constraints",
        ),
        (way.hashed && !pinnable, "has no member label, so the bundle's hash chooses the member"),
        (
            hop.edge.role == Role::StandIn,
            "is one of several parallel links without addresses, so their highest metric is used",
        ),
    ];
    remarks.into_iter().filter(|(holds, _)| *holds).map(|(_, remark)| remark)
}

fn commands(destination: Destination, first: Option<&Step>, labels: &[Label]) -> Vec<String> {
    let stack: Vec<String> = labels.iter().map(Label::to_string).collect();
    let mut route = format!("ip route replace {destination}");
    if !stack.is_empty() {
        route += &format!(" encap mpls {}", stack.join("/"));
    }
    match first.filter(|step| step.steering == Steering::NextHop).and_then(|step| step.next_hop) {
        Some(address) => vec![format!("{route} via {address}")],
        // The top label is the head end's own. A route sends its labels off without a look-up, and
        // XDP sees only what arrives, so the packet goes round `lo` into the kernel's MPLS table.
        None => vec![
            "sysctl -w net.mpls.conf.lo.input=1".to_owned(),
            format!("{route} dev lo mtu {MTU}"),
        ],
    }
}
