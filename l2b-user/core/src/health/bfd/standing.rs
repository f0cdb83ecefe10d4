//! Whether a member may carry traffic, given what its session has done (RFC 7130 §5, Appendix A).

use std::time::Duration;

/// A member that has worked for this long starts afresh.
const FORGIVEN: Duration = Duration::from_secs(120);
const LONGEST_HOLD: Duration = Duration::from_secs(60);

/// The numbers are those of the `bfd` map.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Untried = 0,
    Working = 1,
    Failed = 2,
    /// The far end has said AdminDown, and the session has not been up since.
    Excused = 3,
}

#[derive(Default)]
pub struct Standing {
    pub verdict: Verdict,
    /// Failures without [`FORGIVEN`] between them.
    pub failures: u8,
    up_since: Option<Duration>,
}

impl Standing {
    pub fn resume(verdict: u8, failures: u8) -> Self {
        let known = [Verdict::Working, Verdict::Failed, Verdict::Excused];
        let verdict = known.into_iter().find(|it| *it as u8 == verdict).unwrap_or_default();
        Self { verdict, failures, up_since: None }
    }

    pub fn is_out(&self, strict: bool) -> bool {
        self.verdict == Verdict::Failed || (strict && self.verdict == Verdict::Untried)
    }

    /// Call it whenever the session is found to be up.
    pub fn up(&mut self, now: Duration) {
        self.up_since.get_or_insert(now);
        if self.returns_at().is_none_or(|at| at <= now) {
            self.verdict = Verdict::Working;
        }
    }

    /// Gives whether this is a new failure.
    pub fn down(&mut self, now: Duration) -> bool {
        let Some(since) = self.up_since.take() else { return false };
        let recent = if now < since + FORGIVEN { self.failures } else { 0 };
        (self.verdict, self.failures) = (Verdict::Failed, recent.saturating_add(1));
        true
    }

    pub fn excuse(&mut self) {
        (self.verdict, self.up_since) = (Verdict::Excused, None);
    }

    /// For a failed member whose session is up again: at once after a first failure, and then
    /// after 1, 2, 4 and up to 60 s without another.
    pub fn returns_at(&self) -> Option<Duration> {
        let since = self.up_since.filter(|_| self.verdict == Verdict::Failed)?;
        let hold = self.failures.checked_sub(2).map(|it| Duration::from_secs(1 << it.min(6)));
        Some(since + hold.unwrap_or_default().min(LONGEST_HOLD))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_further_failure_doubles_the_wait_until_it_is_forgiven() {
        let (mut standing, mut now) = (Standing::default(), 0);
        standing.up(Duration::ZERO);
        let waits = [1, 1, 1, 1, 1, 1, 1, 1, 1, 120].map(|works_for| {
            now += works_for;
            assert!(standing.down(Duration::from_secs(now)));
            let is_back = |wait: &u64| {
                standing.up(Duration::from_secs(now + wait));
                !standing.is_out(false)
            };
            (0..100).find(is_back).inspect(|wait| now += wait).unwrap()
        });
        assert_eq!(waits, [0, 1, 2, 4, 8, 16, 32, 60, 60, 0]);
    }
}
