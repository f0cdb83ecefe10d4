//! Files as engineers save them: those in `tests/field`, and other forms of each kind.

use std::path::Path;

use anyhow::{Context, Result};
use l2b_lab::tools;
use l2b_lab::wire::pcap::{self, Format};
use l2b_lab::wire::{Mac, frame, isis};
use serde_json::{Value, json};

use crate::decode::{self, column, feed, messages};

pub fn file(name: &str) -> Result<Vec<u8>> {
    Ok(std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("field").join(name))?)
}

fn text(name: &str) -> Result<String> {
    Ok(String::from_utf8(file(name)?)?)
}

/// The two Ethernet frames that most of the files carry.
pub fn reference_frames() -> Result<Vec<Vec<u8>>> {
    Ok(pcap::read(&file("reference-eth.pcap")?)?.into_iter().map(|record| record.frame).collect())
}

/// The report on an input that must pass `--strict` with nothing on standard error.
fn clean(what: &str, input: &[u8]) -> Result<Value> {
    let output = decode::run(input, "", &["--json", "--strict"])?;
    assert_eq!(messages(&output), "", "{what}");
    decode::report(&output).context(what.to_owned())
}

fn labels(report: &Value) -> Value {
    let members = report["members"].as_array().into_iter().flatten();
    members.map(|member| member["adj_sids"][0]["label"].clone()).collect()
}

pub fn gives_the_reference(what: &str, input: &[u8]) -> Result<()> {
    let report = clean(what, input)?;
    assert_eq!(labels(&report), json!([24100, 24101, 24200, 24201]), "{what}");
    assert_eq!(report, clean(what, &file("reference-eth.pcap")?)?, "{what}");
    Ok(())
}

fn pdus_after(link_type: u32, header: &[u8]) -> Result<Vec<u8>> {
    let frames = reference_frames()?;
    let frames: Vec<_> = frames.iter().map(|frame| [header, &frame[17..]].concat()).collect();
    Ok(Format { link_type, ..Format::default() }.pcap(&pcap::records(&frames)))
}

fn tcpdump(flags: &str, capture: &[u8]) -> Result<String> {
    let output = feed(tools::command("tcpdump").args([flags, "-r", "-"]), capture)?;
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
fn each_form_gives_the_members_of_the_reference() -> Result<()> {
    let names = [
        "isis-over-gre.pcap",
        "erspan2.pcap",
        "vxlan.pcap",
        "frelay.pcap",
        "eth.pcapng.zst",
        "eth.pcap.lz4",
        "tcpdump-sll2.txt",
        "ios-classic-dump.txt",
        "junos-ascii.txt",
    ];
    names.into_iter().try_for_each(|name| gives_the_reference(name, &file(name)?))
}

#[test]
fn frame_relay_and_junipers_link_types_agree_with_tcpdump() -> Result<()> {
    let table: &[(u32, &[u8])] = &[
        (107, b"\x18\x41\x03"),
        (107, b"\x18\x40\x01\x03\0"),
        (107, b"\x18\x40\0\x01\x03"),
        (107, b"\x18\x41\xfe\xfe\x74"),
        (130, b"MGC\0\x01\0\0\x23"),
        (130, b"MGC\0\0\x23"),
        (131, b"MGC\0\x01\0\0\x03"),
        (134, b"MGC\0\xc1\x01\x18\x41\x03"),
        (135, b"MGC\x01\0\0\0\0\0\0\0\0\xfe\xfe\x03"),
        (137, b"MGC\x01\0\0\0\0\x03"),
        (179, b"MGC\x01\xff\x03\0\x23"),
        (180, b"MGC\x81\0\x03\x03\x01\x05\x18\x41\x03"),
        (181, b"MGC\x01\x8f\0\xfe\xfe\x74"),
    ];
    for (link_type, header) in table {
        let what = format!("link type {link_type}, {header:x?}");
        let capture = pdus_after(*link_type, header)?;
        let dissected = tcpdump("-n", &capture)?;
        assert!(dissected.contains("lsp-id 0000.0000.0002.00-00"), "{what}: {dissected}");
        gives_the_reference(&what, &capture)?;
    }
    Ok(())
}

#[test]
fn tcpdump_on_any_interface_is_read_among_other_traffic() -> Result<()> {
    let address = [2, 0, 0, 0, 0, 2, 0, 0];
    let v1 = |protocol: u16| [&[0, 2, 0, 1, 0, 6][..], &address, &protocol.to_be_bytes()].concat();
    let v2 = |protocol: u16| {
        [&protocol.to_be_bytes()[..], &[0, 0, 0, 0, 0, 3, 0, 1, 2, 6], &address].concat()
    };
    let arp = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &[1; 20]].concat();
    for link_type in [113, 276] {
        let header = |protocol| if link_type == 113 { v1(protocol) } else { v2(protocol) };
        let lsps = reference_frames()?;
        // A received LLC frame has protocol 4, and one that isisd sends has its length.
        let frames = [
            [&header(4)[..], &lsps[0][14..]].concat(),
            [header(0x0806), arp.clone()].concat(),
            [header(frame::IPV4), frame::ipv4(1, 64, 64)].concat(),
            [header(0x86dd), frame::ipv6(1, 64, 64)].concat(),
            [&header(92)[..], &lsps[1][14..]].concat(),
        ];
        let capture = Format { link_type, ..Format::default() }.pcap(&pcap::records(&frames));
        for flags in ["-nxx", "-nXX", "-tnxx"] {
            gives_the_reference(flags, tcpdump(flags, &capture)?.as_bytes())?;
        }
    }
    Ok(())
}

