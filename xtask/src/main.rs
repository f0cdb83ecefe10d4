//! The project's chores, run as `cargo xtask COMMAND`.

mod bench;
mod cargo;
mod demo;
mod fuzz;
mod links;
mod lint;
mod manual;
mod package;
mod setup;
mod test;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Set-up, tests and other chores for l2b.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Install whatever the build, the tests and the demo lack
    Setup,
    /// Run the whole job on a real bond between two FRR routers
    Demo(demo::Options),
    /// Run the tests, on this kernel and in the guests
    Test(test::Options),
    /// Measure l2b beside its floors and its peers
    Bench(bench::Options),
    /// Check links and formatting, and run clippy, with warnings denied
    Lint,
    /// Build the Debian package
    Package,
    /// Fuzz the parsers
    Fuzz(fuzz::Options),
}

fn run(task: Task) -> Result<()> {
    match task {
        Task::Setup => setup::ensure(&setup::Need::ALL).map(|installed| match installed {
            true => eprintln!("Set-up is complete."),
            false => eprintln!("Nothing to install."),
        }),
        Task::Demo(options) => demo::run(&options),
        Task::Test(options) => test::run(&options),
        Task::Bench(options) => bench::run(&options),
        Task::Lint => lint::run(),
        Task::Package => package::run(),
        Task::Fuzz(options) => fuzz::run(&options),
    }
}

fn main() -> ExitCode {
    match run(Task::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
