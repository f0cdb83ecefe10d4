//! Lets ports take turns at being reset, so that l2b never takes a whole LAG down.

use std::collections::BTreeMap;
use std::time::Duration;

/// How long a port must have been up again before the next is reset. The kernel may announce a
/// loss of carrier a second late, and the far end starts to distribute a little after this end.
const STEADY: Duration = Duration::from_millis(1500);

/// A port as the kernel shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub ifindex: u32,
    /// The ports of one bond take turns, and so do all ports that are in no bond.
    pub bond: Option<u32>,
    /// It carries traffic. In an 802.3ad bond, that means that it distributes.
    pub up: bool,
}

#[derive(Debug, Default)]
pub struct Turns {
    /// By bond.
    recovering: BTreeMap<Option<u32>, Recovery>,
}

#[derive(Debug)]
struct Recovery {
    ifindex: u32,
    deadline: Duration,
    up_since: Option<Duration>,
}

impl Turns {
    /// A port that has not come back by then no longer holds up the others.
    pub const PATIENCE: Duration = Duration::from_secs(20);

    /// A port that carries nothing need not wait.
    pub fn allows(&self, port: Standing) -> bool {
        !port.up || !self.recovering.contains_key(&port.bond)
    }

    /// Notes that a port has just been reset. `port` is how it stood before.
    pub fn reset(&mut self, port: Standing, now: Duration) {
        if port.up {
            let recovery =
                Recovery { ifindex: port.ifindex, deadline: now + Self::PATIENCE, up_since: None };
            self.recovering.insert(port.bond, recovery);
        }
    }

    /// Takes over a turn that an earlier agent began.
    pub fn resume(&mut self, port: Standing, now: Duration) {
        self.reset(Standing { up: true, ..port }, now);
    }

    /// Gives whether a turn has ended. `standing` gives `None` for a port that has gone.
    pub fn observe(&mut self, now: Duration, standing: impl Fn(u32) -> Option<Standing>) -> bool {
        let before = self.recovering.len();
        self.recovering.retain(|_, recovery| {
            let Some(port) = standing(recovery.ifindex) else { return false };
            recovery.up_since = port.up.then(|| recovery.up_since.unwrap_or(now));
            now < recovery.deadline && recovery.up_since.is_none_or(|since| now < since + STEADY)
        });
        self.recovering.len() != before
    }

    pub fn is_recovering(&self, ifindex: u32) -> bool {
        self.recovering.values().any(|recovery| recovery.ifindex == ifindex)
    }

    pub fn is_idle(&self) -> bool {
        self.recovering.is_empty()
    }
}
