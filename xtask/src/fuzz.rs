//! `cargo xtask fuzz`: runs the targets in fuzz/ under libFuzzer.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use l2b_lab::tools;

use crate::cargo;
use crate::setup::{self, Need};

const CARGO_FUZZ_VERSION: &str = "0.13.2";
const TARGETS: [&str; 9] =
    ["isis", "ospf", "ospf_api", "bgp", "bfd", "capture", "neighbors", "stamp", "host"];
/// The parsers are safe Rust, so overflow checks and assertions take the place of a sanitiser.
const BUILD: &str = "--sanitizer none --release --debug-assertions --codegen-units 16";
/// Past one of these an input is a finding.
const LIMITS: &str = "-timeout=60 -rss_limit_mb=2048";

#[derive(Args)]
pub struct Options {
    /// Run only this target
    #[arg(value_parser = TARGETS)]
    target: Option<String>,
    /// How long each target runs
    #[arg(long, default_value_t = 300, value_parser = clap::value_parser!(u32).range(1..))]
    seconds: u32,
}

pub fn run(options: &Options) -> Result<()> {
    setup::ensure(&[Need::Build, Need::Fuzz])?;
    let mut path = OsString::from(cargo_fuzz_directory()?);
    path.extend([":".into(), tools::search_path()]);
    let wanted = |target: &&str| options.target.as_ref().is_none_or(|only| only == target);
    let mut failed = Vec::new();
    for target in TARGETS.into_iter().filter(wanted) {
        eprintln!("\n== Fuzzing: {target}");
        let mut command = cargo::command();
        // Lets a stable toolchain take the unstable flags that cargo-fuzz passes.
        command.env("RUSTC_BOOTSTRAP", "1").env("PATH", &path);
        command.args(["fuzz", "run"]).args(BUILD.split(' ')).args([target, "--"]);
        command.args(LIMITS.split(' ')).args(["-max_len=4096", "-print_final_stats=1"]);
        if tools::run(command.arg(format!("-max_total_time={}", options.seconds))).is_err() {
            failed.push(target);
        }
    }
    ensure!(failed.is_empty(), "{} failed; any inputs are in fuzz/artifacts", failed.join(", "));
    Ok(())
}

/// Installs cargo-fuzz in the cache, unless it is there.
fn cargo_fuzz_directory() -> Result<PathBuf> {
    let root = tools::cache().join("cargo-fuzz");
    let directory = root.join("bin");
    if !directory.join("cargo-fuzz").exists() {
        let install = ["install", "cargo-fuzz", "--locked", "--debug", "--version"];
        tools::run(cargo::command().args(install).args([CARGO_FUZZ_VERSION, "--root"]).arg(root))
            .context("cannot install cargo-fuzz")?;
    }
    Ok(directory)
}
