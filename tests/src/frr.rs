//! Stock FRR in a namespace.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use nix::mount::{MsFlags, mount};
use tempfile::TempDir;

use crate::wire::SystemId;
use crate::{Namespace, Process, Signal, tools, wait};

/// A release of FRR that `cargo xtask setup` provides.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Release {
    /// Debian 12's, which is installed.
    V8_4,
    /// Debian 13's, which is unpacked with the libraries that it needs.
    V10_3,
}

impl Release {
    /// The one that `L2B_FRR` names, or else 8.4.
    pub fn chosen() -> Result<Self> {
        match std::env::var("L2B_FRR").as_deref() {
            Ok("10.3") => Ok(Self::V10_3),
            Ok("8.4") | Err(_) => Ok(Self::V8_4),
            Ok(other) => bail!("L2B_FRR is {other}, and must be 8.4 or 10.3"),
        }
    }

    /// Where 10.3 is unpacked.
    pub fn directory() -> PathBuf {
        tools::cache().join("frr-10.3")
    }

    fn command(self, namespace: &Namespace, program: &str) -> Command {
        if self == Self::V8_4 {
            return namespace.command(program);
        }
        let usr = Self::directory().join("usr");
        let libraries = usr.join("lib/x86_64-linux-gnu");
        let mut command = namespace.command(libraries.join("ld-linux-x86-64.so.2"));
        command.arg("--library-path").arg(format!("{0}:{0}/frr", libraries.display()));
        command.arg(usr.join(if program == "vtysh" { "bin" } else { "lib/frr" }).join(program));
        command
    }
}

/// One router's zebra and routing daemons.
pub struct Frr {
    daemons: BTreeMap<String, Process>,
    release: Release,
    namespace: Namespace,
    directory: TempDir,
}

