//! Runs origination: decides whether it is safe, issues the fragments and floods them.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use l2b_core::config::{Config, Originate};
use l2b_core::database::isis::{Genuine, LspKey};
use l2b_core::isis::size::{self, ALWAYS_CARRIED, Flooded};
use l2b_core::isis::{self, Contention, Flooder, Issue};
use l2b_core::model::{Domain, Level, LspId, Mac, RouterId, SystemId, Tags};
use l2b_core::originate::{Damping, Facts, Pace};
use l2b_core::problem::{Code, Problem};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::isis::auth;
use l2b_core::wire::isis::lsp::{Lsp, Summary};
use l2b_core::wire::isis::pdu::Pdu;
use l2b_core::wire::isis::snp::Snp;

use super::Agent;
use super::events::Topic;
use crate::dataplane::Record;
use crate::state_file::Store;

/// After a restart, the daemon's and the neighbours' next hellos have this long to confirm an
/// adjacency before its members are withdrawn.
const FIRST_HELLOS: Duration = Duration::from_secs(12);
/// Sends without an acknowledgement before that is reported: about half a minute.
const UNANSWERED: u32 = 9;
/// A purge at exit cannot wait for acknowledgements.
const FAREWELL_COPIES: usize = 3;
const LLC_LEN: u32 = 3;
/// For a purge that no fragment of l2b's may follow.
pub(super) const PURGE_WARNING: &str = "l2b's fragments are purged. In one minute, FRR routers \
    with `mpls-te on` will drop this router from their TE databases until its next LSP, which may \
    take 15 minutes. Routes are not affected. To mend it, let l2b advertise again, or wait that \
    minute and make isisd issue its LSP, for example by changing its `lsp-refresh-interval`";

#[derive(Default)]
pub struct Origination {
    /// Opened when `[originate]` first appears.
    pub store: Option<Store>,
    pub damping: Damping,
    pub flooders: BTreeMap<Level, Flooder>,
    pub flooded: BTreeMap<Level, Flooded>,
    /// The system ID whose reserved fragments XDP hides.
    pub hiding: Option<SystemId>,
    /// The agent runs only to purge.
    pub leaving: bool,
    contention: Contention,
    pace: Pace,
}

impl Origination {
    pub fn open(config: &Config, state_dir: &Path) -> anyhow::Result<(Self, Option<Problem>)> {
        let mut origination = Self::default();
        origination.reopen(config, state_dir).map(|damage| (origination, damage))
    }

    pub fn reopen(&mut self, config: &Config, state_dir: &Path) -> anyhow::Result<Option<Problem>> {
        if self.store.is_some() || config.originate().is_none() {
            return Ok(None);
        }
        let (store, damage) = Store::open(state_dir)?;
        self.store = Some(store);
        Ok(damage)
    }

    pub fn flooder(&mut self, level: Level) -> &mut Flooder {
        self.flooders.entry(level).or_default()
    }
}

pub(super) fn own_key(system: SystemId, level: Level, fragment: u8) -> LspKey {
    LspKey { domain: Domain::isis(level), id: LspId { node: system.into(), fragment } }
}

impl Agent {
    /// The system ID to originate under. With several daemons, the one in use stays.
    fn system(&self) -> Option<SystemId> {
        let own = &self.database.rules.own;
        let first = own
            .iter()
            .find_map(|id| if let RouterId::Isis(system) = id { Some(*system) } else { None });
        self.origination.hiding.filter(|system| own.contains(&RouterId::Isis(*system))).or(first)
    }

