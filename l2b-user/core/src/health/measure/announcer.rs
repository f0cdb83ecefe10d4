//! Decides when a member's measurements are worth a new advertisement (RFC 8570 §5 to §7).

use std::time::Duration;

use super::window::{Delays, Loss};
use crate::config::{Figure, Measure, Thresholds};
use crate::model::{Attribute, Attributes, Bandwidth, Measured};

/// The maximum and the variation follow a few probes, so they must move this much further.
const SPREAD_TOLERANCE: f64 = 5.0;
/// A loss has ended once this many probes should have been lost at its rate, and none was.
const MISSED_LOSSES: f64 = 6.0;
/// How many standard deviations apart two windows' losses must be.
const LOSS_DEVIATIONS: f64 = 2.5;
/// What a change of utilisation is measured against, on a port whose speed is not known.
const ASSUMED_SPEED: u64 = 1_000_000_000;

/// What was measured over a whole window.
#[derive(Clone, Copy, Default)]
pub struct Figures {
    /// `None` while the probes do not fill a window. The delays are `None` if none was answered.
    pub probes: Option<(Option<Delays>, Option<Loss>)>,
    pub utilized_bps: Option<u64>,
    pub speed_bps: Option<u64>,
}

/// An A bit.
#[derive(Clone, Copy, Default)]
struct Anomaly {
    is_set: bool,
    calm_since: Option<Duration>,
}

#[derive(Default)]
pub struct Announcer {
    delays: Option<Delays>,
    loss_percent: Option<f64>,
    utilized_bps: Option<u64>,
    /// For the mean delay, the maximum delay and the loss.
    anomalies: [Anomaly; 3],
    /// Since when the figures have differed from those above without a break.
    changed_since: Option<Duration>,
    announced: Option<Duration>,
}

impl Anomaly {
    /// Gives whether the bit has changed. It is cleared after a whole interval of calm.
    fn follow(
        &mut self,
        value: Option<f64>,
        limits: Option<Thresholds>,
        interval: Duration,
        now: Duration,
    ) -> bool {
        let was_set = self.is_set;
        match (value, limits) {
            (_, None) => *self = Self::default(),
            (Some(value), Some(limits)) if value <= limits.reuse => {
                self.is_set &= now < *self.calm_since.get_or_insert(now) + interval;
            }
            (value, Some(limits)) => {
                self.calm_since = None;
                self.is_set |= value.is_some_and(|value| value > limits.anomalous);
            }
        }
        self.is_set != was_set
    }
}

impl Announcer {
    /// Goes on from what an earlier agent advertised, so that a restart changes no figure.
    pub fn inheriting(attributes: &Attributes, shown: &[Figure]) -> Self {
        let mut new = Self::default();
        let [mut mean, mut min, mut max, mut variation] = [None; 4];
        for attribute in attributes.iter() {
            match *attribute {
                Attribute::Delay(delay) => {
                    (mean, new.anomalies[0].is_set) = (Some(delay.value), delay.anomalous);
                }
                Attribute::DelayRange { min: least, max: most } => {
                    (min, max) = (Some(least.value), Some(most));
                    new.anomalies[1].is_set = least.anomalous;
                }
                Attribute::DelayVariation(us) => variation = Some(us),
                Attribute::Loss(loss) => {
                    new.loss_percent = Some(loss.percent());
                    new.anomalies[2].is_set = loss.anomalous;
                }
                Attribute::UtilizedBandwidth(used) => new.utilized_bps = Some(used.bps()),
                Attribute::AvailableBandwidth(left) => {
                    let speed = attributes.max_bandwidth().map(Bandwidth::bps);
                    let used = speed.map(|speed| speed.saturating_sub(left.bps()));
                    new.utilized_bps = new.utilized_bps.or(used);
                }
                _ => {}
            }
        }
        // A delay without the figures that are measured with it was configured.
        let companions = [Figure::MinMaxDelay, Figure::DelayVariation, Figure::Loss];
        let is_measured = min.or(variation).is_some()
            || new.loss_percent.is_some()
            || !companions.iter().any(|figure| shown.contains(figure));
        new.delays = mean.or(min).filter(|_| is_measured).map(|mean| Delays {
            mean,
            min: min.unwrap_or(mean),
            max: max.unwrap_or(mean),
            variation: variation.unwrap_or(1),
        });
        new
    }

