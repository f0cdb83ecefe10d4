//! Issues one level's fragments, and floods each until every circuit has it (ISO 10589 §7.3.15).

use std::collections::BTreeMap;
use std::time::Duration;

use super::purges::Purges;
use super::size;
use crate::database::isis::ZERO_AGE_LIFETIME;
use crate::model::{Level, LspId, SystemId};
use crate::neighbors::{Adjacency, CircuitId};
use crate::timing::earliest;
use crate::wire::isis::auth;
use crate::wire::isis::lsp::{Lsp, Summary};
use crate::wire::isis::pdu::Pdu;
use crate::wire::isis::snp::Snp;
use crate::wire::key::Key;

const FIRST_RETRY: Duration = Duration::from_secs(1);
/// ISO 10589's minimumLSPTransmissionInterval.
const RETRY: Duration = Duration::from_secs(5);
/// A neighbour that keeps showing an old version gets the new one no faster than this.
const ANSWER_GAP: Duration = Duration::from_millis(500);
/// MaxAge and ZeroAgeLifetime, after which no router holds any version (ISO 10589 §7.3.16.1).
const REST: Duration = Duration::from_secs(1200 + 60);

/// What the fragments should be.
pub struct Issue<'a> {
    pub system: SystemId,
    pub level: Level,
    pub tlvs: Vec<Vec<u8>>,
    /// The fragment numbers that l2b may touch.
    pub numbers: Vec<u8>,
    /// Those of them that the daemon has purged, and would purge again.
    pub burnt: Vec<u8>,
    /// The version of a fragment that the database holds.
    pub held: &'a dyn Fn(u8) -> Option<Summary>,
    pub key: Option<&'a Key>,
    pub flags: u8,
    pub lifetime: u16,
    /// The size for the fragments, and the size to which they may grow if the TLVs do not fit.
    pub sizes: [usize; 2],
    /// Purge the fragments. Otherwise one that is no longer needed stays, empty, because FRR drops a
    /// router from its TE database when it forgets any purged fragment of that router.
    pub giving_up: bool,
}

struct Fragment {
    summary: Summary,
    pdu: Vec<u8>,
    /// What `pdu` was made from.
    source: (Vec<u8>, u8, Option<Key>),
    born: Duration,
    /// Until then no CSNP lists it, or neighbours would hold a placeholder for it.
    has_left: bool,
    is_displaced: bool,
    circuits: BTreeMap<CircuitId, Delivery>,
}

#[derive(Default)]
struct Delivery {
    progress: Progress,
    sends: u32,
    last: Duration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Progress {
    #[default]
    Lacking,
    Sent,
    /// In a CSNP that this router sent as a LAN's DIS. Whoever lacks it asks before the next.
    Listed,
    Acknowledged,
}

#[derive(Default)]
pub struct Flooder {
    fragments: BTreeMap<u8, Fragment>,
    pub purges: Purges,
    /// Fragments that have reached the last sequence number, and when each may start again.
    exhausted: BTreeMap<u8, Duration>,
    /// Who was on each circuit, because a newcomer needs every fragment.
    neighbors: BTreeMap<CircuitId, Vec<SystemId>>,
}

/// A signed purge of an LSP.
pub fn purge(level: Level, live: Summary, flags: u8, key: Option<&Key>) -> Vec<u8> {
    auth::seal(Lsp::emit(level, &Summary { lifetime: 0, ..live }, flags, &[]), key)
}

impl Issue<'_> {
    /// The TLVs of each fragment, and how many TLVs did not fit.
    fn pack(&self, usable: &[u8]) -> (BTreeMap<u8, Vec<u8>>, usize) {
        let [preferred, largest] = self.sizes;
        let packed = self.pack_within(preferred, usable);
        if packed.1 == 0 { packed } else { self.pack_within(largest, usable) }
    }

    fn pack_within(&self, size: usize, usable: &[u8]) -> (BTreeMap<u8, Vec<u8>>, usize) {
        let room = size::room(size, self.key);
        let mut tlvs = self.tlvs.iter().peekable();
        let mut bodies = BTreeMap::new();
        for number in usable {
            let mut body = Vec::new();
            while let Some(tlv) = tlvs.next_if(|tlv| body.len() + tlv.len() <= room) {
                body.extend(tlv);
            }
            if !body.is_empty() {
                bodies.insert(*number, body);
            }
        }
        (bodies, tlvs.count())
    }
}

