//! Judges when the agent's first view of the network is complete.

use std::time::Duration;

use crate::facts::Facts;
use crate::isis::Resync;
use crate::timing::next_after;

/// With no neighbour to ask, the first view counts as complete after this long.
const ALONE: Duration = Duration::from_secs(5);
/// With nothing heard at all, End-of-RIB waits out OSPF's usual hello interval.
const SILENCE: Duration = Duration::from_secs(11);
const LONGEST_START: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Completeness {
    Partial,
    /// What an earlier agent published, and has not come back, has gone.
    Isis,
    Whole,
}

pub struct FirstView {
    started: Duration,
    pub completeness: Completeness,
    pub deadline: Option<Duration>,
}

impl FirstView {
    pub fn new(now: Duration) -> Self {
        Self { started: now, completeness: Completeness::Partial, deadline: None }
    }

    pub fn judge(
        &mut self,
        facts: Facts<'_>,
        resync: &Resync,
        has_adverts: bool,
        has_all_ospf: bool,
    ) {
        if self.completeness == Completeness::Whole {
            return;
        }
        let (age, adjacencies) = (facts.now - self.started, facts.neighbors.adjacencies());
        let asked = !facts.config.passive && !adjacencies.is_empty();
        let answered = adjacencies.iter().all(|adjacency| resync.is_complete(adjacency.level));
        let has_all_isis = if asked { answered } else { age >= ALONE };
        let heard = asked || has_adverts || age >= SILENCE;
        if age >= LONGEST_START || (has_all_isis && heard && has_all_ospf) {
            (self.completeness, self.deadline) = (Completeness::Whole, None);
            return;
        }
        if has_all_isis {
            self.completeness = Completeness::Isis;
        }
        self.deadline =
            next_after(facts.now, [ALONE, SILENCE, LONGEST_START].map(|age| self.started + age));
    }
}
