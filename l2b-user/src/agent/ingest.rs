//! Takes frames from the ring to the database, the circuits and the flooder.

use std::sync::Arc;
use std::time::Duration;

use aya::maps::{MapData, RingBuf};
use l2b_common::maps::MAX_FRAME;
use l2b_core::database::isis::{self, Verdict};
use l2b_core::model::{Domain, HelloKind, HelloSource, Level, RouterId};
use l2b_core::neighbors::{Adjacency, HelloBody, LastHello, Noted};
use l2b_core::problem::{Code, Problem};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::isis::auth::Signature;
use l2b_core::wire::isis::hello::{Hello, Medium};
use l2b_core::wire::isis::pdu::{Kind, Pdu};
use l2b_core::wire::isis::snp::Snp;

use super::Agent;
use crate::dataplane::Record;

/// Frames between two looks at everything else: about a millisecond's work.
const BATCH: usize = 64;

impl Agent {
    /// Reads one batch, and gives whether the ring is empty.
    pub(super) fn read_ring(&mut self, ring: &mut RingBuf<MapData>) -> bool {
        for _ in 0..BATCH {
            // The item is consumed only after it is handled, so a crash loses nothing.
            let Some(item) = ring.next() else { return true };
            self.stats.frames_read += 1;
            if let Some(record) = Record::parse(&item) {
                self.ingest(record);
            }
        }
        false
    }

    pub(super) fn ingest(&mut self, record: Record<'_>) {
        if record.header.length as usize > MAX_FRAME {
            let port = self.trunk_of(record).unwrap_or_default();
            let message = format!(
                "a frame on {port} is ignored: it is above the limit of {MAX_FRAME} octets"
            );
            return self.report.event(&Problem::new(Code::LimitReached, message));
        }
        let Some(frame) = record.frame() else { return };
        match frame.content {
            Content::Isis(pdu) => match Kind::of(pdu) {
                Some(Kind::Lsp(_)) => self.lsp(record, &frame, pdu),
                Some(Kind::Csnp(_) | Kind::Psnp(_)) => {
                    self.snp(record, &frame, pdu);
                    if record.header.hidden != 0 {
                        self.release_csnp(record, &frame, pdu);
                    }
                }
                Some(_) => _ = self.hello(record, &frame, pdu),
                None => {}
            },
            Content::Ip(packet) => self.ospf_frame(record, &frame, packet),
            Content::Lldp(pdu) if !record.is_own() => self.lldp(record, pdu),
            Content::Slow(pdu) if !record.is_own() => self.lacp(record, pdu),
            _ => {}
        }
    }

    /// The interface that a frame used, unless its port is no longer l2b's.
    pub(super) fn trunk_of(&self, record: Record<'_>) -> Option<Arc<str>> {
        self.inventory.ports.get(&record.header.ifindex).map(|port| port.interface.clone())
    }

    /// The adjacencies that a frame may have used: several where the NIC has stripped its tag.
    pub(super) fn adjacencies_of(
        &self,
        record: Record<'_>,
        frame: &Frame<'_>,
        level: Level,
    ) -> Vec<Adjacency> {
        let Some(interface) = self.trunk_of(record) else { return Vec::new() };
        let used = |adjacency: &&Adjacency| match record.is_own() {
            true => {
                (&adjacency.circuit.interface, adjacency.circuit.tags, adjacency.level)
                    == (&interface, frame.tags, level)
            }
            false => adjacency.carried(&interface, frame.tags, frame.source, level),
        };
        self.adjacencies.iter().filter(used).cloned().collect()
    }

    fn lsp(&mut self, record: Record<'_>, frame: &Frame<'_>, pdu: &[u8]) {
        if record.is_own() {
            self.note_daemons_signature(pdu);
        }
        let mut turn = self.database.at(record.time(), None);
        let Some(genuine) = isis::validate(pdu, &mut turn.context) else { return };
        let (key, lsp) = (genuine.key, genuine.lsp);
        let verdict = turn.isis.receive(&genuine, &mut turn.context);
        let published = &mut self.dataplane.published;
        match verdict {
            Verdict::Accepted | Verdict::Repeated => published.accept(key, &lsp),
            Verdict::Confused => published.forget(key),
            Verdict::Ignored => published.forget_if_seen_is_older(key, lsp.summary.sequence),
        }
        if verdict == Verdict::Accepted {
            self.stats.lsps_accepted += 1;
            self.resync.lsp_arrived(lsp.level, record.time());
            if key.domain == Domain::isis(lsp.level) {
                self.origination.flooded.entry(lsp.level).or_default().note(&lsp, record.time());
            }
        }
        if self.database.rules.own.contains(&key.router().router) {
            if matches!(verdict, Verdict::Accepted | Verdict::Confused) {
                self.journal_lsp(key);
            }
            self.own_lsp(record, frame, &genuine);
        }
    }

