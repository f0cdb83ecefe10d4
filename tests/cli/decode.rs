//! Running `l2b decode`, for this suite's other modules, and its exit status and tables.

use std::io::{Seek, Write};
use std::process::{Command, Output};

use anyhow::{Result, ensure};
use l2b_lab::wire::{Lsp, Mac, isis, pcap, tlv25};
use l2b_lab::{Rig, tools};
use serde_json::Value;

pub fn l2b() -> Result<Command> {
    Ok(tools::command(tools::l2b()?))
}

/// Runs `command` with `input` on its standard input.
pub fn feed(command: &mut Command, input: &[u8]) -> Result<Output> {
    let mut file = tempfile::tempfile()?;
    file.write_all(input)?;
    file.rewind()?;
    Ok(command.stdin(file).output()?)
}

/// Runs `l2b decode` on a file that holds `input`.
pub fn run(input: &[u8], config: &str, flags: &[&str]) -> Result<Output> {
    let directory = tempfile::tempdir()?;
    std::fs::write(directory.path().join("input"), input)?;
    std::fs::write(directory.path().join("l2b.toml"), config)?;
    let arguments = ["decode", "input", "--config", "l2b.toml"];
    Ok(l2b()?.current_dir(&directory).args(arguments).args(flags).output()?)
}

/// The report of a `decode --json` that must have succeeded.
pub fn report(output: &Output) -> Result<Value> {
    ensure!(output.status.success(), "{}", messages(output));
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub fn messages(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

pub fn capture(lsps: &[Lsp]) -> Vec<u8> {
    pcap::file(&lsps.iter().map(|lsp| lsp.frame(Mac::local(2))).collect::<Vec<_>>())
}

pub fn lsps(lsps: &[Lsp], config: &str) -> Result<Value> {
    report(&run(&capture(lsps), config, &["--json"])?)
}

/// One field of each entry of one of a report's lists.
pub fn column(report: &Value, list: &str, field: &str) -> Value {
    let entries = report[list].as_array().into_iter().flatten();
    entries.map(|entry| entry[field].clone()).collect()
}

#[test]
fn problems_fail_the_command_only_when_strict() -> Result<()> {
    let corrupt = Rig::lsp(1, &[1]).corrupt_frame();
    let (bad, good) = (pcap::file(&[corrupt]), capture(&[Rig::lsp(1, &[1])]));
    assert_eq!(run(&bad, "", &[])?.status.code(), Some(0));
    assert_eq!(run(&bad, "", &["--strict"])?.status.code(), Some(1));
    assert_eq!(run(&good, "", &["--strict"])?.status.code(), Some(0));
    Ok(())
}

#[test]
fn failures_name_their_cause() -> Result<()> {
    let missing = l2b()?.args(["decode", "absent.pcap"]).output()?;
    assert_eq!(missing.status.code(), Some(1));
    assert!(messages(&missing).contains("absent.pcap"), "{missing:?}");

    assert_eq!(run(&[0xff; 64], "", &[])?.status.code(), Some(1));
    assert_eq!(run(&capture(&[]), "", &["--no-such-flag"])?.status.code(), Some(2));

    let misconfigured = run(&capture(&[]), "no-such-key = 1", &[])?;
    assert_eq!(misconfigured.status.code(), Some(2));
    assert!(messages(&misconfigured).contains("no-such-key"), "{misconfigured:?}");
    Ok(())
}

#[test]
fn tables_use_hostnames_and_units_and_escape_the_wire() -> Result<()> {
    let attributes = [tlv25::bandwidth(10e9), tlv25::adj_sids(tlv25::LABEL, 1, &[24001])];
    let bundle = tlv25::bundle(Rig::NEIGHBOR, 0, &[], &[tlv25::descriptor(&[1], &attributes)]);
    let lsps = [
        Lsp::new(Rig::ROUTER, 1).with(isis::hostname("edge")).with(bundle),
        Lsp::new(Rig::NEIGHBOR, 1).with(isis::hostname("core\x1b[2J\x07\u{9b}")),
    ];
    let table = String::from_utf8(run(&capture(&lsps), "", &[])?.stdout)?;
    let row = table.lines().find(|row| row.contains("24001")).unwrap_or_default();
    assert!(["edge", "core", "10G"].iter().all(|word| row.contains(word)), "{table}");
    assert!(!table.contains(|c: char| c.is_control() && c != '\n'), "{table:?}");
    Ok(())
}