impl Flooder {
    /// Brings the fragments into line. Gives the new PDUs, and how many TLVs found no room.
    pub fn issue(&mut self, issue: &Issue<'_>, now: Duration) -> (Vec<Vec<u8>>, usize) {
        self.fragments.retain(|number, fragment| {
            let aged_out = fragment.summary.is_purge() && now >= fragment.renewal();
            issue.numbers.contains(number)
                && fragment.summary.id.node.system == issue.system
                && !aged_out
        });
        for number in &issue.numbers {
            let held = (issue.held)(*number).map(|held| held.sequence);
            if held.max(self.purges.sequence(*number)) == Some(u32::MAX) {
                self.exhausted.insert(*number, now + REST);
            }
        }
        self.exhausted.retain(|_, until| *until > now);
        let mut usable = issue.numbers.clone();
        usable
            .retain(|number| !issue.burnt.contains(number) && !self.exhausted.contains_key(number));
        let (mut bodies, left_out) = issue.pack(&usable);
        // Any live fragment puts the router back in FRR's TE database, even an empty one.
        let mending =
            usable.first().filter(|_| !issue.giving_up && self.purges.need_a_fragment(now));
        let mut issued = Vec::new();
        for number in &issue.numbers {
            let must_issue = mending == Some(number);
            let (held, ours) = ((issue.held)(*number), self.fragments.get(number));
            let source =
                (bodies.remove(number).unwrap_or_default(), issue.flags, issue.key.cloned());
            let live = held.filter(|held| !held.is_purge());
            if source.0.is_empty() && live.is_none() && !must_issue {
                // Another's purge may have got there first, and then the live version must not be flooded again.
                self.fragments.retain(|other, ours| other != number || ours.summary.is_purge());
                continue;
            }
            let pdu =
                if let Some(live) = live.filter(|_| issue.giving_up || !usable.contains(number)) {
                    purge(issue.level, live, issue.flags, issue.key)
                } else {
                    let is_current = |ours: &Fragment| {
                        !ours.is_displaced
                            && ours.source == source
                            && now < ours.renewal()
                            && held.is_none_or(|held| ours.is(&held))
                    };
                    if ours.is_some_and(is_current) && !must_issue {
                        continue;
                    }
                    let highest = held
                        .iter()
                        .chain(ours.map(|ours| &ours.summary))
                        .map(|summary| summary.sequence)
                        .chain(self.purges.sequence(*number))
                        .max();
                    let id = LspId { node: issue.system.into(), fragment: *number };
                    let summary = Summary {
                        lifetime: issue.lifetime,
                        id,
                        sequence: highest.unwrap_or(0).saturating_add(1),
                        checksum: 0,
                    };
                    auth::seal(Lsp::emit(issue.level, &summary, issue.flags, &source.0), issue.key)
                };
            let Some(summary) = Pdu::parse(&pdu).ok().and_then(Lsp::parse).map(|lsp| lsp.summary)
            else {
                continue;
            };
            match summary.is_purge() {
                true => self.purges.note(*number, summary.sequence, true, now),
                false => self.purges.issued(*number, summary.sequence, now),
            }
            issued.push(pdu.clone());
            self.fragments.insert(
                *number,
                Fragment {
                    summary,
                    pdu,
                    source,
                    born: now,
                    has_left: false,
                    is_displaced: false,
                    circuits: BTreeMap::new(),
                },
            );
        }
        (issued, left_out)
    }

    /// Gives whether this version displaces a live one that l2b issued. That one is then sent no
    /// more, because its labels have left `fib`.
    pub fn yield_to(&mut self, other: &Summary) -> bool {
        self.fragments.get_mut(&other.id.fragment).is_some_and(|ours| {
            let is_displaced = !ours.summary.is_purge()
                && (other.compare(&ours.summary).is_gt() || other.is_confused_with(&ours.summary));
            ours.is_displaced |= is_displaced;
            is_displaced
        })
    }

    /// Forgets the fragments, which have been purged, and goes on watching the purges.
    pub fn clear(&mut self) {
        self.fragments.clear();
    }

