//! Decides whether originating is safe, issues the fragments, and floods them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::contention::Contention;
use super::csnp::{self, CSNP_HOLD};
use super::flooder::{self, Flooder, Issue};
use super::pace::Pace;
use super::scene::Scene;
use super::size::{self, Flooded};
use super::{resync, send, signing};
use crate::config::{Config, Originate};
use crate::database::isis::{Genuine, LspKey};
use crate::facts::Facts;
use crate::model::{Domain, Level, LspId, RouterId, SystemId};
use crate::neighbors::Arrival;
use crate::originate::Offer;
use crate::outbox::{Hiding, Notice, Outbox, Purpose, Topic};
use crate::problem::{Code, Problem};
use crate::timing::{Alarm, earliest, next_after};
use crate::wire::ethernet::{Content, Frame};
use crate::wire::isis::auth::{self, Signature};
use crate::wire::isis::lsp::Summary;
use crate::wire::isis::pdu::Pdu;
use crate::wire::isis::snp::Snp;

/// After a restart, the daemon's and the neighbours' next hellos have this long to confirm an
/// adjacency before its members are withdrawn.
const FIRST_HELLOS: Duration = Duration::from_secs(12);
/// Sends without an acknowledgement before that is reported: about half a minute.
const UNANSWERED: u32 = 9;
/// A purge at exit cannot wait for acknowledgements.
const FAREWELL_COPIES: usize = 3;
/// Half of the shortest `hold-time`, and of [`CSNP_HOLD`].
const RENEWAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Originator {
    started: Duration,
    levels: BTreeMap<Level, Flooder>,
    flooded: BTreeMap<Level, Flooded>,
    contention: Contention,
    pace: Pace,
    /// The system ID whose reserved fragments XDP hides.
    hiding: Option<SystemId>,
    /// The agent is stopping, or runs only to purge.
    leaving: bool,
    reviewing: Alarm,
    flooding: Alarm,
    renewing: Alarm,
}

/// Leave to issue fragments.
pub struct Turn {
    pub system: SystemId,
    /// Why there must be none.
    pub obstacle: Option<String>,
}

impl Originator {
    pub fn new(now: Duration) -> Self {
        Self { started: now, ..Self::default() }
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([&self.reviewing, &self.flooding, &self.renewing].map(Alarm::deadline))
    }

    pub fn reconsider(&mut self) {
        self.reviewing.set_now();
    }

    /// How many fragments carry members, and how many acknowledgements are awaited.
    pub fn counts(&self) -> (usize, usize) {
        let unacknowledged = self.levels.values().flat_map(Flooder::unacknowledged).count();
        (self.levels.values().map(Flooder::fragments_in_use).sum(), unacknowledged)
    }

    fn level(&mut self, level: Level) -> &mut Flooder {
        self.flooding.set_now();
        self.levels.entry(level).or_default()
    }

