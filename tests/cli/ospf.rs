//! OSPF's authentication, and OSPF under IPsec.

use std::net::IpAddr;

use anyhow::Result;
use hmac::{Hmac, KeyInit, Mac as _};
use l2b_lab::wire::ospf::{self, Lsa, POINT_TO_POINT, PROTOCOL, Speaker};
use l2b_lab::wire::{frame, pcap};
use md5::{Digest, Md5};
use serde_json::{Value, json};

use crate::decode::{self, column};

const CONFIG: &str = "key = [
    { protocol = 'ospfv2', algorithm = 'cleartext', secret = 'right' },
    { protocol = 'ospfv2', algorithm = 'md5', id = 1, secret = 'right' },
    { protocol = 'ospfv2', algorithm = 'hmac-sha-256', id = 2, secret = 'right' },
    { protocol = 'ospfv2', algorithm = 'hmac-sha-256', id = 0x01000002, secret = 'right' },
    { protocol = 'ospfv3', algorithm = 'hmac-sha-256', id = 2, secret = 'right' },
]";

/// An update in which router N.N.N.N has the one member N.
fn update(version: u8, number: u8) -> (Speaker, Vec<u8>) {
    let (speaker, far) = (Speaker::new(version, number), [99; 4].into());
    let members = [ospf::member(version, number.into(), 24000, None)];
    let lsa = match version {
        2 => Lsa::extended_link(speaker.router, 0, (POINT_TO_POINT, far, far), &members),
        _ => Lsa::extended_router(speaker.router, (POINT_TO_POINT, 1, 2, far), &members),
    };
    (speaker, speaker.update_packet(&[lsa]))
}

/// HMAC-SHA-256 over the packet and an Apad that begins with `source`.
fn sign(packet: &mut Vec<u8>, key: &[&[u8]], source: Option<IpAddr>) -> Result<()> {
    let mut apad = match source {
        None => Vec::new(),
        Some(IpAddr::V4(source)) => source.octets().into(),
        Some(IpAddr::V6(source)) => source.octets().into(),
    };
    apad.extend([0x87, 0x8f, 0xe1, 0xf3].repeat(8));
    let mac = Hmac::<sha2::Sha256>::new_from_slice(&key.concat())?;
    packet.extend(mac.chain_update(&packet).chain_update(&apad[..32]).finalize().into_bytes());
    Ok(())
}

/// One update for each scheme.
fn signed(secret: &[u8; 5]) -> Result<Vec<Vec<u8>>> {
    let v2 = |number, au_type, field: [u8; 8]| {
        let (speaker, mut packet) = update(2, number);
        packet[12..16].copy_from_slice(&[0, 0, 0, au_type]);
        if au_type == 1 {
            let sum = frame::checksum(&packet);
            packet[12..14].copy_from_slice(&sum);
        }
        packet[16..24].copy_from_slice(&field);
        (speaker, packet)
    };
    let mut simple = v2(1, 1, [0; 8]);
    simple.1[16..21].copy_from_slice(secret);
    let mut md5 = v2(2, 2, [0, 0, 1, 16, 0, 0, 0, 9]);
    md5.1.extend(Md5::digest([&md5.1[..], secret, &[0; 11]].concat()));
    let mut sha = v2(3, 2, [0, 0, 2, 32, 0, 0, 0, 9]);
    sign(&mut sha.1, &[secret], None)?;
    let mut extended = v2(4, 3, [0, 0, 0, 40, 1, 0, 0, 2]);
    extended.1.extend(9u64.to_be_bytes());
    sign(&mut extended.1, &[secret, &[0, 3]], Some(extended.0.source))?;
    let mut trailer = update(3, 5);
    trailer.1[12..14].fill(0);
    trailer.1.extend([[0, 1, 0, 48, 0, 0, 0, 2], 9u64.to_be_bytes()].concat());
    sign(&mut trailer.1, &[secret, &[0, 1]], Some(trailer.0.source))?;
    let all = [simple, md5, sha, extended, trailer];
    Ok(all.iter().map(|(speaker, packet)| speaker.frame(PROTOCOL, packet)).collect())
}

fn outcome(frames: &[Vec<u8>], config: &str) -> Result<Value> {
    let report = decode::report(&decode::run(&pcap::file(frames), config, &["--json"])?)?;
    Ok(json!([column(&report, "members", "link_id"), column(&report, "problems", "code")]))
}

#[test]
fn every_scheme_verifies_and_needs_no_key_to_be_read() -> Result<()> {
    for config in [CONFIG, ""] {
        assert_eq!(outcome(&signed(b"right")?, config)?, json!([[1, 2, 3, 4, 5], []]));
    }
    Ok(())
}

#[test]
fn a_wrong_secret_and_no_signature_are_refused() -> Result<()> {
    let mut frames = signed(b"wrong")?;
    frames.extend([update(2, 6), update(3, 7)].map(|(from, packet)| from.frame(PROTOCOL, &packet)));
    assert_eq!(outcome(&frames, CONFIG)?, json!([[], vec!["bad-authentication"; 7]]));
    Ok(())
}

#[test]
fn a_key_binds_only_its_area() -> Result<()> {
    let key =
        "[[key]]\nprotocol = 'ospfv2'\nalgorithm = 'cleartext'\nsecret = 'x'\narea = '0.0.0.1'";
    assert_eq!(outcome(&signed(b"wrong")?, key)?, json!([[1, 2, 3, 4, 5], []]));
    Ok(())
}

#[test]
fn ipsec_is_read_unless_it_encrypts() -> Result<()> {
    let esp = |packet: &[u8]| {
        [&[0, 0, 1, 0, 0, 0, 0, 1], packet, &[1, 2, 2, PROTOCOL], &[7; 12]].concat()
    };
    let [(a, under_ah), (b, under_null), (c, secret)] = [1, 2, 3].map(|number| update(3, number));
    let encrypted: Vec<u8> = secret.iter().map(|octet| octet ^ 0x5a).collect();
    let frames = [
        a.frame(51, &[&[PROTOCOL, 4][..], &[0; 22], &under_ah].concat()),
        b.frame(50, &esp(&under_null)),
        c.frame(50, &esp(&encrypted)),
    ];
    assert_eq!(outcome(&frames, "")?, json!([[1, 2], ["unreadable"]]));
    Ok(())
}
