//! `cargo xtask bench`: builds the benchmark and runs it.

use anyhow::Result;
use clap::Args;
use l2b_lab::guest::Kernel;
use l2b_lab::tools;

use crate::cargo;
use crate::setup::{self, Need};

#[derive(Args)]
#[command(disable_help_flag = true)]
pub struct Options {
    /// Passed to the benchmark: `--json`, `--chart FILE`, the parts to run, or `--help`
    #[arg(allow_hyphen_values = true)]
    arguments: Vec<String>,
}

pub fn run(options: &Options) -> Result<()> {
    let [oldest, newest] = [Kernel::V6_1, Kernel::V6_12].map(Need::Guest);
    setup::ensure(&[Need::Build, Need::Lab, Need::Peers, oldest, newest])?;
    let l2b = cargo::l2b()?;
    let build = ["build", "--release", "--package", "l2b-lab", "--bin", "l2b-bench"];
    let mut bench = tools::command(cargo::executable(&build, "l2b-bench")?);
    tools::run(bench.args(&options.arguments).env("L2B", l2b))
}
