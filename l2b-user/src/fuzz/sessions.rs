//! BGP messages, as a peer sends them to the speaker and as a capture holds them.

use super::igp::{self, config};
use super::records::{self, Record, set};
use crate::api::json;
use crate::bgp_ls::capture::{Report, Sessions};
use crate::bgp_ls::fuzz as speaker;

const SYN: u8 = 2;

/// A record is a message without its marker and length. A raw one is a part of the stream, and a
/// variant is a whole IP packet.
pub fn run(input: &[u8]) {
    let mut sessions = Sessions::new(&config(false).code_points);
    let (mut sequence, mut heard) = (1, Vec::new());
    sessions.packet(1, &segment(0, SYN, &[]));
    for (record, frame) in records::split(input).zip(2..) {
        if record.is_variant() {
            sessions.packet(frame, &record.bytes);
            continue;
        }
        let bytes = match record.wants_mending() {
            true => speaker::frame(&record.bytes),
            false => record.bytes.clone(),
        };
        sessions.packet(frame, &segment(sequence, 0, &bytes));
        sequence += bytes.len();
        heard.push((record.pause(), bytes));
    }
    let report = sessions.finish();
    json::line(&report).expect("it serialises");
    drop(report.to_string());
    speaker::converse(config(false), &[], &heard);
}

/// What `decode` makes of one stream.
pub fn read(stream: &[u8]) -> Report {
    let mut sessions = Sessions::new(&config(false).code_points);
    segments(stream).iter().for_each(|packet| sessions.packet(1, packet));
    sessions.finish()
}

fn segments(stream: &[u8]) -> Vec<Vec<u8>> {
    const SIZE: usize = 500;
    let data = stream.chunks(SIZE).enumerate().map(|(at, part)| segment(1 + at * SIZE, 0, part));
    std::iter::once(segment(0, SYN, &[])).chain(data).collect()
}

fn segment(sequence: usize, flags: u8, payload: &[u8]) -> Vec<u8> {
    let ip = [0x45, 0, 0, 0, 0, 0, 0, 0, 64, 6, 0, 0, 192, 0, 2, 1, 192, 0, 2, 9];
    let (ports, rest) = ([200, 0, 0, 179], [0, 0, 0, 0, 0x50, flags, 255, 255, 0, 0, 0, 0]);
    let mut packet = [&ip[..], &ports, &(sequence as u32).to_be_bytes(), &rest, payload].concat();
    let length = packet.len();
    set(&mut packet, 2, length);
    packet
}

/// The speaker's own export of each conformance case.
pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = super::capture::case_frames().into_iter().flat_map(|frames| {
        let routers = igp::replay(&records::join(0, &frames), |_| None);
        let stream = speaker::export(config(false), &routers);
        [
            records::join(0, &speaker::unframe(&stream)),
            records::join(Record::VARIANT, &segments(&stream)),
        ]
    });
    seeds.collect()
}
