//! The speaker's own output, cut up as networks and capture tools cut it.

use l2b_core::model::{Sid, Srgb};
use l2b_core::wire::bgp_ls::message::Kind;
use l2b_core::wire::bgp_ls::update::{Announced, Update};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::bgp_ls::hex::octets;
use crate::bgp_ls::tests::{Bench, PEER, bundled, framed, key, member};

const ISN: u32 = u32::MAX - 300;

/// Router 1 ends with two members, and router 2 comes and goes.
fn session() -> Vec<u8> {
    let mut bench = Bench::established(PEER);
    let mut stream = framed(Kind::Open, &PEER.emit());
    for nodes in [[vec![bundled(1, 3)], vec![bundled(2, 1)]], [vec![bundled(1, 2)], vec![]]] {
        bench.set(key(1), &nodes[0]);
        bench.set(key(2), &nodes[1]);
        bench.table.synchronised = true;
        stream.extend(bench.read());
    }
    stream
}

fn packet(port: u16, sequence: u32, flags: u8, payload: &[u8]) -> Vec<u8> {
    let payload = &Segment { ports: [port, 1790], sequence, flags, payload }.emit();
    let [source, destination] = ["2001:db8::1", "2001:db8::9"].map(|text| text.parse().unwrap());
    let protocol = tcp::PROTOCOL;
    Packet { source, destination, ttl: 64, protocol, fragment: None, payload, missing: 0 }.emit()
}

fn syn() -> Vec<u8> {
    packet(40_000, ISN - 1, tcp::SYN, &[])
}

fn part(stream: &[u8], range: std::ops::Range<usize>) -> Vec<u8> {
    let payload = &stream[range.start..range.end.min(stream.len())];
    packet(40_000, ISN.wrapping_add(range.start as u32), 0, payload)
}

fn read(packets: impl IntoIterator<Item = Vec<u8>>) -> Report {
    let mut sessions = Sessions::default();
    packets.into_iter().zip(1..).for_each(|(packet, frame)| sessions.packet(frame, &packet));
    sessions.finish()
}

fn whole(stream: &[u8]) -> Report {
    read([syn(), part(stream, 0..stream.len())])
}

fn members(report: &Report) -> Value {
    json!(report)[0]["links"][0]["members"].take()
}

fn codes(report: &Report) -> Vec<Code> {
    report.problems.iter().map(|problem| problem.code).collect()
}

#[test]
fn the_routes_left_standing_are_shown() {
    let report = whole(&session());
    assert_eq!(members(&report), json!([member(1, 1), member(1, 2)]));
    let text = "\
BGP-LS from [2001:db8::1]:40000 to [2001:db8::9]:1790: AS 64512, router ID 192.0.2.9, 7 UPDATEs, End-of-RIB
  L2 node 0000.0000.0001.00
  L2 link 0000.0000.0001.00 to 0000.0000.0000.00  metric 10
    member 1  label 24001
    member 2  label 24002
";
    assert_eq!(report.to_string(), text);
}

#[test]
fn an_index_takes_its_label_from_the_node() {
    let (mut bench, mut node) = (Bench::established(PEER), bundled(1, 1));
    node.srgb = Some(Srgb(vec!["16000-23999".parse().unwrap()]));
    let sid = &mut node.links[0].members[0].adj_sids[0];
    (sid.sid, sid.flags) = (Sid::unresolved(7), Default::default());
    bench.set(key(1), &[node]);
    assert_eq!(members(&whole(&bench.read()))[0]["adj_sids"][0]["label"], 16007);
}

#[test]
fn a_capture_may_start_inside_a_message() {
    let stream = session();
    for start in 1..300 {
        let report = read([part(&stream, start..stream.len())]);
        assert_eq!((members(&report), codes(&report)), (members(&whole(&stream)), vec![]));
    }
}

#[test]
fn what_the_capture_lacks_is_reported_and_the_rest_is_read() {
    let stream = session();
    let report = read([syn(), part(&stream, 0..150), part(&stream, 170..stream.len() - 1)]);
    assert_eq!(members(&report), members(&whole(&stream)));
    let [gap, end] = &report.problems[..] else { panic!("{:?}", report.problems) };
    assert!(gap.message.contains("lacks the 20 octets") && gap.frame == Some(3), "{gap:?}");
    assert!(end.message.contains("ends inside a message"), "{end:?}");
}

