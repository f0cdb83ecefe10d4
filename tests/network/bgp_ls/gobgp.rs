//! gobgpd as a passive BGP-LS peer.

use anyhow::{Context, Result, ensure};
use l2b_lab::{Namespace, Process, wait};
use serde_json::{Map, Value};
use tempfile::NamedTempFile;

pub struct Gobgp {
    pub process: Process,
    namespace: Namespace,
    /// Of its own API.
    port: u16,
    _config: NamedTempFile,
}

impl Gobgp {
    /// `neighbor` is l2b's address and AS, and `more` goes into that neighbour's table.
    pub fn start(
        namespace: &Namespace,
        (port, asn): (u16, u32),
        (address, neighbor_asn): (&str, u32),
        more: &str,
    ) -> Result<Self> {
        let config = NamedTempFile::new()?;
        let text = format!(
            "global.config = {{ as = {asn}, router-id = \"192.0.2.9\", port = {port} }}
            [[neighbors]]
            [neighbors.config]
            neighbor-address = \"{address}\"
            peer-as = {neighbor_asn}
            {more}
            [neighbors.transport.config]
            passive-mode = true
            [neighbors.timers.config]
            idle-hold-time-after-reset = 1
            [[neighbors.afi-safis]]
            [neighbors.afi-safis.config]
            afi-safi-name = \"ls\""
        );
        std::fs::write(&config, text)?;
        let port = port + 50_000;
        let mut command = namespace.command("gobgpd");
        command.args([
            "--pprof-disable",
            "--log-level=debug",
            &format!("--api-hosts=127.0.0.1:{port}"),
            "-f",
        ]);
        let mut process = Process::spawn(command.arg(config.path()))?;
        process.wait_ready(|| {
            namespace.run(&format!("gobgp -p {port} neighbor {address}")).map(drop)
        })?;
        Ok(Self { process, namespace: namespace.clone(), port, _config: config })
    }

    pub fn query(&self, words: &str) -> Result<Value> {
        let output = self.namespace.run(&format!("gobgp -p {} -j {words}", self.port))?;
        Ok(serde_json::from_str(&output)?)
    }

    /// Waits until it holds this many routes, and returns them by name.
    pub fn wait_routes(&self, count: usize) -> Result<Map<String, Value>> {
        wait::until(&format!("gobgpd to hold {count} routes"), || {
            let routes: Map<_, _> = serde_json::from_value(self.query("global rib -a ls")?)?;
            ensure!(
                routes.len() == count,
                "it has {:?}",
                routes.keys().take(20).collect::<Vec<_>>()
            );
            Ok(routes)
        })
    }

    /// A path attribute in the last UPDATE with these words, or null. This comes from the log,
    /// because the client leaves BGP-LS attributes out of its JSON.
    pub fn attribute(&self, words: &str, kind: u8) -> Result<Value> {
        let log = self.process.log();
        let line =
            log.lines().rfind(|line| line.contains("received update") && line.contains(words));
        let update: Value =
            serde_json::from_str(line.with_context(|| format!("no {words} in {log}"))?)?;
        let mut attributes = update["attributes"].as_array().into_iter().flatten();
        Ok(attributes.find(|attribute| attribute["type"] == kind).cloned().unwrap_or_default())
    }
}
