//! A model of FRR's isisd at level 2, with the habits that matter to l2b: it purges what it finds
//! under its own ID, runs SPF for every copy of an LSP, and drops a router from its TE database
//! when it forgets a purge.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::seconds;
use crate::model::{Level, LspId, Mac, NodeId, SystemId};
use crate::wire::isis::lsp::{Lsp, Summary};
use crate::wire::isis::pdu::{Kind, Pdu};
use crate::wire::isis::snp::Snp;
use crate::wire::isis::{auth, tlv};
use crate::wire::key::Key;

const LEVEL: Level = Level::Two;
const LIFETIME: u16 = 1200;
const REFRESH: Duration = seconds(900);
const ZERO_AGE: Duration = seconds(60);
const RETRANSMIT: Duration = seconds(5);

/// One of a daemon's links. Routers are known by their numbers.
#[derive(Clone)]
pub struct Circuit {
    pub link: usize,
    pub neighbors: Vec<u8>,
    /// On a LAN.
    pub dis: Option<u8>,
}

struct Held {
    pdu: Vec<u8>,
    summary: Summary,
    /// When it expires, or for a purge when it is forgotten.
    until: Duration,
}

pub struct Daemon {
    pub number: u8,
    pub key: Option<Key>,
    pub spf_runs: u32,
    /// The routers that are missing from the TE database, and since when.
    pub dropped_from_te: BTreeMap<SystemId, Duration>,
    /// The fragment numbers that it originates.
    pub fragments: BTreeSet<u8>,
    /// PDUs to send, each with its link.
    pub out: Vec<(usize, Vec<u8>)>,
    circuits: Vec<Circuit>,
    hello_interval: Duration,
    lsdb: BTreeMap<LspId, Held>,
    /// ISO 10589's SRM flags, each with when the LSP is to be sent.
    unacknowledged: BTreeMap<(usize, LspId), Duration>,
    next_hello: Duration,
    next_csnp: Duration,
    next_refresh: Duration,
}

pub fn system(number: u8) -> SystemId {
    SystemId([0, 0, 0, 0, 0, number])
}

