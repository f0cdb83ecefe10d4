//! LSPs and LSAs through the database, and on to everything that is made from the database.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use l2b_core::config::Config;
use l2b_core::database::Router;
use l2b_core::model::Tags;
use l2b_core::path::{self, Request};
use l2b_core::picture::{Dot, Svg, Topology};
use l2b_core::topology::graph::{self, Scope};
use l2b_core::wire::ethernet::{self, Content};
use l2b_core::wire::isis::auth;
use l2b_core::wire::ospf::lsa::Header;
use l2b_core::wire::ospf::packet::UPDATE;
use l2b_core::wire::{Reader, checksum, ip};

use super::capture::case_frames;
use super::records::{self, Record, offset, set};
use crate::api::{json, lsdb};
use crate::capture::{Frame, Payload, Summary};
use crate::replay::Replay;

const PLAIN: &str = "
    [code-points]
    isis-remote-id = 200
    isis-lag-bit = 0x8
    ospfv2-remote-id = 32770
    ospfv3-remote-id = 32771
    ospf-lag-bit = 1
    ospfv2-opaque-type = 200
    bgp-ls-remote-id = 65000
    lag-admin-group = 40
    [bgp-ls]
    asn = 64512
    router-id = '192.0.2.1'
    peer = [{ address = '192.0.2.9', asn = 64512 }]";
const KEYS: &str = "key = [
    { algorithm = 'hmac-md5', secret = 'example' },
    { algorithm = 'cleartext', secret = 'a' },
    { algorithm = 'hmac-sha-256', id = 1, secret = 'a' },
    { protocol = 'ospfv2', algorithm = 'cleartext', secret = 'a' },
    { protocol = 'ospfv2', algorithm = 'md5', id = 1, secret = 'a' },
    { protocol = 'ospfv2', algorithm = 'hmac-sha-1', id = 2, secret = 'a' },
    { protocol = 'ospfv3', algorithm = 'hmac-sha-256', id = 1, secret = 'a' }]";

/// With every code point, and with keys if asked.
pub fn config(keyed: bool) -> &'static Config {
    static BOTH: LazyLock<[Config; 2]> = LazyLock::new(|| {
        ["", KEYS].map(|keys| Config::parse(&[keys, PLAIN].concat()).expect("it is valid"))
    });
    &BOTH[usize::from(keyed)]
}

pub fn isis(input: &[u8]) {
    publish(&replay(input, mend_isis));
}

pub fn ospf(input: &[u8]) {
    publish(&replay(input, mend_ospf));
}

pub fn isis_seeds() -> Vec<Vec<u8>> {
    seeds(|content| matches!(content, Content::Isis(_)))
}

pub fn ospf_seeds() -> Vec<Vec<u8>> {
    seeds(|content| matches!(content, Content::Ip(_)))
}

fn seeds(wanted: fn(Content<'_>) -> bool) -> Vec<Vec<u8>> {
    let mut cases = case_frames();
    cases.retain(|frames| frames.iter().any(|frame| content(frame).is_some_and(wanted)));
    let options = [0, Record::RAW, Record::RAW | Record::VARIANT];
    cases.iter().flat_map(|frames| options.map(|options| records::join(options, frames))).collect()
}

fn content(frame: &[u8]) -> Option<Content<'_>> {
    ethernet::Frame::parse(frame, Tags::default()).map(|frame| frame.content)
}

/// The first record's variant turns the keys on.
pub fn replay(input: &[u8], mend: fn(&mut [u8]) -> Option<()>) -> Vec<Arc<Router>> {
    let mut records = records::split(input).peekable();
    let mut replay = Replay::new(config(records.peek().is_some_and(Record::is_variant)));
    let mut time = Duration::ZERO;
    for (mut record, number) in records.zip(1..) {
        if record.wants_mending() {
            mend(&mut record.bytes);
        }
        time += record.pause();
        let (payload, length) = (Payload::Ethernet(&record.bytes), record.bytes.len());
        let frame = Frame { number, time, payload, captured_len: length, original_len: length };
        replay.frame(&frame, &mut |_, _| {});
    }
    replay.finish(Summary::default()).routers
}

