//! Rolling figures over a member's latest probes, and over its counter of octets.

use std::collections::VecDeque;
use std::time::Duration;

use crate::health::stamp::Fate;
use crate::model::Measured;

/// One way, in microseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delays {
    pub mean: u32,
    pub min: u32,
    pub max: u32,
    /// The mean difference between one probe's delay and the next one's.
    pub variation: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Loss {
    pub percent: f64,
    /// The probes that this is taken over.
    pub sample: u32,
    /// The probes since one was last lost, which may be more.
    pub clean_run: u32,
}

#[derive(Default)]
pub struct Probes {
    fates: VecDeque<Fate>,
    clean_run: u32,
}

impl Probes {
    pub fn push(&mut self, fate: Fate, window: u32) {
        self.clean_run = if fate == Fate::Lost { 0 } else { self.clean_run.saturating_add(1) };
        self.fates.push_back(fate);
        self.fates.drain(..self.fates.len().saturating_sub(window as usize));
    }

    /// The slowest tenth are left out, as outliers (RFC 8570 §5).
    pub fn delays(&self) -> Option<Delays> {
        let nanoseconds = |fate: &Fate| match fate {
            Fate::Answered(delay) => Some(delay.as_nanos() as u64),
            _ => None,
        };
        let mut delays = Vec::from_iter(self.fates.iter().filter_map(nanoseconds));
        let last_kept = delays.len().checked_sub(1)? - delays.len() / 10;
        let max = *delays.clone().select_nth_unstable(last_kept).1;
        delays.retain(|delay| *delay <= max);
        let steps: u64 = delays.array_windows().map(|[a, b]| a.abs_diff(*b)).sum();
        let count = delays.len() as u64;
        // Zero would mean that the figure was not measured (RFC 8570 §4.3).
        let us =
            |nanoseconds: u64| ((nanoseconds + 500) / 1000).clamp(1, Measured::MAX.into()) as u32;
        Some(Delays {
            mean: us(delays.iter().sum::<u64>() / count),
            min: us(*delays.iter().min()?),
            max: us(max),
            variation: us(steps / (count - 1).max(1)),
        })
    }

    pub fn loss(&self) -> Option<Loss> {
        let lost = self.fates.iter().filter(|fate| **fate == Fate::Lost).count() as f64;
        let (sample, clean_run) = (self.fates.len() as u32, self.clean_run);
        (sample > 0).then(|| Loss { percent: 100.0 * lost / f64::from(sample), sample, clean_run })
    }
}

/// Readings of a port's counter, each with its time.
#[derive(Default)]
pub struct Octets(VecDeque<(Duration, u64)>);

impl Octets {
    pub fn push(&mut self, octets: u64, now: Duration, window: Duration) {
        // A driver that resets the port may reset its counters.
        if self.0.back().is_some_and(|(_, last)| *last > octets) {
            self.0.clear();
        }
        self.0.push_back((now, octets));
        while self.0.get(1).is_some_and(|(second, _)| *second + window <= now) {
            self.0.pop_front();
        }
    }

    /// Bits a second, and the time that this is taken over.
    pub fn rate(&self) -> Option<(u64, Duration)> {
        let ((start, first), (end, last)) = (self.0.front()?, self.0.back()?);
        let span = end.checked_sub(*start).filter(|span| !span.is_zero())?;
        Some((((last - first) as f64 * 8.0 / span.as_secs_f64()) as u64, span))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_figures_cover_the_window_without_its_outliers() {
        let mut probes = Probes::default();
        let answered = |us| Fate::Answered(Duration::from_micros(us));
        let delays = [5, 100, 120, 100, 9000, 120, 100, 120, 100, 120, 110].map(answered);
        for fate in delays.into_iter().chain([Fate::Lost, Fate::Arrived]) {
            probes.push(fate, 12);
        }
        assert_eq!(probes.delays(), Some(Delays { mean: 110, min: 100, max: 120, variation: 19 }));
        assert_eq!(probes.loss(), Some(Loss { percent: 100.0 / 12.0, sample: 12, clean_run: 1 }));
    }

    #[test]
    fn the_rate_covers_the_window_and_starts_again_with_the_counter() {
        let (mut octets, window) = (Octets::default(), Duration::from_secs(2));
        for (second, count) in [(0, 0), (1, 9000), (2, 9100), (3, 9500)] {
            octets.push(count, Duration::from_secs(second), window);
        }
        assert_eq!(octets.rate(), Some((2000, window)));
        octets.push(7, Duration::from_secs(4), window);
        assert_eq!(octets.rate(), None);
    }
}
