//! Runs the database over a capture, on the capture's own clock.

mod census;
mod fragments;
mod traffic;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use census::Census;
use fragments::Fragments;
use l2b_common::isis::{L1_LSP, L2_LSP};
use l2b_core::config::Config;
use l2b_core::database::{AdvertStore, Database, Router, Rules, Size, isis, ospf};
use l2b_core::model::Tags;
use l2b_core::problem::{Code, Problem};
use l2b_core::wire::ethernet::{self, Content};
use l2b_core::wire::ip::Packet;
use traffic::Traffic;

use crate::capture::{self, Frame, Payload, tunnel};

/// A capture may hold far more than one router's maps would.
const LEAST_LIMITS: Size = Size { adverts: 1_000_000, members: 4_000_000, bytes: 512 << 20 };
/// Problems kept for each code; the rest are counted.
const PROBLEMS_KEPT: u64 = 10_000;
/// How many tunnels may be inside each other.
const MAX_TUNNELS: u8 = 8;

/// The database as it stands after the last frame.
pub struct Replayed {
    /// Sorted by key.
    pub routers: Vec<Arc<Router>>,
    pub problems: Vec<Problem>,
    /// About the file itself, for standard error.
    pub warnings: Vec<String>,
    pub census: Census,
    pub frames: u64,
    /// The capture's clock at the last frame.
    pub end: Duration,
}

pub struct Replay {
    database: Database,
    problems: Vec<Problem>,
    counts: std::collections::BTreeMap<Code, u64>,
    census: Census,
    fragments: Fragments,
    /// The first frame's time.
    start: Option<Duration>,
    now: Duration,
}

/// Replays a file, and also shows `tap` each IP packet with its frame number.
pub fn file(
    path: &Path,
    config: &Config,
    mut tap: impl FnMut(u64, &[u8]),
) -> anyhow::Result<Replayed> {
    let mut replay = Replay::new(config);
    let summary = capture::read(path, |frame| replay.frame(&frame, &mut tap))?;
    Ok(replay.finish(summary))
}

impl Replay {
    pub fn new(config: &Config) -> Self {
        let rules = Rules::new(config);
        let configured = rules.limits;
        let limits = Size {
            adverts: configured.adverts.max(LEAST_LIMITS.adverts),
            members: configured.members.max(LEAST_LIMITS.members),
            bytes: configured.bytes.max(LEAST_LIMITS.bytes),
        };
        // Only each LSP's last version is ever looked at.
        let rules = Rules { limits, defer_members: true, ..rules };
        let database = Database::new(rules, AdvertStore::default());
        Self {
            database,
            problems: Vec::new(),
            counts: Default::default(),
            census: Census::default(),
            fragments: Fragments::default(),
            start: None,
            now: Duration::ZERO,
        }
    }

    pub fn frame(&mut self, frame: &Frame<'_>, tap: &mut impl FnMut(u64, &[u8])) {
        self.now = self.now.max(frame.time);
        let elapsed = self.now.saturating_sub(*self.start.get_or_insert(self.now));
        let before = self.live();
        self.database.at(self.now, Some(frame.number)).expire(drop);
        let aged = self.live();
        self.census.expire(before.saturating_sub(aged), frame.number, elapsed);
        self.deliver(frame.number, frame.payload, MAX_TUNNELS, tap);
        self.census.withdrawn += aged.saturating_sub(self.live());
        for mut problem in self.database.effects.problems.drain(..) {
            let count = self.counts.entry(problem.code).or_default();
            *count += 1;
            if frame.captured_len < frame.original_len {
                problem.message += &format!(
                    "; the capture's snap length kept only {} of this frame's {} octets, so capture again with -s 0",
                    frame.captured_len, frame.original_len
                );
            }
            if *count <= PROBLEMS_KEPT {
                self.problems.push(problem);
            }
        }
    }

    fn live(&self) -> usize {
        self.database.store.size().adverts
    }

