//! A background program with a log.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::wait;

static SHOW_LOGS: AtomicBool = AtomicBool::new(true);

/// Stops processes from printing their logs when dropped, for programs that are not tests.
pub fn hide_logs() {
    SHOW_LOGS.store(false, Ordering::Relaxed);
}

/// A program that is killed when this is dropped. The end of its log is then printed, which the
/// test harness shows only if the test failed.
pub struct Process {
    name: String,
    child: Child,
    log: NamedTempFile,
}

impl Process {
    /// Starts `command` with its output and its messages going to the log.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        let program = Path::new(command.get_program());
        let name = program.file_name().unwrap_or_default().display().to_string();
        let log = NamedTempFile::new()?;
        let child = command
            .stdout(log.as_file().try_clone()?)
            .stderr(log.as_file().try_clone()?)
            .spawn()
            .with_context(|| format!("cannot start {name}; try `cargo xtask setup`"))?;
        Ok(Self { name, child, log })
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Everything that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until it has printed `text`.
    pub fn wait_log(&self, text: &str) -> Result<()> {
        wait::until(&format!("{} to print {text:?}", self.name), || {
            ensure!(self.log().contains(text), "it has not");
            Ok(())
        })
    }

    /// Waits until `ready` succeeds, and fails at once if the program exits first.
    pub fn wait_ready(&mut self, mut ready: impl FnMut() -> Result<()>) -> Result<()> {
        let exited =
            wait::until(&format!("{} to be ready", self.name), || match self.child.try_wait()? {
                Some(status) => Ok(Some(status)),
                None => ready().map(|()| None),
            });
        match exited.with_context(|| self.log())? {
            Some(status) => bail!("{} ended with {status}:\n{}", self.name, self.log()),
            None => Ok(()),
        }
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // The ID of a process that has been reaped may be another's by now.
        ensure!(self.is_running(), "{} has already exited", self.name);
        Ok(kill(Pid::from_raw(self.pid().try_into()?), signal)?)
    }

    fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for it to exit.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait::until(&format!("{} to exit", self.name), || {
            self.child.try_wait()?.context("still running")
        })
    }

    /// Sends `signal` and waits for it to exit.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.child.kill().is_ok() {
            self.child.wait().ok();
        }
        let log = self.log();
        let lines: Vec<_> = log.lines().collect();
        if SHOW_LOGS.load(Ordering::Relaxed) && !lines.is_empty() {
            let tail = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("--- log of {} ({})\n{tail}", self.name, self.pid());
        }
    }
}
