//! ExaBGP as a passive BGP-LS peer that writes down what it receives.

use std::fs;

use anyhow::{Context, Result};
use l2b_lab::{Namespace, Process, wait};
use serde_json::Value;
use tempfile::TempDir;

pub struct Exabgp {
    _process: Process,
    directory: TempDir,
}

impl Exabgp {
    /// `addresses` and `asns` are l2b's, then its own.
    pub fn start(
        namespace: &Namespace,
        port: u16,
        [theirs, own]: [&str; 2],
        [their_asn, own_asn]: [u32; 2],
        capabilities: &str,
    ) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let path = directory.path().display();
        // The shell stays, holding its output open: ExaBGP takes a closed one for a crash.
        fs::write(directory.path().join("record"), format!("cat >> {path}/events\nexit\n"))?;
        let config = format!(
            "process record {{ run /bin/sh {path}/record; encoder json; }}
            neighbor {theirs} {{
                router-id 192.0.2.9;
                local-address {own};
                local-as {own_asn};
                peer-as {their_asn};
                passive true;
                family {{ bgp-ls bgp-ls; }}
                capability {{ {capabilities} }}
                api {{ processes [ record ]; receive {{ parsed; packets; consolidate; update; notification; }} }}
            }}\n"
        );
        fs::write(directory.path().join("exabgp.conf"), config)?;
        let mut command = namespace.command("exabgp");
        command.arg("server").arg(directory.path().join("exabgp.conf")).envs([
            ("exabgp_tcp_bind", own),
            ("exabgp_tcp_port", &port.to_string()),
            ("exabgp_daemon_user", "root"),
            ("exabgp_api_cli", "false"),
            // Its cache leaves the attributes out of an UPDATE that repeats them.
            ("exabgp_cache_attributes", "false"),
        ]);
        Ok(Self { _process: Process::spawn(&mut command)?, directory })
    }

    /// Every message so far: `body` is its hex, and `message` what ExaBGP made of it.
    pub fn received(&self) -> Vec<Value> {
        let text = fs::read_to_string(self.directory.path().join("events")).unwrap_or_default();
        let events = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        events.filter(|event| event["neighbor"].is_object()).collect()
    }

    /// Waits for a message whose JSON has all of `parts`, in either case, and returns the latest.
    pub fn wait(&self, parts: &[&str]) -> Result<Value> {
        wait::until(&format!("ExaBGP to receive {parts:?}"), || {
            let received = self.received();
            let fits = |event: &&Value| {
                let text = event.to_string().to_lowercase();
                parts.iter().all(|part| text.contains(&part.to_lowercase()))
            };
            let found = received.iter().rfind(fits).cloned();
            found.with_context(|| format!("it has {}", Value::from(received)))
        })
    }
}