    /// Hands a payload to its protocol, through at most `tunnels` more tunnels.
    fn deliver(
        &mut self,
        frame: u64,
        payload: Payload<'_>,
        tunnels: u8,
        tap: &mut impl FnMut(u64, &[u8]),
    ) {
        match payload {
            Payload::Ethernet(bytes) => {
                match ethernet::Frame::parse(bytes, Tags::default()).map(|frame| frame.content) {
                    Some(Content::Isis(pdu)) => self.isis(frame, pdu),
                    Some(Content::Ip(packet)) => self.ip(frame, packet, tunnels, tap),
                    _ => {
                        let ethertype = capture::untag(bytes, 12, 14).map(|(kind, _)| kind);
                        let traffic = ethertype.map_or(Traffic::Link, Traffic::of_ethertype);
                        self.census.skip(frame, traffic, bytes);
                    }
                }
            }
            Payload::Osi(pdu) => self.isis(frame, pdu),
            Payload::Ip(packet) => self.ip(frame, packet, tunnels, tap),
            Payload::Typed(ethertype, bytes) => {
                self.census.skip(frame, Traffic::of_ethertype(ethertype), bytes);
            }
            Payload::Other(bytes) => self.census.skip(frame, Traffic::Link, bytes),
        }
    }

    fn isis(&mut self, frame: u64, pdu: &[u8]) {
        match pdu.get(4).map(|kind| kind & 0x1f) {
            Some(L1_LSP | L2_LSP) => self.census.lsps += 1,
            _ => self.census.other_isis += 1,
        }
        let mut turn = self.database.at(self.now, Some(frame));
        if let Some(lsp) = isis::validate(pdu, &mut turn.context) {
            turn.isis.receive(&lsp, &mut turn.context);
        }
    }

    fn ip(&mut self, frame: u64, bytes: &[u8], tunnels: u8, tap: &mut impl FnMut(u64, &[u8])) {
        let Some(mut packet) = Packet::parse(bytes) else {
            return self.census.skip(frame, Traffic::DamagedIp, bytes);
        };
        let mut turn = self.database.at(self.now, Some(frame));
        if ospf::concerns(&packet) {
            self.census.ospf += 1;
            return turn.ospf.receive(bytes, &mut turn.context);
        }
        let joined;
        if let Some(fragment) = packet.fragment.filter(|_| tunnel::may_be(packet.protocol)) {
            joined = self.fragments.add(&packet, fragment, &mut turn.context, &mut self.census);
            let whole = joined.as_deref().and_then(|payload| packet.reassembled(payload));
            let Some(whole) = whole else { return };
            packet = whole;
        }
        match (tunnel::inside(&packet), tunnels.checked_sub(1)) {
            (Some(inner), Some(tunnels)) => self.deliver(frame, inner, tunnels, tap),
            (Some(_), None) => self.census.skip(frame, Traffic::Nested, packet.payload),
            (None, _) => {
                tap(frame, bytes);
                self.census.skip(frame, Traffic::of_packet(&packet), packet.payload);
            }
        }
    }

    pub fn finish(mut self, summary: capture::Summary) -> Replayed {
        self.fragments.retire(u64::MAX, &mut self.census);
        self.database.rules.defer_members = false;
        // This finds the same problems again, and those are not collected.
        let mut turn = self.database.at(self.now, None);
        turn.isis.reread(&mut turn.context);
        let mut routers = self.database.store.snapshot();
        routers.sort_by_cached_key(|router| router.key);
        // Freeing a large database is slow, and the command is about to end.
        #[cfg(not(fuzzing))]
        std::mem::forget(self.database);
        self.problems.extend(
            routers.iter().flat_map(|router| router.index_problems()).take(PROBLEMS_KEPT as usize),
        );
        let mut warnings = summary.warnings;
        for (code, count) in self.counts.into_iter().filter(|(_, count)| *count > PROBLEMS_KEPT) {
            warnings.push(format!(
                "only the first {PROBLEMS_KEPT} of {count} {} problems are listed",
                code.name()
            ));
        }
        Replayed {
            routers,
            problems: self.problems,
            warnings,
            census: self.census,
            frames: summary.frames,
            end: self.now,
        }
    }
}
