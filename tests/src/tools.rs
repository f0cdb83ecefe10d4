//! Where the lab finds the programs that it runs.

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

/// The directory that `cargo xtask setup` fills.
pub fn cache() -> PathBuf {
    env::var_os("XDG_CACHE_HOME")
        .filter(|dir| !dir.is_empty())
        .map(PathBuf::from)
        .unwrap_or_else(|| env::home_dir().unwrap_or_default().join(".cache"))
        .join("l2b")
}

fn directories() -> Vec<PathBuf> {
    // An ordinary user's PATH lacks the sbin directories, and nobody's has FRR's daemons.
    let system = ["/usr/sbin", "/sbin", "/usr/lib/frr", "/usr/libexec/frr"];
    let cached = ["bin", "bpf-linker/bin", "venv/bin"];
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(system.map(PathBuf::from))
        .chain(cached.map(|dir| cache().join(dir)))
        .collect()
}

/// `PATH`, followed by the other places where [`find`] looks.
pub fn search_path() -> OsString {
    env::join_paths(directories()).unwrap_or_default()
}

/// The path of an installed program.
pub fn find(name: &str) -> Option<PathBuf> {
    directories().into_iter().map(|dir| dir.join(name)).find(|path| path.is_file())
}

/// A command for `program`, which is a path or a name for [`find`].
pub fn command(program: impl Into<PathBuf>) -> Command {
    let program = program.into();
    let mut command = Command::new(program.to_str().and_then(find).unwrap_or(program));
    command.stdin(Stdio::null());
    command
}

/// The `l2b` under test: `$L2B`, or else the one that Cargo built beside this program.
pub fn l2b() -> Result<PathBuf> {
    if let Some(path) = env::var_os("L2B") {
        return std::fs::canonicalize(&path).with_context(|| format!("L2B={}", path.display()));
    }
    env::current_exe()?
        .ancestors()
        .skip(1)
        .take(2)
        .map(|dir| dir.join("l2b"))
        .find(|path| path.is_file())
        .context("no l2b binary: run `cargo build`, or set L2B to its path")
}

/// Runs a command to its end and returns what it printed. A failure carries its messages.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot start {command:?}; try `cargo xtask setup`"))?;
    let stdout = String::from_utf8_lossy(&output.stdout);
    if !output.status.success() {
        let stderr = String::from_utf8_lossy(&output.stderr);
        bail!("{command:?}: {}\n{stdout}{stderr}", output.status);
    }
    Ok(stdout.into_owned())
}

/// Runs a command to its end on this program's own standard output and error.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot start {command:?}"))?;
    if !status.success() {
        bail!("{command:?}: {status}");
    }
    Ok(())
}
