//! `l2b check`.

use super::Paths;

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args, _paths: &Paths) -> anyhow::Result<()> {
    anyhow::bail!("this command is not built yet")
}
