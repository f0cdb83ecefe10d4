//! Checks of the host against the configuration. None of them changes anything.

mod drivers;
mod host;
mod labels;
mod maps;
mod ospf_api;
mod ports;
mod storage;

use std::path::Path;

use anyhow::{Context, Result};
use l2b_core::config::{Config, ConfigError};
use l2b_core::drivers::Caveat;
use serde::Serialize;

use crate::kernel::link;
use crate::kernel::netlink::Netlink;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// `l2b run` would fail, or would leave a part of its job undone.
    Error,
    Warning,
    /// The check could not be made.
    Unchecked,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub severity: Severity,
    pub code: &'static str,
    pub message: String,
    pub remedy: String,
}

pub const BAD_CONFIGURATION: &str = "bad-configuration";
const AS_ROOT: &str = "Run `l2b check` as root";

#[derive(Default, Serialize)]
pub struct Report {
    /// The names of those that l2b would attach to.
    pub ports: Vec<String>,
    /// The gravest first.
    pub findings: Vec<Finding>,
}

impl Report {
    fn add(
        &mut self,
        severity: Severity,
        code: &'static str,
        message: impl AsRef<str>,
        remedy: impl AsRef<str>,
    ) {
        let [message, remedy] = [message.as_ref(), remedy.as_ref()].map(l2b_core::text::escape);
        self.findings.push(Finding { severity, code, message, remedy });
    }

    fn warn(&mut self, caveats: impl IntoIterator<Item = Caveat>) {
        for Caveat { code, message, remedy } in caveats {
            self.add(Severity::Warning, code.name(), message, remedy);
        }
    }

    fn refuse(&mut self, ConfigError(why): ConfigError) {
        let remedy = "Correct the configuration or the command line";
        self.add(Severity::Error, BAD_CONFIGURATION, why, remedy);
    }
}

pub fn run(config: Result<Config, ConfigError>, pins: &Path, state: &Path) -> Result<Report> {
    let mut report = Report::default();
    let config = config.map_err(|error| report.refuse(error)).ok();
    host::kernel(&mut report);
    host::capabilities(&mut report, config.as_ref().is_some_and(|config| config.passive));
    let attached = storage::pins(&mut report, pins);
    if let Some(config) = &config {
        let mut netlink = Netlink::open().context("cannot open a netlink socket")?;
        let links = link::list(&mut netlink, None).context("cannot list the interfaces")?;
        let missing = l2b_core::ports::unavailable(config, &links).into_iter();
        (l2b_core::ports::check(config, &links, false).err().into_iter())
            .chain(missing.map(|(_, fault)| fault))
            .for_each(|error| report.refuse(error));
        report.warn(l2b_core::ports::bond_mismatches(config, &links));
        for unused in config.unused_settings() {
            report.add(
                Severity::Warning,
                unused.code.name(),
                unused.message,
                "Correct the configuration",
            );
        }
        maps::check(&mut report, &config.maps, pins);
        ports::check(&mut report, config, &links, attached.as_ref(), &mut netlink)?;
        ospf_api::check(&mut report, config);
        if let Some(originate) = config.originate() {
            labels::check(&mut report, config, originate.labels, &mut netlink)?;
            storage::state(&mut report, state);
        }
    } else {
        let message = "the ports, the labels and the state directory depend on the configuration";
        report.add(Severity::Unchecked, "ports", message, "Check again once it can be read");
    }
    report.findings.sort_by_key(|finding| finding.severity);
    Ok(report)
}
