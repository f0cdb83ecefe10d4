//! IS-IS beside the local daemon: listening, catching up, and originating fragments of its LSP.

mod contention;
mod csnp;
mod flooder;
mod originator;
mod pace;
mod purges;
mod resync;
mod scene;
mod send;
mod signing;
mod size;

use std::time::Duration;

pub use contention::is_l2b_fragment;
use l2b_common::maps::LspVersion;
pub use originator::Originator;
pub use resync::Resync;
use scene::Scene;
use signing::Signing;

use crate::database::Database;
use crate::database::isis::{self, Genuine, LspKey, Verdict};
use crate::facts::Facts;
use crate::journal::{self, Key, Record};
use crate::model::Level;
use crate::neighbors::Arrival;
use crate::outbox::{Outbox, Purpose, Topic, Version};
use crate::problem::{Code, Problem};
use crate::timing::earliest;
use crate::wire::ethernet::Content;
use crate::wire::isis::auth;
use crate::wire::isis::lsp::Summary;
use crate::wire::isis::pdu::Pdu;
use crate::wire::isis::snp::Snp;

pub struct Isis {
    signing: Signing,
    pub resync: Resync,
    pub originator: Originator,
}

impl Isis {
    pub fn new(now: Duration) -> Self {
        let originator = Originator::new(now);
        Self { signing: Signing::default(), resync: Resync::default(), originator }
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.resync.deadline(), self.originator.deadline()])
    }

    /// The originator, and what it reads.
    pub fn split<'a>(
        &'a mut self,
        facts: Facts<'a>,
        database: &'a Database,
    ) -> (&'a mut Originator, Scene<'a>) {
        let scene = Scene { facts, database, signing: &self.signing, resync: &self.resync };
        (&mut self.originator, scene)
    }

    /// The keys or code points have changed, so what was refused may now be accepted.
    pub fn rules_changed(&mut self, now: Duration) {
        self.signing.forget();
        self.resync.lost_frames(now);
    }

    pub fn lsp(
        &mut self,
        arrival: &Arrival<'_>,
        pdu: &[u8],
        facts: Facts<'_>,
        database: &mut Database,
        outbox: &mut Outbox,
    ) {
        if arrival.record.is_own() {
            self.signing.daemons_lsp(pdu, facts);
        }
        let Some(genuine) = self.accept(pdu, arrival.record.time(), database, outbox) else {
            return;
        };
        if database.is_own(genuine.key.router()) && !arrival.record.is_synthetic() {
            let (originator, scene) = self.split(facts, database);
            originator.own_lsp(arrival, &genuine, scene, outbox);
        }
    }

    /// Offers an LSP to the database. l2b's own come this way too, and so reach `fib` like any other.
    pub fn accept<'a>(
        &mut self,
        pdu: &'a [u8],
        time: Duration,
        database: &mut Database,
        outbox: &mut Outbox,
    ) -> Option<Genuine<'a>> {
        let mut turn = database.at(time, None);
        let genuine = isis::validate(pdu, &mut turn.context)?;
        let Genuine { key, lsp } = genuine;
        let verdict = turn.isis.receive(&genuine, &mut turn.context);
        let Summary { sequence, checksum, .. } = lsp.summary;
        let length = if lsp.summary.is_purge() { 0 } else { lsp.pdu.bytes.len() as u16 };
        let version = match verdict {
            Verdict::Accepted | Verdict::Repeated => {
                Version::Accepted(LspVersion { sequence, checksum, length })
            }
            Verdict::Confused => Version::Gone,
            Verdict::Ignored => Version::Ignored(sequence),
        };
        outbox.versions.push((key, version));
        if verdict == Verdict::Accepted {
            outbox.accepted += 1;
            self.resync.lsp_arrived(lsp.level, time);
            self.originator.lsp_accepted(&genuine, time);
        }
        if database.is_own(key.router()) && matches!(verdict, Verdict::Accepted | Verdict::Confused)
        {
            journal_lsp(key, database, outbox);
        }
        Some(genuine)
    }

    /// An LSP has expired, or its purge has been forgotten.
    pub fn lsp_gone(&mut self, key: LspKey, database: &Database, outbox: &mut Outbox) {
        outbox.versions.push((key, Version::Gone));
        if database.is_own(key.router()) {
            journal_lsp(key, database, outbox);
            self.originator.reconsider();
        }
    }

    pub fn snp(
        &mut self,
        arrival: &Arrival<'_>,
        pdu: Pdu<'_>,
        facts: Facts<'_>,
        database: &Database,
        outbox: &mut Outbox,
    ) {
        let (own, time) = (arrival.record.is_own(), arrival.record.time());
        let snp = Snp::parse(pdu).filter(|snp| {
            pdu.is_sound_and_standard()
                && self.signing.admits_snp(pdu, snp.level, own, facts.config)
        });
        if let Some(snp) = &snp {
            for adjacency in facts.neighbors.adjacencies_of(arrival, snp.level) {
                self.resync.compare(snp, &adjacency.circuit, own, database.isis(), time);
            }
            self.originator.snp(arrival, snp, facts, outbox);
        }
        if arrival.record.is_held_back() {
            self.originator.release_csnp(arrival, pdu, snp.as_ref(), facts, outbox);
        }
    }

    /// Asks the neighbours for the LSPs that l2b lacks.
    pub fn ask(&mut self, facts: Facts<'_>, database: &Database, outbox: &mut Outbox) {
        let Facts { config, now, .. } = facts;
        let is_due = self.resync.is_due(facts.revision + self.signing.revision(), now);
        if !is_due || self.originator.is_leaving() {
            return;
        }
        let mut adjacencies = facts.neighbors.adjacencies().to_vec();
        adjacencies.retain(|it| !config.passive && !self.signing.lacks_key(it.level));
        for request in self.resync.requests(&adjacencies, database.isis(), now) {
            let (level, system) = (request.snp.level, request.adjacency.system);
            // Until the daemon's own LSP shows which key is in use, each attempt tries the next.
            let key = signing::daemons_key(level, system, config, database)
                .or_else(|| signing::keys(config, level).cycle().nth(request.attempt));
            let pdu = auth::seal(request.snp.emit(), key);
            send::pdu(request.adjacency, &pdu, Purpose::Snp, facts.inventory, outbox);
        }
        let remedy = if config.passive {
            "passive = true forbids asking, so they come at their next refresh"
        } else if Level::BOTH.into_iter().any(|level| self.signing.lacks_key(level)) {
            "asking for them needs the IS-IS daemon's key, as a [[key]]"
        } else {
            "l2b is asking for them"
        };
        let message = || format!("neighbours list LSPs that l2b lacks: {remedy}");
        let gaps = self.resync.is_missing_any(now).then(message);
        outbox.conditions(Topic::View, gaps.map(|why| Problem::new(Code::IncompleteView, why)));
    }
}

/// Makes the journal agree with the database about one of this router's LSPs.
pub fn journal_lsp(key: LspKey, database: &Database, outbox: &mut Outbox) {
    let Some((lsp, expires)) = database.lsp(key) else { return outbox.forget(Key::Lsp(key)) };
    let arrived = expires.saturating_sub(Duration::from_secs(lsp.summary.lifetime.into()));
    let frame = journal::unaddressed(Content::Isis(lsp.pdu.bytes));
    outbox.keep(Key::Lsp(key), Record::synthetic(arrived, &frame));
}
