//! Mends what a purged fragment does to other routers' TE databases.
//!
//! FRR forgets a purge after a minute, and then deletes the whole router from its TE database
//! until any fragment of that router arrives. So l2b issues one just after that moment. If it did
//! not see when a purge was made, it asks the neighbours for it until they stop answering.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::database::isis::ZERO_AGE_LIFETIME;

const ASK_EVERY: Duration = Duration::from_secs(2);
/// A purge that two questions have not brought back is forgotten, in distant routers too.
const SILENCE: Duration = Duration::from_secs(5);
/// Time for the first answers, and for distant routers to forget what the neighbours just have.
const FIRST_ANSWERS: Duration = Duration::from_millis(1500);
/// A little over the usual interval between CSNPs.
const FIRST_CSNP: Duration = Duration::from_secs(11);

struct Purge {
    sequence: u32,
    /// By then every router has forgotten it, even if it was new when l2b first saw it.
    forgotten_by: Duration,
    /// Whether it was new then.
    witnessed: bool,
    /// The last sign of one that was not witnessed, unless a fragment has been issued since it fell silent.
    heard: Option<Duration>,
}

/// The purged fragments of this router at one level.
#[derive(Default)]
pub struct Purges {
    fragments: BTreeMap<u8, Purge>,
    first_asked: Option<Duration>,
    last_asked: Duration,
    has_daemons_list: bool,
}

impl Purge {
    fn is_in_question(&self, now: Duration) -> bool {
        !self.witnessed && now < self.forgotten_by
    }

    fn due(&self) -> Duration {
        self.heard.map_or(self.forgotten_by, |heard| self.forgotten_by.min(heard + SILENCE))
    }
}

impl Purges {
    /// A purge left this router, and is then `witnessed`, or a neighbour showed that it holds one.
    pub fn note(&mut self, fragment: u8, sequence: u32, witnessed: bool, now: Duration) {
        let forgotten_by = now + ZERO_AGE_LIFETIME + SILENCE;
        let known = self.fragments.remove(&fragment).filter(|known| known.sequence >= sequence);
        let mut purge = known.unwrap_or(Purge { sequence, forgotten_by, witnessed, heard: None });
        purge.heard = (!purge.witnessed).then_some(now);
        self.fragments.insert(fragment, purge);
    }

    pub fn sequence(&self, fragment: u8) -> Option<u32> {
        self.fragments.get(&fragment).map(|purge| purge.sequence)
    }

    /// l2b issued a live fragment.
    pub fn issued(&mut self, fragment: u8, sequence: u32, now: Duration) {
        self.fragments.retain(|number, purge| {
            let replaced = *number == fragment && sequence > purge.sequence;
            purge.heard.take_if(|heard| now >= *heard + SILENCE);
            // One that fell silent early may only have gone unanswered.
            let is_over = purge.heard.is_none() && now + SILENCE / 2 >= purge.forgotten_by;
            !(replaced || is_over || now >= purge.forgotten_by)
        });
    }

    /// Whether other routers may have dropped this one, so that a new fragment is needed.
    pub fn need_a_fragment(&self, now: Duration) -> bool {
        self.fragments.values().any(|purge| now >= purge.due())
    }

    /// The daemon's CSNP has shown which purges it holds. Gives whether that is its first.
    pub fn daemon_listed(&mut self) -> bool {
        !std::mem::replace(&mut self.has_daemons_list, true)
    }

    /// Whether l2b knows the purges from before this agent started, and which of them the daemon
    /// made. It would answer a new version of such a fragment with a new purge.
    pub fn are_known(&self, daemon_sends_csnps: bool, now: Duration) -> bool {
        let awaits_list =
            daemon_sends_csnps && !self.has_daemons_list && !self.fragments.is_empty();
        let wait = if awaits_list { FIRST_CSNP } else { FIRST_ANSWERS };
        self.first_asked.is_some_and(|asked| now >= asked + wait)
    }

    /// The moments at which time alone changes the two answers above.
    pub fn moments(&self) -> impl Iterator<Item = Duration> {
        let known =
            self.first_asked.iter().flat_map(|asked| [*asked + FIRST_ANSWERS, *asked + FIRST_CSNP]);
        self.fragments.values().map(Purge::due).chain(known)
    }

    pub fn next_question(&self, now: Duration) -> Option<Duration> {
        let at = now.max(self.last_asked + ASK_EVERY);
        self.fragments.values().any(|purge| purge.is_in_question(at)).then_some(at)
    }

    /// The fragments to ask the neighbours for now: at first, all that are `reserved`.
    pub fn questions(&mut self, reserved: impl Iterator<Item = u8>, now: Duration) -> Vec<u8> {
        let fragments: Vec<_> = if self.first_asked.is_none() {
            reserved.collect()
        } else {
            let open =
                |purge: &Purge| now >= self.last_asked + ASK_EVERY && purge.is_in_question(now);
            self.fragments.iter().filter(|(_, purge)| open(purge)).map(|(id, _)| *id).collect()
        };
        if !fragments.is_empty() {
            (self.first_asked, self.last_asked) = (self.first_asked.or(Some(now)), now);
        }
        fragments
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds after a purge at which an agent issues a fragment, if it starts at `start`.
    fn mendings(start: u64, answered: bool) -> Vec<u64> {
        let mut purges = Purges::default();
        purges.note(0xf0, 5, false, Duration::from_secs(start));
        let mends = |second: &u64| {
            let now = Duration::from_secs(*second);
            if !purges.questions(0xf0..=0xff, now).is_empty() && answered && *second < 60 {
                purges.note(0xf0, 5, false, now);
            }
            let is_due = purges.need_a_fragment(now);
            is_due.then(|| purges.issued(0xf1, 1, now)).is_some()
        };
        (start..300).filter(mends).collect()
    }

    #[test]
    fn a_fragment_follows_soon_after_the_minute_whenever_the_agent_starts() {
        for start in 0..60 {
            let times = mendings(start, true);
            assert!((62..=70).contains(&times[0]) && times.len() <= 2, "{start}: {times:?}");
        }
        assert_eq!(mendings(0, true), [63]);
        assert_eq!(mendings(0, false), [5, 65]);
    }

    #[test]
    fn a_purge_that_is_replaced_needs_no_mending() {
        let mut purges = Purges::default();
        purges.note(0xf0, 5, true, Duration::ZERO);
        purges.issued(0xf0, 5, Duration::ZERO);
        assert!(purges.need_a_fragment(Duration::MAX));
        purges.issued(0xf0, 6, Duration::ZERO);
        assert!(!purges.need_a_fragment(Duration::MAX));
    }
}
