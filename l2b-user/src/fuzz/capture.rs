//! Capture files: pcap, pcapng, hex text, compression, each link layer and each tunnel.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use l2b_core::config::Config;

use crate::capture::{self, Payload};
use crate::replay::Replay;

/// No capture starts with this. It asks for the rest to be compressed, with a right CRC.
const COMPRESS: u8 = 0xfe;

pub fn run(input: &[u8]) {
    let compressed = input.strip_prefix(&[COMPRESS]).map(gzip);
    let (mut frames, mut replay) = (0, Replay::new(&Config::default()));
    let summary = capture::read_from(compressed.as_deref().unwrap_or(input), |frame| {
        frames += 1;
        assert!(frame.number == frames && frame.captured_len <= frame.original_len);
        replay.frame(&frame, &mut |_, _| {});
    });
    let Ok(summary) = summary else { return };
    assert!(summary.frames == frames);
    let replayed = replay.finish(summary);
    let remarks = replayed.census.remarks(replayed.routers.is_empty());
    assert!(!replayed.routers.is_empty() || remarks.warnings.len() + remarks.notes.len() > 0);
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
    seeds.extend(
        ["pcap", "txt", "zst", "lz4"].iter().flat_map(|it| super::files("tests/field", it)),
    );
    for frame in case_frames().iter().filter_map(|frames| frames.first()).step_by(8) {
        let pcapng = pcapng(frame);
        seeds.extend([gzip(&pcapng), [&[COMPRESS], &pcapng[..]].concat(), pcapng]);
        seeds.extend(hex_forms(frame).map(String::into_bytes));
        seeds.extend(wrapped(frame));
    }
    seeds
}

/// A pcap file for each link type and tunnel that no file in tests/field has.
fn wrapped(frame: &[u8]) -> Vec<Vec<u8>> {
    let pcap = |link_type: u32, header: &[u8], data: &[u8]| {
        let length = (header.len() + data.len()) as u32;
        let words = [0xa1b2_c3d4, 0x4_0002, 0, 0, 0xffff, link_type, 0, 0, length, length];
        [words.map(u32::to_le_bytes).as_flattened(), header, data].concat()
    };
    let ipv4 = |flags: u8| [&[0x45, 0, 0, 0, 0, 1, flags, 0, 64, 47][..], &[0; 10]].concat();
    let erspan_3 = [&b"\x10\0\x22\xeb"[..], &[0; 15], &[1], &[0; 8]].concat();
    let mut files =
        Vec::from([0, 0x20].map(|it| pcap(101, &[ipv4(it), erspan_3.clone()].concat(), frame)));
    let headers: [(u32, &[u8]); 6] = [
        (130, b"MGC\0\x01\0\0\x23"),
        (134, b"MGC\0\xc1\x01\x18\x41\x03"),
        (137, b"MGC\x01\0\0\0\0\xfe\xfe\x03"),
        (179, b"MGC\x01\xff\x03\0\x23"),
        (180, b"MGC\x81\0\x01\0\x18\x41\x03"),
        (181, b"MGC\x01\x8f\0\xfe\xfe"),
    ];
    files.extend(headers.map(|(link_type, header)| pcap(link_type, header, &frame[17..])));
    files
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

/// Bare digits, a C array, the dumps of Wireshark, tcpdump and hexdump, and one behind a pager.
fn hex_forms(frame: &[u8]) -> [String; 7] {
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
        lines(&|at, row| format!("\x1b[7m--More--(4%)\x08\x08 0x{at:04x}\t{}\n", pairs(row))),
        lines(&|at, row| format!("{at:08x}  {} |................|\n*\n", digits(row, "", " "))),
    ]
}
