//! Has ospfd flood this router's members, in opaque LSAs of a private type.
//!
//! ospfd numbers, signs, retransmits and refreshes them, and flushes them when the session ends.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use super::connection::{Connection, Event};
use super::packing::{LsaName, Packing};
use super::snapshot::area_of;
use super::{Input, Scene};
use crate::database::{AdvertId, Database};
use crate::facts::Facts;
use crate::model::{Domain, RouterId, RouterKey};
use crate::outbox::Outbox;
use crate::problem::{Code, Problem};
use crate::timing::{Alarm, earliest};
use crate::wire::Reader;
use crate::wire::ospf::Version;
use crate::wire::ospf::api::{AREA_SCOPE, PrivateType, Request, Status};
use crate::wire::ospf::lsa::Lsa;

/// Between looks at what ospfd holds. It may flush an LSA, or bring an old one back, unasked.
const AUDIT: Duration = Duration::from_secs(10);
/// ospfd holds a new version back for MinLSInterval, which is 5 s.
const SETTLING: Duration = Duration::from_secs(6);

pub struct Flooder {
    pub connection: Connection,
    /// FRR 8.4 keeps a pointer to freed memory if a client leaves after it has used one opaque type
    /// in two areas, and later calls through it. So each area has a type of its own.
    types: BTreeMap<Ipv4Addr, PrivateType>,
    packing: Packing,
    wanted: BTreeMap<LsaName, Vec<u8>>,
    unflooded: Vec<Problem>,
    reviewing: Alarm,
    lacks_labels: bool,
    session: Session,
}

/// What lasts only as long as one connection.
#[derive(Default)]
struct Session {
    id: u64,
    /// The areas whose type has been asked for, and whether ospfd has granted it.
    registered: BTreeMap<Ipv4Addr, bool>,
    /// The body that ospfd has for each LSA, and since when.
    given: BTreeMap<LsaName, (Vec<u8>, Duration)>,
    /// The LSAs in which `given` may differ from what is wanted.
    unsent: BTreeSet<LsaName>,
    next_audit: Option<Duration>,
    audit: Option<Audit>,
    refusal: Option<Problem>,
    unseen: Option<Problem>,
}

struct Audit {
    began: Duration,
    /// Each live LSA of l2b's, with the router ID that it has.
    held: BTreeMap<LsaName, (Ipv4Addr, Vec<u8>)>,
}

