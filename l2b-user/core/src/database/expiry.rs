//! Deadlines in order, so that ageing never passes over the database.

use std::collections::BTreeSet;
use std::time::Duration;

pub struct Expiry<K>(BTreeSet<(Duration, K)>);

impl<K> Default for Expiry<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Copy> Expiry<K> {
    /// Sets a key's deadline, in place of the one it had.
    pub fn set(&mut self, key: K, old: Option<Duration>, new: Duration) {
        if let Some(old) = old {
            self.0.remove(&(old, key));
        }
        self.0.insert((new, key));
    }

    pub fn next(&self) -> Option<Duration> {
        self.0.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_due(&mut self, now: Duration) -> Option<(Duration, K)> {
        self.next().filter(|deadline| *deadline <= now).and_then(|_| self.0.pop_first())
    }
}
