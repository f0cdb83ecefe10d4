//! Every kind of input that `l2b decode` reads.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::Stdio;

use anyhow::{Context, Result};
use l2b_lab::wire::pcap::{self, Format};
use l2b_lab::wire::{self, Mac, frame, isis};
use l2b_lab::{Rig, tools};
use serde_json::json;

use crate::decode::{self, column, feed, messages};

fn pdus() -> [Vec<u8>; 2] {
    [Rig::lsp(1, &[1]).pdu(), Rig::lsp(1, &[2]).fragment(1).pdu()]
}

fn frames() -> [Vec<u8>; 2] {
    pdus().map(|pdu| isis::framed(Mac::local(2), &pdu))
}

/// Checks that `input` gives both LSPs, from a file and from standard input.
fn reads(what: &str, input: &[u8]) -> Result<()> {
    let piped = feed(decode::l2b()?.args(["decode", "--json", "-"]), input)?;
    for output in [decode::run(input, "", &["--json"])?, piped] {
        let report = decode::report(&output).context(what.to_owned())?;
        assert_eq!(column(&report, "members", "link_id"), json!([1, 2]), "{what}");
        assert_eq!(report["problems"], json!([]), "{what}");
        assert_eq!(messages(&output), "", "{what}");
    }
    Ok(())
}

#[test]
fn pcap_and_pcapng_in_every_form_and_gzipped() -> Result<()> {
    let records = pcap::records(&frames());
    for (big_endian, nanoseconds) in [(false, false), (false, true), (true, false), (true, true)] {
        let format = Format { big_endian, nanoseconds, ..Format::default() };
        for (name, file) in [("pcap", format.pcap(&records)), ("pcapng", format.pcapng(&records))] {
            let what = format!("{name}, big-endian {big_endian}, nanoseconds {nanoseconds}");
            reads(&what, &file)?;
            reads(&format!("{what}, gzip"), &feed(&mut tools::command("gzip"), &file)?.stdout)?;
        }
    }
    Ok(())
}

#[test]
fn nanoseconds_are_not_taken_for_microseconds() -> Result<()> {
    // The first LSP has a second to live and the second comes 2 ms later, not 2 s.
    let frames =
        [Rig::lsp(1, &[1]).lifetime(1).frame(Mac::local(2)), vec![0; 60], frames()[1].clone()];
    let (format, records) =
        (Format { nanoseconds: true, ..Format::default() }, pcap::records(&frames));
    reads("pcap", &format.pcap(&records))?;
    reads("pcapng", &format.pcapng(&records))
}

#[test]
fn every_link_type() -> Result<()> {
    let address = [2, 0, 0, 0, 0, 2, 0, 0];
    let ethernet = &frames()[0][..17];
    let headers = [
        ("Linux cooked v1", 113, [&[0, 2, 0, 1, 0, 6][..], &address, &[0, 4], &isis::LLC].concat()),
        (
            "Linux cooked v2",
            276,
            [&[0, 4, 0, 0, 0, 0, 0, 3, 0, 1, 2, 6][..], &address, &isis::LLC].concat(),
        ),
        ("Cisco HDLC", 104, vec![0x8f, 0, 0xfe, 0xfe]),
        ("Cisco HDLC with a padding octet", 104, vec![0x8f, 0, 0xfe, 0xfe, 0x74]),
        ("Juniper Ethernet", 178, [b"MGC\x01", ethernet].concat()),
        (
            "Juniper Ethernet with extensions",
            178,
            [b"MGC\x81\0\x03\x03\x01\x01", ethernet].concat(),
        ),
    ];
    for (name, link_type, header) in headers {
        let records = pcap::records(&pdus().map(|pdu| [header.clone(), pdu].concat()));
        reads(name, &Format { link_type, ..Format::default() }.pcap(&records))?;
    }
    Ok(())
}

#[test]
fn hex_as_people_paste_it() -> Result<()> {
    let capture = pcap::file(&frames());
    for flags in ["-nxx", "-nvvXX"] {
        let dump = feed(tools::command("tcpdump").args([flags, "-r", "-"]), &capture)?.stdout;
        reads(&format!("tcpdump {flags}"), &dump)?;
    }
    let streams = frames().map(|frame| wire::hex(&frame));
    reads("hex streams", streams.join("\n").as_bytes())?;
    reads("hex streams from Windows", streams.join("\r\n").to_uppercase().as_bytes())
}

#[test]
fn a_cut_off_file_gives_what_was_read_and_a_warning() -> Result<()> {
    let records = pcap::records(&frames());
    for file in [Format::default().pcap(&records), Format::default().pcapng(&records)] {
        let output = decode::run(&file[..file.len() - 20], "", &["--json"])?;
        assert_eq!(column(&decode::report(&output)?, "members", "link_id"), json!([1]));
        assert!(messages(&output).contains("cut"), "{output:?}");
    }
    Ok(())
}

#[test]
fn a_short_snap_length_is_named_as_the_cause() -> Result<()> {
    let format = Format { snap_length: 54, ..Format::default() };
    let report =
        decode::report(&decode::run(&format.pcap(&pcap::records(&frames())), "", &["--json"])?)?;
    assert_eq!(report["members"], json!([]));
    let message = report["problems"][0]["message"].to_string();
    assert!(message.contains("snap length"), "{message}");
    Ok(())
}

/// Writes a capture of 150 MB, nearly all of it transit traffic.
fn write_large(out: &mut impl Write) -> Result<()> {
    let transit =
        frame::ethernet(Mac::local(1), Mac::local(2), frame::IPV4, &frame::ipv4(1, 64, 1486));
    let block = pcap::file(&vec![transit; 1000]);
    out.write_all(&pcap::file(&frames()))?;
    Ok((0..100).try_for_each(|_| out.write_all(&block[24..]))?)
}

#[test]
fn a_large_capture_is_streamed() -> Result<()> {
    let mut command = decode::l2b()?;
    command.args(["decode", "--json", "-"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn()?;
    write_large(child.stdin.as_mut().context("no pipe")?)?;
    let status = fs::read_to_string(format!("/proc/{}/status", child.id()))?;
    let peak = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
    let peak_kb: u32 = peak.context("no VmHWM")?.parse()?;
    let report = decode::report(&child.wait_with_output()?)?;
    assert_eq!(column(&report, "members", "link_id"), json!([1, 2]));
    assert!(peak_kb < 50_000, "it held {peak_kb} kB");
    Ok(())
}

#[test]
fn a_large_file_has_a_progress_bar_on_a_terminal_only() -> Result<()> {
    let mut file = tempfile::NamedTempFile::new()?;
    write_large(&mut file)?;
    let mut command = decode::l2b()?;
    command.arg("decode").arg(file.path()).env("TERM", "xterm");
    assert_eq!(messages(&command.output()?), "");

    let size = nix::pty::Winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 };
    let terminal = nix::pty::openpty(&size, None)?;
    let mut child = command.stdout(Stdio::null()).stderr(terminal.slave).spawn()?;
    drop(command);
    let mut shown = Vec::new();
    // Reading a terminal ends with EIO once its other side is closed.
    File::from(terminal.master).read_to_end(&mut shown).ok();
    assert!(child.wait()?.success());
    let shown = String::from_utf8_lossy(&shown);
    assert!(shown.contains("MiB"), "{shown:?}");
    Ok(())
}
