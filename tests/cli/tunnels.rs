//! Tunnelled and mirrored captures, and what `l2b decode` says of traffic that it skips.

use anyhow::Result;
use l2b_lab::wire::ospf::{self, Lsa, POINT_TO_POINT, Speaker};
use l2b_lab::wire::{Mac, SystemId, frame, isis, pcap};
use l2b_lab::{Rig, tools};
use serde_json::json;

use crate::decode::{self, column, feed, messages};
use crate::field::{self, gives_the_reference, reference_frames};

const UDP: u8 = 17;
const GRE: u8 = 47;
const ERSPAN_2: &[u8] = b"\x10\0\x88\xbe\0\0\0\x01\x10\0\0\x01\0\0\0\0";
const VXLAN: &[u8] = b"\x08\0\0\0\0\0\x64\0";
const GENEVE: &[u8] = b"\0\0\x65\x58\0\0\x64\0";

/// A frame with an IPv4 or IPv6 packet.
fn ip(ipv6: bool, protocol: u8, payload: &[u8]) -> Vec<u8> {
    Speaker::new(if ipv6 { 3 } else { 2 }, 1).frame(protocol, payload)
}

fn udp(port: u16, parts: &[&[u8]]) -> Vec<u8> {
    let payload = parts.concat();
    [[49152, port, 8 + payload.len() as u16, 0].map(u16::to_be_bytes).concat(), payload].concat()
}

/// An IPv4 packet in fragments of 64 octets.
fn fragments(id: u8, protocol: u8, payload: &[u8]) -> Vec<Vec<u8>> {
    let fragment = |(piece, at): (&[u8], u16)| {
        let more = usize::from(at + 1) * 64 < payload.len();
        let mut frame = ip(false, protocol, piece);
        frame[19] = id;
        frame[20..22].copy_from_slice(&((at * 8) | u16::from(more) << 13).to_be_bytes());
        frame
    };
    payload.chunks(64).zip(0..).map(fragment).collect()
}

fn ospf_update(version: u8) -> Vec<u8> {
    let (speaker, far) = (Speaker::new(version, 7), [99; 4].into());
    let members = [ospf::member(version, 7, 24000, None)];
    speaker.update(&[match version {
        2 => Lsa::extended_link(speaker.router, 0, (POINT_TO_POINT, far, far), &members),
        _ => Lsa::extended_router(speaker.router, (POINT_TO_POINT, 1, 2, far), &members),
    }])
}

/// Whether the frames pass `--strict`, and what is on standard error.
fn verdict(frames: &[Vec<u8>]) -> Result<(bool, String)> {
    let capture = pcap::file(frames);
    assert!(decode::run(&capture, "", &[])?.status.success());
    let output = decode::run(&capture, "", &["--strict"])?;
    Ok((output.status.success(), messages(&output)))
}

#[test]
fn every_tunnel_over_both_versions_of_ip_agrees_with_tshark() -> Result<()> {
    let erspan_3 = b"\x10\0\x22\xeb\0\0\0\x01\x20\0\0\x01\0\0\0\0\0\0\x80";
    // The name, the UDP port, the header, and how much of the frame is left out.
    let table: [(&str, Option<u16>, &[u8], usize); 11] = [
        ("GRE", None, b"\0\0\0\xfe", 17),
        ("GRE with every option", None, b"\xb0\0\0\xfe\0\0\0\0\0\0\0\x07\0\0\0\x01", 17),
        ("Ethernet over GRE", None, b"\x20\0\x65\x58\0\0\0\x07", 0),
        ("GRE in UDP", Some(4754), b"\0\0\x65\x58", 0),
        ("ERSPAN I", None, b"\0\0\x88\xbe", 0),
        ("ERSPAN II", None, ERSPAN_2, 0),
        ("ERSPAN III", None, &[&erspan_3[..], &[0]].concat(), 0),
        ("ERSPAN III, subheader", None, &[&erspan_3[..], &[1, 0x0c], &[0; 7]].concat(), 0),
        ("VXLAN", Some(4789), VXLAN, 0),
        ("VXLAN on Linux's port", Some(8472), VXLAN, 0),
        ("VXLAN-GPE", Some(4790), b"\x0c\0\0\x03\0\0\x64\0", 0),
    ];
    let mut all = Vec::new();
    for (name, port, header, skip) in table {
        for ipv6 in [false, true] {
            let wrap = |frame: &Vec<u8>| match port {
                Some(port) => ip(ipv6, UDP, &udp(port, &[header, &frame[skip..]])),
                None => ip(ipv6, GRE, &[header, &frame[skip..]].concat()),
            };
            let frames: Vec<_> = reference_frames()?.iter().map(wrap).collect();
            gives_the_reference(name, &pcap::file(&frames))?;
            all.extend(frames);
        }
    }
    let mut tshark = tools::command("tshark");
    tshark.args(["-d", "udp.port==8472,vxlan", "-Tfields", "-eisis.lsp.checksum.status", "-r-"]);
    let checksums = feed(&mut tshark, &pcap::file(&all))?.stdout;
    assert_eq!(String::from_utf8(checksums)?, "1\n".repeat(all.len()));
    Ok(())
}