    /// Call this at most once a second, which is as often as RFC 8570 §7 allows an announcement.
    /// `shown` are the figures that are advertised: no other causes an announcement.
    pub fn review(
        &mut self,
        mut figures: Figures,
        settings: &Measure,
        shown: &[Figure],
        now: Duration,
    ) {
        let (mut is_urgent, mut has_changed) = (false, false);
        let shows = |figure| shown.contains(&figure);
        // A member that had fallen silent stays so until a reply comes, even in a new session.
        if let Some((_, loss @ None)) = &mut figures.probes
            && self.loss_percent.is_some_and(|percent| expressible(percent) == expressible(100.0))
        {
            *loss = Some(Loss { percent: 100.0, sample: settings.window_probes(), clean_run: 0 });
        }
        if let Some((delays, loss)) = figures.probes {
            let values = [
                (Figure::Delay, delays.map(|it| it.mean.into()), settings.delay_thresholds()),
                (Figure::MinMaxDelay, delays.map(|it| it.max.into()), settings.delay_thresholds()),
                (Figure::Loss, loss.map(|it| it.percent), settings.loss_thresholds()),
            ];
            for (anomaly, (figure, value, limits)) in self.anomalies.iter_mut().zip(values) {
                is_urgent |=
                    anomaly.follow(value, limits, settings.throttle(), now) && shows(figure);
            }
            let shows_delay =
                [Figure::Delay, Figure::MinMaxDelay, Figure::DelayVariation].map(shows);
            match (self.delays, delays) {
                (Some(old), Some(new)) => {
                    let moved = old.mean.abs_diff(new.mean);
                    is_urgent |=
                        shows(Figure::Delay) && settings.accelerate_us.is_some_and(|us| moved > us);
                    let changes = delay_changes(old, new, settings);
                    has_changed |= changes.into_iter().zip(shows_delay).any(|(a, b)| a && b);
                }
                (old, new) => has_changed |= old != new && shows_delay.contains(&true),
            }
            match (self.loss_percent, loss) {
                (Some(old), Some(new)) if shows(Figure::Loss) => {
                    let moved = (expressible(old) - expressible(new.percent)).abs();
                    is_urgent |= settings.accelerate_loss_percent.is_some_and(|most| moved > most);
                    has_changed |= loss_has_changed(old, new, settings);
                }
                // The first figures, and the end of inherited ones that no reply bears out.
                (old, new) => is_urgent |= old.is_some() != new.is_some(),
            }
        }
        if shows(Figure::UtilizedBandwidth) || shows(Figure::AvailableBandwidth) {
            let step = figures.speed_bps.unwrap_or(ASSUMED_SPEED) / 100
                * u64::from(settings.change_percent);
            match (self.utilized_bps, figures.utilized_bps) {
                (Some(old), Some(new)) => has_changed |= old.abs_diff(new) > step,
                // It waits for the probes, so that the first advertisement has every figure.
                (None, Some(_)) => is_urgent |= figures.probes.is_some(),
                (_, None) => {}
            }
        }

        // A passing event stays in the figures for one window, so a change must outlast that.
        self.changed_since = has_changed.then(|| self.changed_since.unwrap_or(now));
        let has_lasted = self.changed_since.is_some_and(|since| now > since + settings.window());
        let is_allowed = self.announced.is_none_or(|last| now >= last + settings.throttle());
        if is_urgent || (has_lasted && is_allowed) {
            if let Some((delays, loss)) = figures.probes {
                (self.delays, self.loss_percent) = (delays, loss.map(|loss| loss.percent));
            }
            self.utilized_bps = figures.utilized_bps.or(self.utilized_bps);
            (self.announced, self.changed_since) = (Some(now), None);
        }
    }

    /// Whether the A bit is set on any figure.
    pub fn is_anomalous(&self) -> bool {
        self.anomalies.iter().any(|anomaly| anomaly.is_set)
    }

