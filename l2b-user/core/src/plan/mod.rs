//! Decides what each of this router's member labels should do.

mod buckets;
mod ingress;
pub mod kernel_route;
mod resolve;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub use buckets::buckets;
use foldhash::HashMap;
pub use ingress::addresses;
use l2b_common::maps::Reach;
use resolve::World;
use smallvec::SmallVec;

use crate::config::OnMemberDown;
use crate::database::Change;
use crate::facts::Facts;
use crate::model::{AdjSid, Label, LinkId, Mac, MemberKey, Node, Tags};
use crate::outbox::{Notice, Outbox};
use crate::ports::Inventory;
use crate::problem::Problem;
use crate::timing::{Alarm, Tracked};

const RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub bundle: Arc<str>,
    pub neighbor: Node,
    /// Its own members are down, and it uses the rest of the bundle until this time.
    pub rerouted_until: Option<Duration>,
    /// Never empty.
    pub hops: SmallVec<[Hop; 1]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    pub port: Arc<str>,
    pub ifindex: u32,
    pub link_id: LinkId,
    pub weight: u8,
    pub source: Mac,
    pub destination: Mac,
    pub tags: Tags,
    pub mtu: u32,
    pub reach: Reach,
}

/// One member's use of a label.
struct Claim {
    member: MemberKey,
    sid: AdjSid,
}

/// A label that was looked at again. The routes may be equal.
pub struct Decision {
    pub label: Label,
    pub before: Option<Route>,
}

#[derive(Default)]
pub struct Plan {
    labels: HashMap<MemberKey, SmallVec<[Label; 2]>>,
    claims: HashMap<Label, SmallVec<[Claim; 1]>>,
    stale: BTreeSet<Label>,
    routes: HashMap<Label, Route>,
    rerouted: BTreeSet<Label>,
    problems: BTreeMap<Label, Problem>,
    /// Labels that found `fib` full.
    waiting: BTreeSet<Label>,
    capacity: usize,
    /// The routes in the kernel's MPLS table that are not l2b's.
    foreign: Tracked<HashMap<Label, kernel_route::Route>>,
    /// Labels whose last write failed, and whether that left a route out of `fib`.
    unwritten: BTreeMap<Label, bool>,
    alarm: Alarm,
}

