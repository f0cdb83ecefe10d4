//! Joins the jobs, and hands each input to those that want it.

mod first_view;
mod schedule;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

pub use first_view::Completeness;
use first_view::FirstView;
use l2b_common::maps::{IngressKey, MAX_FRAME};

use crate::config::{Config, OnMemberDown};
use crate::database::isis::LspKey;
use crate::database::{Change, Database};
use crate::facts::Facts;
use crate::far_ends::{self, FarEnds};
use crate::health::drain::Drains;
use crate::health::fitness::Fitness;
use crate::health::measure::Measurements;
use crate::health::roster::Roster;
use crate::isis::{self, Isis};
use crate::journal::{Key, Record};
use crate::model::Attributes;
use crate::neighbors::{Arrival, Neighbors};
use crate::originate::{Allocations, Allocator, Local};
use crate::ospf::Ospf;
pub use crate::ospf::api::{Channel as ApiChannel, Input as ApiInput};
use crate::outbox::{Notice, Outbox, Topic};
use crate::plan::{Decision, Plan};
use crate::ports::link::OwnAddress;
use crate::ports::{Inventory, Port, State};
use crate::problem::{Code, Problem};
use crate::timing::{Alarm, Tracked};
use crate::wire::ethernet::Content;
use crate::wire::isis::pdu::{Kind, Pdu};

/// Work that the agent must finish before the engine can go on.
pub enum Task {
    /// Take the labels of these ports out of `fib`, and pass them to [`Plan::review`]. Deciding
    /// each label first would take several times as long.
    Abandon(Vec<u32>),
    /// Give this to the BFD sessions, and their verdicts to [`Engine::set_failed_members`].
    Watch(Roster),
    /// Make `fib` agree with the plan about these labels, and tell [`Plan::failed`] of any failure.
    Program(Vec<Decision>),
    /// Make this the `ingress` map.
    Address(HashMap<IngressKey, u32>),
    /// Attach and detach the programs, and pass the result to [`Engine::set_ports`].
    Attach,
    /// Write [`Engine::allocations`] to the state file, and tell [`Engine::stored`].
    Store,
}

/// The kernel's interfaces, as far as l2b covers them.
#[derive(Clone, Default, PartialEq)]
pub struct Ports {
    pub inventory: Inventory,
    /// An interface that the IS-IS daemon runs on, and where the programs are not attached.
    pub uncovered: Option<Arc<str>>,
}

pub struct Engine {
    config: Tracked<Config>,
    ports: Tracked<Ports>,
    addresses: Tracked<Vec<OwnAddress>>,
    database: Database,
    neighbors: Neighbors,
    far_ends: FarEnds,
    fitness: Fitness,
    isis: Isis,
    ospf: Ospf,
    allocator: Allocator,
    local: Local,
    first_view: FirstView,
    measured: Tracked<BTreeMap<u32, Attributes>>,
    pub measurements: Measurements,
    pub plan: Plan,
    pub outbox: Outbox,
    /// The Unix time at which the clock showed zero, for messages that name a time of day.
    pub epoch: Duration,
    /// How often other routers' members towards this one have changed.
    facing_members: u64,
    /// How often this router's own advertisements have changed.
    own_adverts: u64,
    /// The revision of the configuration that [`Local`] has followed.
    served_config: u64,
    failed_ports: Vec<u32>,
    must_attach: bool,
    addressing: Alarm,
    planning: Alarm,
}

/// Borrows only these fields, so that a job can be borrowed beside them.
macro_rules! facts_of {
    ($engine:ident, $now:expr) => {
        Facts {
            config: &$engine.config,
            inventory: &$engine.ports.inventory,
            uncovered: $engine.ports.uncovered.as_ref(),
            addresses: &$engine.addresses,
            neighbors: &$engine.neighbors,
            measured: &$engine.measured,
            revision: $engine.settings_revision()
                + $engine.measured.revision()
                + $engine.neighbors.revision(),
            now: $now,
        }
    };
}

use facts_of;

