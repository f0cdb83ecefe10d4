//! `l2b run` in a namespace, and the commands that talk to it.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::{Namespace, Process, Signal, tools, wait};

/// One router's l2b: its configuration, socket and state, and the agent while it runs.
pub struct Agent {
    process: Option<Process>,
    namespace: Namespace,
    binary: PathBuf,
    arguments: Vec<String>,
    directory: TempDir,
}

impl Agent {
    /// Where the pins are, as seen from inside the agent's namespace.
    pub const PIN_DIR: &str = "/sys/fs/bpf/l2b";

    /// Starts `l2b run` with this configuration file, and waits until it is ready.
    pub fn start(namespace: &Namespace, config: &str) -> Result<Self> {
        Self::start_with(namespace, config, &[])
    }

    /// [`Agent::start`], with more arguments after `run`.
    pub fn start_with(namespace: &Namespace, config: &str, arguments: &[&str]) -> Result<Self> {
        let mut agent = Self::prepare(namespace, config, arguments)?;
        agent.launch()?;
        Ok(agent)
    }

    /// Writes the configuration and starts nothing.
    pub fn prepare(namespace: &Namespace, config: &str, arguments: &[&str]) -> Result<Self> {
        let agent = Self {
            process: None,
            namespace: namespace.clone(),
            binary: tools::l2b()?,
            arguments: arguments.iter().map(ToString::to_string).collect(),
            directory: tempfile::tempdir()?,
        };
        agent.write_config(config)?;
        Ok(agent)
    }

    /// Starts an agent that is not running, and waits until it is ready.
    pub fn launch(&mut self) -> Result<()> {
        let mut process = Process::spawn(self.command("run").args(&self.arguments))?;
        process.wait_ready(|| self.get("/v1/ports").map(drop))?;
        self.process = Some(process);
        Ok(())
    }

    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    pub fn config_path(&self) -> PathBuf {
        self.directory.path().join("l2b.toml")
    }

    pub fn socket_path(&self) -> PathBuf {
        self.directory.path().join("l2b.sock")
    }

    pub fn state_dir(&self) -> PathBuf {
        self.directory.path().join("state")
    }

    pub fn write_config(&self, config: &str) -> Result<()> {
        Ok(fs::write(self.config_path(), config)?)
    }

    /// The process that was launched last.
    pub fn process(&mut self) -> Result<&mut Process> {
        self.process.as_mut().context("the agent was never launched")
    }

    /// What the process that was launched last has printed.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        self.process()?.signal(signal)
    }

    /// Sends `signal` and waits for the agent to exit.
    pub fn stop(&mut self, signal: Signal) -> Result<ExitStatus> {
        self.process()?.stop(signal)
    }

    /// Stops the agent with `signal` and launches another on the same pins and state.
    pub fn restart(&mut self, signal: Signal) -> Result<()> {
        self.stop(signal)?;
        self.launch()
    }

    /// `l2b LINE` in the agent's namespace, with the agent's paths.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.namespace.command(&self.binary);
        command.args(line.split_whitespace()).args(["--pin-dir", Self::PIN_DIR]);
        command.arg("--config").arg(self.config_path());
        command.arg("--socket").arg(self.socket_path());
        command.arg("--state-dir").arg(self.state_dir());
        command
    }

    /// Runs `l2b LINE`, which must succeed, and returns its output.
    pub fn cli(&self, line: &str) -> Result<String> {
        tools::output(&mut self.command(line))
    }

    /// The status and the body that the API gives for `route`.
    pub fn get(&self, route: &str) -> Result<(u16, String)> {
        let mut stream =
            UnixStream::connect(self.socket_path()).context("cannot reach the agent")?;
        stream.set_read_timeout(Some(wait::PATIENCE))?;
        stream.write_all(format!("GET {route} HTTP/1.0\r\n\r\n").as_bytes())?;
        let mut response = String::new();
        stream.read_to_string(&mut response)?;
        let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
        Ok((head.split(' ').nth(1).unwrap_or_default().parse()?, body.to_owned()))
    }

    /// What `l2b show VIEW --json` prints, fetched from the API to save a process.
    pub fn show(&self, view: &str) -> Result<Value> {
        let (status, body) = self.get(&format!("/v1/{view}"))?;
        ensure!(status == 200, "/v1/{view} gave {status}: {body}");
        serde_json::from_str(&body).with_context(|| format!("/v1/{view} gave {body}"))
    }

    /// The rows of `members`, `fib`, `ports`, `lsdb` or `problems`.
    pub fn rows(&self, view: &str) -> Result<Vec<Value>> {
        let key = if view == "lsdb" { "lsps" } else { view };
        serde_json::from_value(self.show(view)?[key].take())
            .with_context(|| format!("/v1/{view} has no {key}"))
    }

    /// A counter of `show stats`, in the group `xdp` or `agent`.
    pub fn counter(&self, group: &str, name: &str) -> Result<u64> {
        self.show("stats")?[group][name]
            .as_u64()
            .with_context(|| format!("no counter {group}.{name}"))
    }

    /// The labels in `show fib`, in order.
    pub fn labels(&self) -> Result<Vec<u32>> {
        let labels = self
            .rows("fib")?
            .into_iter()
            .map(|mut row| serde_json::from_value(row["label"].take()));
        let mut labels = labels.collect::<Result<Vec<u32>, _>>()?;
        labels.sort_unstable();
        Ok(labels)
    }

    /// Waits until the rows of `view` satisfy `condition`, and returns them.
    pub fn wait_rows(
        &self,
        view: &str,
        what: &str,
        condition: impl Fn(&[Value]) -> bool,
    ) -> Result<Vec<Value>> {
        wait::until(what, || {
            let rows = self.rows(view)?;
            ensure!(condition(&rows), "{view} is {}", Value::from(rows));
            Ok(rows)
        })
    }

    /// Waits until a row of `view` has all the fields of the object `fields`, and returns it.
    pub fn wait_row(&self, view: &str, fields: &Value) -> Result<Value> {
        let fits = |row: &Value| {
            fields.as_object().into_iter().flatten().all(|(key, value)| row[key] == *value)
        };
        let rows =
            self.wait_rows(view, &format!("{fields} in {view}"), |rows| rows.iter().any(fits))?;
        Ok(rows.into_iter().find(fits).unwrap_or_default())
    }

    /// Waits until `show fib` holds exactly these labels, given in order.
    pub fn wait_labels(&self, labels: &[u32]) -> Result<()> {
        wait::until_equal("the labels in fib", labels, || self.labels())
            .with_context(|| format!("problems: {}", self.show("problems").unwrap_or_default()))
    }

    /// Waits for a problem with this code, and returns its message.
    pub fn wait_problem(&self, code: &str) -> Result<String> {
        let problem = self.wait_row("problems", &serde_json::json!({ "code": code }))?;
        Ok(problem["message"].as_str().unwrap_or_default().to_owned())
    }

    /// Waits until a counter of `show stats` has exactly this value.
    pub fn wait_counter(&self, group: &str, name: &str, value: u64) -> Result<()> {
        wait::until_equal(&format!("the counter {name}"), value, || self.counter(group, name))
    }

    /// Waits until the database holds this version of an LSP.
    pub fn wait_lsp(&self, lsp: &crate::wire::Lsp) -> Result<()> {
        let fields =
            serde_json::json!({"level": lsp.level, "lsp_id": lsp.id(), "sequence": lsp.sequence});
        self.wait_row("lsdb", &fields).map(drop)
    }
}
