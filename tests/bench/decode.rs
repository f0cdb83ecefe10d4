//! `l2b decode` and tshark, on one capture file.

use std::fs;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use l2b_lab::tools;
use l2b_lab::wire::backbone::BUNDLES;
use l2b_lab::wire::pcap;

use crate::figures::{Figures, alternate};
use crate::router::{BUNDLE_SIZE, ROUTERS, flood};

const VERSIONS: u32 = 10;

/// Seconds until the command has written its output to a file, which must have these lines.
fn time(command: &mut Command, marker: &str, lines: u32) -> Result<f64> {
    let output = tempfile::NamedTempFile::new()?;
    let start = Instant::now();
    tools::output(command.stdout(output.reopen()?))?;
    let elapsed = start.elapsed();
    let found = fs::read_to_string(output)?.lines().filter(|line| line.contains(marker)).count();
    ensure!(
        found == lines as usize,
        "{command:?} printed {found} lines with {marker:?}, not {lines}"
    );
    Ok(elapsed.as_secs_f64())
}

pub fn against_tshark(figures: &mut Figures) -> Result<()> {
    let (capture, config) = (tempfile::NamedTempFile::new()?, tempfile::NamedTempFile::new()?);
    let frames: Vec<_> = (1..=VERSIONS).flat_map(|sequence| flood(ROUTERS, sequence)).collect();
    fs::write(&capture, pcap::file(&frames))?;
    let (mut l2b, mut tshark) = (tools::command(tools::l2b()?), tools::command("tshark"));
    l2b.arg("decode").arg(capture.path()).arg("--strict").arg("--config").arg(config.path());
    tshark.args(["-n", "-T", "fields", "-e", "isis.lsp.lsp_id", "-r"]).arg(capture.path());
    let [ours, theirs] = alternate(
        3,
        [&mut |_| time(&mut l2b, "100G", ROUTERS * BUNDLES * BUNDLE_SIZE), &mut |_| {
            time(&mut tshark, ".00-00", ROUTERS * VERSIONS)
        }],
    )?;
    figures.ratio("decode", &theirs, &ours);
    figures.add("decode_s", &ours);
    figures.add("decode_tshark_s", &theirs);
    Ok(())
}
