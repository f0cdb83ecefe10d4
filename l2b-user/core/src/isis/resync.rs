//! Asks neighbours for the LSPs that l2b lacks: all of them at the start and after the ring
//! overflows, and single ones when a sequence number PDU shows a gap.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::database::isis::{Lsdb, LspKey};
use crate::model::{Domain, Level, LspId};
use crate::neighbors::{Adjacency, CircuitId};
use crate::timing::Alarm;
use crate::wire::isis::lsp::Summary;
use crate::wire::isis::snp::Snp;

/// How long after the last new LSP an answer counts as over.
const QUIET: Duration = Duration::from_millis(600);
/// In a large network new LSPs never stop coming, so an answer is not waited out for longer.
const LONGEST_ANSWER: Duration = Duration::from_secs(20);
const ATTEMPTS: usize = 4;
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(64);
/// An LSP that an SNP lists is often already on its way.
const IN_FLIGHT: Duration = Duration::from_millis(500);
/// Together these make at most 20 requests a second.
const TICK: Duration = Duration::from_millis(200);
const PDUS_FOR_EACH_TICK: usize = 4;
const MAX_GAPS: usize = 65_536;
/// A version that l2b keeps refusing is asked for only so often.
const TRIES_FOR_EACH_GAP: u8 = 4;
const GAP_MEMORY: Duration = Duration::from_secs(300);

#[derive(Default)]
struct Whole {
    /// Requests sent in this round, or `None` once it is over.
    attempts: Option<usize>,
    next: Duration,
    /// Between rounds. It doubles while overflows keep coming.
    pause: Duration,
    last_request: Duration,
    ever_complete: bool,
    /// LSPs to ask for once more after a round. FRR's TE database replaces a DIS with its
    /// pseudonode whenever that LSP arrives, even as a duplicate, and only its own brings it back.
    afterwards: Vec<LspId>,
}

struct Gap {
    listed: Summary,
    circuit: CircuitId,
    /// The local daemon listed it, so no neighbour may be answering PSNPs on that LAN.
    by_own_daemon: bool,
    due: Option<Duration>,
    tries: u8,
    noticed: Duration,
}

#[derive(Default)]
pub struct Resync {
    whole: BTreeMap<Level, Whole>,
    gaps: BTreeMap<(Level, LspId), Gap>,
    /// It ticks only while there is something to ask for.
    alarm: Alarm,
    next_tick: Duration,
}

pub struct Request<'a> {
    pub adjacency: &'a Adjacency,
    pub snp: Snp,
    /// Earlier requests in this round that had no answer.
    pub attempt: usize,
}

fn lacks(lsdb: &Lsdb, level: Level, listed: &Summary) -> bool {
    match lsdb.held(&LspKey { domain: Domain::isis(level), id: listed.id }) {
        Some(held) => listed.compare(held).is_gt() || listed.is_confused_with(held),
        None => !listed.is_purge() && listed.sequence != 0,
    }
}

/// SNPs that make a neighbour send these LSPs, live or purged, if it has them.
///
/// On a LAN only the DIS answers a PSNP. So the DIS itself asks with a CSNP for each.
pub fn ask_for(adjacency: &Adjacency, ids: &[LspId]) -> impl Iterator<Item = Snp> {
    let snp = |ids: &[LspId]| {
        let range = ids.first().filter(|_| adjacency.is_dis()).map(|id| (*id, *id));
        let entries = ids.iter().copied().map(Summary::request).collect();
        Snp { level: adjacency.level, source: adjacency.system, range, entries }
    };
    ids.chunks(if adjacency.is_dis() { 1 } else { Snp::MAX_ENTRIES }).map(snp)
}

impl Resync {
    pub fn is_complete(&self, level: Level) -> bool {
        self.whole.get(&level).is_some_and(|whole| whole.ever_complete)
    }

    /// Whether neighbours list LSPs that l2b lacks.
    pub fn is_missing_any(&self, now: Duration) -> bool {
        self.gaps.values().any(|gap| now > gap.noticed + FIRST_PAUSE)
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.alarm.deadline()
    }

    /// Whether it is time for [`Self::requests`]. `revision` is that of the adjacencies.
    pub fn is_due(&mut self, revision: u64, now: Duration) -> bool {
        let rings = self.alarm.rings(revision, now);
        if rings && now < self.next_tick {
            self.tick();
        }
        rings && now >= self.next_tick
    }

    fn tick(&mut self) {
        self.alarm.set(Some(self.next_tick));
    }

    pub fn lsp_arrived(&mut self, level: Level, now: Duration) {
        if let Some(whole) = self.whole.get_mut(&level).filter(|whole| whole.attempts.is_some()) {
            whole.next = whole.next.max((now + QUIET).min(whole.last_request + LONGEST_ANSWER));
        }
    }

    /// Starts again, because frames were lost or the rules for accepting them have changed.
    pub fn lost_frames(&mut self, now: Duration) {
        self.tick();
        for whole in self.whole.values_mut().filter(|whole| whole.attempts != Some(0)) {
            let repeated = now < whole.last_request + 2 * LONGEST_PAUSE;
            whole.pause = if repeated {
                (whole.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE)
            } else {
                Duration::ZERO
            };
            (whole.attempts, whole.next) =
                (Some(0), (whole.last_request + whole.pause).max(now + QUIET));
        }
    }