#[test]
fn ospf_is_read_inside_tunnels() -> Result<()> {
    let erspan_3_ip = b"\x10\0\x22\xeb\0\0\0\x01\x20\0\0\x01\0\0\0\0\0\0\x08\0";
    for (version, in_ip) in [(2, 4), (3, 41)] {
        let inner = ospf_update(version);
        for frame in [
            ip(false, GRE, &[&[0, 0], &inner[12..]].concat()),
            ip(true, GRE, &[erspan_3_ip, &inner[14..]].concat()),
            ip(true, in_ip, &inner[14..]),
            ip(false, UDP, &udp(4789, &[VXLAN, &inner])),
        ] {
            let output = decode::run(&pcap::file(&[frame]), "", &["--json", "--strict"])?;
            assert_eq!(column(&decode::report(&output)?, "members", "link_id"), json!([7]));
        }
    }
    Ok(())
}

#[test]
fn tunnels_may_nest_up_to_a_limit() -> Result<()> {
    let nested = |depth| -> Result<Vec<_>> {
        let mirror = |frame: Vec<u8>, _| ip(false, GRE, &[ERSPAN_2, &frame].concat());
        Ok(reference_frames()?.into_iter().map(|frame| (0..depth).fold(frame, mirror)).collect())
    };
    gives_the_reference("eight deep", &pcap::file(&nested(8)?))?;
    let (passed, said) = verdict(&nested(9)?)?;
    assert!(!passed && said.contains("tunnels nested too deeply (2 frames"), "{said}");
    Ok(())
}

#[test]
fn a_tunnels_fragments_are_joined_and_a_missing_one_is_reported() -> Result<()> {
    let lsps = reference_frames()?;
    let first = fragments(1, GRE, &[ERSPAN_2, &lsps[0]].concat());
    let mut second = fragments(2, UDP, &udp(4789, &[VXLAN, &lsps[1]]));
    second.reverse();
    // Transit traffic that lacks a fragment is nobody's problem.
    let transit = fragments(3, UDP, &udp(53, &[&[0; 200]]));
    let whole = [&first[..], &transit[1..], &second].concat();
    gives_the_reference("fragments", &pcap::file(&whole))?;

    let (passed, said) = verdict(&[&first[..], &second[1..]].concat())?;
    assert!(!passed && said.contains("incomplete IP fragments (frame 3)"), "{said}");
    Ok(())
}

#[test]
fn routing_in_another_wrapping_fails_strict_even_beside_members() -> Result<()> {
    let [readable, lsp] = &reference_frames()?[..] else { panic!("two frames") };
    let (near, far) = (Mac::local(1), Mac::local(2));
    let bgp = pcap::read(&field::file("bgpls-3-octet-index.pcap")?)?.remove(0).frame;
    for (hidden, name) in [
        (ip(false, UDP, &udp(6081, &[GENEVE, lsp])), "Geneve"),
        (ip(true, UDP, &udp(6081, &[GENEVE, &ospf_update(3)])), "Geneve"),
        (ip(false, UDP, &udp(9999, &[VXLAN, &ospf_update(2)])), "UDP port 9999"),
        (ip(false, 115, &[&[0, 0, 0, 1], &lsp[..]].concat()), "L2TP"),
        (frame::labelled(near, &[100], 64, lsp), "MPLS"),
        (frame::labelled(near, &[100], 64, &bgp[14..]), "MPLS"),
        (frame::ethernet(near, far, 0x1234, lsp), "EtherType 0x1234"),
        (ip(false, GRE, &[&[0, 0, 0x12, 0x34], &lsp[..]].concat()), "EtherType 0x1234"),
    ] {
        let (passed, said) = verdict(&[readable.clone(), hidden])?;
        let expected = format!("cannot read what carries them: {name} (frame 2)");
        assert!(!passed && said.contains(&expected), "{name}: {said}");
    }
    Ok(())
}

#[test]
fn a_wrapping_with_no_routing_in_sight_is_only_noted() -> Result<()> {
    let transit = frame::labelled(Mac::local(1), &[100], 64, &frame::ipv4(1, 64, 64));
    let (passed, said) = verdict(&[reference_frames()?, vec![transit; 3]].concat())?;
    let note = "l2b: note: l2b does not read what is inside MPLS (3 frames, from frame 3)\n";
    assert_eq!((passed, &*said), (true, note));
    Ok(())
}

#[test]
fn an_empty_result_says_why() -> Result<()> {
    let mac = Mac::local(2);
    let hello = isis::framed(mac, &isis::p2p_hello(SystemId(1), SystemId(2)));
    let (lsp, encrypted) = (Rig::lsp(1, &[1]), frame::ethernet(mac, mac, 0x88e5, &[7; 80]));
    let table = [
        (vec![], true, "the capture has no frames"),
        (vec![frame::ethernet(mac, mac, 0x88cc, &[0; 46])], true, "it skipped LLDP (frame 1)"),
        (vec![ip(false, UDP, &udp(53, &[]))], false, "was read; it skipped UDP (frame 1)"),
        (vec![hello.clone(), encrypted], false, "it skipped MACsec (frame 2)"),
        (vec![hello], true, "l2b read 1 IS-IS hello or sequence number PDU; that gave no"),
        (vec![lsp.frame(mac), lsp.purge().frame(mac)], true, "purges and flushes removed 1"),
    ];
    for (frames, passes, why) in table {
        let (passed, said) = verdict(&frames)?;
        assert!(passed == passes && said.contains(why), "{why}: {said}");
    }

    let output = decode::run(&field::file("long-gap.pcap")?, "", &["--json"])?;
    assert_eq!(decode::report(&output)?["members"], json!([]));
    let why = "2 of the LSPs and LSAs expired by frame 3, which is 1300 s after the first";
    assert!(messages(&output).contains(why), "{output:?}");
    Ok(())
}
