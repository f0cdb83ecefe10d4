//! What `l2b check` says, and ways to give it cause.

use std::os::fd::OwnedFd;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use serde_json::Value;

use crate::{Agent, Namespace, sys};

#[derive(Debug)]
pub struct Check {
    pub status: i32,
    pub report: Value,
}

impl Check {
    /// With the agent's configuration and paths.
    pub fn of(agent: &Agent) -> Result<Self> {
        Self::run(&mut agent.command("check --json"))
    }

    pub fn run(command: &mut Command) -> Result<Self> {
        let output = command.output()?;
        let report =
            serde_json::from_slice(&output.stdout).with_context(|| format!("{output:?}"))?;
        Ok(Self { status: output.status.code().context("a signal ended it")?, report })
    }

    fn findings(&self) -> impl Iterator<Item = &Value> {
        self.report["findings"].as_array().into_iter().flatten()
    }

    pub fn codes(&self) -> Vec<&str> {
        self.findings().filter_map(|finding| finding["code"].as_str()).collect()
    }

    /// Fails unless a finding of this kind has each of `words` in its message or its remedy.
    pub fn expect(&self, severity: &str, code: &str, words: &[&str]) -> Result<&Self> {
        let fits = |finding: &Value| {
            let text = ["message", "remedy"].map(|field| finding[field].as_str().unwrap_or(""));
            (finding["severity"] == severity && finding["code"] == code && !text.contains(&""))
                && words.iter().all(|word| text.concat().contains(word))
        };
        ensure!(self.findings().any(fits), "no {severity} {code} with {words:?}: {}", self.report);
        Ok(self)
    }
}

/// `l2b LINE` as [`Agent::command`] gives it, started by another program such as `setpriv`.
pub fn under(wrapper: &str, agent: &Agent, line: &str) -> Command {
    let (inner, mut words) = (agent.command(line), wrapper.split_whitespace());
    let mut command = agent.namespace().command(words.next().unwrap_or_default());
    command.args(words).arg(inner.get_program()).args(inner.get_args());
    command
}

/// A socket like the one that isisd keeps on each of its interfaces.
pub fn daemon_socket(namespace: &Namespace, port: &str) -> Result<OwnedFd> {
    namespace.enter(|| {
        let fd = socket(AddressFamily::Packet, SockType::Datagram, SockFlag::SOCK_CLOEXEC, None)?;
        sys::bind_packet(&fd, nix::net::if_::if_nametoindex(port)?)?;
        Ok(fd)
    })
}
