//! `cargo xtask test`: runs each suite where it belongs.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use l2b_lab::guest::{Guest, Kernel};
use l2b_lab::{host, tools};

use crate::cargo;
use crate::setup::{self, Need};

#[derive(Args)]
pub struct Options {
    /// Run only this stage; may be repeated
    #[arg(long, value_name = "STAGE")]
    only: Vec<Stage>,
    /// Run every driver scenario on both kernels, and not only the short selection
    #[arg(long)]
    full: bool,
    /// Run only the tests whose names contain one of these
    filter: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Stage {
    /// Unit tests and the `cli` suite, without privileges
    Unit,
    /// The `kernel` and `network` suites on this machine's kernel
    Host,
    /// The `kernel` and `guest` suites in a Linux 6.1 guest
    #[value(name = "6.1")]
    Linux6_1,
    /// The `kernel` and `guest` suites in a Linux 6.12 guest
    #[value(name = "6.12")]
    Linux6_12,
    /// The `drivers` suite, in guests that have emulated NICs
    Drivers,
}

/// What the `drivers` stage runs without `--full` or a filter, on the newer kernel alone.
const SHORT_SELECTION: [&str; 1] = ["turns_native"];

enum Step {
    Unit,
    Host,
    Guest(Kernel, &'static [&'static str]),
    Drivers(Kernel),
}

impl Step {
    fn name(&self) -> String {
        match self {
            Self::Unit => "unit".to_owned(),
            Self::Host => "host".to_owned(),
            Self::Guest(kernel, _) => format!("{kernel} guest"),
            Self::Drivers(kernel) => format!("{kernel} drivers"),
        }
    }

    fn run(&self, l2b: &Path, options: &Options) -> Result<()> {
        match self {
            Self::Unit => tools::run(
                cargo::command()
                    .args(["test", "--workspace", "--no-fail-fast", "--"])
                    .args(&options.filter)
                    .env("L2B", l2b),
            ),
            Self::Host => {
                let run = |name| {
                    let mut suite = suite(name, l2b, options)?;
                    // These tests mostly wait for timers, so more of them fit than there are cores.
                    if std::env::var_os("RUST_TEST_THREADS").is_none() {
                        suite.env("RUST_TEST_THREADS", "4");
                    }
                    tools::run(&mut suite)
                };
                run("kernel").and(run("network"))
            }
            Self::Guest(kernel, names) => {
                let suites: Result<Vec<_>> =
                    names.iter().map(|name| suite(name, l2b, options)).collect();
                Guest::new(*kernel).run(&suites?)
            }
            Self::Drivers(kernel) => {
                let mut suite = suite("drivers", l2b, options)?;
                if !options.full && options.filter.is_empty() {
                    suite.args(SHORT_SELECTION);
                }
                Guest::new(*kernel).with_nics().run(&[suite])
            }
        }
    }
}

fn suite(name: &str, l2b: &Path, options: &Options) -> Result<Command> {
    let build = ["test", "--no-run", "--package", "l2b-lab", "--test", name];
    let mut suite = tools::command(cargo::executable(&build, name)?);
    suite.args(&options.filter).env("L2B", l2b).envs(options.full.then_some(("L2B_FULL", "1")));
    // A guest gets only the variables that are set on the command.
    for name in ["L2B_SEED", "L2B_ROUNDS", "L2B_LOG", "RUST_TEST_THREADS"] {
        suite.envs(std::env::var_os(name).map(|value| (name, value)));
    }
    Ok(suite)
}

fn plan(Options { only, full, .. }: &Options) -> Vec<Step> {
    let wanted = |stage| only.is_empty() || only.contains(&stage);
    let mut steps = Vec::new();
    steps.extend(wanted(Stage::Unit).then_some(Step::Unit));
    let mut newest: &[&str] = &["kernel", "guest"];
    if wanted(Stage::Host) {
        match host::check_privileges() {
            Ok(()) => steps.push(Step::Host),
            Err(obstacle) => {
                eprintln!("The host's tests run in the 6.12 guest, because {obstacle}.");
                newest = &["kernel", "guest", "network"];
                if !wanted(Stage::Linux6_12) {
                    steps.push(Step::Guest(Kernel::V6_12, &["kernel", "network"]));
                }
            }
        }
    }
    steps
        .extend(wanted(Stage::Linux6_1).then_some(Step::Guest(Kernel::V6_1, &["kernel", "guest"])));
    steps.extend(wanted(Stage::Linux6_12).then_some(Step::Guest(Kernel::V6_12, newest)));
    if wanted(Stage::Drivers) {
        steps.extend(full.then_some(Step::Drivers(Kernel::V6_1)));
        steps.push(Step::Drivers(Kernel::V6_12));
    }
    steps
}

pub fn run(options: &Options) -> Result<()> {
    let steps = plan(options);
    let mut needs = vec![Need::Build, Need::Lab, Need::Peers];
    needs.extend(steps.iter().filter_map(|step| match step {
        Step::Guest(kernel, _) | Step::Drivers(kernel) => Some(Need::Guest(*kernel)),
        _ => None,
    }));
    setup::ensure(&needs)?;
    let l2b = cargo::l2b()?;

    let mut summary = String::new();
    let mut passed = true;
    for step in &steps {
        eprintln!("\n== Tests: {}", step.name());
        let start = Instant::now();
        let result = step.run(&l2b, options);
        let verdict =
            result.as_ref().map_or_else(|error| format!("FAILED: {error:#}"), |()| "ok".into());
        summary += &format!("\n{:<13}{:>5} s  {verdict}", step.name(), start.elapsed().as_secs());
        passed &= result.is_ok();
    }
    eprintln!("{summary}");
    ensure!(passed, "some tests failed");
    Ok(())
}