impl Engine {
    pub fn new(config: Config, now: Duration) -> Self {
        Self {
            database: Database::tracking(&config),
            plan: Plan::new(config.maps.labels as usize),
            config: Tracked::new(config),
            ports: Tracked::default(),
            addresses: Tracked::default(),
            neighbors: Neighbors::default(),
            far_ends: FarEnds::default(),
            fitness: Fitness::default(),
            isis: Isis::new(now),
            ospf: Ospf::new(now),
            allocator: Allocator::default(),
            local: Local::default(),
            first_view: FirstView::new(now),
            measured: Tracked::default(),
            measurements: Measurements::default(),
            outbox: Outbox::default(),
            epoch: Duration::ZERO,
            facing_members: 0,
            own_adverts: 0,
            served_config: 0,
            failed_ports: Vec::new(),
            must_attach: false,
            addressing: Alarm::default(),
            planning: Alarm::default(),
        }
    }

    /// Takes a record from the ring, or from the journal of an earlier agent.
    pub fn receive(&mut self, record: Record<'_>, now: Duration) {
        self.neighbors.caught_up(record.time());
        let port = self.ports.inventory.ports.get(&record.header.ifindex);
        let interface = port.map(|port| &port.interface);
        if record.header.length as usize > MAX_FRAME {
            let name = interface.map_or("", |name| name);
            let message = format!(
                "a frame on {name} is ignored: it is above the limit of {MAX_FRAME} octets"
            );
            return self.outbox.event(Code::LimitReached, message);
        }
        let Some(frame) = record.frame() else { return };
        let (arrival, facts) = (Arrival { record, frame, interface }, facts_of!(self, now));
        let (from_far_end, outbox) = (port.is_some() && !record.is_own(), &mut self.outbox);
        match frame.content {
            Content::Isis(bytes) => match (Kind::of(bytes), Pdu::parse(bytes)) {
                (Some(Kind::Lsp(_)), _) => {
                    self.isis.lsp(&arrival, bytes, facts, &mut self.database, outbox)
                }
                (Some(Kind::Csnp(_) | Kind::Psnp(_)), Ok(pdu)) => {
                    self.isis.snp(&arrival, pdu, facts, &self.database, outbox)
                }
                (_, Ok(pdu)) if pdu.is_sound_and_standard() => {
                    self.neighbors.isis_hello(&arrival, pdu, &self.config, outbox)
                }
                _ => {}
            },
            Content::Ip(bytes) if Measurements::is_reply(record) => {
                self.measurements.reply(record, bytes)
            }
            Content::Ip(bytes) => {
                self.ospf.packet(&arrival, bytes, &mut self.database, &mut self.neighbors, outbox)
            }
            Content::Lldp(pdu) if from_far_end => self.far_ends.lldp(record, pdu, outbox),
            Content::Slow(pdu) if from_far_end => self.far_ends.lacp(record, pdu, outbox),
            _ => {}
        }
        self.follow_database();
        // The next frame may be the router's own LSP.
        if record.is_own() {
            self.review_neighbors();
        }
    }

    /// Takes what happened to a session with ospfd's API.
    pub fn ospf_api(&mut self, session: u64, input: ApiInput, now: Duration) {
        self.ospf.api_input((session, input), &mut self.database, now, &mut self.outbox);
        self.follow_database();
    }

