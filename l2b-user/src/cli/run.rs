//! `l2b run` and `l2b detach`.

use std::io::Write;

use super::Paths;
use crate::agent::{self, Options};

#[derive(clap::Args)]
pub struct Args {
    /// Bonds to attach to, besides those in the configuration
    #[arg(value_name = "BOND")]
    bonds: Vec<String>,
}

pub fn run(args: Args, paths: &Paths) -> anyhow::Result<()> {
    agent::run(&prepare(args.bonds, paths))
}

pub fn detach(paths: &Paths) -> anyhow::Result<()> {
    agent::detach(&prepare(Vec::new(), paths))
}

fn prepare(bonds: Vec<String>, paths: &Paths) -> Options {
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("L2B_LOG", "info"))
        .format(|out, record| {
            writeln!(out, "{}: {}", record.level().as_str().to_lowercase(), record.args())
        })
        .init();
    let Paths { config, pin_dir, socket, state_dir } = paths.clone();
    Options { config, bonds, pin_dir, socket, state_dir }
}
