//! Capture files: pcap, pcapng, hex text, gzip, and each link layer.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::capture::{self, Payload};

/// No capture starts with this. It asks for the rest to be compressed, with a right CRC.
const COMPRESS: u8 = 0xfe;

pub fn run(input: &[u8]) {
    let compressed = input.strip_prefix(&[COMPRESS]).map(gzip);
    let mut frames = 0;
    let summary = capture::read_from(compressed.as_deref().unwrap_or(input), |frame| {
        frames += 1;
        assert!(frame.number == frames && frame.captured_len <= frame.original_len);
    });
    assert!(summary.is_err() || summary.is_ok_and(|summary| summary.frames == frames));
}

/// The Ethernet frames of each conformance case.
pub fn case_frames() -> Vec<Vec<Vec<u8>>> {
    let frames = |file: Vec<u8>| {
        let mut frames = Vec::new();
        let read = capture::read_from(&file[..], |frame| {
            if let Payload::Ethernet(bytes) = frame.payload {
                frames.push(bytes.to_vec());
            }
        });
        read.map(|_| frames).expect("a case is a capture")
    };
    super::cases("pcap").into_iter().map(frames).collect()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = super::cases("pcap");
    for frame in case_frames().iter().filter_map(|frames| frames.first()).step_by(8) {
        let pcapng = pcapng(frame);
        seeds.extend([gzip(&pcapng), [&[COMPRESS], &pcapng[..]].concat(), pcapng]);
        seeds.extend(hex_forms(frame).map(String::into_bytes));
    }
    seeds
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).expect("memory can be written")
}

/// A section, an interface with a resolution and an offset, and the frame in each kind of block.
fn pcapng(frame: &[u8]) -> Vec<u8> {
    let words = |words: &[u32]| words.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>();
    let block = |kind, fields: &[u32], data: &[u8]| {
        let mut body = [&words(fields), data].concat();
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words(&[kind, length]), body, words(&[length])].concat()
    };
    let length = frame.len() as u32;
    [
        block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]),
        block(1, &[1, 0, 0x1_0009, 9, 0x8_000e, 1, 0, 0], &[]),
        block(6, &[0, 1, 2, length, length], frame),
        block(2, &[0, 1, 2, length, length], frame),
        block(3, &[length], frame),
    ]
    .concat()
}

/// Bare digits, a C array, and the dumps of Wireshark, tcpdump and hexdump.
fn hex_forms(frame: &[u8]) -> [String; 6] {
    let digits = |octets: &[u8], before: &str, after: &str| -> String {
        octets.iter().map(|octet| format!("{before}{octet:02x}{after}")).collect()
    };
    let lines = |line: &dyn Fn(usize, &[u8]) -> String| {
        frame.chunks(16).enumerate().map(|(row, octets)| line(row * 16, octets)).collect()
    };
    let pairs =
        |row: &[u8]| row.chunks(2).map(|pair| digits(pair, "", "") + " ").collect::<String>();
    [
        digits(frame, "", ""),
        digits(&frame[17..], "", ":"),
        format!("char frame[] = {{{}}}; /* one */", digits(frame, "0x", ", ")),
        lines(&|at, row| format!("{at:04x}  {}  ................\n", digits(row, "", " "))),
        lines(&|at, row| format!("\t0x{at:04x}:  {}\r\n", pairs(row))),
        lines(&|at, row| format!("{at:08x}  {} |................|\n*\n", digits(row, "", " "))),
    ]
}