    /// A neighbour showed which version it has, by sending or listing it.
    pub fn shown(&mut self, theirs: &Summary, circuit: &CircuitId) {
        if let Some(ours) =
            self.fragments.get_mut(&theirs.id.fragment).filter(|ours| ours.summary.id == theirs.id)
        {
            let is_enough = theirs.compare(&ours.summary).is_ge();
            ours.note(circuit, is_enough);
        }
    }

    pub fn compare(&mut self, snp: &Snp, circuit: &CircuitId) {
        snp.entries.iter().for_each(|entry| self.shown(entry, circuit));
        for ours in self.fragments.values_mut() {
            if snp.covers(ours.summary.id)
                && snp.entries.iter().all(|entry| entry.id != ours.summary.id)
            {
                ours.note(circuit, ours.summary.is_purge());
            }
        }
    }

    /// Notes a purge of a reserved fragment, unless l2b has already replaced it.
    pub fn purge_seen(&mut self, purge: &Summary, leaving: bool, now: Duration) {
        let ours = self.fragments.get(&purge.id.fragment);
        // An entry with sequence number zero is a request.
        if purge.sequence != 0 && ours.is_none_or(|ours| purge.compare(&ours.summary).is_ge()) {
            self.purges.note(purge.id.fragment, purge.sequence, leaving, now);
        }
    }

    /// The live fragments within the range of a CSNP that this router is about to send.
    pub fn list(&mut self, csnp: &Snp, lan: Option<&CircuitId>, now: Duration) -> Vec<Summary> {
        let is_listed = |ours: &&mut Fragment| {
            ours.has_left
                && !ours.is_displaced
                && !ours.summary.is_purge()
                && csnp.covers(ours.summary.id)
        };
        let entry = |ours: &mut Fragment| {
            if let Some(delivery) = lan.and_then(|circuit| ours.circuits.get_mut(circuit)) {
                delivery.progress = match delivery.progress {
                    Progress::Lacking => Progress::Lacking,
                    Progress::Sent => Progress::Listed,
                    Progress::Listed | Progress::Acknowledged => Progress::Acknowledged,
                };
            }
            Summary { lifetime: ours.lifetime(now), ..ours.summary }
        };
        self.fragments.values_mut().filter(is_listed).map(entry).collect()
    }

    /// The PDUs to send now, each with its remaining lifetime, and when the next is due.
    pub fn due<'a>(
        &mut self,
        adjacencies: &[&'a Adjacency],
        now: Duration,
    ) -> (Vec<(&'a Adjacency, Vec<u8>)>, Option<Duration>) {
        let present = |adjacency: &&Adjacency| {
            (
                adjacency.circuit.clone(),
                adjacency.neighbors.iter().map(|(system, _)| *system).collect(),
            )
        };
        let before =
            std::mem::replace(&mut self.neighbors, adjacencies.iter().map(present).collect());
        let (mut due, mut next) = (Vec::new(), None);
        for fragment in self.fragments.values_mut().filter(|it| !it.is_displaced) {
            fragment.circuits.retain(|circuit, _| {
                self.neighbors.contains_key(circuit)
                    && self.neighbors.get(circuit) == before.get(circuit)
            });
            let lifetime = fragment.lifetime(now);
            for adjacency in adjacencies {
                let delivery = fragment.circuits.entry(adjacency.circuit.clone()).or_default();
                if delivery.due(adjacency.lan).is_some_and(|due| now >= due) {
                    let sends = delivery.sends.saturating_add(1);
                    *delivery = Delivery { progress: Progress::Sent, sends, last: now };
                    let mut pdu = fragment.pdu.clone();
                    Lsp::set_lifetime(&mut pdu, lifetime);
                    due.push((*adjacency, pdu));
                    fragment.has_left = true;
                }
                next = earliest([next, delivery.due(adjacency.lan)]);
            }
        }
        (due, next)
    }

    /// The moments at which time alone calls for [`Self::issue`].
    pub fn moments(&self) -> impl Iterator<Item = Duration> {
        let renewals = self.fragments.values().map(Fragment::renewal);
        renewals.chain(self.purges.moments()).chain(self.exhausted.values().copied())
    }

    /// Whether any fragment is live, even an empty one.
    pub fn is_flooding(&self) -> bool {
        self.fragments.values().any(|fragment| !fragment.summary.is_purge())
    }

    pub fn fragments_in_use(&self) -> usize {
        self.fragments.values().filter(|fragment| !fragment.source.0.is_empty()).count()
    }

    /// For each fragment and circuit that still waits for an acknowledgement, how often it was sent.
    pub fn unacknowledged(&self) -> impl Iterator<Item = (&CircuitId, u32)> {
        let live = self.fragments.values().filter(|fragment| !fragment.summary.is_purge());
        live.flat_map(|fragment| &fragment.circuits)
            .filter(|(_, delivery)| delivery.progress != Progress::Acknowledged)
            .map(|(circuit, delivery)| (circuit, delivery.sends))
    }
}

impl Delivery {
    /// On a LAN nothing is resent until an SNP shows the need, since each copy costs FRR an SPF run.
    fn due(&self, lan: bool) -> Option<Duration> {
        let wait = match (self.progress, self.sends) {
            (Progress::Lacking, _) if self.last.is_zero() => Duration::ZERO,
            (Progress::Lacking, 0..=3) => ANSWER_GAP,
            (Progress::Lacking, _) => RETRY,
            (Progress::Sent, 0..=3) if !lan => FIRST_RETRY,
            (Progress::Sent, _) if !lan => RETRY,
            _ => return None,
        };
        Some(self.last + wait)
    }
}

impl Fragment {
    /// When a live fragment is refreshed, or a purge is forgotten.
    fn renewal(&self) -> Duration {
        let lifetime = Duration::from_secs(self.summary.lifetime.into());
        self.born + if self.summary.is_purge() { ZERO_AGE_LIFETIME } else { lifetime * 3 / 4 }
    }

