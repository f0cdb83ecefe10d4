//! Building the workspace's programs.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use l2b_lab::tools;
use serde_json::Value;

/// The root of the workspace.
pub fn root() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

/// The Cargo that started this program, in the root of the workspace.
pub fn command() -> Command {
    in_workspace(tools::command(program()))
}

/// [`command`], which gets only the time that nothing else wants. A process that is merely nice would
/// still delay the timers of the routers under test.
pub fn idle_command() -> Command {
    let mut idle = tools::command("chrt");
    idle.args(["--idle", "0"]).arg(program());
    in_workspace(idle)
}

fn program() -> OsString {
    env::var_os("CARGO").unwrap_or_else(|| "cargo".into())
}

fn in_workspace(mut cargo: Command) -> Command {
    cargo.current_dir(root());
    // These describe xtask. Build scripts that watch them would run again for no reason.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(&name);
        }
    }
    cargo
}

/// Runs Cargo with `arguments` and returns the executable that it built for `target`.
pub fn executable(arguments: &[&str], target: &str) -> Result<PathBuf> {
    tools::output(
        command()
            .args(arguments)
            .arg("--message-format=json-render-diagnostics")
            .stderr(Stdio::inherit()),
    )
    .ok()
    .with_context(|| format!("cannot build {target}"))?
    .lines()
    .filter_map(|line| serde_json::from_str::<Value>(line).ok())
    .filter(|message| message["target"]["name"] == target)
    .find_map(|message| message["executable"].as_str().map(PathBuf::from))
    .with_context(|| format!("Cargo built no executable for {target}"))
}

/// The `l2b` to exercise: `$L2B`, or else a fresh release build.
pub fn l2b() -> Result<PathBuf> {
    if env::var_os("L2B").is_some() {
        return tools::l2b();
    }
    executable(&["build", "--release", "--package", "l2b"], "l2b")
}