    pub(super) fn stored_lsp(&self, key: LspKey) -> Option<Lsp<'_>> {
        Lsp::parse(
            Pdu::parse(&self.database.store.router(&key.router())?.advert(key.advert())?.bytes)
                .ok()?,
        )
    }

    fn is_reserved(&self, id: LspId) -> bool {
        let in_range = self
            .config
            .originate()
            .is_some_and(|settings| settings.fragments.0.contains(&id.fragment));
        in_range && self.system().is_some_and(|system| id.node == system.into())
    }

    fn is_daemons(&self, system: SystemId, level: Level, fragment: u8) -> bool {
        self.stored_lsp(own_key(system, level, fragment)).is_some_and(|lsp| {
            !isis::is_l2b_fragment(lsp.pdu)
                || self.origination.contention.daemon_sent.contains(&(level, fragment))
        })
    }

    /// Only the IS type counts outside fragment zero.
    fn lsp_flags(&self, level: Level, system: SystemId) -> u8 {
        self.stored_lsp(own_key(system, level, 0))
            .map_or(if level == Level::One { 1 } else { 3 }, |lsp| lsp.flags & 3)
    }

    /// Sees an LSP with one of this router's IDs, after the database has.
    pub(super) fn own_lsp(
        &mut self,
        record: Record<'_>,
        frame: &Frame<'_>,
        Genuine { key, lsp }: &Genuine<'_>,
    ) {
        self.stale.advertisement |= !record.is_synthetic();
        if !self.is_reserved(key.id)
            || key.domain != Domain::isis(lsp.level)
            || record.is_synthetic()
        {
            return;
        }
        let (level, summary) = (lsp.level, lsp.summary);
        if self.origination.flooder(level).is_displaced_by(&summary) {
            self.origination.contention.setback(record.time());
        }
        if summary.is_purge() {
            self.origination.flooder(level).purge_seen(&summary, record.is_own(), record.time());
        }
        if record.is_own() {
            return self.daemon_holds(level, &summary, record.time());
        }
        for adjacency in self.adjacencies_of(record, frame, level) {
            self.origination.flooder(level).shown(&summary, &adjacency.circuit);
            // The daemon never saw this copy, so it cannot acknowledge it. An older one is answered with the newer.
            let is_current =
                self.database.isis().held(key).is_none_or(|held| summary.compare(held).is_ge());
            if record.header.hidden != 0 && !adjacency.lan && is_current {
                let psnp =
                    Snp { level, source: adjacency.system, range: None, entries: vec![summary] };
                let psnp = auth::seal(psnp.emit(), self.signing_key(level, adjacency.system));
                self.stats.snps_sent += u64::from(self.send_isis(&adjacency, &psnp));
            }
        }
    }

    /// A CSNP lists what its sender holds. A PSNP may also list what it merely acknowledges.
    pub(super) fn reserved_in_csnp(&mut self, snp: &Snp, record: Record<'_>) {
        for entry in snp.entries.iter().filter(|_| snp.range.is_some()) {
            if !self.is_reserved(entry.id) {
                continue;
            }
            if record.is_own() {
                self.daemon_holds(snp.level, entry, record.time());
            } else if entry.is_purge() {
                self.origination.flooder(snp.level).purge_seen(entry, false, record.time());
            }
        }
    }

    fn daemon_holds(&mut self, level: Level, version: &Summary, time: Duration) {
        let contention = &mut self.origination.contention;
        if !version.is_purge() {
            contention.daemon_sent.insert((level, version.id.fragment));
        } else if contention.daemon_purged(level, version.id.fragment, time) {
            log::info!(
                "the IS-IS daemon has purged {}, so l2b leaves that fragment alone for now",
                version.id
            );
        }
        self.stale.advertisement = true;
    }

    /// The ID in the daemon's hellos, if none has had this one, which is then another router's.
    fn contradicted_by(&self, system: SystemId) -> Option<RouterId> {
        let ids = self.circuits.own_ids();
        let daemons = ids.keys().find(|id| matches!(id, RouterId::Isis(_)));
        daemons.filter(|_| !ids.contains_key(&RouterId::Isis(system))).copied()
    }

    /// Why originating now could harm the IGP, or could not work.
    fn obstacle(&self, system: SystemId, settings: &Originate) -> Option<String> {
        if let Some(daemons) = self.contradicted_by(system) {
            return Some(format!(
                "`system-id` is {system}, but the IS-IS daemon's is {daemons}: correct it, or leave it out"
            ));
        }
        let mut interfaces =
            self.isis_interfaces.iter().filter_map(|ifindex| self.links.get(ifindex));
        if let Some(link) = interfaces.find(|link| !self.inventory.covers(link, &self.links)) {
            return Some(format!(
                "IS-IS runs on {}, where l2b cannot attach, so the daemon would purge its fragments",
                link.name
            ));
        }
        for level in Level::BOTH {
            if let Some(fragment) = settings
                .fragments
                .0
                .clone()
                .find(|fragment| self.is_daemons(system, level, *fragment))
            {
                return Some(format!(
                    "the IS-IS daemon uses {}: choose other `fragments` in [originate]",
                    own_key(system, level, fragment)
                ));
            }
            if self.disagrees_on_key(level, system) {
                return Some(format!(
                    "the IS-IS daemon and l2b do not sign alike at {}: give l2b the daemon's key, if it has one, as a [[key]]",
                    Domain::isis(level)
                ));
            }
        }
        let fought_over = "its fragments keep being purged or replaced, so it waits five minutes: look for a second router with this system ID";
        self.origination.contention.is_fought_over(self.now).then(|| fought_over.to_owned())
    }

    pub(super) fn advertise(&mut self) {
        self.stale.advertisement = false;
        let wanted = self.system().zip(self.config.originate().cloned());
        let obstacle =
            wanted.as_ref().and_then(|(system, settings)| self.obstacle(*system, settings));
        let was_hiding = self.origination.hiding.is_some();
        self.origination.hiding =
            wanted.as_ref().map(|(system, _)| *system).filter(|_| obstacle.is_none());
        self.write_control();
        let is_advertising =
            self.origination.flooders.values().any(|flooder| flooder.fragments_in_use() > 0);
        if was_hiding && obstacle.is_some() && is_advertising {
            log::warn!("{PURGE_WARNING}");
        }
        let Some((system, settings)) = wanted.filter(|_| !self.origination.leaving) else {
            return self.report.conditions(Topic::Origination, None);
        };
        if !self.origination.pace.allows(self.now) {
            self.stale.advertisement = true;
            return;
        }
        let stopped = obstacle.map(|why| {
            Problem::new(Code::OriginationStopped, format!("l2b advertises nothing: {why}"))
        });
        let (tlvs, mut problems) = stopped.map_or_else(
            || self.content(system, &settings),
            |problem| (BTreeMap::new(), vec![problem]),
        );
        let mut issued = Vec::new();
        for level in Level::BOTH
            .into_iter()
            .filter(|level| self.may_issue(*level, system))
            .collect::<Vec<_>>()
        {
            let (pdus, left_out) =
                self.issue(system, level, tlvs.get(&level).cloned().unwrap_or_default(), &settings);
            issued.extend(pdus);
            if left_out > 0 {
                let message = format!(
                    "{left_out} TLVs do not fit the free fragments at {}: in [originate], widen `fragments`, or raise `lsp-mtu` to a size that every link in the level carries",
                    Domain::isis(level)
                );
                problems.push(Problem::new(Code::LimitReached, message));
            }
        }
        let unanswered = self
            .origination
            .flooders
            .values()
            .flat_map(Flooder::unacknowledged)
            .find(|(_, sends)| *sends > UNANSWERED);
        problems.extend(unanswered.map(|(circuit, _)| {
            Problem::new(
                Code::Unacknowledged,
                format!(
                    "no neighbour on {} acknowledges l2b's fragments: check the key and `lsp-mtu`",
                    circuit.interface
                ),
            )
        }));
        self.report.conditions(Topic::Origination, problems);
        if !issued.is_empty() {
            self.origination.pace.generated(self.now);
            issued.iter().for_each(|pdu| self.ingest_own(pdu));
            self.apply_changes();
            self.write_control();
            self.flood();
        }
    }

    /// Not before l2b has seen what an earlier life left in the network, or knows it from the journal.
    fn may_issue(&self, level: Level, system: SystemId) -> bool {
        let has_neighbor = self.adjacencies.iter().any(|adjacency| {
            adjacency.level == level && adjacency.system == system && adjacency.node.is_some()
        });
        let flooder = self.origination.flooders.get(&level);
        let knows_purges = self.origination.hiding.is_none()
            || flooder.is_some_and(|flooder| flooder.purges.are_known(self.now));
        let all_confirmed =
            self.circuits.all_fresh(self.now) || self.now > self.started + FIRST_HELLOS;
        all_confirmed
            && (!has_neighbor || self.resync.is_complete(level) && knows_purges)
            && self.contradicted_by(system).is_none()
    }

    fn content(
        &mut self,
        system: SystemId,
        settings: &Originate,
    ) -> (BTreeMap<Level, Vec<Vec<u8>>>, Vec<Problem>) {
        let longest = Level::BOTH.map(|level| {
            let [size, _] = self.fragment_sizes(level, settings);
            (level, size::longest_value(size, self.signing_key(level, system)))
        });
        let Some(store) = &mut self.origination.store else { return Default::default() };
        let facts = Facts {
            config: &self.config,
            settings,
            system,
            inventory: &self.inventory,
            adjacencies: &self.adjacencies,
            far_ends: &self.pairing.ends,
            is_steady: &|port| {
                port.link_id.is_some_and(|id| self.origination.damping.is_steady(id, self.now))
            },
            is_free: &|label| {
                self.kernel_routes
                    .get(&label)
                    .is_none_or(|route| route.protocol == l2b_core::plan::kernel_route::PROTOCOL)
            },
            fib_capacity: self.dataplane.fib.capacity(),
        };
        let mut labels = facts.labels(&mut store.allocations);
        let unsaved = store.save().err();
        let tlvs = longest.map(|(level, longest)| {
            (level, facts.tlvs(level, &labels, unsaved.is_none(), longest))
        });
        labels.problems.extend(unsaved);
        (tlvs.into(), labels.problems)
    }

    /// The size for fragments, and the size to which they may grow.
    fn fragment_sizes(&self, level: Level, settings: &Originate) -> [usize; 2] {
        let flooded = self.origination.flooded.get(&level);
        let known =
            [ALWAYS_CARRIED, flooded.map_or(ALWAYS_CARRIED, |sizes| sizes.largest(self.now))];
        let circuits = self.adjacencies.iter().map(|adjacency| &adjacency.circuit);
        let ports = circuits.flat_map(|circuit| self.inventory.ports_of(&circuit.interface));
        let narrowest = ports.map(|port| port.link.mtu.saturating_sub(LLC_LEN) as usize).min();
        let sizes = settings.lsp_mtu.map_or(known, |size| [size as usize; 2]);
        sizes.map(|size| size.min(narrowest.unwrap_or(size)))
    }

    fn issue(
        &mut self,
        system: SystemId,
        level: Level,
        tlvs: Vec<Vec<u8>>,
        settings: &Originate,
    ) -> (Vec<Vec<u8>>, usize) {
        let mut flooder = std::mem::take(self.origination.flooder(level));
        let is_free = |fragment: &u8| {
            !self.origination.contention.is_burnt(level, *fragment, self.now)
                && !self.is_daemons(system, level, *fragment)
        };
        let issue = Issue {
            system,
            level,
            tlvs,
            numbers: settings.fragments.0.clone().filter(is_free).collect(),
            held: &|fragment| self.database.isis().held(&own_key(system, level, fragment)).copied(),
            key: self.signing_key(level, system),
            flags: self.lsp_flags(level, system),
            lifetime: settings.lifetime as u16,
            giving_up: self.origination.hiding.is_none(),
            sizes: self.fragment_sizes(level, settings),
        };
        let outcome = flooder.issue(&issue, self.now);
        *self.origination.flooder(level) = flooder;
        outcome
    }

    /// l2b's own LSPs go through the same checks as any other, and reach `fib` the same way.
    fn ingest_own(&mut self, pdu: &[u8]) {
        let frame = Frame {
            destination: Mac::default(),
            source: Mac::default(),
            tags: Tags::default(),
            content: Content::Isis(pdu),
        };
        self.ingest(Record::synthetic(self.now, &frame.emit()));
    }

    pub(super) fn flood(&mut self) {
        // A label that failed to reach `fib` must not be advertised yet.
        let unwritten = self
            .unwritten
            .iter()
            .any(|label| self.plan.route(*label).is_some() && !self.dataplane.fib.holds(*label));
        let Some(system) = self.system().filter(|_| !unwritten) else { return };
        for level in Level::BOTH {
            let adjacencies: Vec<_> = self
                .adjacencies
                .iter()
                .filter(|adjacency| (adjacency.level, adjacency.system) == (level, system))
                .collect();
            for (adjacency, pdu) in self.origination.flooder(level).due(&adjacencies, self.now) {
                self.stats.lsps_sent += u64::from(self.send_isis(adjacency, &pdu));
            }
        }
    }

    /// Purges every fragment of l2b's, for an exit or for a configuration that gives them up.
    /// Gives whether there was any.
    pub(super) fn withdraw_everything(&mut self) -> bool {
        let Some((system, settings)) = self.system().zip(self.config.originate().cloned()) else {
            return false;
        };
        let mut purged = false;
        for (level, fragment) in Level::BOTH
            .into_iter()
            .flat_map(|level| settings.fragments.0.clone().map(move |fragment| (level, fragment)))
        {
            let live = self
                .stored_lsp(own_key(system, level, fragment))
                .filter(|_| !self.is_daemons(system, level, fragment));
            let Some(live) = live.map(|lsp| lsp.summary) else { continue };
            let purge = isis::purge(
                level,
                live,
                self.lsp_flags(level, system),
                self.signing_key(level, system),
            );
            for adjacency in self
                .adjacencies
                .iter()
                .filter(|adjacency| (adjacency.level, adjacency.system) == (level, system))
            {
                (0..FAREWELL_COPIES).for_each(|_| _ = self.send_isis(adjacency, &purge));
            }
            self.ingest_own(&purge);
            self.origination.flooder(level).purges.note(fragment, live.sequence, true, self.now);
            purged = true;
        }
        self.origination.flooders.values_mut().for_each(Flooder::clear);
        purged
    }
}
