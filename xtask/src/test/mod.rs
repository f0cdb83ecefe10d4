//! `cargo xtask test`: runs each suite where it belongs.

mod selection;
mod suites;

use std::io::{self, Write};
use std::panic::resume_unwind;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use l2b_lab::guest::{Guest, Kernel};
use l2b_lab::{host, tools};
use selection::*;
use suites::Suites;

use crate::setup::{self, Need};
use crate::{cargo, lint};

#[derive(Args)]
pub struct Options {
    /// Run only this stage; may be repeated
    #[arg(long, value_name = "STAGE")]
    only: Vec<Stage>,
    /// Run every test on every kernel and FRR release that it fits, and not only a selection
    #[arg(long)]
    full: bool,
    /// Also run `cargo xtask lint`, in the time that the guests leave idle
    #[arg(long)]
    lint: bool,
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

    fn run(&self, suites: &Suites<'_>) -> Result<()> {
        let Suites { l2b, options, .. } = suites;
        let suite = |name, selection: &[&str]| suites.command(name, selection);
        match self {
            Self::Unit => tools::run(
                cargo::command()
                    .args(["test", "--workspace", "--no-fail-fast", "--"])
                    .args(&options.filter)
                    .env("L2B", l2b),
            ),
            Self::Host => {
                let mut kernel = suite("kernel", &[])?;
                let mut most = suite("network", &[])?;
                let mut frr_10 = without(suite("network", ON_FRR_10)?, WITHOUT_FRR);
                frr_10.env("L2B_FRR", "10.3");
                let mut beside = vec![frr_10];
                if options.is_selective() {
                    most = without(most, &[SLOWEST]);
                    beside.push(suite("network", &[SLOWEST])?);
                }
                while_compiling(options.wants(Stage::Unit).then_some("--workspace"), || {
                    tools::run(with_threads(&mut kernel, 4)).and(run_together(most, beside))
                })?
            }
            Self::Guest(kernel, names) => {
                // Without the host's stage, the newest kernel stands in for it.
                let is_host = names.contains(&"network");
                let selected = |name: &&'static str| match (*name, kernel) {
                    ("kernel", Kernel::V6_1) => suite(name, KERNEL_DEPENDENT),
                    ("kernel", _) if !is_host => suite(name, WITH_TCX),
                    ("guest", Kernel::V6_1) => suite(name, ON_THE_OLDEST_KERNEL),
                    ("guest", _) if options.is_selective() && options.wants(Stage::Linux6_1) => {
                        suite(name, &[]).map(|it| without(it, ON_THE_OLDEST_KERNEL))
                    }
                    _ => suite(name, &[]),
                };
                let mut suites = names.iter().map(selected).collect::<Result<Vec<_>>>()?;
                if options.full && options.filter.is_empty() && *kernel == Kernel::V6_12 {
                    for release in ["8.4", "10.3"] {
                        let mut on_a_bond = suite("network", &[])?;
                        on_a_bond.arg(ON_A_BOND).env("L2B_FRR", release);
                        suites.push(on_a_bond);
                    }
                }
                if !options.full && std::env::var_os("L2B_ROUNDS").is_none() {
                    suites.iter_mut().for_each(|suite| _ = suite.env("L2B_ROUNDS", GUEST_FAULTS));
                }
                Guest::new(*kernel).run(&suites)
            }
            Self::Drivers(kernel) => {
                Guest::new(*kernel).with_nics().run(&[suite("drivers", DRIVERS)?])
            }
        }
    }
}

impl Options {
    fn is_selective(&self) -> bool {
        !self.full && self.filter.is_empty()
    }

    fn wants(&self, stage: Stage) -> bool {
        self.only.is_empty() || self.only.contains(&stage)
    }
}

/// Runs `job`, and uses the time that it leaves idle to compile tests. Whichever stage needs those
/// reports a failure to compile.
fn while_compiling<T>(tests: Option<&str>, job: impl FnOnce() -> T) -> Result<T> {
    let start = |tests: &str| {
        let mut build = cargo::idle_command();
        build.args(["test", "--no-run"]).args(tests.split(' '));
        build.stdout(Stdio::null()).stderr(Stdio::null()).spawn()
    };
    let (build, outcome) = (tests.map(start).transpose()?, job());
    build.map(|mut build| build.wait()).transpose()?;
    Ok(outcome)
}

