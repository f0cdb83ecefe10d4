//! When a job has to run again: at a deadline, or after a change to something that it reads.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

/// The first of the deadlines that are set.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Duration>>) -> Option<Duration> {
    deadlines.into_iter().flatten().min()
}

/// The first of the moments that still lie ahead.
pub fn next_after(now: Duration, moments: impl IntoIterator<Item = Duration>) -> Option<Duration> {
    moments.into_iter().filter(|moment| *moment > now).min()
}

/// A value that counts its changes, so that whoever changes it need not know who reads it.
#[derive(Default)]
pub struct Tracked<T> {
    value: T,
    revision: u64,
}

impl<T> Tracked<T> {
    pub fn new(value: T) -> Self {
        Self { value, revision: 1 }
    }

    /// Grows with every change. So does a sum of revisions, which therefore stands for them all.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Counts a change only if the value differs.
    pub fn update(&mut self, value: T)
    where
        T: PartialEq,
    {
        if value != self.value {
            **self = value;
        }
    }
}

impl<T> Deref for Tracked<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Tracked<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.revision += 1;
        &mut self.value
    }
}

/// Decides when one job runs.
#[derive(Default)]
pub struct Alarm {
    revision: u64,
    at: Option<Duration>,
}

impl Alarm {
    /// Whether the job should run: what it reads has a new revision, or its time has come.
    /// The alarm is then off until it is set again.
    pub fn rings(&mut self, revision: u64, now: Duration) -> bool {
        let rings = revision != self.revision || self.at.is_some_and(|at| at <= now);
        if rings {
            *self = Self { revision, at: None };
        }
        rings
    }

    /// Makes it ring no later than `at`.
    pub fn set(&mut self, at: Option<Duration>) {
        self.at = earliest([self.at, at]);
    }

    pub fn set_now(&mut self) {
        self.at = Some(Duration::ZERO);
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.at
    }
}
