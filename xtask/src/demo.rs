//! `cargo xtask demo`: builds the demo and runs it where bonds can be made.

use anyhow::Result;
use clap::{Args, ValueEnum};
use l2b_lab::guest::{Guest, Kernel};
use l2b_lab::{host, tools};

use crate::cargo;
use crate::setup::{self, Need};

const KERNEL: Kernel = Kernel::V6_12;

#[derive(Args)]
pub struct Options {
    /// The routing protocol between the routers
    #[arg(long, value_enum, default_value_t = Igp::Isis)]
    igp: Igp,
}

#[derive(Clone, Copy, ValueEnum)]
enum Igp {
    Isis,
    Ospf,
}

pub fn run(options: &Options) -> Result<()> {
    let obstacle = host::check_privileges().and_then(|()| host::check_bonding()).err();
    let mut needs = vec![Need::Build, Need::Lab];
    needs.extend(obstacle.is_some().then_some(Need::Guest(KERNEL)));
    setup::ensure(&needs)?;

    let l2b = cargo::l2b()?;
    let name = match options.igp {
        Igp::Isis => "l2b-demo",
        Igp::Ospf => "l2b-demo-ospf",
    };
    let build = ["build", "--package", "l2b-lab", "--bin", name];
    let mut demo = tools::command(cargo::executable(&build, name)?);
    demo.env("L2B", l2b);
    match obstacle {
        None => tools::run(&mut demo),
        Some(obstacle) => {
            eprintln!("Booting a Linux {KERNEL} guest, because {obstacle}.");
            Guest::new(KERNEL).run(&[demo])
        }
    }
}