impl Plan {
    /// `capacity` is that of `fib`.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.alarm.deadline()
    }

    /// Notes what the kernel's MPLS table now holds for a label, and reviews the label.
    pub fn kernel_route(&mut self, label: Label, route: Option<&kernel_route::Route>) {
        match route.filter(|route| route.protocol != kernel_route::PROTOCOL) {
            Some(route) => _ = self.foreign.insert(label, route.clone()),
            None if self.foreign.contains_key(&label) => _ = self.foreign.remove(&label),
            None => {}
        }
        self.stale.insert(label);
    }

    /// Whether the kernel's MPLS table leaves a label to l2b.
    pub fn is_free(&self, label: Label) -> bool {
        !self.foreign.contains_key(&label)
    }

    /// Grows whenever an answer of [`Self::is_free`] changes.
    pub fn foreign_revision(&self) -> u64 {
        self.foreign.revision()
    }

    /// A decision could not be carried out, and is made again soon. `is_absent` if `fib` lacks the route.
    pub fn failed(&mut self, label: Label, is_absent: bool, now: Duration) {
        *self.unwritten.entry(label).or_default() |= is_absent;
        self.alarm.set(Some(now + RETRY));
    }

    /// Whether the label has a route, and that is in `fib`.
    pub fn forwards(&self, label: Label) -> bool {
        self.route(label).is_some() && self.unwritten.get(&label) != Some(&true)
    }

    /// Whether every route is in `fib`.
    pub fn all_forward(&self) -> bool {
        !self.unwritten.values().any(|is_absent| *is_absent)
    }

    /// Takes a change to one of this router's own members.
    pub fn apply(&mut self, change: &Change) {
        let member = change.member();
        for label in self.labels.remove(&member.key).unwrap_or_default() {
            if let Some(claims) = self.claims.get_mut(&label) {
                claims.retain(|claim| claim.member != member.key);
                if claims.is_empty() {
                    self.claims.remove(&label);
                }
            }
            self.stale.insert(label);
        }
        for sid in member.adj_sids.iter().filter(|_| !matches!(change, Change::Removed(_))) {
            let Some(label) = sid.sid.label() else { continue };
            self.labels.entry(member.key).or_default().push(label);
            self.claims.entry(label).or_default().push(Claim { member: member.key, sid: *sid });
            self.stale.insert(label);
        }
    }

    /// Forgets every member, for when the router's identity changes.
    pub fn clear(&mut self) {
        self.review_all();
        self.labels.clear();
        self.claims.clear();
    }

    pub fn review(&mut self, labels: impl IntoIterator<Item = Label>) {
        self.stale.extend(labels);
    }

    pub fn review_all(&mut self) {
        self.stale.extend(self.claims.keys().chain(&self.rerouted));
    }

    /// Reviews the labels that a change to the ports can affect.
    pub fn review_ports(&mut self, old: &Inventory, new: &Inventory) {
        if old.interfaces != new.interfaces {
            return self.review_all();
        }
        let ports = old.ports.iter().chain(&new.ports);
        let changed = ports.filter(|(ifindex, _)| old.ports.get(ifindex) != new.ports.get(ifindex));
        let links: Vec<LinkId> = changed.filter_map(|(_, port)| port.link_id).collect();
        let affected = self.labels.iter().filter(|(member, _)| links.contains(&member.link_id));
        self.stale.append(
            &mut affected.flat_map(|(_, labels)| labels).chain(&self.rerouted).copied().collect(),
        );
    }

    /// Decides each label under review.
    pub fn decide(&mut self, facts: Facts<'_>, outbox: &mut Outbox) -> Vec<Decision> {
        if self.alarm.rings(0, facts.now) {
            self.stale.extend(self.rerouted.iter().chain(self.unwritten.keys()));
        }
        let reroutes = facts.config.on_member_down == OnMemberDown::Bundle;
        let world = World {
            inventory: facts.inventory,
            circuits: facts.neighbors.circuits(),
            foreign: &self.foreign,
            reroute_for: reroutes.then(|| facts.config.member_down_hold()),
            capacity: self.capacity,
            now: facts.now,
            next_hops: Default::default(),
        };
        let mut decisions = Vec::with_capacity(self.stale.len());
        for label in std::mem::take(&mut self.stale) {
            let before = self.routes.remove(&label);
            let claims = self.claims.get(&label).map_or(&[][..], |claims| claims);
            let (mut route, mut problem) = world.resolve(label, claims, before.as_ref());
            self.waiting.remove(&label);
            self.unwritten.remove(&label);
            if route.is_some() && self.routes.len() >= world.capacity {
                (route, problem) = (None, Some(world.no_room(label)));
                self.waiting.insert(label);
            }
            let until = route.as_ref().and_then(|route| route.rerouted_until);
            self.alarm.set(until);
            match until {
                Some(_) => self.rerouted.insert(label),
                None => self.rerouted.remove(&label),
            };
            self.routes.extend(route.map(|route| (label, route)));
            let old = self.problems.remove(&label);
            if let Some(problem) = problem {
                if old.as_ref() != Some(&problem) {
                    outbox.notices.push(Notice::Began(problem.clone()));
                }
                self.problems.insert(label, problem);
            }
            decisions.push(Decision { label, before });
        }
        let room = world.capacity.saturating_sub(self.routes.len());
        self.stale.extend(self.waiting.iter().take(room));
        decisions
    }

    pub fn route(&self, label: Label) -> Option<&Route> {
        self.routes.get(&label)
    }

    pub fn routes(&self) -> impl ExactSizeIterator<Item = (&Label, &Route)> {
        self.routes.iter()
    }

    pub fn problems(&self) -> impl Iterator<Item = &Problem> {
        self.problems.values()
    }
}