impl Frr {
    /// Starts zebra, then each `(daemon, configuration)`, such as `isisd` or `ospfd`.
    pub fn start(namespace: &Namespace, daemons: &[(&str, &str)]) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        // The daemons give up root before they open their files.
        fs::set_permissions(&directory, fs::Permissions::from_mode(0o777))?;
        fs::write(directory.path().join("vtysh.conf"), "")?;
        let (release, namespace) = (Release::chosen()?, namespace.clone());
        let mut frr = Self { daemons: BTreeMap::new(), release, namespace, directory };
        let zebra = daemons.iter().find(|(name, _)| *name == "zebra").unwrap_or(&("zebra", ""));
        let others = daemons.iter().filter(|(name, _)| *name != "zebra");
        for (name, config) in std::iter::once(zebra).chain(others) {
            fs::write(frr.directory.path().join(format!("{name}.conf")), config)?;
            if (release, *name) == (Release::V10_3, "zebra") {
                frr.start_mgmtd()?;
            }
            frr.launch(name)?;
        }
        Ok(frr)
    }

    /// In FRR 10 it reads zebra's configuration. No option changes the paths that it uses.
    fn start_mgmtd(&mut self) -> Result<()> {
        let (directory, none) = (self.directory.path(), None::<&str>);
        self.namespace.enter(|| {
            ["/etc/frr", "/run/frr", "/var/lib/frr"].into_iter().try_for_each(|path| {
                fs::create_dir_all(path)?;
                Ok(mount(Some(directory), path, none, MsFlags::MS_BIND, none)?)
            })
        })?;
        self.launch("mgmtd")
    }

    /// A configuration for isisd: level 2 alone, a hold time of 3 s, point to point on `interfaces`.
    /// It ends inside `router isis lab`, so more lines can be appended.
    pub fn isis_config(system: SystemId, hostname: &str, interfaces: &[&str]) -> String {
        let circuit = |name| {
            format!(
                "interface {name}\n ip router isis lab\n isis network point-to-point\n \
                 isis hello-interval 1\n isis hello-multiplier 3\n isis csnp-interval 2\n"
            )
        };
        let circuits: String = interfaces.iter().map(circuit).collect();
        format!(
            "hostname {hostname}\n{circuits}router isis lab\n is-type level-2-only\n \
             lsp-gen-interval 1\n spf-interval 1\n net 49.0001.{system}.00\n"
        )
    }

    /// Starts a daemon that is not running, with the configuration that it first had.
    pub fn launch(&mut self, daemon: &str) -> Result<()> {
        let directory = self.directory.path();
        let file = |extension| directory.join(daemon).with_extension(extension);
        let mut command = self.release.command(&self.namespace, daemon);
        command.args(["--vty_port", "0", "--log", "stdout", "--limit-fds", "1024"]);
        match (self.release, daemon) {
            (_, "mgmtd") => &mut command,
            (Release::V10_3, "zebra") => command.args(["--config_file", "/dev/null"]),
            _ => command.arg("--config_file").arg(file("conf")),
        };
        command.args((daemon == "ospfd").then_some("--apiserver"));
        command.arg("--pid_file").arg(file("pid"));
        command.arg("--socket").arg(directory.join("zserv.api"));
        command.arg("--vty_socket").arg(directory);
        let mut process = Process::spawn(&mut command)?;
        process.wait_ready(|| Ok(UnixStream::connect(file("vty")).map(drop)?))?;
        // An ospfd that finds no zebra gets its labels late, and floods a malformed prefix LSA.
        // A trial connection will not do: after one, FRR 10.3's zebra installs no route.
        if daemon == "zebra" {
            let table = format!("/proc/{}/net/unix", process.pid());
            let listens = |line: &str| line.contains(" 00010000 ") && line.ends_with("/zserv.api");
            process.wait_ready(|| {
                ensure!(fs::read_to_string(&table)?.lines().any(listens), "it does not listen");
                Ok(())
            })?;
        }
        self.daemons.insert(daemon.to_owned(), process);
        Ok(())
    }

    pub(crate) fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// The socket of a daemon that was started.
    pub(crate) fn socket(&self, daemon: &str) -> Option<PathBuf> {
        let path = self.directory.path().join(daemon).with_extension("vty");
        self.daemons.contains_key(daemon).then_some(path)
    }

    pub fn process(&mut self, daemon: &str) -> Result<&mut Process> {
        self.daemons.get_mut(daemon).with_context(|| format!("{daemon} was never started"))
    }

    /// Stops a daemon with `signal` and starts it again.
    pub fn restart(&mut self, daemon: &str, signal: Signal) -> Result<()> {
        self.process(daemon)?.stop(signal)?;
        self.launch(daemon)
    }

    /// Runs commands, one a line, in vtysh.
    pub fn vtysh(&self, lines: &str) -> Result<String> {
        let mut command = self.release.command(&self.namespace, "vtysh");
        command.arg("--vty_socket").arg(self.directory.path());
        command.arg("--config_dir").arg(self.directory.path());
        command.args(lines.lines().flat_map(|line| ["-c", line]));
        tools::output(command.env("VTYSH_HISTFILE", "/dev/null"))
    }

    /// Runs one `show` command on a daemon's own socket. vtysh takes seconds to start in an
    /// emulated guest, so poll with this.
    pub fn show(&self, daemon: &str, line: &str) -> Result<String> {
        show(&self.socket(daemon).with_context(|| format!("{daemon} was never started"))?, line)
    }

    /// Waits until exactly `count` IS-IS adjacencies are up.
    pub fn wait_adjacencies(&self, count: usize) -> Result<()> {
        wait::until(&format!("{count} IS-IS adjacencies"), || {
            let table = self.show("isisd", "isis neighbor")?;
            ensure!(table.matches(" Up ").count() == count, "{table}");
            Ok(())
        })
    }
}

pub(crate) fn show(socket: &Path, line: &str) -> Result<String> {
    let socket = UnixStream::connect(socket)?;
    socket.set_read_timeout(Some(wait::PATIENCE))?;
    // bfdd shows nothing to an unprivileged session.
    if line.starts_with("bfd ") {
        (&socket).write_all(b"enable\0")?;
        (&socket).read_exact(&mut [0; 4])?;
    }
    (&socket).write_all(format!("show {line}\0").as_bytes())?;
    // The answer ends with three zeros and a status.
    let (mut reader, mut text, mut end) = (BufReader::new(socket), Vec::new(), [0; 3]);
    reader.read_until(0, &mut text)?;
    reader.read_exact(&mut end)?;
    text.pop();
    let text = String::from_utf8_lossy(&text).into_owned();
    ensure!(end == [0; 3], "FRR refused `show {line}`: {text}");
    Ok(text)
}

impl Drop for Frr {
    /// Each daemon makes a directory for crash logs, at a path that no option changes.
    fn drop(&mut self) {
        for (name, process) in &self.daemons {
            fs::remove_dir_all(format!("/var/tmp/frr/{name}.{}", process.pid())).ok();
        }
    }
}
