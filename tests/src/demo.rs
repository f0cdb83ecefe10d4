//! What the demos share: how they print a step, and how they end.

use std::process::ExitCode;

use anyhow::Result;

use crate::Agent;

pub fn step(title: &str) {
    println!("\n== {title}");
}

/// Prints a command as an operator on `router` would type it, and its output.
pub fn show(router: &str, agent: &Agent, line: &str) -> Result<()> {
    println!("\n{router}# l2b {line}\n{}", agent.cli(line)?.trim_end());
    Ok(())
}

pub fn verdict(outcome: Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("The demo failed: {error:#}");
    ExitCode::FAILURE
}
