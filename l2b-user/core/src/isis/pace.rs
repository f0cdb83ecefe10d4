//! Keeps a stream of changes from flooding the area with LSPs.

use std::time::Duration;

const SHORTEST_GAP: Duration = Duration::from_millis(50);
const LONGEST_GAP: Duration = Duration::from_secs(2);

/// The least time between generations of LSPs. It doubles while they keep coming.
#[derive(Default)]
pub struct Pace {
    last: Duration,
    gap: Duration,
}

impl Pace {
    pub fn next(&self) -> Duration {
        self.last + self.gap
    }

    pub fn generated(&mut self, now: Duration) {
        let busy = now < self.last + 2 * LONGEST_GAP;
        self.gap =
            if busy { (self.gap * 2).clamp(SHORTEST_GAP, LONGEST_GAP) } else { SHORTEST_GAP };
        self.last = now;
    }
}
