//! The command line.

mod answers;
mod check;
mod client;
mod decode;
mod health;
mod manual;
mod path;
mod run;
mod show;
mod source;
mod tables;
mod topology;
mod watch;

use std::io::{self, BufWriter, StdoutLock, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use l2b_core::config::{Config, ConfigError};

/// Makes the members of a Linux LAG visible and steerable (RFC 8668)
#[derive(Parser)]
#[command(name = "l2b", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    paths: Paths,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Paths")]
pub struct Paths {
    /// The configuration file [default: /etc/l2b/l2b.toml, if it exists]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the maps and links are pinned, on a bpffs
    #[arg(long, global = true, value_name = "DIR", default_value = "/sys/fs/bpf/l2b")]
    pub pin_dir: PathBuf,
    /// The agent's API socket
    #[arg(long, global = true, value_name = "PATH", default_value = "/run/l2b/l2b.sock")]
    pub socket: PathBuf,
    /// Where labels and link identifiers are kept
    #[arg(long, global = true, value_name = "DIR", default_value = "/var/lib/l2b")]
    pub state_dir: PathBuf,
}

impl Paths {
    pub fn load_config(&self) -> Result<Config, ConfigError> {
        crate::config_file::load(self.config.as_deref())
    }
}

#[derive(Subcommand)]
enum Command {
    /// Attach to the ports, and serve until stopped
    Run(run::Args),
    /// Show what the running agent knows
    Show(show::Args),
    /// Print changes as they happen
    Watch(watch::Args),
    /// Read a capture or a hex dump, without privileges
    Decode(decode::Args),
    /// Find a path and its label stack for a flow of a given size
    Path(path::Args),
    /// Take a member out of use, and move its traffic to the others
    Drain(health::Drain),
    /// Put a drained member back
    Undrain(health::Undrain),
    /// Check the configuration and the host
    Check(check::Args),
    /// Remove everything that `run` installed
    Detach,
    /// Print a shell's completion script
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Write a manual page for each command
    #[command(hide = true)]
    Man { directory: PathBuf },
}

pub fn main() -> ExitCode {
    let Cli { command, paths } = Cli::parse();
    let outcome = match command {
        Command::Run(args) => run::run(args, &paths),
        Command::Show(args) => show::run(args, &paths),
        Command::Watch(args) => watch::run(args, &paths),
        Command::Decode(args) => decode::run(args, &paths),
        Command::Path(args) => path::run(args, &paths),
        Command::Drain(args) => health::drain(args, &paths),
        Command::Undrain(args) => health::undrain(args, &paths),
        Command::Check(args) => check::run(args, &paths),
        Command::Detach => run::detach(&paths),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { directory } => manual::pages(&directory),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    complain(format_args!("{error:#}"));
    ExitCode::from(if error.is::<ConfigError>() { 2 } else { 1 })
}

type Output = BufWriter<StdoutLock<'static>>;

/// Gives `write` a buffered standard output. A reader that leaves, as `head` does, is no failure.
fn print(write: impl FnOnce(&mut Output) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let outcome = write(&mut out).and_then(|()| Ok(out.flush()?));
    outcome.or_else(|error| match error.downcast_ref().map(io::Error::kind) {
        Some(io::ErrorKind::BrokenPipe) => Ok(()),
        _ => Err(error),
    })
}

/// Unlike `eprintln!`, this does not panic when standard error is closed.
fn complain(message: impl std::fmt::Display) {
    _ = writeln!(io::stderr(), "l2b: {message}");
}