    fn hello(&mut self, record: Record<'_>, frame: &Frame<'_>, pdu: &[u8]) -> Option<()> {
        let pdu = Pdu::parse(pdu)
            .ok()
            .filter(|pdu| pdu.check_tlvs().is_ok() && pdu.in_standard_instance())?;
        let (hello, interface) = (Hello::parse(pdu)?, self.trunk_of(record)?);
        // Hellos have a key of their own, which may not be configured. If the daemon's verify, all must.
        let keys = || {
            self.config
                .keys
                .iter()
                .filter(|key| Level::BOTH.iter().any(|level| key.covers(Domain::isis(*level))))
        };
        let signature = Signature::of(pdu, keys());
        if record.is_own() {
            self.own_hellos.insert(interface.clone(), signature);
        } else if signature != Signature::Verified
            && self.own_hellos.get(&interface) == Some(&Signature::Verified)
        {
            let message = format!(
                "a hello from {} on {interface} is ignored: this router signs its hellos, and that one does not verify",
                hello.source
            );
            self.report.event(&Problem::new(Code::BadAuthentication, message));
            return None;
        }
        let kind = match hello.medium {
            Medium::Lan { level, .. } => HelloKind::Lan(level),
            Medium::PointToPoint { .. } => HelloKind::PointToPoint,
        };
        let speaker = HelloSource { tags: frame.tags, router: RouterId::Isis(hello.source), kind };
        self.greet(
            record,
            frame,
            speaker,
            Duration::from_secs(hello.hold_time.into()),
            HelloBody::Isis(hello),
        );
        Some(())
    }

    /// Notes a hello of either protocol that has passed its checks. An own one gives this router's ID.
    pub(super) fn greet(
        &mut self,
        record: Record<'_>,
        frame: &Frame<'_>,
        speaker: HelloSource,
        hold_time: Duration,
        body: HelloBody,
    ) {
        let Some(interface) = self.trunk_of(record).filter(|_| frame.source.is_unicast()) else {
            return;
        };
        let greeting = LastHello {
            mac: frame.source,
            ifindex: record.header.ifindex,
            until: record.time() + hold_time,
            body,
        };
        let name =
            |speaker: HelloSource| format!("hello {interface} {} {speaker:?}", record.is_own());
        match self.circuits.note(&interface, record.is_own(), speaker, greeting, record.time()) {
            Noted::Refused => {
                let message = format!(
                    "a hello on {interface} is ignored: too many routers are speaking there"
                );
                return self.report.event(&Problem::new(Code::LimitReached, message));
            }
            Noted::Same => {}
            Noted::Changed(evicted) => {
                evicted.inspect(|evicted| self.dataplane.journal.forget(&name(*evicted)));
                self.plan.review_all();
                (self.stale.circuits, self.stale.addresses, self.stale.advertisement) =
                    (true, true, true);
            }
        }
        self.dataplane.journal.keep(&name(speaker), record);
        // At once, because the next frame in this batch may be the router's own LSP.
        if record.is_own() && self.stale.circuits {
            self.review_circuits();
        }
    }

    fn snp(&mut self, record: Record<'_>, frame: &Frame<'_>, pdu: &[u8]) -> Option<()> {
        let pdu = Pdu::parse(pdu)
            .ok()
            .filter(|pdu| pdu.check_tlvs().is_ok() && pdu.in_standard_instance())?;
        let snp = Snp::parse(pdu)?;
        let signature = Signature::of(pdu, self.keys_for(snp.level));
        if record.is_own() {
            self.own_snps.insert(snp.level, signature);
        } else if signature != Signature::Verified
            && self.own_snps.get(&snp.level) == Some(&Signature::Verified)
        {
            return None;
        }
        self.reserved_in_csnp(&snp, record);
        for adjacency in self.adjacencies_of(record, frame, snp.level) {
            self.resync.compare(
                &snp,
                &adjacency.circuit,
                record.is_own(),
                self.database.isis(),
                record.time(),
            );
            // On a LAN a PSNP is for the DIS alone (ISO 10589 §7.3.15.2).
            if !record.is_own() && (snp.range.is_some() || !adjacency.lan || adjacency.is_dis()) {
                self.origination.flooder(snp.level).compare(&snp, &adjacency.circuit);
            }
        }
        Some(())
    }

    pub(super) fn age_database(&mut self) {
        if self.database.next_deadline().is_none_or(|deadline| deadline > self.now) {
            return;
        }
        let mut gone = Vec::new();
        self.database.at(self.now, None).expire(|key| gone.push(key));
        for key in gone {
            self.dataplane.published.forget(key);
            if self.database.rules.own.contains(&key.router().router) {
                self.journal_lsp(key);
            }
        }
    }

    /// Works out the adjacencies, and who this router is.
    pub(super) fn review_circuits(&mut self) {
        self.stale.circuits = false;
        self.adjacencies = self.circuits.adjacencies(self.now);
        self.adjacencies.retain(|adjacency| {
            self.inventory.interfaces.contains_key(&adjacency.circuit.interface)
        });
        let learnt = self.circuits.own_ids();
        let mut own = Vec::new();
        for (configured, is_isis) in [
            (self.config.system_id.map(RouterId::Isis), true),
            (self.config.router_id.map(RouterId::Ospf), false),
        ] {
            let ids = || learnt.iter().filter(|(id, _)| matches!(id, RouterId::Isis(_)) == is_isis);
            // An ID lapses only when the daemon goes on under another.
            let latest = ids().map(|(_, until)| *until).max();
            let current = ids()
                .filter(|(_, until)| **until > self.now || Some(**until) == latest)
                .map(|(id, _)| *id);
            own.extend(configured.map_or_else(|| current.collect(), |id| vec![id]));
        }
        if own != self.database.rules.own {
            self.publish();
            self.journal_own_adverts(false);
            self.database.rules.own = own;
            self.journal_own_adverts(true);
            self.plan_afresh();
        }
    }
}