    /// What was last announced.
    pub fn attributes(&self, shown: &[Figure], speed_bps: Option<u64>) -> Attributes {
        let marked = |at: usize, value| Measured { value, anomalous: self.anomalies[at].is_set };
        // Three digits survive the encoding, so the next agent inherits the very same figures.
        let used = self.utilized_bps.map(|bps| {
            let unit = 10u64.pow(bps.checked_ilog10().unwrap_or(0).saturating_sub(2));
            bps / unit * unit
        });
        let left = speed_bps.zip(used).map(|(speed, used)| speed.saturating_sub(used));
        let attribute = |figure: &Figure| {
            Some(match figure {
                Figure::Delay => Attribute::Delay(marked(0, self.delays?.mean)),
                Figure::MinMaxDelay => Attribute::DelayRange {
                    min: marked(1, self.delays?.min),
                    max: self.delays?.max,
                },
                Figure::DelayVariation => Attribute::DelayVariation(self.delays?.variation),
                Figure::Loss => {
                    Attribute::Loss(Measured::loss(self.loss_percent?, self.anomalies[2].is_set))
                }
                Figure::AvailableBandwidth => {
                    Attribute::AvailableBandwidth(Bandwidth::from_bps(left?))
                }
                Figure::UtilizedBandwidth => {
                    Attribute::UtilizedBandwidth(Bandwidth::from_bps(used?))
                }
            })
        };
        shown.iter().filter_map(attribute).collect()
    }
}

/// Whether the mean, the range and the variation have each moved by enough.
fn delay_changes(old: Delays, new: Delays, settings: &Measure) -> [bool; 3] {
    let share = f64::from(old.mean.min(new.mean)) * f64::from(settings.change_percent) / 100.0;
    let step = share.max(settings.change_us.into());
    // On a jittery link, the mean of a window moves by chance.
    let chance = 3.0 * f64::from(old.variation.min(new.variation))
        / f64::from(settings.window_probes()).sqrt();
    let spread = (step * SPREAD_TOLERANCE).max(old.variation.min(new.variation).into());
    let moved = |old: u32, new: u32, step: f64| f64::from(old.abs_diff(new)) > step;
    [
        moved(old.mean, new.mean, step.max(chance)),
        moved(old.min, new.min, step.max(2.0 * chance)) || moved(old.max, new.max, spread),
        moved(old.variation, new.variation, spread),
    ]
}

fn expressible(percent: f64) -> f64 {
    Measured::loss(percent, false).percent()
}

/// Whether chance cannot account for the difference.
fn loss_has_changed(old_percent: f64, new: Loss, settings: &Measure) -> bool {
    let [old, rate] = [old_percent, new.percent].map(|percent| expressible(percent) / 100.0);
    if old == 0.0 || rate == 0.0 {
        return rate > 0.0 || f64::from(new.clean_run) * old >= MISSED_LOSSES;
    }
    let variance = (old * (1.0 - old) + rate * (1.0 - rate)) / f64::from(new.sample);
    let step = old.max(rate) * f64::from(settings.change_percent) / 100.0;
    (old - rate).abs() > step.max(LOSS_DEVIATIONS * variance.sqrt())
}

#[cfg(test)]
mod tests {
    use super::super::window::Probes;
    use super::*;
    use crate::health::stamp::Fate;

    const SPEED: u64 = 10_000_000_000;

    /// Runs one probe a second, and gives each advertisement with its second. `link` gives a
    /// probe's delay in microseconds, or `None` to lose it, from the second and a random number.
    fn run(
        keys: &str,
        seconds: u64,
        link: impl Fn(u64, u64) -> Option<u64>,
    ) -> Vec<(u64, Attributes)> {
        let settings: Measure = toml::from_str(keys).unwrap();
        let (mut announcer, mut probes) = (Announcer::default(), Probes::default());
        let (mut adverts, mut seed) = (vec![(0, Attributes::default())], 8570u64);
        for second in 1..seconds {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            let delay = link(second, seed >> 33).map(Duration::from_micros);
            probes.push(delay.map_or(Fate::Lost, Fate::Answered), settings.window_probes());
            let is_full = second >= settings.window_probes().into();
            let figures = Figures {
                probes: is_full.then(|| (probes.delays(), probes.loss())),
                utilized_bps: Some(3_000_000_000 + (seed >> 36)),
                speed_bps: Some(SPEED),
            };
            announcer.review(figures, &settings, &settings.advertise, Duration::from_secs(second));
            let attributes = announcer.attributes(&settings.advertise, Some(SPEED));
            if adverts.last().unwrap().1 != attributes {
                let heir = Announcer::inheriting(&attributes, &settings.advertise);
                assert_eq!(heir.attributes(&settings.advertise, Some(SPEED)), attributes);
                adverts.push((second, attributes));
            }
        }
        adverts.split_off(1)
    }