pub fn mac(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

pub fn lsp_id(number: u8, fragment: u8) -> LspId {
    LspId { node: system(number).into(), fragment }
}

impl Daemon {
    pub fn new(number: u8, circuits: Vec<Circuit>, hello_interval: Duration) -> Self {
        Self {
            number,
            key: None,
            spf_runs: 0,
            dropped_from_te: BTreeMap::new(),
            fragments: [0].into(),
            out: Vec::new(),
            circuits,
            hello_interval,
            lsdb: BTreeMap::new(),
            unacknowledged: BTreeMap::new(),
            next_hello: Duration::ZERO,
            next_csnp: Duration::ZERO,
            next_refresh: Duration::ZERO,
        }
    }

    /// Starts again with an empty database.
    pub fn restart(&mut self) {
        let fresh = Self::new(self.number, self.circuits.clone(), self.hello_interval);
        *self = Self { key: self.key.take(), fragments: self.fragments.clone(), ..fresh };
    }

    /// Makes it issue its fragments again.
    pub fn regenerate(&mut self) {
        self.next_refresh = Duration::ZERO;
    }

    pub fn version(&self, id: LspId) -> Option<Summary> {
        self.lsdb.get(&id).map(|held| held.summary)
    }

    /// A router's live LSPs.
    pub fn live(&self, number: u8) -> impl Iterator<Item = Lsp<'_>> {
        let lsps = self.lsdb.range(lsp_id(number, 0)..=lsp_id(number, 0xff));
        let live = lsps.filter(|(_, held)| !held.summary.is_purge());
        live.map(|(_, held)| Lsp::parse(Pdu::parse(&held.pdu).unwrap()).unwrap())
    }

    pub fn deadline(&self) -> Duration {
        let lsps = self.lsdb.values().map(|held| held.until);
        let timers = [self.next_hello, self.next_csnp, self.next_refresh];
        lsps.chain(self.unacknowledged.values().copied()).chain(timers).min().unwrap()
    }

    pub fn run(&mut self, now: Duration) {
        if now >= self.next_hello {
            self.next_hello = now + self.hello_interval;
            let hellos = Vec::from_iter(self.circuits.iter().map(|it| (it.link, self.hello(it))));
            self.out.extend(hellos);
        }
        if now >= self.next_refresh {
            self.next_refresh = now + REFRESH;
            for id in Vec::from_iter(self.fragments.iter().map(|it| lsp_id(self.number, *it))) {
                self.originate(id, self.version(id).map_or(0, |held| held.sequence), now);
            }
        }
        let old = self.lsdb.iter().filter(|(_, held)| held.until <= now);
        for summary in Vec::from_iter(old.map(|(_, held)| held.summary)) {
            if summary.is_purge() {
                self.lsdb.remove(&summary.id);
                self.unacknowledged.retain(|(_, id), _| *id != summary.id);
                self.dropped_from_te.entry(summary.id.node.system).or_insert(now);
                self.spf_runs += 1;
            } else {
                self.install(self.build(Summary { lifetime: 0, ..summary }, &[]), None, now);
            }
        }
        if now >= self.next_csnp {
            // Out of step with the refreshes, or the two would race and cause duplicates.
            self.next_csnp = now + self.hello_interval * 10 / 3 - Duration::from_millis(137);
            let entries = Vec::from_iter(self.lsdb.values().map(|held| held.entry(now)));
            for Circuit { link, dis, .. } in self.circuits.clone() {
                if dis.is_none_or(|dis| dis == self.number) {
                    self.send_snp(link, Some(Snp::whole_range()), entries.clone());
                }
            }
        }
        let due = self.unacknowledged.extract_if(.., |_, at| *at <= now);
        for (link, id) in Vec::from_iter(due.map(|(key, _)| key)) {
            let mut pdu = self.lsdb[&id].pdu.clone();
            Lsp::set_lifetime(&mut pdu, self.lsdb[&id].entry(now).lifetime);
            self.out.push((link, pdu));
            if self.circuit(link).dis.is_none() {
                self.unacknowledged.insert((link, id), now + RETRANSMIT);
            }
        }
    }

    pub fn receive(&mut self, link: usize, bytes: &[u8], now: Duration) {
        let Some(pdu) = Pdu::parse(bytes).ok().filter(|pdu| auth::verify(*pdu, &self.key).is_ok())
        else {
            return;
        };
        if let Some(lsp) = Lsp::parse(pdu) {
            assert!(lsp.checksum_holds());
            self.receive_lsp(link, lsp, now);
        } else if let Some(snp) = Snp::parse(pdu) {
            self.receive_snp(link, &snp, now);
        }
    }

    /// Floods an LSP that is not this daemon's, as a faulty or hostile router would.
    pub fn inject(&mut self, summary: Summary, tlvs: &[u8], now: Duration) {
        self.install(self.build(summary, tlvs), None, now);
    }

    fn receive_lsp(&mut self, link: usize, lsp: Lsp<'_>, now: Duration) {
        let (theirs, held) = (lsp.summary, self.version(lsp.summary.id));
        let is_own = theirs.id.node.system == system(self.number);
        match held {
            Some(held) if theirs.compare(&held).is_lt() => {
                self.unacknowledged.insert((link, theirs.id), now);
                return;
            }
            Some(held) if theirs.is_confused_with(&held) && !is_own => {
                self.inject(Summary { lifetime: 0, ..theirs }, &[], now);
            }
            Some(held) if theirs.compare(&held).is_eq() && !theirs.is_confused_with(&held) => {
                self.unacknowledged.remove(&(link, theirs.id));
                if !theirs.is_purge() && !is_own {
                    self.dropped_from_te.remove(&theirs.id.node.system);
                    self.spf_runs += 1;
                }
            }
            None if theirs.is_purge() => {}
            _ if is_own => self.overtake(theirs, now),
            _ => self.install(lsp.pdu.bytes.to_vec(), Some(link), now),
        }
        if self.circuit(link).dis.is_none() {
            self.send_snp(link, None, vec![theirs]);
        }
    }

    fn receive_snp(&mut self, link: usize, snp: &Snp, now: Duration) {
        if snp.range.is_none() && self.circuit(link).dis.is_some_and(|dis| dis != self.number) {
            return;
        }
        let mut wanted = Vec::new();
        for theirs in &snp.entries {
            let is_own = theirs.id.node.system == system(self.number);
            match self.version(theirs.id).map(|held| theirs.compare(&held)) {
                Some(std::cmp::Ordering::Less) => {
                    _ = self.unacknowledged.insert((link, theirs.id), now)
                }
                Some(std::cmp::Ordering::Equal) => {
                    _ = self.unacknowledged.remove(&(link, theirs.id))
                }
                Some(_) if is_own => self.overtake(*theirs, now),
                None if is_own || theirs.is_purge() => {}
                _ => wanted.push(Summary::request(theirs.id)),
            }
        }
        for (id, held) in self.lsdb.iter().filter(|(id, _)| snp.covers(**id)) {
            if !held.summary.is_purge() && snp.entries.iter().all(|entry| entry.id != *id) {
                self.unacknowledged.insert((link, *id), now);
            }
        }
        if !wanted.is_empty() {
            self.send_snp(link, None, wanted);
        }
    }

    /// Answers a version under its own ID that it did not make.
    fn overtake(&mut self, theirs: Summary, now: Duration) {
        if self.fragments.contains(&theirs.id.fragment) {
            self.originate(theirs.id, theirs.sequence, now);
        } else {
            self.inject(Summary { lifetime: 0, ..theirs }, &[], now);
        }
    }

    fn originate(&mut self, id: LspId, after: u32, now: Duration) {
        let summary = Summary { lifetime: LIFETIME, id, sequence: after + 1, checksum: 0 };
        self.inject(summary, &[tlv::HOSTNAME, 1, b'r'], now);
    }

    fn build(&self, summary: Summary, tlvs: &[u8]) -> Vec<u8> {
        auth::seal(Lsp::emit(LEVEL, &summary, 3, tlvs), self.key.as_ref())
    }

    fn install(&mut self, pdu: Vec<u8>, from: Option<usize>, now: Duration) {
        let summary = Lsp::parse(Pdu::parse(&pdu).unwrap()).unwrap().summary;
        let life = if summary.is_purge() { ZERO_AGE } else { seconds(summary.lifetime.into()) };
        self.lsdb.insert(summary.id, Held { pdu, summary, until: now + life });
        for link in self.circuits.iter().map(|circuit| circuit.link) {
            match Some(link) == from {
                true => self.unacknowledged.remove(&(link, summary.id)),
                false => self.unacknowledged.insert((link, summary.id), now),
            };
        }
        self.dropped_from_te.remove(&summary.id.node.system);
        self.spf_runs += 1;
    }

    fn circuit(&self, link: usize) -> &Circuit {
        self.circuits.iter().find(|circuit| circuit.link == link).unwrap()
    }

    fn send_snp(&mut self, link: usize, range: Option<(LspId, LspId)>, entries: Vec<Summary>) {
        let snp = Snp { level: LEVEL, source: system(self.number), range, entries };
        self.out.push((link, auth::seal(snp.emit(), self.key.as_ref())));
    }

    /// Adjacencies are always up.
    fn hello(&self, circuit: &Circuit) -> Vec<u8> {
        let hold_time = (10 * self.hello_interval.as_secs() as u16).to_be_bytes();
        let common = [&[2][..], &system(self.number).0, &hold_time, &[0, 0]].concat();
        let mut tlvs = Vec::new();
        let Some(dis) = circuit.dis else {
            let state = [&[0, 0, 0, 0, 1][..], &system(circuit.neighbors[0]).0, &[0, 0, 0, 1]];
            tlv::emit(&mut tlvs, tlv::THREE_WAY, &state.concat());
            return Kind::PointToPointHello.emit(&[&common, &[1]], &tlvs);
        };
        let heard = Vec::from_iter(circuit.neighbors.iter().flat_map(|number| mac(*number).0));
        tlv::emit(&mut tlvs, tlv::LAN_NEIGHBORS, &heard);
        let lan_id = NodeId { system: system(dis), pseudonode: 1 }.octets();
        Kind::LanHello(LEVEL).emit(&[&common, &[64], &lan_id], &tlvs)
    }
}

impl Held {
    fn entry(&self, now: Duration) -> Summary {
        let left = self.until.saturating_sub(now).as_secs().max(1) as u16;
        Summary { lifetime: if self.summary.is_purge() { 0 } else { left }, ..self.summary }
    }
}
