//! `cargo xtask demo`: builds the demo and runs it where bonds can be made.

use anyhow::Result;
use l2b_lab::guest::{Guest, Kernel};
use l2b_lab::{host, tools};

use crate::cargo;
use crate::setup::{self, Need};

const KERNEL: Kernel = Kernel::V6_12;

pub fn run() -> Result<()> {
    let obstacle = host::check_privileges().and_then(|()| host::check_bonding()).err();
    let mut needs = vec![Need::Build, Need::Lab];
    needs.extend(obstacle.is_some().then_some(Need::Guest(KERNEL)));
    setup::ensure(&needs)?;

    let l2b = cargo::l2b()?;
    let build = ["build", "--package", "l2b-lab", "--bin", "l2b-demo"];
    let mut demo = tools::command(cargo::executable(&build, "l2b-demo")?);
    demo.env("L2B", l2b);
    match obstacle {
        None => tools::run(&mut demo),
        Some(obstacle) => {
            eprintln!("Booting a Linux {KERNEL} guest, because {obstacle}.");
            Guest::new(KERNEL).run(&[demo])
        }
    }
}