    /// Takes the journal of an earlier agent, oldest record first, before anything else.
    pub fn replay<'a>(&mut self, records: impl Iterator<Item = Record<'a>>, now: Duration) {
        self.bequeath_interfaces(now);
        // Hellos first: they say which advertisements are this router's, and so exempt from the limits.
        let (adverts, heard): (Vec<_>, Vec<_>) = records.partition(Record::is_synthetic);
        let left = (&adverts[..], heard.iter().map(Record::time).max());
        self.local.inherit(left, &mut self.allocator, now, &mut self.outbox);
        self.ospf.api.guard.inherit(&adverts, now, &mut self.outbox);
        heard.into_iter().chain(adverts).for_each(|record| self.receive(record, now));
    }

    /// The ring was empty at this time, so a hello that has not been renewed by then has lapsed.
    pub fn caught_up(&mut self, time: Duration) {
        self.neighbors.caught_up(time);
    }

    /// LSPs may have arrived on a port that had no program yet.
    pub fn missed_lsps(&mut self, now: Duration) {
        self.isis.resync.lost_frames(now);
    }

    /// The ring has overflowed.
    pub fn missed_frames(&mut self, now: Duration) {
        self.missed_lsps(now);
        self.ospf.missed_packets(now);
    }

    /// `must_attach` asks for a [`Task::Attach`], as soon as the labels allow.
    pub fn set_ports(&mut self, mut ports: Ports, must_attach: bool, now: Duration) {
        self.must_attach |= must_attach;
        self.allocator.identify(&mut ports.inventory, &self.config);
        self.fitness.mark(&mut ports.inventory);
        let (old, new) = (&self.ports.inventory, &ports.inventory);
        for (ifindex, port) in old.ports.iter().filter(|(_, port)| port.is_usable()) {
            let successor = new.ports.get(ifindex);
            let stayed = successor.filter(|now| now.interface == port.interface);
            if let Some(link_id) = port.link_id.filter(|_| !stayed.is_some_and(Port::is_usable)) {
                let state = stayed.map_or("gone", |now| now.state.name());
                let message = format!("member {} of {} is {state}", port.link.name, port.interface);
                self.outbox.notices.push(Notice::MemberFailed(message));
                if stayed.is_none_or(|now| now.state != State::Drained) {
                    self.allocator.member_failed(link_id, now);
                }
            }
            // A port that only moved to another bundle keeps its labels until the plan decides.
            if !successor.is_some_and(Port::is_usable)
                && self.config.on_member_down == OnMemberDown::Drop
            {
                self.failed_ports.push(*ifindex);
            }
        }
        self.plan.review_ports(old, new);
        self.outbox.conditions(Topic::LinkIds, new.clashing_ids());
        self.ports.update(ports);
        self.review_neighbors();
    }

    /// The members that BFD keeps out of use, by ifindex.
    pub fn set_failed_members(&mut self, failed: BTreeSet<u32>, now: Duration) {
        if self.fitness.set_failed(failed) {
            self.set_ports(self.ports.clone(), false, now);
        }
    }

    pub fn set_drains(&mut self, drains: Drains, now: Duration) {
        self.fitness.set_drains(drains);
        self.set_ports(self.ports.clone(), false, now);
    }

    pub fn drains(&self) -> &Drains {
        self.fitness.drains()
    }

    /// A port has lost its carrier, or has gone.
    pub fn unplugged(&mut self, ifindex: u32) {
        self.far_ends.unplugged(ifindex, &mut self.outbox);
    }

    pub fn set_addresses(&mut self, addresses: Vec<OwnAddress>) {
        self.ospf.neighborhood.addresses = addresses.iter().filter_map(OwnAddress::ipv4).collect();
        self.addresses.update(addresses);
    }

    /// Starts from what the state file holds. Call it before [`Self::set_ports`] needs identifiers.
    pub fn restore(&mut self, allocations: Allocations) {
        self.allocator.restore(allocations);
    }

    pub fn stored(&mut self, outcome: Result<(), Problem>, now: Duration) {
        self.allocator.stored(outcome, now);
        self.isis.originator.reconsider();
        self.local.reconsider();
    }

    /// Takes a new configuration with the same `[maps]`. [`Self::set_ports`] must follow.
    pub fn reconfigure(&mut self, config: Config, now: Duration) {
        let reservation = |config: &Config| config.flooding().map(|it| it.fragments.clone());
        if reservation(&config) != reservation(&self.config) {
            self.withdraw(config.flooding().is_none(), now);
        }
        if config.keys != self.config.keys {
            self.ospf.missed_packets(now);
        }
        if self.database.reconfigure(&config, now) {
            self.isis.rules_changed(now);
        }
        *self.config = config;
        self.follow_database();
        self.bequeath_interfaces(now);
    }

    /// Leaves the configured names for the next agent, which can then tell a misspelling from a
    /// missing interface.
    fn bequeath_interfaces(&mut self, now: Duration) {
        let lines = [Key::INTERFACES].into_iter().chain(self.config.interface_names());
        let text = Vec::from_iter(lines).join("\n");
        self.outbox.keep(Key::Interfaces, Record::synthetic(now, text.as_bytes()));
    }

    /// For an agent that is stopping, or that runs only to purge: it issues nothing more.
    pub fn leave(&mut self, now: Duration) {
        self.isis.originator.leave(&self.config, now, &mut self.outbox);
    }

    pub fn is_leaving(&self) -> bool {
        self.isis.originator.is_leaving()
    }

    /// Takes back everything that l2b has told other routers.
    pub fn say_goodbye(&mut self, now: Duration) {
        self.withdraw(true, now);
        far_ends::say_goodbye(&self.config, &self.ports.inventory, &mut self.outbox);
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn inventory(&self) -> &Inventory {
        &self.ports.inventory
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    pub fn far_ends(&self) -> &FarEnds {
        &self.far_ends
    }

    pub fn originator(&self) -> &isis::Originator {
        &self.isis.originator
    }

    pub fn allocations(&self) -> &Allocations {
        self.allocator.allocations()
    }

    pub fn completeness(&self) -> Completeness {
        self.first_view.completeness
    }

    fn settings_revision(&self) -> u64 {
        self.config.revision() + self.ports.revision() + self.addresses.revision()
    }

    /// Works out the adjacencies, and follows a change of this router's IDs.
    fn review_neighbors(&mut self) {
        let revision = self.settings_revision();
        self.neighbors.review(&self.config, &self.ports.inventory, revision);
        if self.neighbors.own_ids() == self.database.rules.own {
            return;
        }
        self.own_lsps().into_iter().for_each(|key| self.outbox.forget(Key::Lsp(key)));
        self.database.rules.own = self.neighbors.own_ids().to_vec();
        for key in self.own_lsps() {
            isis::journal_lsp(key, &self.database, &mut self.outbox);
        }
        self.ospf.journal(&self.database, &mut self.outbox);
        self.plan.clear();
        self.local.claim(&mut self.plan);
        for member in self.database.own_routers().iter().flat_map(|router| router.members()) {
            self.plan.apply(&Change::Added(member));
        }
    }

    fn own_lsps(&self) -> Vec<LspKey> {
        let mut keys = Vec::new();
        for router in self.database.own_routers() {
            let (domain, Some(system)) = (router.key.domain, router.key.router.system()) else {
                continue;
            };
            keys.extend(router.adverts().map(|lsp| LspKey { domain, id: lsp.id.lsp_id(system) }));
        }
        keys
    }

    /// Carries the database's changes to the plan, the journal and the outbox.
    fn follow_database(&mut self) {
        let (own, effects) = (&self.database.rules.own, &mut self.database.effects);
        for change in &effects.changes {
            let key = &change.member().key;
            if own.contains(&key.router) {
                self.plan.apply(change);
            } else if key.neighbor.router().is_some_and(|neighbor| own.contains(&neighbor)) {
                self.facing_members += 1;
            }
        }
        self.own_adverts += u64::from(effects.routers.iter().any(|key| own.contains(&key.router)));
        let own_lsas = effects
            .routers
            .iter()
            .any(|key| key.router.system().is_none() && own.contains(&key.router));
        self.outbox.notices.extend(effects.problems.drain(..).map(Notice::Event));
        self.outbox.members.append(&mut effects.changes);
        self.outbox.routers.append(&mut effects.routers);
        if own_lsas {
            self.ospf.journal(&self.database, &mut self.outbox);
        }
    }

    /// Purges l2b's fragments. `for_good` says that no live one will follow.
    fn withdraw(&mut self, for_good: bool, now: Duration) {
        let facts = facts_of!(self, now);
        let (originator, scene) = self.isis.split(facts, &self.database);
        let purges = originator.withdraw(scene, &mut self.outbox);
        self.outbox.notices.extend((for_good && !purges.is_empty()).then_some(Notice::LastPurge));
        self.accept_own(&purges, now);
    }

    fn accept_own(&mut self, pdus: &[Vec<u8>], now: Duration) {
        for pdu in pdus {
            self.isis.accept(pdu, now, &mut self.database, &mut self.outbox);
        }
        self.follow_database();
    }
}
