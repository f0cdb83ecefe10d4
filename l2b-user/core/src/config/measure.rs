//! A bundle's `measure`: STAMP on each member, and how its results are advertised.

use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;

use super::error::within;
use super::{Config, Invalid};

/// RFC 8570 §7.
const WINDOW_SECONDS: u32 = 30;
/// Bounds the memory and the work for each member.
const WINDOW_PROBES: std::ops::RangeInclusive<u32> = 5..=3000;
/// The share of an anomaly's threshold that is its reuse threshold, unless that is given.
const REUSE: f64 = 0.8;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Measure {
    pub local: Option<IpAddr>,
    pub peer: Option<IpAddr>,
    #[serde(deserialize_with = "within::<10, 60_000, _, _>")]
    interval_ms: u32,
    #[serde(deserialize_with = "within::<1, 3600, _, _>")]
    window_seconds: Option<u32>,
    #[serde(deserialize_with = "within::<1, 86_400, _, _>")]
    advertise_seconds: u32,
    pub advertise: Vec<Figure>,
    #[serde(deserialize_with = "within::<1, 100, _, _>")]
    pub change_percent: u32,
    #[serde(deserialize_with = "within::<0, 0xff_ffff, _, _>")]
    pub change_us: u32,
    #[serde(deserialize_with = "within::<1, 0xff_ffff, _, _>")]
    pub accelerate_us: Option<u32>,
    pub accelerate_loss_percent: Option<f64>,
    #[serde(deserialize_with = "within::<1, 0xff_ffff, _, _>")]
    anomalous_delay_us: Option<u32>,
    #[serde(deserialize_with = "within::<0, 0xff_ffff, _, _>")]
    reuse_delay_us: Option<u32>,
    anomalous_loss_percent: Option<f64>,
    reuse_loss_percent: Option<f64>,
    #[serde(deserialize_with = "within::<1, 100_000, _, _>")]
    pub replies_per_second: u32,
}

/// One of RFC 8570's sub-TLVs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Figure {
    Delay,
    MinMaxDelay,
    DelayVariation,
    Loss,
    AvailableBandwidth,
    UtilizedBandwidth,
}

/// Above `anomalous` the A bit is set, and at or below `reuse` it may be cleared.
#[derive(Clone, Copy)]
pub struct Thresholds {
    pub anomalous: f64,
    pub reuse: f64,
}

impl Default for Measure {
    fn default() -> Self {
        use Figure::*;
        Self {
            local: None,
            peer: None,
            interval_ms: 1000,
            window_seconds: None,
            advertise_seconds: 120,
            advertise: vec![
                Delay,
                MinMaxDelay,
                DelayVariation,
                Loss,
                AvailableBandwidth,
                UtilizedBandwidth,
            ],
            change_percent: 5,
            change_us: 100,
            accelerate_us: None,
            accelerate_loss_percent: None,
            anomalous_delay_us: None,
            reuse_delay_us: None,
            anomalous_loss_percent: None,
            reuse_loss_percent: None,
            replies_per_second: 200,
        }
    }
}

impl Measure {
    pub fn interval(&self) -> Duration {
        Duration::from_millis(self.interval_ms.into())
    }

    /// How many of the latest probes the figures are taken over.
    pub fn window_probes(&self) -> u32 {
        let seconds = self.window_seconds.unwrap_or(WINDOW_SECONDS.min(self.advertise_seconds));
        (seconds * 1000 / self.interval_ms).clamp(*WINDOW_PROBES.start(), *WINDOW_PROBES.end())
    }

    pub fn window(&self) -> Duration {
        self.interval() * self.window_probes()
    }

    pub fn throttle(&self) -> Duration {
        Duration::from_secs(self.advertise_seconds.into())
    }

    /// In microseconds.
    pub fn delay_thresholds(&self) -> Option<Thresholds> {
        Thresholds::new(self.anomalous_delay_us.map(f64::from), self.reuse_delay_us.map(f64::from))
    }

    /// In percent.
    pub fn loss_thresholds(&self) -> Option<Thresholds> {
        Thresholds::new(self.anomalous_loss_percent, self.reuse_loss_percent)
    }

    /// What is wrong with these settings, if anything.
    fn fault(&self, passive: bool) -> Option<&'static str> {
        let addresses = || self.local.into_iter().chain(self.peer);
        let percentages =
            [self.accelerate_loss_percent, self.anomalous_loss_percent, self.reuse_loss_percent];
        let is_ordered =
            |thresholds: Option<Thresholds>| thresholds.is_some_and(|it| it.reuse <= it.anomalous);
        let faults = [
            (passive, "a passive agent sends nothing: remove `measure` or `passive`"),
            (
                addresses().any(|it| it.is_unspecified() || it.is_multicast()),
                "`local` and `peer` must be unicast addresses",
            ),
            (
                self.local
                    .zip(self.peer)
                    .is_some_and(|(a, b)| a == b || a.is_ipv4() != b.is_ipv4()),
                "`local` and `peer` must be two addresses of one family",
            ),
            (
                self.window_seconds.is_some_and(|window| window > self.advertise_seconds),
                "`window-seconds` may not exceed `advertise-seconds` (RFC 8570 §7)",
            ),
            (
                percentages.iter().flatten().any(|it| !(0.0..=100.0).contains(it)),
                "a percentage of loss must be between 0 and 100",
            ),
            (
                self.reuse_delay_us.is_some() && !is_ordered(self.delay_thresholds()),
                "`reuse-delay-us` needs an `anomalous-delay-us` that is at least as high",
            ),
            (
                self.reuse_loss_percent.is_some() && !is_ordered(self.loss_thresholds()),
                "`reuse-loss-percent` needs an `anomalous-loss-percent` that is at least as high",
            ),
        ];
        faults.into_iter().find(|(holds, _)| *holds).map(|(_, why)| why)
    }
}

impl Thresholds {
    fn new(anomalous: Option<f64>, reuse: Option<f64>) -> Option<Self> {
        anomalous.map(|anomalous| Self { anomalous, reuse: reuse.unwrap_or(anomalous * REUSE) })
    }
}

pub(super) fn check(config: &Config) -> Result<(), Invalid> {
    for bundle in &config.bundles {
        if let Some(why) = bundle.measure.as_ref().and_then(|it| it.fault(config.passive)) {
            return Err(Invalid::new(
                bundle.name.span(),
                format!("in this bundle's `measure`, {why}"),
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    #[test]
    fn settings_that_cannot_work_are_refused_with_their_cause() {
        for (top, keys, cause) in [
            ("passive = true", "", "a passive agent sends nothing"),
            ("", "local = '192.0.2.1', peer = '2001:db8::1'", "of one family"),
            ("", "peer = '224.0.0.5'", "unicast"),
            ("", "interval-ms = 1", "between 10 and 60000"),
            ("", "window-seconds = 121", "may not exceed"),
            ("", "anomalous-loss-percent = nan", "between 0 and 100"),
            ("", "reuse-delay-us = 5", "needs an `anomalous-delay-us`"),
            ("", "anomalous-loss-percent = 1, reuse-loss-percent = 1.5", "at least as high"),
            ("", "advertise = ['dealy']", "`delay`"),
            ("", "intervall-ms = 50", "`interval-ms`"),
        ] {
            let text = format!("{top}\n[[bundle]]\nname = 'bond0'\nmeasure = {{ {keys} }}");
            let error = Config::parse(&text).unwrap_err().to_string();
            assert!(error.contains(cause) && error.contains("line"), "{error}");
        }
    }
}