#[test]
fn a_malformed_member_costs_its_link_the_attribute() {
    let mut stream = session();
    let sid = stream.windows(4).rposition(|tlv| tlv == [0x04, 0x4b, 0, 7]).unwrap();
    stream[sid + 3] = 8;
    let report = whole(&stream);
    assert_eq!((members(&report), codes(&report)), (json!([]), vec![Code::MalformedTlv]));
}

#[test]
fn a_new_connection_on_the_same_ports_is_another_session() {
    let stream = session();
    let again = [packet(40_000, 9, tcp::SYN, &[]), packet(40_000, 10, 0, &stream)];
    let first = [syn(), syn(), packet(40_000, ISN, tcp::FIN, &stream)];
    let report = json!(read(first.into_iter().chain(again)));
    assert_eq!(
        [&report[0]["closed"], &report[1]["closed"], &report[2]],
        [&json!(true), &json!(false), &Value::Null]
    );
}

#[test]
fn other_traffic_is_passed_over_in_bounded_memory() {
    let (mut sessions, stream) = (Sessions::default(), session());
    sessions.packet(1, &part(&stream, 0..200));
    for round in 0..1000 {
        sessions.packet(2, &packet(443, round * 1000, 0, &[0xff; 1000]));
        assert!(sessions.held < 2 * PROBING);
    }
    for host in 0..MAX_FLOWS as u32 + 10 {
        let mut scan = packet(80, 0, tcp::SYN, b"GET / HTTP/1.1\r\nHost: a\r\n");
        scan[20..24].copy_from_slice(&host.to_be_bytes());
        sessions.packet(3, &scan);
    }
    assert!(sessions.flows.len() < 20);
    sessions.packet(4, &part(&stream, 200..stream.len()));
    assert_eq!(json!(sessions.finish()), json!(whole(&stream)));
}

#[test]
fn members_count_towards_the_limit_for_each_link_that_shares_them() {
    let link = |id: u32| {
        let ends = "0100 000a 0203 0006 000000000001  0101 000a 0203 0006 000000000002";
        octets(&format!("0002 002d 02 0000000000000000 {ends} 0103 0004 {id:08x}"))
    };
    let members = octets("0494 0004 00000001").repeat(4000);
    let (mut sessions, mut sequence) = (Sessions::default(), ISN);
    sessions.packet(1, &syn());
    let mut send = |update: Update<'_>| {
        let message = framed(Kind::Update, &update.emit());
        sessions.packet(2, &packet(40_000, sequence, 0, &message));
        sequence = sequence.wrapping_add(message.len() as u32);
        (sessions.tally.exceeded, sessions.tally.stored == 0)
    };
    let batches =
        [0, 600, 1200].map(|first| (first..first + 600).flat_map(link).collect::<Vec<_>>());
    let announced = batches.each_ref().map(|nlri| {
        let announced = Some(Announced { next_hop: &[0; 4], nlri });
        send(Update { announced, link_state: &members, ..Update::default() })
    });
    assert_eq!((announced[0], announced[2]), ((false, false), (true, false)));
    let withdrawn =
        batches.each_ref().map(|nlri| send(Update { withdrawn: Some(nlri), ..Update::default() }));
    assert_eq!(withdrawn[2], (true, true));
}

proptest! {
    #![proptest_config(crate::seeded::config())]

    #[test]
    fn segments_may_be_split_reordered_and_repeated(
        size in 1..200usize,
        repeats in prop::collection::vec((0..700usize, 1..300usize), 0..5),
        order in prop::collection::vec(any::<u8>(), 31),
        handshake: bool,
    ) {
        let stream = session();
        let cuts = (0..stream.len()).step_by(size).map(|start| (start, size)).chain(repeats);
        let mut parts: Vec<_> = order.iter().cycle().zip(cuts).collect();
        parts.sort();
        let parts = parts.into_iter().map(|(_, (start, size))| part(&stream, start..start + size));
        let report = read(handshake.then(syn).into_iter().chain(parts));
        prop_assert_eq!(codes(&report), []);
        prop_assert_eq!(json!(report), json!(whole(&stream)));
    }

    #[test]
    fn damage_costs_no_more_than_the_routes(
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..20),
    ) {
        let (mut stream, open) = (session(), framed(Kind::Open, &PEER.emit()).len());
        damage.into_iter().for_each(|(at, octet)| *at.get_mut(&mut stream[open..]) = octet);
        let report = whole(&stream);
        prop_assert!(report.to_string().contains("AS 64512"));
        prop_assert_eq!(&json!(report)[0]["asn"], 64512);
    }
}