#[test]
fn tunnels_and_frame_relay_are_read_from_hex() -> Result<()> {
    for name in ["isis-over-gre.pcap", "erspan2.pcap", "vxlan.pcap", "frelay.pcap"] {
        gives_the_reference(name, tcpdump("-nxx", &file(name)?)?.as_bytes())?;
    }
    Ok(())
}

/// A dump in the style of Cisco IOS, of a frame that starts at `address`.
fn memory_dump(frame: &[u8], address: usize) -> String {
    let mut text = String::new();
    for row in (address / 16 * 16..address + frame.len()).step_by(16) {
        text += &format!("{row:08X}:");
        for at in row..row + 16 {
            let octet = at.checked_sub(address).and_then(|at| frame.get(at));
            text += if at % 4 == 0 { " " } else { "" };
            text += &octet.map_or("  ".to_owned(), |octet| format!("{octet:02X}"));
        }
        text += "  ................\n";
    }
    text
}

#[test]
fn a_routers_dump_may_start_at_any_address() -> Result<()> {
    let frames = reference_frames()?;
    for (start, heading) in (0..16).zip(["", "*Mar  1 00:00:01.000: rcvd\n"].into_iter().cycle()) {
        let dumps = frames.iter().map(|frame| memory_dump(frame, 0x0a1b_2c00 + start));
        let text: String = dumps.map(|dump| heading.to_owned() + &dump).collect();
        gives_the_reference(&text, text.as_bytes())?;
    }
    Ok(())
}

#[test]
fn pager_prompts_are_passed_over() -> Result<()> {
    let erase = "\x08".repeat(9);
    let prompts = [
        " --More-- \n".to_owned(),
        format!(" --More-- {erase}         {erase}"),
        " --More-- ^H^H^H   ^H^H^H".to_owned(),
        "---(more 45%)---\r                \r".to_owned(),
        "---(more)---\n".to_owned(),
        "<--- More --->              ".to_owned(),
        "  ---- More ----\x1b[42D      \x1b[42D".to_owned(),
        "\x1b[7m--More--(45%)\x1b[27m\r\x1b[K".to_owned(),
    ];
    let untimed = tcpdump("-tnxx", &file("reference-eth.pcap")?)?;
    let stream: String = (reference_frames()?.iter().flat_map(|frame| frame.chunks(20)))
        .map(|row| l2b_lab::wire::hex(row) + "\n")
        .collect();
    for dump in [text("ios-classic-dump.txt")?, text("junos-ascii.txt")?, untimed, stream] {
        for prompt in &prompts {
            let paged: String = dump.lines().map(|line| format!("{prompt}{line}\n")).collect();
            gives_the_reference(&paged, paged.as_bytes())?;
        }
    }
    Ok(())
}

#[test]
fn a_star_stands_for_repeated_rows() -> Result<()> {
    let dump = text("hexdump-C-star.txt")?;
    assert_eq!(labels(&clean("hexdump", dump.as_bytes())?), json!([24100, 24101]));

    // Here the `*` is last, and only the length follows it.
    let lsp = l2b_lab::Rig::lsp(1, &[1]).with(isis::tlv(8, &[0; 200])).frame(Mac::local(2));
    let lsp = [&lsp[..], &vec![0; lsp.len().next_multiple_of(16) - lsp.len()]].concat();
    let od = feed(tools::command("od").args(["-Ax", "-tx1"]), &lsp)?.stdout;
    assert_eq!(String::from_utf8_lossy(&od).lines().nth_back(1), Some("*"));
    assert_eq!(labels(&clean("od", &od.repeat(2))?), json!([24001]));
    Ok(())
}

#[test]
fn a_damaged_dump_names_its_line_and_cause() -> Result<()> {
    let (star, ios) = (text("hexdump-C-star.txt")?, text("ios-classic-dump.txt")?);
    let without = |text: &str, start: &str| -> String {
        text.split_inclusive('\n').filter(|line| !line.starts_with(start)).collect()
    };
    for (dump, cause) in [
        (star.split_inclusive('\n').take(5).collect(), "line 5: no offset follows the `*`"),
        (star.replace("00000060", "7fff0060"), "line 5: the `*` rows stand for more than"),
        (without(&star, "*"), "line 5: the offset is 0x0060 where 0x0040 is due"),
        (without(&ios, "0A1B2C20"), "line 6: the offset is 0xa1b2c30 where 0xa1b2c20 is due"),
    ] {
        let output = decode::run(dump.as_bytes(), "", &[])?;
        assert_eq!(output.status.code(), Some(1));
        assert!(messages(&output).contains(cause), "{}", messages(&output));
    }
    Ok(())
}

#[test]
fn an_lsa_with_do_not_age_is_shown_as_never_ageing() -> Result<()> {
    let capture = file("ospf-donotage.pcap")?;
    let table = String::from_utf8(decode::run(&capture, "", &[])?.stdout)?;
    assert!(table.contains("never ages") && !table.contains("4294967295"), "{table}");
    assert_eq!(column(&clean("DoNotAge", &capture)?, "lsas", "do_not_age"), json!([true]));
    Ok(())
}

#[test]
fn a_sid_of_three_octets_with_v_clear_is_an_index() -> Result<()> {
    let capture = file("bgpls-3-octet-index.pcap")?;
    let report = clean("BGP-LS", &capture)?;
    let sids = &report["bgp_ls"][0]["prefixes"][0]["sids"];
    assert_eq!(*sids, json!([{"label": null, "index": 4, "algorithm": 0, "flags": 0x40}]));
    let table = String::from_utf8(decode::run(&capture, "", &[])?.stdout)?;
    assert!(table.contains("index 4") && !table.contains("label"), "{table}");
    Ok(())
}
