//! `cargo xtask lint`: the manual's links, then rustfmt and clippy on all code.

use anyhow::{Result, ensure};
use l2b_lab::tools;

use crate::setup::{self, Need};
use crate::{cargo, manual};

const CHECKS: [&str; 8] = [
    "fmt --all --check",
    "fmt --manifest-path l2b-ebpf/Cargo.toml --check",
    "fmt --manifest-path fuzz/Cargo.toml --check",
    "clippy --workspace --all-targets -- -D warnings",
    // `--all-targets` leaves out the tests that a plain `cargo test` must not run.
    "clippy --workspace --test kernel --test network --test guest --test drivers -- -D warnings",
    "clippy --manifest-path l2b-ebpf/Cargo.toml -- -D warnings",
    "clippy --package l2b --lib --features fuzzing -- -D warnings",
    "clippy --manifest-path fuzz/Cargo.toml --target-dir target --no-default-features -- -D warnings",
];

pub fn run() -> Result<()> {
    setup::ensure(&[Need::Build])?;
    check(|arguments| tools::run(cargo::command().args(arguments.split(' '))).is_ok())
}

/// For use beside other work, after the set-up. It shows only the output of checks that fail.
pub fn run_when_idle() -> Result<()> {
    check(|arguments| {
        let outcome = tools::output(cargo::idle_command().args(arguments.split(' ')));
        outcome.inspect_err(|error| eprintln!("{error:#}")).is_ok()
    })
}

fn check(passes: impl Fn(&str) -> bool) -> Result<()> {
    manual::check(cargo::root())?;
    let failed: Vec<_> = CHECKS.into_iter().filter(|arguments| !passes(arguments)).collect();
    ensure!(failed.is_empty(), "failed:\n  cargo {}", failed.join("\n  cargo "));
    Ok(())
}
