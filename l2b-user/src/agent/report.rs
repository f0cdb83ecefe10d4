//! Tells people and watchers what happens. The log is rate-limited; the API's list is bounded.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::broadcast;

use super::status::Event;
use crate::problem::{Code, History, Listed, Problem, Severity};
use crate::sys;

/// A watcher may be this many messages behind, of this many events each, before it must start again.
const BACKLOG: usize = 2048;
const EVENTS_IN_A_MESSAGE: usize = 64;
/// For each code.
const LOG_LINES: u32 = 5;
const LOG_WINDOW: Duration = Duration::from_secs(10);

/// A part of the agent that states all of its conditions at once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Configuration,
    Ports,
    Mirror,
    View,
    Ospf,
    Origination,
    Pairing,
}

pub struct Report {
    history: History,
    conditions: BTreeMap<Topic, Vec<Problem>>,
    /// When each code's window began, and how many lines it has had since.
    logged: BTreeMap<Code, (Duration, u32)>,
    watchers: broadcast::Sender<Arc<[Event]>>,
    watched: bool,
    pending: Vec<Event>,
}

impl Default for Report {
    fn default() -> Self {
        let watchers = broadcast::Sender::new(BACKLOG);
        Self {
            history: History::default(),
            conditions: BTreeMap::new(),
            logged: BTreeMap::new(),
            watchers,
            watched: false,
            pending: Vec::new(),
        }
    }
}

impl Report {
    /// Something that happened once.
    pub fn event(&mut self, problem: &Problem) {
        if self.history.record(problem, sys::now()) {
            self.log(problem);
        }
        self.change(|| Event::Problem(problem.clone()));
    }

    pub fn kernel_error(&mut self, action: &str, error: &dyn std::fmt::Display) {
        self.event(&Problem::new(Code::KernelError, format!("cannot {action}: {error}")));
    }

    /// What holds now under a topic, in place of what held before.
    pub fn conditions(&mut self, topic: Topic, problems: impl IntoIterator<Item = Problem>) {
        let problems: Vec<_> = problems.into_iter().collect();
        let before = self.conditions.remove(&topic).unwrap_or_default();
        problems
            .iter()
            .filter(|problem| !before.contains(problem))
            .for_each(|problem| self.announce(problem));
        self.conditions.insert(topic, problems);
    }

    /// The start of a condition that is listed elsewhere.
    pub fn announce(&mut self, problem: &Problem) {
        self.history.count(problem.code);
        self.log(problem);
        self.change(|| Event::Problem(problem.clone()));
    }

    fn log(&mut self, problem: &Problem) {
        let (now, code) = (sys::now(), problem.code.name());
        let (since, lines) = self.logged.entry(problem.code).or_insert((now, 0));
        if now > *since + LOG_WINDOW {
            (*since, *lines) = (now, 0);
        }
        *lines = lines.saturating_add(1);
        let level = if problem.code.severity() == Severity::Notice {
            log::Level::Info
        } else {
            log::Level::Warn
        };
        if *lines <= LOG_LINES {
            log::log!(level, "{code}: {}", crate::text::escape(&problem.message));
        } else if *lines == LOG_LINES + 1 {
            log::log!(
                level,
                "{code}: more of these are not logged for now; `l2b show problems` lists them"
            );
        }
    }

    /// The event is built only if someone is watching.
    pub fn change(&mut self, event: impl FnOnce() -> Event) {
        if self.watched {
            self.pending.push(event());
            if self.pending.len() == EVENTS_IN_A_MESSAGE {
                self.flush();
            }
        }
    }

    pub fn flush(&mut self) {
        if !self.pending.is_empty() {
            self.watched = self.watchers.send(self.pending.drain(..).collect()).is_ok();
        }
    }

    pub fn subscribe(&mut self) -> broadcast::Receiver<Arc<[Event]>> {
        self.flush();
        self.watched = true;
        self.watchers.subscribe()
    }

    pub fn list(&self) -> Vec<Listed> {
        self.conditions
            .values()
            .flatten()
            .cloned()
            .map(Listed::from)
            .chain(self.history.list(sys::now()))
            .collect()
    }

    pub fn totals(&self) -> Vec<(Code, u64)> {
        self.history.totals().collect()
    }
}