    fn delays(adverts: &[(u64, Attributes)]) -> Vec<(u64, u32)> {
        adverts.iter().map(|(second, it)| (*second, it.delay_us().unwrap())).collect()
    }

    #[test]
    fn a_steady_link_is_advertised_once() {
        let links: [&dyn Fn(u64, u64) -> Option<u64>; 4] = [
            &|_, random| Some(20 + random % 60),
            &|_, random| Some(if random % 50 == 0 { 30_000 } else { 5000 }),
            &|_, random| Some(8000 + random % 4000),
            &|second, _| (second % 1000 != 0).then_some(5000),
        ];
        for (at, link) in links.into_iter().enumerate() {
            let adverts = run("", 7200, link);
            assert_eq!(
                (adverts.len(), adverts[0].0, adverts[0].1.iter().len()),
                (1, 30, 6),
                "{at}"
            );
        }
    }

    #[test]
    fn steady_loss_is_advertised_seldom_and_so_is_its_end() {
        let adverts =
            run("", 7200, |second, random| (second > 6000 || random % 5 != 0).then_some(900));
        let loss = |(_, it): &(u64, Attributes)| it.loss().unwrap().value;
        assert!(adverts.len() <= 4 && loss(&adverts[0]) > 0, "{adverts:?}");
        assert_eq!(adverts.last().map(loss), Some(0));
    }

    #[test]
    fn a_change_waits_for_a_window_and_for_the_throttle_unless_it_is_accelerated() {
        let link = |second: u64, _| Some([1000, 2000, 2000, 9000][(second / 100).min(3) as usize]);
        assert_eq!(delays(&run("", 900, link)), [(30, 1000), (150, 2000), (334, 9000)]);
        let slow = delays(&run("advertise-seconds = 400", 900, link));
        assert_eq!(slow, [(30, 1000), (430, 9000)]);
        let accelerated = delays(&run("advertise-seconds = 400\naccelerate-us = 5000", 900, link));
        assert!((300..330).contains(&accelerated[1].0), "{accelerated:?}");
    }

    #[test]
    fn the_a_bit_is_set_at_once_and_cleared_after_an_interval_below_the_reuse_threshold() {
        let keys = "advertise = ['loss']\nanomalous-loss-percent = 20\nreuse-loss-percent = 5";
        let adverts = run(keys, 900, |second, _| match second {
            40..100 => None,
            100..400 => (second % 10 != 0).then_some(50),
            _ => Some(50),
        });
        let mut bits =
            Vec::from_iter(adverts.iter().map(|(at, it)| (*at, it.loss().unwrap().anomalous)));
        bits.dedup_by_key(|it| it.1);
        assert_eq!(bits, [(30, false), (46, true), (530, false)]);
    }

    #[test]
    fn a_silent_member_has_the_highest_loss_and_no_delay() {
        let (_, last) = run("", 400, |second, _| (second < 200).then_some(50)).pop().unwrap();
        assert_eq!((last.delay_us(), last.loss().map(|it| it.value)), (None, Some(0xff_fffe)));
    }

    #[test]
    fn an_heir_keeps_a_lone_delay_and_the_loss_of_a_silent_member() {
        let settings = Measure::default();
        let delay = Attribute::Delay(Measured { value: 70, anomalous: false });
        let lone = Attributes::from_iter([delay]);
        let inherited = |shown| Announcer::inheriting(&lone, shown).attributes(shown, None);
        assert_eq!(inherited(&[Figure::Delay]), lone);
        assert_eq!(inherited(&settings.advertise), Attributes::default());

        let silent = Attributes::from_iter([Attribute::Loss(Measured::loss(100.0, false))]);
        let mut heir = Announcer::inheriting(&silent, &settings.advertise);
        for second in 0..300 {
            let figures = Figures { probes: Some((None, None)), ..Figures::default() };
            heir.review(figures, &settings, &settings.advertise, Duration::from_secs(second));
            assert_eq!(heir.attributes(&settings.advertise, None), silent);
        }
    }
}
