//! Stock FRR in a namespace.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::wire::SystemId;
use crate::{Namespace, Process, Signal, tools, wait};

/// One router's zebra and routing daemons.
pub struct Frr {
    daemons: BTreeMap<String, Process>,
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
        let mut frr = Self { daemons: BTreeMap::new(), namespace: namespace.clone(), directory };
        let zebra = daemons.iter().find(|(name, _)| *name == "zebra").unwrap_or(&("zebra", ""));
        let others = daemons.iter().filter(|(name, _)| *name != "zebra");
        for (name, config) in std::iter::once(zebra).chain(others) {
            fs::write(frr.directory.path().join(format!("{name}.conf")), config)?;
            frr.launch(name)?;
        }
        Ok(frr)
    }

    /// A configuration for isisd: level 2 alone, quick timers, point to point on `interfaces`.
    /// It ends inside `router isis lab`, so more lines can be appended.
    pub fn isis_config(system: SystemId, hostname: &str, interfaces: &[&str]) -> String {
        let circuit = |name| {
            format!(
                "interface {name}\n ip router isis lab\n isis network point-to-point\n \
                 isis hello-interval 1\n isis hello-multiplier 60\n"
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
        let mut command = self.namespace.command(daemon);
        command.args(["--vty_port", "0", "--log", "stdout", "--limit-fds", "1024"]);
        command.arg("--config_file").arg(file("conf"));
        command.arg("--pid_file").arg(file("pid"));
        command.arg("--socket").arg(directory.join("zserv.api"));
        command.arg("--vty_socket").arg(directory);
        let mut process = Process::spawn(&mut command)?;
        process.wait_ready(|| Ok(UnixStream::connect(file("vty")).map(drop)?))?;
        self.daemons.insert(daemon.to_owned(), process);
        Ok(())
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
        let mut command = self.namespace.command("vtysh");
        command.arg("--vty_socket").arg(self.directory.path());
        command.arg("--config_dir").arg(self.directory.path());
        command.args(lines.lines().flat_map(|line| ["-c", line]));
        tools::output(command.env("VTYSH_HISTFILE", "/dev/null"))
    }

    /// Runs one `show` command on a daemon's own socket. vtysh takes seconds to start in an
    /// emulated guest, so poll with this.
    pub fn show(&self, daemon: &str, line: &str) -> Result<String> {
        let socket = UnixStream::connect(self.directory.path().join(format!("{daemon}.vty")))?;
        socket.set_read_timeout(Some(wait::PATIENCE))?;
        (&socket).write_all(format!("show {line}\0").as_bytes())?;
        // The answer ends with three zeros and a status.
        let (mut reader, mut text, mut end) = (BufReader::new(socket), Vec::new(), [0; 3]);
        reader.read_until(0, &mut text)?;
        reader.read_exact(&mut end)?;
        text.pop();
        let text = String::from_utf8_lossy(&text).into_owned();
        ensure!(end == [0; 3], "{daemon} refused `show {line}`: {text}");
        Ok(text)
    }

    /// Waits until exactly `count` IS-IS adjacencies are up.
    pub fn wait_adjacencies(&self, count: usize) -> Result<()> {
        wait::until(&format!("{count} IS-IS adjacencies"), || {
            let table = self.show("isisd", "isis neighbor")?;
            ensure!(table.matches(" Up ").count() == count, "{table}");
            Ok(())
        })
    }

    /// How often IS-IS adjacencies have changed state, in all. It stands still unless one flaps.
    pub fn adjacency_flaps(&self) -> Result<u32> {
        let detail = self.show("isisd", "isis neighbor detail")?;
        let counts = detail.split("Adjacency flaps: ").skip(1);
        counts.map(|rest| Ok(rest.split(',').next().unwrap_or_default().parse::<u32>()?)).sum()
    }
}

impl Drop for Frr {
    /// Each daemon makes a directory for crash logs, at a path that no option changes.
    fn drop(&mut self) {
        for (name, process) in &self.daemons {
            fs::remove_dir_all(format!("/var/tmp/frr/{name}.{}", process.pid())).ok();
        }
    }
}
