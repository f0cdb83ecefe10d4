//! Tells people and watchers what happens. The log is rate-limited; the API's list is bounded.

use std::collections::BTreeMap;
use std::sync::Arc;

use l2b_core::outbox::{Notice, Topic};
use l2b_core::problem::{Code, History, Listed, Problem, Severity};
use tokio::sync::broadcast;

use crate::api::status::Event;
use crate::log_limit::LogLimit;
use crate::sys;

/// A watcher may be this many messages behind, of this many events each, before it must start again.
const BACKLOG: usize = 2048;
const EVENTS_IN_A_MESSAGE: usize = 64;

/// For a purge that no fragment of l2b's may follow.
pub const PURGE_WARNING: &str = "l2b's fragments are purged. In one minute, FRR routers \
    with `mpls-te on` will drop this router from their TE databases until its next LSP, which may \
    take 15 minutes. Routes are not affected. To mend it, let l2b advertise again, or wait that \
    minute and make isisd issue its LSP, for example by changing its `lsp-refresh-interval`";

pub struct Events {
    history: History,
    conditions: BTreeMap<Topic, Vec<Problem>>,
    logged: BTreeMap<Code, LogLimit>,
    failures_logged: LogLimit,
    watchers: broadcast::Sender<Arc<[Event]>>,
    watched: bool,
    pending: Vec<Event>,
}

impl Default for Events {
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

impl Events {
    pub fn notice(&mut self, notice: Notice) {
        match notice {
            Notice::Event(problem) => self.event(&problem),
            Notice::Began(problem) => self.announce(&problem),
            Notice::Conditions(topic, problems) => self.conditions(topic, problems),
            Notice::MemberFailed(message) => self.failures_logged.log(
                log::Level::Info,
                l2b_core::text::escape(&message),
                "more failures of members are not logged for now; `l2b watch` shows them",
            ),
            Notice::Info(message) => log::info!("{message}"),
            Notice::LastPurge => log::warn!("{PURGE_WARNING}"),
        }
    }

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
    fn announce(&mut self, problem: &Problem) {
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
