//! `l2b check`.

use std::io::Write;

use anyhow::{Result, bail};
use l2b_core::config::ConfigError;
use l2b_core::text::escape;

use super::{Output, Paths};
use crate::api::json;
use crate::check::{self, BAD_CONFIGURATION, Finding, Report, Severity};

#[derive(clap::Args)]
pub struct Args {
    /// Bonds to check, besides those in the configuration
    #[arg(value_name = "BOND")]
    bonds: Vec<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, paths: &Paths) -> Result<()> {
    let config = paths.load_config().map(|config| config.with_bonds(&args.bonds));
    let report = check::run(config, &paths.pin_dir, &paths.state_dir)?;
    super::print(|out| match args.json {
        true => Ok(out.write_all(&json::line(&report)?)?),
        false => text(out, &report),
    })?;
    if report.findings.iter().any(|finding| finding.code == BAD_CONFIGURATION) {
        bail!(ConfigError("the configuration cannot be used".to_owned()));
    }
    if report.findings.iter().any(|finding| finding.severity == Severity::Error) {
        bail!("this host is not ready for `l2b run`");
    }
    Ok(())
}

fn text(out: &mut Output, Report { ports, findings }: &Report) -> Result<()> {
    for Finding { severity, code, message, remedy } in findings {
        let severity = match severity {
            Severity::Error => "error",
            Severity::Warning => "warning",
            Severity::Unchecked => "not checked",
        };
        writeln!(out, "{severity} ({code}): {message}\n  {remedy}.")?;
    }
    if findings.iter().all(|finding| finding.severity != Severity::Error) {
        let ports = if ports.is_empty() { "no port yet".to_owned() } else { ports.join(", ") };
        writeln!(out, "No errors. l2b would attach to {}.", escape(&ports))?;
    }
    Ok(())
}
