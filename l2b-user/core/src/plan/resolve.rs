//! Turns the claims on one label into a route, or into the reason why there is none.

use std::cell::RefCell;
use std::time::Duration;

use foldhash::HashMap;
use l2b_common::maps::SET_MEMBERS;
use smallvec::SmallVec;

use super::{Claim, Hop, Route, kernel_route};
use crate::model::{Label, LinkId, Mac, MemberKey, SidFlags, Tags};
use crate::neighbors::{Circuits, Destination};
use crate::ports::{Inventory, Port};
use crate::problem::{Code, Problem};

/// Everything outside the database that a route depends on.
pub struct World<'a> {
    pub inventory: &'a Inventory,
    pub circuits: &'a Circuits,
    pub foreign: &'a HashMap<Label, kernel_route::Route>,
    /// How long a label outlives its member, under `on-member-down = "bundle"`.
    pub reroute_for: Option<Duration>,
    pub capacity: usize,
    pub now: Duration,
    /// Many labels lead to one neighbour, so each is looked up once.
    pub next_hops: RefCell<NextHops>,
}

/// By ifindex and destination.
type NextHops = HashMap<(u32, Destination), Option<(Tags, Mac)>>;

impl World<'_> {
    pub(super) fn resolve(
        &self,
        label: Label,
        claims: &[Claim],
        before: Option<&Route>,
    ) -> (Option<Route>, Option<Problem>) {
        let refusal = |code, why: String| {
            Problem::new(code, format!("label {label} is not programmed: {why}"))
        };
        let refuse = |code, why| (None, Some(refusal(code, why)));
        if label.is_reserved() && !claims.is_empty() {
            return refuse(
                Code::ReservedLabel,
                "labels 0 to 15 are reserved (RFC 3032 §2.1)".to_owned(),
            );
        }
        let target = |claim: &Claim| (claim.member.link_id, claim.sid.lan_neighbor);
        if let Some(other) = claims.iter().find(|claim| target(claim) != target(&claims[0]))
            && !claims.iter().all(|claim| claim.sid.flags.has(SidFlags::SET))
        {
            let (a, b) = (claims[0].member.link_id, other.member.link_id);
            let why = format!(
                "it is given to members {} and {} without the S flag (RFC 8668 §4.1)",
                a.min(b),
                a.max(b)
            );
            return refuse(Code::LabelConflict, why);
        }

        let (mut route, mut problem) = (None::<Route>, None);
        for claim in claims {
            match self.hop(claim) {
                Ok(Some((port, hop))) => {
                    let new = || Route {
                        bundle: port.interface.clone(),
                        neighbor: claim.member.neighbor,
                        rerouted_until: None,
                        hops: SmallVec::new(),
                    };
                    let hops = &mut route.get_or_insert_with(new).hops;
                    // Both levels may advertise one label.
                    if !hops.iter().any(|known| {
                        (known.ifindex, known.destination) == (hop.ifindex, hop.destination)
                    }) {
                        hops.push(hop);
                    }
                }
                Ok(None) => {}
                Err((code, why)) => problem = problem.or(Some((code, why))),
            }
        }
        let Some(mut route) = route.or_else(|| self.reroute(before?)) else {
            return (None, problem.map(|(code, why)| refusal(code, why)));
        };
        route.hops.sort_unstable_by_key(|hop| (hop.link_id, hop.destination));
        if route.hops.len() > SET_MEMBERS {
            return refuse(
                Code::LimitReached,
                format!("its set has more than {SET_MEMBERS} members"),
            );
        }
        if let Some(theirs) = self.foreign.get(&label) {
            let agrees = |hop: &kernel_route::Hop| {
                hop.pops && route.hops.iter().any(|ours| ours.ifindex == hop.ifindex)
            };
            if !theirs.hops.iter().all(agrees) {
                return refuse(
                    Code::LabelConflict,
                    "the kernel's MPLS table gives it to something else (`ip -M route`)".to_owned(),
                );
            }
        }
        (
            Some(route),
            problem.map(|(code, why)| {
                Problem::new(code, format!("label {label} lacks a member: {why}"))
            }),
        )
    }

    pub(super) fn no_room(&self, label: Label) -> Problem {
        Problem::new(
            Code::LimitReached,
            format!(
                "label {label} is not programmed: `fib` is at its limit of {} (maps.labels)",
                self.capacity
            ),
        )
    }

    fn port(&self, link_id: LinkId) -> Option<&Port> {
        let mut ports = self.inventory.ports.values().filter(|port| port.link_id == Some(link_id));
        // One port's configured identifier may be another's ifindex, and then neither is meant for sure.
        ports.next().filter(|_| ports.next().is_none())
    }

    /// `None` while the member is down.
    fn hop(&self, claim: &Claim) -> Result<Option<(&Port, Hop)>, (Code, String)> {
        let (link_id, neighbor) = (claim.member.link_id, claim.member.neighbor);
        let unknown = || {
            (
                Code::UnknownMember,
                format!(
                    "no bundle member has link identifier {link_id} (`l2b show ports` lists them)"
                ),
            )
        };
        let port = self.port(link_id).ok_or_else(unknown)?;
        let Some(interface) =
            self.inventory.interfaces.get(&port.interface).filter(|_| port.is_usable())
        else {
            return Ok(None);
        };
        let MemberKey { domain, parent, .. } = claim.member;
        let to = Destination { domain, neighbor, lan_neighbor: claim.sid.lan_neighbor, parent };
        let next_hop = *self
            .next_hops
            .borrow_mut()
            .entry((port.link.ifindex, to))
            .or_insert_with(|| self.circuits.next_hop(interface, to));
        let (tags, destination) = next_hop.ok_or_else(|| {
            let who =
                claim.sid.lan_neighbor.map_or(neighbor.to_string(), |router| router.to_string());
            (
                Code::UnknownNeighbor,
                format!(
                    "no hello from {who} has given its MAC address on {} (or set neighbor-mac)",
                    interface.name
                ),
            )
        })?;
        Ok(self.over(port, tags, destination, claim.sid.weight).map(|hop| (port, hop)))
    }

    fn over(&self, port: &Port, tags: Tags, destination: Mac, weight: u8) -> Option<Hop> {
        let interface = self.inventory.interfaces.get(&port.interface)?;
        Some(Hop {
            port: port.link.name.clone(),
            ifindex: port.link.ifindex,
            link_id: port.link_id?,
            weight,
            source: interface.local_mac(tags, port),
            destination,
            tags,
            mtu: interface
                .vlans
                .get(&tags)
                .map_or(port.link.mtu, |(_, mtu)| port.link.mtu.min(*mtu)),
            reach: port.reach,
        })
    }

    /// Sends a label whose members have failed over the rest of their bundle.
    fn reroute(&self, before: &Route) -> Option<Route> {
        let failed =
            || before.hops.iter().all(|hop| !self.port(hop.link_id).is_some_and(Port::is_usable));
        let hold = self.reroute_for?;
        let until = before
            .rerouted_until
            .or_else(|| failed().then(|| self.now + hold))
            .filter(|until| *until > self.now)?;
        let Hop { tags, destination, .. } = before.hops[0];
        let survivors = self.inventory.ports_of(&before.bundle).filter(|port| port.is_usable());
        let hops: SmallVec<_> = survivors
            .filter_map(|port| self.over(port, tags, destination, 1))
            .take(SET_MEMBERS)
            .collect();
        (!hops.is_empty()).then(|| Route { rerouted_until: Some(until), hops, ..before.clone() })
    }
}
