//! Backoff, so that a flapping member cannot flood the area with LSPs.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::model::LinkId;
use crate::timing::next_after;

/// A member that has not failed for this long starts afresh.
const FORGIVEN: Duration = Duration::from_secs(120);
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// Holds back the return of a member that keeps failing. A withdrawal is never held back.
#[derive(Default)]
pub struct Damping(BTreeMap<LinkId, Failures>);

struct Failures {
    count: u32,
    last: Duration,
}

impl Damping {
    pub fn failed(&mut self, member: LinkId, now: Duration) {
        self.0.retain(|_, failures| now < failures.last + FORGIVEN);
        let count = self.0.get(&member).map_or(0, |failures| failures.count);
        self.0.insert(member, Failures { count: count.saturating_add(1), last: now });
    }

    pub fn is_steady(&self, member: LinkId, now: Duration) -> bool {
        self.0.get(&member).is_none_or(|failures| now >= failures.held_until())
    }

    /// When the next member that is held back may return.
    pub fn next_return(&self, now: Duration) -> Option<Duration> {
        next_after(now, self.0.values().map(Failures::held_until))
    }
}

impl Failures {
    /// At once after a first failure; then 1, 2, 4 and up to 60 s after the latest.
    fn held_until(&self) -> Duration {
        let hold =
            self.count.checked_sub(2).map(|doublings| Duration::from_secs(1 << doublings.min(6)));
        self.last + hold.unwrap_or_default().min(LONGEST_HOLD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_further_failure_doubles_the_wait_until_it_is_forgiven() {
        let (mut damping, member) = (Damping::default(), LinkId(1));
        let mut wait_after_failing_at = |start: u64| {
            damping.failed(member, Duration::from_secs(start));
            (0..100)
                .find(|wait| damping.is_steady(member, Duration::from_secs(start + wait)))
                .unwrap()
        };
        assert_eq!(
            [0, 1, 2, 3, 4, 5, 6, 7, 8, 200].map(&mut wait_after_failing_at),
            [0, 1, 2, 4, 8, 16, 32, 60, 60, 0]
        );
    }
}
