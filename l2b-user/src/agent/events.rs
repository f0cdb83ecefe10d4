//! Tells people and watchers what happens. The log is rate-limited; the API's list is bounded.

use std::collections::BTreeMap;
use std::sync::Arc;

use l2b_core::problem::{Code, History, Listed, Problem, Severity};
use tokio::sync::broadcast;

use crate::api::status::Event;
use crate::log_limit::LogLimit;
use crate::sys;

/// A watcher may be this many messages behind, of this many events each, before it must start again.
const BACKLOG: usize = 2048;
const EVENTS_IN_A_MESSAGE: usize = 64;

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
    logged: BTreeMap<Code, LogLimit>,
    failures_logged: LogLimit,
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
            failures_logged: LogLimit::default(),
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
        let code = problem.code.name();
        let level = match problem.code.severity() {
            Severity::Notice => log::Level::Info,
            Severity::Warning => log::Level::Warn,
        };
        self.logged.entry(problem.code).or_default().log(
            level,
            format_args!("{code}: {}", l2b_core::text::escape(&problem.message)),
            format_args!(
                "{code}: more of these are not logged for now; `l2b show problems` lists them"
            ),
        );
    }

    pub fn member_failed(&mut self, port: &str, bundle: &str, state: &str) {
        self.failures_logged.log(
            log::Level::Info,
            l2b_core::text::escape(&format!("member {port} of {bundle} is {state}")),
            "more failures of members are not logged for now; `l2b watch` shows them",
        );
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