    pub fn compare(
        &mut self,
        snp: &Snp,
        circuit: &CircuitId,
        by_own_daemon: bool,
        lsdb: &Lsdb,
        now: Duration,
    ) {
        for listed in snp.entries.iter().filter(|listed| lacks(lsdb, snp.level, listed)) {
            self.tick();
            let key = (snp.level, listed.id);
            let known = self.gaps.get(&key).filter(|gap| gap.listed.compare(listed).is_eq());
            if self.gaps.len() >= MAX_GAPS || known.is_some_and(|gap| gap.due.is_some()) {
                continue;
            }
            let (tries, noticed) = known.map_or((0, now), |gap| (gap.tries, gap.noticed));
            let due = (tries < TRIES_FOR_EACH_GAP).then_some(now + IN_FLIGHT);
            self.gaps.insert(
                key,
                Gap {
                    listed: *listed,
                    circuit: circuit.clone(),
                    by_own_daemon,
                    due,
                    tries,
                    noticed,
                },
            );
        }
    }

    /// What to send now.
    pub fn requests<'a>(
        &mut self,
        adjacencies: &'a [Adjacency],
        lsdb: &Lsdb,
        now: Duration,
    ) -> Vec<Request<'a>> {
        self.gaps.retain(|(level, _), gap| {
            lacks(lsdb, *level, &gap.listed) && now < gap.noticed + GAP_MEMORY
        });
        let mut requests = Vec::new();
        for level in Level::BOTH {
            let usable: Vec<&Adjacency> =
                adjacencies.iter().filter(|adjacency| adjacency.level == level).collect();
            let Some(first) = usable.first() else { continue };
            let whole = self
                .whole
                .entry(level)
                .or_insert_with(|| Whole { attempts: Some(0), ..Whole::default() });
            let count = if first.is_dis() { 1 } else { Snp::MAX_ENTRIES };
            let again = whole.afterwards.split_off(whole.afterwards.len().saturating_sub(count));
            requests.extend(ask_for(first, &again).map(|snp| Request {
                adjacency: first,
                snp,
                attempt: 0,
            }));
            let Some(attempt) = whole.attempts.filter(|_| now >= whole.next) else { continue };
            // Every neighbour holds this router's first fragment, so its absence means that no answer came.
            let own = LspKey {
                domain: Domain::isis(level),
                id: LspId { node: first.system.into(), fragment: 0 },
            };
            let answered = lsdb.held(&own).is_some()
                && (whole.ever_complete || whole.next > whole.last_request + QUIET);
            if attempt == ATTEMPTS || (attempt > 0 && answered) {
                (whole.attempts, whole.ever_complete) = (None, true);
                let routers = lsdb.designated_routers(level).into_iter();
                whole.afterwards =
                    routers.map(|dis| LspId { node: dis.into(), fragment: 0 }).collect();
                continue;
            }
            (whole.attempts, whole.last_request, whole.next) =
                (Some(attempt + 1), now, now + QUIET);
            // ISO 10589 §7.3.15.2: a neighbour sends whatever a CSNP's range covers and its list lacks.
            let adjacency = usable[attempt % usable.len()];
            let snp = Snp {
                level,
                source: adjacency.system,
                range: Some(Snp::whole_range()),
                entries: Vec::new(),
            };
            requests.push(Request { adjacency, snp, attempt });
        }
        let whole_requests = requests.len();
        for ((level, id), gap) in
            self.gaps.iter_mut().filter(|(_, gap)| gap.due.is_some_and(|due| due <= now))
        {
            let found = adjacencies
                .iter()
                .find(|adjacency| adjacency.level == *level && adjacency.circuit == gap.circuit);
            let Some(adjacency) = found else { continue };
            let ranged = gap.by_own_daemon && adjacency.lan;
            let entry = (!ranged).then(|| Summary::request(*id));
            let has_room = |request: &&mut Request<'_>| {
                !ranged
                    && request.adjacency == adjacency
                    && request.snp.range.is_none()
                    && request.snp.entries.len() < Snp::MAX_ENTRIES
            };
            if let Some(request) = requests.iter_mut().find(has_room) {
                request.snp.entries.extend(entry);
            } else if requests.len() - whole_requests < PDUS_FOR_EACH_TICK {
                let snp = Snp {
                    level: *level,
                    source: adjacency.system,
                    range: ranged.then_some((*id, *id)),
                    entries: entry.into_iter().collect(),
                };
                requests.push(Request { adjacency, snp, attempt: gap.tries.into() });
            } else {
                break;
            }
            (gap.due, gap.tries) = (None, gap.tries + 1);
        }
        self.next_tick = now + TICK;
        let is_busy = |whole: &Whole| whole.attempts.is_some() || !whole.afterwards.is_empty();
        let mut levels = adjacencies.iter().filter_map(|it| self.whole.get(&it.level));
        if !self.gaps.is_empty() || levels.any(is_busy) {
            self.tick();
        }
        requests
    }
}
