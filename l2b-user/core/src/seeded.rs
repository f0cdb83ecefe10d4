//! The settings of every property test: one fixed seed, so that a failure always repeats.

use proptest::test_runner::{Config, RngSeed};

pub fn config() -> Config {
    Config {
        cases: 200,
        rng_seed: RngSeed::Fixed(8668),
        failure_persistence: None,
        ..Config::default()
    }
}
