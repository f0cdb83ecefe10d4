//! Taking samples, and what they come to.

use std::collections::BTreeMap;

use anyhow::Result;

/// The value that this share of the samples do not exceed.
pub fn quantile(samples: &[f64], share: f64) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    let rank = (share * sorted.len() as f64).ceil() as usize;
    sorted.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

/// Each round takes one sample from each contender, which is given the round's number. They take
/// turns to go first.
pub fn alternate<T, const N: usize>(
    rounds: usize,
    contenders: [&mut dyn FnMut(usize) -> Result<T>; N],
) -> Result<[Vec<T>; N]> {
    let mut samples = [const { Vec::new() }; N];
    for round in 0..rounds {
        for contender in (0..N).map(|turn| (round + turn) % N) {
            samples[contender].push(contenders[contender](round)?);
        }
    }
    Ok(samples)
}

/// Pools the samples of several runs of `job`, which sets its contenders up afresh. Where their
/// memory happens to lie moves a time by as much as a tenth, however many rounds there are.
pub fn pool<const N: usize>(
    runs: usize,
    mut job: impl FnMut() -> Result<[Vec<f64>; N]>,
) -> Result<[Vec<f64>; N]> {
    let mut samples = [const { Vec::new() }; N];
    for _ in 0..runs {
        samples.iter_mut().zip(job()?).for_each(|(all, some)| all.extend(some));
    }
    Ok(samples)
}

/// Each figure's lower quartile, median and upper quartile. A name ends in its unit.
#[derive(Default)]
pub struct Figures(pub BTreeMap<String, [f64; 3]>);

impl Figures {
    pub fn add(&mut self, name: &str, samples: &[f64]) {
        self.0.insert(name.to_owned(), [0.25, 0.5, 0.75].map(|share| quantile(samples, share)));
    }

    /// Divides round by round, so that a slow spell of the machine cancels out.
    pub fn ratio(&mut self, name: &str, dividends: &[f64], divisors: &[f64]) {
        let ratios: Vec<_> = dividends.iter().zip(divisors).map(|(a, b)| a / b).collect();
        self.add(name, &ratios);
    }
}