    /// The system ID to originate under, and the settings. With several daemons, the ID in use stays.
    fn subject<'a>(&self, facts: Facts<'a>) -> Option<(SystemId, &'a Originate)> {
        let own = facts.neighbors.own_ids();
        let first = own.iter().find_map(|id| id.system());
        let system = self.hiding.filter(|system| own.contains(&RouterId::Isis(*system))).or(first);
        system.zip(facts.config.flooding())
    }

    fn is_reserved(&self, id: LspId, facts: Facts<'_>) -> bool {
        self.subject(facts).is_some_and(|(system, settings)| {
            id.node == system.into() && settings.fragments.0.contains(&id.fragment)
        })
    }

    pub(super) fn lsp_accepted(&mut self, Genuine { key, lsp }: &Genuine<'_>, now: Duration) {
        let is_standard = key.domain == Domain::isis(lsp.level);
        if is_standard && self.flooded.entry(lsp.level).or_default().note(lsp, now) {
            self.reconsider();
        }
    }

    /// Sees an LSP with one of this router's IDs, after the database has.
    pub(super) fn own_lsp(
        &mut self,
        arrival: &Arrival<'_>,
        Genuine { key, lsp }: &Genuine<'_>,
        scene: Scene<'_>,
        outbox: &mut Outbox,
    ) {
        self.reconsider();
        let (record, level, summary) = (arrival.record, lsp.level, lsp.summary);
        if !self.is_reserved(key.id, scene.facts) || key.domain != Domain::isis(level) {
            return;
        }
        if self.level(level).yield_to(&summary) {
            self.contention.setback(record.time());
        }
        if summary.is_purge() {
            self.level(level).purge_seen(&summary, record.is_own(), record.time());
        }
        if record.is_own() {
            return self.daemon_holds(level, &summary, record.time(), outbox);
        }
        for adjacency in scene.facts.neighbors.adjacencies_of(arrival, level) {
            self.level(level).shown(&summary, &adjacency.circuit);
            // The daemon never saw this copy, so it cannot acknowledge it. An older one is answered with the newer.
            let held = scene.database.isis().held(key);
            let is_current = held.is_none_or(|held| summary.compare(held).is_ge());
            if record.is_held_back() && !adjacency.lan && is_current {
                let psnp =
                    Snp { level, source: adjacency.system, range: None, entries: vec![summary] };
                scene.send_snp(adjacency, &psnp, outbox);
            }
        }
    }

    pub(super) fn snp(
        &mut self,
        arrival: &Arrival<'_>,
        snp: &Snp,
        facts: Facts<'_>,
        outbox: &mut Outbox,
    ) {
        let (own, time) = (arrival.record.is_own(), arrival.record.time());
        // A CSNP lists what its sender holds. A PSNP may also list what it merely acknowledges.
        for entry in snp.entries.iter().filter(|_| snp.range.is_some()) {
            if own && self.is_reserved(entry.id, facts) {
                self.daemon_holds(snp.level, entry, time, outbox);
            } else if entry.is_purge() && self.is_reserved(entry.id, facts) {
                self.level(snp.level).purge_seen(entry, false, time);
                self.reconsider();
            }
        }
        let first = self
            .subject(facts)
            .map(|(system, it)| LspKey::of(system, snp.level, *it.fragments.0.start()));
        if own
            && first.is_some_and(|first| snp.covers(first.id))
            && self.level(snp.level).purges.daemon_listed()
        {
            self.reconsider();
        }
        for adjacency in facts.neighbors.adjacencies_of(arrival, snp.level) {
            // On a LAN a PSNP is for the DIS alone (ISO 10589 §7.3.15.2).
            if !own && (snp.range.is_some() || !adjacency.lan || adjacency.is_dis()) {
                self.level(snp.level).compare(snp, &adjacency.circuit);
            }
        }
    }

    fn daemon_holds(
        &mut self,
        level: Level,
        version: &Summary,
        time: Duration,
        outbox: &mut Outbox,
    ) {
        if self.contention.daemon_holds(level, version, time) {
            outbox.notices.push(Notice::Info(format!(
                "the IS-IS daemon has purged {}, so l2b leaves that fragment alone for now",
                version.id
            )));
        }
        self.reconsider();
    }

    /// Sends on a CSNP that tc held back: with l2b's fragments if it can, or else as it was.
    pub(super) fn release_csnp(
        &mut self,
        arrival @ Arrival { record, frame, .. }: &Arrival<'_>,
        pdu: Pdu<'_>,
        snp: Option<&Snp>,
        facts: Facts<'_>,
        outbox: &mut Outbox,
    ) {
        let port = facts.inventory.ports.get(&record.header.ifindex);
        let Some(port) = port.filter(|_| facts.now <= record.time() + CSNP_HOLD) else { return };
        let mut send = |pdu: &[u8]| {
            let frame = Frame { content: Content::Isis(pdu), ..*frame };
            outbox.send(port.sending_interface(), &frame, Purpose::DaemonsCsnp);
        };
        let key = snp.and_then(|snp| signing::key_of(pdu, snp.level, facts.config));
        let can_sign = Signature::of(pdu, key) != Signature::Unknown;
        let Some(snp) = snp.filter(|_| can_sign && csnp::can_amend(pdu)) else {
            return send(pdu.bytes);
        };
        let adjacencies = facts.neighbors.adjacencies_of(arrival, snp.level);
        let lan = adjacencies.iter().find(|adjacency| adjacency.lan).map(|lan| &lan.circuit);
        let fragments = self.level(snp.level).list(snp, lan, facts.now);
        for part in csnp::amend(snp, fragments.into_iter()) {
            send(&auth::seal(part.emit(), key));
        }
    }

    /// Decides what XDP hides, and whether fragments may be issued now. `revision` is that of
    /// whatever their content depends on beyond the scene.
    pub fn review(&mut self, scene: Scene<'_>, revision: u64, outbox: &mut Outbox) -> Option<Turn> {
        let Facts { config, now, .. } = scene.facts;
        if self.renewing.rings(0, now) {
            self.instruct(config, now, outbox);
        }
        if !self.reviewing.rings(revision + scene.revision(), now) {
            return None;
        }
        let turn = self.subject(scene.facts).map(|(system, settings)| Turn {
            system,
            obstacle: scene.obstacle(system, settings, &self.contention),
        });
        let hiding = turn.as_ref().filter(|turn| turn.obstacle.is_none()).map(|turn| turn.system);
        if self.hiding.is_some() && hiding.is_none() && turn.is_some() && self.counts().0 > 0 {
            outbox.notices.push(Notice::LastPurge);
        }
        self.hiding = hiding;
        self.instruct(config, now, outbox);
        self.flooding.set_now();
        if turn.is_none() || self.leaving {
            outbox.conditions(Topic::Origination, None);
            return None;
        }
        self.reviewing.set(next_after(now, [self.pace.next()]));
        turn.filter(|_| now >= self.pace.next())
    }

    /// Tells the programs what to hide, and for how long if the agent should die.
    fn instruct(&mut self, config: &Config, now: Duration, outbox: &mut Outbox) {
        let amends = !self.leaving && self.levels.values().any(Flooder::is_flooding);
        let hiding = self.hiding.zip(config.flooding()).map(|(system, settings)| Hiding {
            system,
            fragments: settings.fragments.0.clone(),
            until: now + Duration::from_secs(settings.hold_time.into()),
            csnps_until: if amends { now + CSNP_HOLD } else { Duration::ZERO },
        });
        self.renewing.set(hiding.as_ref().map(|_| now + RENEWAL));
        outbox.hiding = Some(hiding);
    }

    /// Brings the fragments into line with an offer. The database must be given the PDUs that
    /// this returns, and their labels must forward, before [`Self::flood`].
    pub fn issue(
        &mut self,
        turn: Turn,
        offer: Offer,
        scene: Scene<'_>,
        outbox: &mut Outbox,
    ) -> Vec<Vec<u8>> {
        let (Facts { config, now, .. }, system) = (scene.facts, turn.system);
        let Some(settings) = config.originate() else { return Vec::new() };
        let mut problems = offer.problems;
        problems.extend(turn.obstacle.map(|why| {
            Problem::new(Code::OriginationStopped, format!("l2b advertises nothing: {why}"))
        }));
        let mut issued = Vec::new();
        for level in Level::BOTH {
            if !self.may_issue(level, system, scene) {
                continue;
            }
            let numbers = || settings.fragments.0.clone();
            let is_free = |number: &u8| {
                !scene.is_daemons(LspKey::of(system, level, *number), &self.contention)
            };
            let (key, sizes) = (
                scene.key(level, system),
                size::choose(settings, self.flooded.get(&level), scene.facts),
            );
            let bundles =
                offer.bundles.iter().filter(|bundle| bundle.key.domain == Domain::isis(level));
            let longest = size::longest_value(sizes[0], key);
            let issue = Issue {
                system,
                level,
                tlvs: bundles
                    .flat_map(|bundle| bundle.tlvs(&config.code_points, longest))
                    .collect(),
                numbers: numbers().filter(is_free).collect(),
                burnt: numbers().filter(|it| self.contention.is_burnt(level, *it, now)).collect(),
                held: &|fragment| {
                    scene.database.isis().held(&LspKey::of(system, level, fragment)).copied()
                },
                key,
                flags: scene.lsp_flags(level, system),
                lifetime: settings.lifetime as u16,
                sizes,
                giving_up: self.hiding.is_none(),
            };
            let (pdus, left_out) = self.level(level).issue(&issue, now);
            issued.extend(pdus);
            if left_out > 0 {
                let message = format!(
                    "{left_out} TLVs do not fit the free fragments at {}: in [originate], widen `fragments`, or raise `lsp-mtu` to a size that every link in the level carries",
                    Domain::isis(level)
                );
                problems.push(Problem::new(Code::LimitReached, message));
            }
        }
        outbox.conditions(Topic::Origination, problems);
        if !issued.is_empty() {
            self.pace.generated(now);
            self.instruct(config, now, outbox);
        }
        let moments = (self.levels.values().flat_map(Flooder::moments))
            .chain(self.flooded.values().filter_map(|sizes| sizes.largest(now).1))
            .chain(self.contention.moments())
            .chain([self.started + FIRST_HELLOS])
            .chain(offer.until);
        self.reviewing.set(next_after(now, moments));
        issued
    }

    /// Not before l2b has seen what an earlier life left in the network, or knows it from the journal.
    fn may_issue(&self, level: Level, system: SystemId, scene: Scene<'_>) -> bool {
        let Facts { neighbors, now, .. } = scene.facts;
        let has_neighbor = scene.adjacencies(level, system).any(|it| it.node.is_some());
        let sends_csnps = scene.adjacencies(level, system).any(|it| !it.lan || it.is_dis());
        let knows_purges = self.hiding.is_none()
            || self
                .levels
                .get(&level)
                .is_some_and(|flooder| flooder.purges.are_known(sends_csnps, now));
        (neighbors.circuits().all_fresh(now) || now >= self.started + FIRST_HELLOS)
            && (!has_neighbor || scene.resync.is_complete(level) && knows_purges)
            && scene.contradicting_id(system).is_none()
    }

    /// Sends what is due. A fragment waits until `all_forward`: every label must be in `fib` first.
    pub fn flood(&mut self, scene: Scene<'_>, all_forward: bool, outbox: &mut Outbox) {
        let Facts { inventory, now, .. } = scene.facts;
        // Twice the one, so that no change of the two can leave the sum as it was.
        if !self.flooding.rings(2 * scene.facts.revision + u64::from(all_forward), now) {
            return;
        }
        let Some((system, settings)) = self.subject(scene.facts) else { return };
        for level in Level::BOTH {
            let adjacencies: Vec<_> = scene.adjacencies(level, system).collect();
            let flooder = self.levels.entry(level).or_default();
            if let Some(asked) = adjacencies
                .iter()
                .find(|it| it.node.is_some() && self.hiding.is_some() && !self.leaving)
            {
                let fragments = flooder.purges.questions(settings.fragments.0.clone(), now);
                let ids = fragments.iter().map(|number| LspKey::of(system, level, *number).id);
                resync::ask_for(asked, &Vec::from_iter(ids))
                    .for_each(|snp| scene.send_snp(asked, &snp, outbox));
                self.flooding.set(flooder.purges.next_question(now));
                self.reviewing.set(next_after(now, flooder.purges.moments()));
            }
            if all_forward {
                let (due, next) = flooder.due(&adjacencies, now);
                due.iter()
                    .for_each(|(to, pdu)| send::pdu(to, pdu, Purpose::Lsp, inventory, outbox));
                self.flooding.set(next);
            }
        }
        let mut waiting = self.levels.values().flat_map(Flooder::unacknowledged);
        let unanswered = waiting.find(|(_, sends)| *sends > UNANSWERED).map(|(circuit, _)| {
            let message = format!(
                "no neighbour on {} acknowledges l2b's fragments: check the key and `lsp-mtu`",
                circuit.interface
            );
            Problem::new(Code::Unacknowledged, message)
        });
        outbox.conditions(Topic::Flooding, unanswered);
    }

    /// Issues nothing more, and lets the daemon's CSNPs leave by themselves.
    pub fn leave(&mut self, config: &Config, now: Duration, outbox: &mut Outbox) {
        self.leaving = true;
        if self.hiding.is_some() {
            self.instruct(config, now, outbox);
        }
    }

    pub fn is_hiding(&self) -> bool {
        self.hiding.is_some()
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving
    }

    /// Purges every fragment of l2b's, for an exit or for a configuration that gives them up.
    /// The database must be given the PDUs that this returns.
    pub fn withdraw(&mut self, scene: Scene<'_>, outbox: &mut Outbox) -> Vec<Vec<u8>> {
        let Some((system, settings)) = self.subject(scene.facts) else { return Vec::new() };
        let mut purges = Vec::new();
        for level in Level::BOTH {
            self.level(level).clear();
            for key in settings.fragments.0.clone().map(|number| LspKey::of(system, level, number))
            {
                let live =
                    scene.database.lsp(key).filter(|_| !scene.is_daemons(key, &self.contention));
                let Some(live) = live.map(|(lsp, _)| lsp.summary) else { continue };
                let purge = flooder::purge(
                    level,
                    live,
                    scene.lsp_flags(level, system),
                    scene.key(level, system),
                );
                for adjacency in
                    scene.adjacencies(level, system).flat_map(|it| [it; FAREWELL_COPIES])
                {
                    send::pdu(adjacency, &purge, Purpose::Farewell, scene.facts.inventory, outbox);
                }
                self.level(level).purge_seen(
                    &Summary { lifetime: 0, ..live },
                    true,
                    scene.facts.now,
                );
                purges.push(purge);
            }
        }
        outbox.conditions(Topic::Flooding, None);
        purges
    }
}