/// Sets an LSP's length and checksum, and ends its last TLV with the PDU.
fn mend_isis(frame: &mut [u8]) -> Option<()> {
    let Content::Isis(pdu) = content(frame)? else { return None };
    let start = offset(frame, pdu);
    let pdu = &mut frame[start..];
    let mut at = l2b_common::isis::LSP_HEADER_LEN;
    let room = |at: usize, pdu: &[u8]| pdu.len().checked_sub(at + 2);
    pdu.get(..at)?;
    while let Some(room) = room(at, pdu) {
        pdu[at + 1] = usize::from(pdu[at + 1]).min(room) as u8;
        at += 2 + usize::from(pdu[at + 1]);
    }
    set(pdu, 8, at);
    let sealed = auth::seal(pdu[..at].to_vec(), None);
    pdu[..at].copy_from_slice(&sealed);
    Some(())
}

/// Sets the lengths and checksums of an OSPF packet that is not a fragment, and of its LSAs.
fn mend_ospf(frame: &mut [u8]) -> Option<()> {
    let Content::Ip(packet) = content(frame)? else { return None };
    let start = offset(frame, packet);
    let packet = &mut frame[start..];
    // A length of zero stands for all that is there.
    set(packet, if packet.first()? >> 4 == 4 { 2 } else { 4 }, 0);
    let unmended = packet.to_vec();
    let ip = ip::Packet::parse(&unmended).filter(|ip| ip.fragment.is_none())?;
    let ospf = &mut packet[offset(&unmended, ip.payload)..];
    set(ospf, 2, ospf.len());
    set(ospf, 12, 0);
    let mut at = if *ospf.first()? == 2 { 28 } else { 20 };
    while ospf.get(1) == Some(&UPDATE) && at + Header::LEN <= ospf.len() {
        let claimed = Reader(&ospf[at + 18..]).u16()?;
        let length = usize::from(claimed).clamp(Header::LEN, ospf.len() - at);
        set(ospf, at + 18, length);
        checksum::fill(&mut ospf[at + 2..at + length], 14);
        at += length;
    }
    // OSPFv2's checksum skips the Authentication field, and OSPFv3's adds a pseudo-header.
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let pseudo = [ospf.len() as u16, ip::OSPF.into()].map(u16::to_be_bytes).concat();
    let covered = match ospf[0] {
        2 => [ospf.get(..16)?, ospf.get(24..)?, &[0]].concat(),
        _ => [&octets(ip.source), &octets(ip.destination), &pseudo, &*ospf, &[0]].concat(),
    };
    let words = covered.as_chunks().0.iter().map(|word| usize::from(u16::from_be_bytes(*word)));
    set(ospf, 12, 0xffff - words.sum::<usize>() % 0xffff);
    Some(())
}

fn publish(routers: &[Arc<Router>]) {
    if routers.is_empty() {
        return;
    }
    let config = config(false);
    let members: Vec<_> = routers.iter().flat_map(|router| router.members()).collect();
    let entries = routers.iter().flat_map(|router| lsdb::entries(router, Duration::ZERO, false));
    let object = json::Object::default().members(members.iter()).list("lsps", entries);
    let text: Vec<u8> = object.pieces().flat_map(|piece| piece.expect("it serialises")).collect();
    serde_json::from_slice::<serde::de::IgnoredAny>(&text).expect("the output is JSON");

    let graphs = graph::graphs(routers, &config.code_points, &Scope::default());
    let topology = Topology::new(&graphs);
    json::line(&topology).expect("it serialises");
    drop((Dot(&topology).to_string(), Svg(&topology).to_string()));
    for pair in routers.windows(2).take(2) {
        let [from, to] = [0, 1].map(|end| pair[end].key.router.to_string());
        let request =
            Request { from, to, flow: "1G".parse().ok(), symmetric: true, ..Request::default() };
        if let Ok(answer) = path::compute(&graphs, &request) {
            json::line(&answer).expect("it serialises");
        }
    }

    let report = super::sessions::read(&crate::bgp_ls::fuzz::export(config, routers));
    assert!(report.problems.is_empty(), "l2b cannot read its own export: {:?}", report.problems);
}
