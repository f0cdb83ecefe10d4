//! Notices when someone else acts on l2b's fragments, so that it gives way and never fights.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::model::Level;
use crate::wire::isis::lsp::Summary;
use crate::wire::isis::pdu::Pdu;
use crate::wire::isis::tlv;

/// FRR keeps a purge of its own LSP for a whole LSP lifetime, and purges again whenever a
/// neighbour lists a newer version. So a fragment that it purged is left alone for longer than that.
const BURNT_FOR: Duration = Duration::from_secs(1200 + 120);
/// So many setbacks in the window stop origination, until the oldest has left it.
const TOO_MANY: usize = 4;
const WINDOW: Duration = Duration::from_secs(300);
/// One cause can hit several fragments and circuits at once.
const SAME_SETBACK: Duration = Duration::from_secs(1);

/// Whether an LSP holds only what l2b would put in it. Any other is the daemon's, and is never touched.
pub fn is_l2b_fragment(pdu: Pdu<'_>) -> bool {
    pdu.tlvs().all(|(kind, _)| {
        matches!(kind, tlv::AUTHENTICATION | tlv::NEIGHBOR_ATTRIBUTES | tlv::BUNDLE_MEMBERS)
    })
}

#[derive(Default)]
pub struct Contention {
    burnt: BTreeMap<(Level, u8), Duration>,
    /// Reserved fragments that the daemon has sent live.
    daemon_sent: BTreeSet<(Level, u8)>,
    setbacks: VecDeque<Duration>,
}

impl Contention {
    /// The daemon sent or listed a reserved fragment. Gives whether it is a purge, and news.
    pub fn daemon_holds(&mut self, level: Level, version: &Summary, now: Duration) -> bool {
        let key = (level, version.id.fragment);
        if !version.is_purge() {
            self.daemon_sent.insert(key);
            return false;
        }
        self.daemon_sent.remove(&key);
        self.burnt.insert(key, now + BURNT_FOR).is_none_or(|until| until <= now)
    }

    pub fn daemon_has_sent(&self, level: Level, fragment: u8) -> bool {
        self.daemon_sent.contains(&(level, fragment))
    }

    /// The moments at which time alone changes an answer.
    pub fn moments(&self) -> impl Iterator<Item = Duration> {
        self.burnt.values().copied().chain(self.setbacks.front().map(|first| *first + WINDOW))
    }

    pub fn is_burnt(&self, level: Level, fragment: u8, now: Duration) -> bool {
        self.burnt.get(&(level, fragment)).is_some_and(|until| *until > now)
    }

    /// A fragment that l2b had issued was purged or replaced by another's.
    pub fn setback(&mut self, now: Duration) {
        if self.setbacks.back().is_none_or(|last| now >= *last + SAME_SETBACK) {
            self.setbacks.push_back(now);
        }
        if self.setbacks.len() > TOO_MANY {
            self.setbacks.pop_front();
        }
    }

    pub fn is_fought_over(&self, now: Duration) -> bool {
        self.setbacks.len() == TOO_MANY
            && self.setbacks.front().is_some_and(|first| now < *first + WINDOW)
    }
}
