//! Runs the pipeline over a capture, on the capture's own clock.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::capture::{self, Frame, Payload};
use crate::config::Config;
use crate::lsdb::{Rules, isis};
use crate::members::{Database, Router, Size};
use crate::model::Tags;
use crate::pipeline::Pipeline;
use crate::problem::{Code, Problem};
use crate::wire::ethernet::{self, Content};

/// A capture may hold far more than one router's maps would.
const LEAST_LIMITS: Size = Size { adverts: 1_000_000, members: 4_000_000, bytes: 512 << 20 };
/// Problems kept for each code; the rest are counted.
const PROBLEMS_KEPT: u64 = 10_000;

/// The database as it stands after the last frame.
pub struct Replayed {
    /// Sorted by key.
    pub routers: Vec<Arc<Router>>,
    pub problems: Vec<Problem>,
    /// About the file itself, for standard error.
    pub warnings: Vec<String>,
    pub frames: u64,
    /// The capture's clock at the last frame.
    pub end: Duration,
}

pub struct Replay {
    pipeline: Pipeline,
    problems: Vec<Problem>,
    counts: std::collections::BTreeMap<Code, u64>,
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
        let configured = config.maps.limits();
        let limits = Size {
            adverts: configured.adverts.max(LEAST_LIMITS.adverts),
            members: configured.members.max(LEAST_LIMITS.members),
            bytes: configured.bytes.max(LEAST_LIMITS.bytes),
        };
        let rules = Rules {
            keys: config.keys.clone(),
            code_points: config.code_points,
            limits,
            own: Vec::new(),
            // Only each LSP's last version is ever looked at.
            defer_members: true,
        };
        let pipeline = Pipeline::new(rules, Database::default());
        Self { pipeline, problems: Vec::new(), counts: Default::default(), now: Duration::ZERO }
    }

    pub fn frame(&mut self, frame: &Frame<'_>, tap: &mut impl FnMut(u64, &[u8])) {
        self.now = self.now.max(frame.time);
        let mut turn = self.pipeline.at(self.now, Some(frame.number));
        turn.expire(drop);
        let content = match frame.payload {
            Payload::Ethernet(bytes) => {
                ethernet::Frame::parse(bytes, Tags::default()).map(|frame| frame.content)
            }
            Payload::Osi(pdu) => Some(Content::Isis(pdu)),
            Payload::Ip(packet) => Some(Content::Ip(packet)),
            Payload::Other => None,
        };
        match content {
            Some(Content::Isis(pdu)) => {
                if let Some(lsp) = isis::validate(pdu, &mut turn.context) {
                    turn.isis.receive(&lsp, &mut turn.context);
                }
            }
            Some(Content::Ip(packet)) => {
                tap(frame.number, packet);
                turn.ospf.receive(packet, &mut turn.context);
            }
            _ => {}
        }
        for mut problem in self.pipeline.effects.problems.drain(..) {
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

    pub fn finish(mut self, summary: capture::Summary) -> Replayed {
        self.pipeline.rules.defer_members = false;
        // This finds the same problems again, and those are not collected.
        let mut turn = self.pipeline.at(self.now, None);
        turn.isis.reread(&mut turn.context);
        let mut routers = self.pipeline.database.snapshot();
        routers.sort_by_cached_key(|router| router.key);
        // Freeing a large database is slow, and the command is about to end.
        #[cfg(not(fuzzing))]
        std::mem::forget(self.pipeline);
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
            frames: summary.frames,
            end: self.now,
        }
    }
}