    fn lifetime(&self, now: Duration) -> u16 {
        let age = now.saturating_sub(self.born).as_secs();
        u64::from(self.summary.lifetime).saturating_sub(age) as u16
    }

    fn is(&self, other: &Summary) -> bool {
        other.compare(&self.summary).is_eq() && !other.is_confused_with(&self.summary)
    }

    fn note(&mut self, circuit: &CircuitId, has_it: bool) {
        let Some(delivery) = self.circuits.get_mut(circuit) else { return };
        if delivery.progress == Progress::Acknowledged && !has_it {
            delivery.sends = 0;
        }
        delivery.progress = if has_it { Progress::Acknowledged } else { Progress::Lacking };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Issues fragment 0xf0, and gives the version that came out, if any.
    fn issue(
        flooder: &mut Flooder,
        tlvs: &[&[u8]],
        held: Option<Summary>,
        giving_up: bool,
    ) -> Option<Summary> {
        let issue = Issue {
            system: SystemId([1; 6]),
            level: Level::Two,
            tlvs: tlvs.iter().map(|tlv| tlv.to_vec()).collect(),
            numbers: vec![0xf0],
            burnt: Vec::new(),
            held: &|_| held,
            key: None,
            flags: 3,
            lifetime: 1200,
            sizes: [512; 2],
            giving_up,
        };
        let (pdus, _) = flooder.issue(&issue, Duration::from_secs(1));
        pdus.first().map(|pdu| Lsp::parse(Pdu::parse(pdu).unwrap()).unwrap().summary)
    }

    #[test]
    fn an_emptied_fragment_stays_live_until_l2b_gives_up() {
        let flooder = &mut Flooder::default();
        assert_eq!(issue(flooder, &[], None, false), None);
        let first = issue(flooder, &[&[25, 0]], None, false);
        let empty = issue(flooder, &[], first, false);
        assert_eq!(empty.map(|lsp| (lsp.sequence, lsp.lifetime)), Some((2, 1200)));
        assert_eq!(issue(flooder, &[], empty, false), None);
        assert_eq!(
            issue(flooder, &[], empty, true).map(|lsp| (lsp.sequence, lsp.lifetime)),
            Some((2, 0))
        );
    }

    #[test]
    fn a_version_that_another_purged_is_replaced_or_forgotten() {
        let flooder = &mut Flooder::default();
        let purged = |live: Option<Summary>| {
            live.map(|live| Summary { lifetime: 0, sequence: live.sequence + 5, ..live })
        };
        let first = issue(flooder, &[&[25, 0]], None, false);
        let second = issue(flooder, &[&[25, 0]], purged(first), false);
        assert_eq!(second.map(|lsp| lsp.sequence), Some(7));
        assert_eq!(issue(flooder, &[], purged(second), true), None);
        assert!(flooder.fragments.is_empty());
    }
}
