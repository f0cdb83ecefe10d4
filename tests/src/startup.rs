//! Starts of the agent that are not meant to finish.

use anyhow::{Context, Result};

use crate::{Agent, Process};

impl Agent {
    /// Starts `l2b run` without waiting for it, beside any that was launched.
    pub fn spawn(&self) -> Result<Process> {
        Process::spawn(&mut self.command("run"))
    }

    /// Runs `l2b LINE`, which must exit with `status`, and returns what it printed.
    pub fn refusal(&self, line: &str, status: i32) -> Result<String> {
        let mut process = Process::spawn(&mut self.command(line))?;
        let ended = process.wait()?;
        (ended.code() == Some(status))
            .then(|| process.log())
            .with_context(|| format!("`l2b {line}` ended with {ended}: {}", process.log()))
    }
}