impl Flooder {
    pub fn new(connection: Connection) -> Self {
        Self {
            connection,
            types: BTreeMap::new(),
            packing: Packing::default(),
            wanted: BTreeMap::new(),
            unflooded: Vec::new(),
            reviewing: Alarm::default(),
            lacks_labels: false,
            session: Session::default(),
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        let can_audit = self.connection.may_ask() && self.session.audit.is_none();
        earliest([self.connection.deadline(), self.session.next_audit.filter(|_| can_audit)])
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let own = self.unflooded.iter().chain(&self.session.refusal).chain(&self.session.unseen);
        self.connection.problem().into_iter().chain(own.cloned())
    }

    pub fn step(
        &mut self,
        (address, candidates): (Option<SocketAddrV4>, &dyn Fn() -> Vec<Ipv4Addr>),
        stays_open: bool,
        scene: Scene<'_>,
        outbox: &mut Outbox,
    ) {
        let now = scene.facts.now;
        let revision = scene.facts.revision + scene.revision + scene.plan.foreign_revision();
        // No revision counts the labels that could not be written to `fib`.
        let lacked_labels = std::mem::replace(&mut self.lacks_labels, !scene.plan.all_forward());
        if self.reviewing.rings(revision, now) || lacked_labels || self.lacks_labels {
            self.review(scene, outbox);
        }
        let address = address.filter(|_| stays_open || !self.types.is_empty());
        self.connection.maintain(address, candidates, now, outbox);
        if self.session.id != self.connection.id() {
            self.session = Session { id: self.connection.id(), ..Session::default() };
        }
        while self.connection.may_ask()
            && let Some(request) = self.next_request(now)
        {
            self.connection.ask(request, now, outbox);
        }
        let Session { next_audit, audit, .. } = &mut self.session;
        if self.connection.may_ask() && audit.is_none() && next_audit.is_some_and(|at| at <= now) {
            self.connection.list(&[AREA_SCOPE], true, now, outbox);
            *audit = Some(Audit { began: now, held: BTreeMap::new() });
        }
    }

    fn review(&mut self, Scene { facts, bundles, plan, .. }: Scene<'_>, outbox: &mut Outbox) {
        let types = assign_types(facts);
        if self.types.iter().any(|(area, kind)| types.get(area) != Some(kind)) {
            self.connection.close(facts.now, outbox);
        }
        self.types = types;
        let forwards = |label| plan.forwards(label);
        self.wanted = self.packing.pack(bundles, &facts.config.code_points, forwards);
        self.wanted.retain(|(area, _), _| self.types.contains_key(area));
        self.session.unsent.extend(self.wanted.keys().chain(self.session.given.keys()));

        let mut domains: BTreeSet<_> = bundles.iter().map(|bundle| bundle.key.domain).collect();
        domains.retain(|domain| {
            facts.config.flooding().is_some()
                && !matches!(domain, Domain::Isis { .. })
                && area_of(*domain).is_none_or(|area| !self.types.contains_key(&area))
        });
        self.unflooded = domains.into_iter().map(|domain| unflooded(domain, facts)).collect();
    }

    fn next_request(&mut self, now: Duration) -> Option<Request> {
        let Session { registered, given, unsent, .. } = &mut self.session;
        if let Some((area, kind)) = self.types.iter().find(|it| !registered.contains_key(it.0)) {
            registered.insert(*area, false);
            return Some(Request::Register(*kind));
        }
        while registered.values().all(|granted| *granted)
            && let Some(name @ (area, id)) = unsent.pop_first()
        {
            let (wanted, kind) = (self.wanted.get(&name), self.types.get(&area));
            let differs = wanted != given.get(&name).map(|(body, _)| body);
            let Some(&kind) = kind.filter(|_| differs) else { continue };
            let Some(body) = wanted.cloned() else {
                given.remove(&name);
                return Some(Request::Delete { area, kind, id });
            };
            given.insert(name, (body.clone(), now));
            return Some(Request::Originate { area, kind, id, body });
        }
        None
    }

    pub fn receive(&mut self, input: Input, database: &Database, now: Duration, out: &mut Outbox) {
        for event in self.connection.receive(input, now, out) {
            match event {
                Event::Answered(request, status) => self.answered(request, status, now, out),
                Event::Lsa { area, bytes } => _ = self.note_held(area, &bytes),
                Event::Listed => self.finish_audit(database, now),
            }
        }
    }

    fn answered(&mut self, request: Request, status: Status, now: Duration, outbox: &mut Outbox) {
        match (request, status) {
            (Request::Register(kind), Status::OK) => {
                for (area, _) in self.types.iter().filter(|(_, its)| **its == kind) {
                    self.session.registered.insert(*area, true);
                }
                self.session.unsent.extend(self.wanted.keys());
                self.session.next_audit.get_or_insert(now + AUDIT);
            }
            (Request::Register(kind), _) => {
                let why = format!("it refuses opaque type {}: {status}", kind.get());
                self.connection.fail(why, now, outbox);
            }
            (Request::Originate { .. }, Status::OK) => self.session.refusal = None,
            (Request::Delete { .. }, Status::OK | Status::NO_SUCH_LSA) => {}
            // The next audit finds the difference, and asks again.
            (Request::Originate { area, .. } | Request::Delete { area, .. }, _) => {
                let message =
                    format!("ospfd refuses a change to l2b's LSAs in area {area}: {status}");
                self.session.refusal = Some(Problem::new(Code::OspfApi, message));
            }
            _ => {}
        }
    }

    fn note_held(&mut self, area: Ipv4Addr, bytes: &[u8]) -> Option<()> {
        let Lsa { header, body, .. } = Lsa::read(Version::V2, &mut Reader(bytes))?;
        let (kind, id) = (self.types.get(&area)?, header.id & 0xff_ffff);
        let held = &mut self.session.audit.as_mut()?.held;
        // Those past the bound are deleted after a later audit.
        let has_room = held.len() < 1024 + self.session.given.len();
        if header.id == kind.link_state_id(id) && !header.is_flush() && has_room {
            held.insert((area, id), (header.router, body.to_vec()));
        }
        Some(())
    }

    fn finish_audit(&mut self, database: &Database, now: Duration) {
        let Some(Audit { began, held }) = self.session.audit.take() else { return };
        let Session { given, unsent, unseen, refusal, .. } = &mut self.session;
        given.retain(|_, (_, since)| *since + SETTLING > began);
        *unseen = None;
        for (name @ (area, id), (router, body)) in held {
            if given.contains_key(&name) {
                continue;
            }
            let domain = Domain::Ospfv2 { area, instance: 0 };
            let router =
                database.store.router(&RouterKey { domain, router: RouterId::Ospf(router) });
            let number = self.types.get(&area).map_or(0, |kind| kind.link_state_id(id));
            let seen =
                router.and_then(|it| it.advert(AdvertId { kind: AREA_SCOPE.into(), number }));
            if seen.is_none() && self.wanted.get(&name) == Some(&body) {
                let message = format!(
                    "ospfd has l2b's LSAs for area {area}, but l2b has not seen it flood them: this \
                     router and its neighbours need `capability opaque`"
                );
                *unseen = Some(Problem::new(Code::OspfApi, message));
            }
            given.insert(name, (body, Duration::ZERO));
        }
        unsent.extend(self.wanted.keys().chain(given.keys()));
        refusal.take_if(|_| self.wanted.is_empty() && given.is_empty());
        self.session.next_audit = Some(now + AUDIT);
    }
}

/// The areas that have a bundle take the configured types in order, whatever adjacencies are up.
fn assign_types(
    Facts { config, inventory, neighbors, .. }: Facts<'_>,
) -> BTreeMap<Ipv4Addr, PrivateType> {
    let is_bundle = |name| inventory.interfaces.get(name).is_some_and(|it| it.bundle.is_some());
    let areas: BTreeSet<_> = (neighbors.circuits().own_ospf_hellos())
        .filter(|(name, ..)| config.flooding().and(config.ospf_api).is_some() && is_bundle(*name))
        .filter_map(|(_, domain, _)| area_of(domain))
        .collect();
    areas.into_iter().zip(config.code_points.opaque_types().filter_map(PrivateType::new)).collect()
}

fn unflooded(domain: Domain, Facts { config, .. }: Facts<'_>) -> Problem {
    let why = if area_of(domain).is_none() {
        "no daemon of that protocol takes LSAs from l2b; flood = false ends this notice"
    } else if config.ospf_api.is_none() || config.code_points.ospfv2_opaque_type.is_none() {
        "that needs [ospf-api], and `ospfv2-opaque-type` in [code-points]; flood = false ends this notice"
    } else {
        "each area needs an opaque type of its own: raise `ospfv2-opaque-type-count` on every router"
    };
    let message = format!(
        "the members in {domain} forward and are published here, but are not flooded: {why}"
    );
    Problem::new(Code::NotFlooded, message)
}