fn without(mut suite: Command, tests: &[&str]) -> Command {
    suite.args(tests.iter().flat_map(|it| ["--skip", it]));
    suite
}

/// The host's tests mostly wait for timers, so more of them fit than there are cores.
fn with_threads(suite: &mut Command, threads: u8) -> &mut Command {
    let unset = std::env::var_os("RUST_TEST_THREADS").is_none();
    suite.envs(unset.then(|| ("RUST_TEST_THREADS", threads.to_string())))
}

/// The output of the suites `beside` follows that of the first.
fn run_together(mut first: Command, beside: Vec<Command>) -> Result<()> {
    thread::scope(|scope| {
        let start = |mut suite: Command| scope.spawn(move || with_threads(&mut suite, 5).output());
        let others: Vec<_> = beside.into_iter().map(start).collect();
        let mut passed = tools::run(with_threads(&mut first, 12)).is_ok();
        for other in others {
            let output = other.join().unwrap_or_else(|panic| resume_unwind(panic))?;
            io::stdout().write_all(&output.stdout)?;
            io::stderr().write_all(&output.stderr)?;
            passed &= output.status.success();
        }
        ensure!(passed, "the `network` suite failed");
        Ok(())
    })
}

fn plan(options: &Options) -> Vec<Step> {
    let wanted = |stage| options.wants(stage);
    let mut steps = Vec::new();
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
    steps.extend(wanted(Stage::Unit).then_some(Step::Unit));
    steps
        .extend(wanted(Stage::Linux6_1).then_some(Step::Guest(Kernel::V6_1, &["kernel", "guest"])));
    steps.extend(wanted(Stage::Linux6_12).then_some(Step::Guest(Kernel::V6_12, newest)));
    if wanted(Stage::Drivers) {
        steps.extend(options.full.then_some(Step::Drivers(Kernel::V6_1)));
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
    let runs_network = |step: &Step| match step {
        Step::Guest(_, names) => names.contains(&"network"),
        other => matches!(other, Step::Host),
    };
    needs.extend(steps.iter().any(runs_network).then_some(Need::StampPeer));
    setup::ensure(&needs)?;
    let tests = format!("--package l2b-lab --test {}", suites::ALL.join(" --test "));
    let l2b = while_compiling(options.only.is_empty().then_some(&tests), cargo::l2b)??;
    let suites = Suites::new(l2b, options);

    let run = |step: &Step| {
        eprintln!("\n== Tests: {}", step.name());
        timed(step.name(), || step.run(&suites))
    };
    let on_the_host = steps.iter().take_while(|step| matches!(step, Step::Host | Step::Unit));
    let mut outcomes: Vec<_> = on_the_host.map(run).collect();
    let in_guests = &steps[outcomes.len()..];
    // Clippy will hold the lock on Cargo's directory.
    outcomes.extend(options.lint.then(|| timed("build".into(), || suites.build_all())));
    thread::scope(|scope| {
        let lint = options.lint.then(|| scope.spawn(|| timed("lint".into(), lint::run_when_idle)));
        outcomes.extend(in_guests.iter().map(run));
        outcomes.extend(lint.map(|lint| lint.join().unwrap_or_else(|it| resume_unwind(it))));
    });
    eprintln!();
    outcomes.iter().for_each(|(line, _)| eprintln!("{line}"));
    ensure!(outcomes.iter().all(|(_, passed)| *passed), "some stages failed");
    Ok(())
}

/// Gives a line of the summary, and whether the stage passed.
fn timed(name: String, stage: impl FnOnce() -> Result<()>) -> (String, bool) {
    let start = Instant::now();
    let result = stage();
    let verdict = result.as_ref().map_or_else(|it| format!("FAILED: {it:#}"), |()| "ok".into());
    (format!("{name:<13}{:>5} s  {verdict}", start.elapsed().as_secs()), result.is_ok())
}
