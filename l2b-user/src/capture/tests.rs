use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use proptest::prelude::*;
use proptest::sample::Index;

use super::order::Order::{self, Big, Little};
use super::*;

pub const IP: &[u8] = &[0x45, 0, 0, 20, 0, 0, 0, 0, 1, 89, 0, 0, 192, 0, 2, 1, 224, 0, 0, 5];
pub const LLC: &[u8] = &[0xfe, 0xfe, 3];

/// An LSP that ends in a host name which reads as hex in an ASCII column.
pub fn lsp() -> Vec<u8> {
    let header = [0x83, 27, 1, 0, 20, 1, 0, 0, 0, 35, 4, 0xb0];
    [&header[..], &[0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 7, 0x12, 0x34, 3, 137, 6], b"r-abcd"].concat()
}

pub fn ethernet() -> Vec<u8> {
    [&[1, 0x80, 0xc2, 0, 0, 0x15, 2, 0, 0, 0, 0, 1, 0, 38], LLC, &lsp()].concat()
}

/// The payloads, in a form that outlives the read, and the warnings.
pub fn payloads(input: &[u8]) -> (Vec<String>, Vec<String>) {
    let mut seen = Vec::new();
    let summary = read_from(input, |frame| {
        seen.push(shown(frame.payload));
        assert_eq!(frame.number, seen.len() as u64);
    })
    .unwrap_or_else(|error| panic!("{error:#} in {}", String::from_utf8_lossy(input)));
    assert_eq!(summary.frames, seen.len() as u64);
    (seen, summary.warnings)
}

pub fn shown(payload: Payload<'_>) -> String {
    format!("{payload:x?}")
}

#[track_caller]
pub fn assert_refused(input: impl Read, cause: &str) {
    let error = format!("{:#}", read_from(input, |_| {}).unwrap_err());
    assert!(error.contains(cause), "{error}");
}

fn times_and_lengths(input: &[u8]) -> Vec<(Duration, usize, usize)> {
    let mut seen = Vec::new();
    read_from(input, |frame| seen.push((frame.time, frame.captured_len, frame.original_len)))
        .unwrap();
    seen
}

/// Integers, each with its width in bytes.
fn fields(order: Order, fields: &[(u64, usize)]) -> Vec<u8> {
    let field = |&(value, len): &(u64, usize)| match order {
        Little => value.to_le_bytes()[..len].to_vec(),
        Big => value.to_be_bytes()[8 - len..].to_vec(),
    };
    fields.iter().flat_map(field).collect()
}

fn pcap_with(order: Order, magic: u64, link_type: u64, frames: &[&[u8]]) -> Vec<u8> {
    let mut file = fields(order, &[(magic, 4), (2, 2), (4, 2), (0, 8), (65535, 4), (link_type, 4)]);
    for frame in frames {
        file.extend(fields(order, &[(100, 4), (7, 4), (frame.len() as u64, 4), (1514, 4)]));
        file.extend(*frame);
    }
    file
}

fn pcap(count: usize) -> Vec<u8> {
    pcap_with(Little, 0xa1b2_c3d4, 1, &vec![&ethernet()[..]; count])
}

fn block(order: Order, kind: u64, head: &[(u64, usize)], data: &[u8]) -> Vec<u8> {
    let mut body = [&fields(order, head), data].concat();
    body.resize(body.len().next_multiple_of(4), 0);
    let len = fields(order, &[(body.len() as u64 + 12, 4)]);
    [fields(order, &[(kind, 4)]), len.clone(), body, len].concat()
}

fn section(order: Order) -> Vec<u8> {
    block(order, 0x0a0d_0d0a, &[(0x1a2b_3c4d, 4), (1, 2), (0, 2), (u64::MAX, 8)], &[])
}

fn interface(order: Order, link_type: u64, options: &[(u64, usize)]) -> Vec<u8> {
    block(order, 1, &[(link_type, 2), (0, 2), (50, 4)], &fields(order, options))
}

fn packet(order: Order, id: u64, ticks: u64, data: &[u8]) -> Vec<u8> {
    let len = (data.len() as u64, 4);
    block(order, 6, &[(id, 4), (ticks >> 32, 4), (ticks, 4), len, len], data)
}

fn pcapng(order: Order) -> Vec<u8> {
    let options = [(9, 2), (1, 2), (0x8a, 1), (0, 3), (14, 2), (8, 2), (-2i64 as u64, 8), (0, 4)];
    let obsolete = [(1, 2), (9, 2), (0, 4), (4096, 4), (20, 4), (20, 4)];
    [
        section(order),
        interface(order, 1, &[]),
        interface(order, 101, &options),
        packet(order, 0, 5_000_000_001, &ethernet()),
        block(order, 5, &[(0, 4), (0, 8)], &[]),
        packet(order, 1, 10 * 1024 + 512, IP),
        block(order, 2, &obsolete, IP),
        block(order, 3, &[(52, 4)], &ethernet()[..50]),
    ]
    .concat()
}

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn zstd(data: &[u8]) -> Vec<u8> {
    ruzstd::encoding::compress_to_vec(data, ruzstd::encoding::CompressionLevel::Fastest)
}

fn lz4(data: &[u8]) -> Vec<u8> {
    use lz4_flex::frame::{BlockSize, FrameEncoder, FrameInfo};
    let info = FrameInfo::new().block_size(BlockSize::Max64KB).content_checksum(true);
    let mut encoder = FrameEncoder::with_frame_info(info, Vec::new());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn pcap_in_each_byte_order_and_resolution() {
    for order in [Little, Big] {
        for (magic, nanos) in [(0xa1b2_c3d4, 7000), (0xa1b2_3c4d, 7)] {
            // The link type's upper bits announce a frame check sequence.
            let file = pcap_with(order, magic, 0x2400_0001, &[&ethernet()]);
            assert_eq!(payloads(&file), (vec![shown(Payload::Ethernet(&ethernet()))], vec![]));
            assert_eq!(times_and_lengths(&file), [(Duration::new(100, nanos), 52, 1514)]);
        }
    }
}

#[test]
fn joined_pcaps_keep_their_own_headers() {
    let file = [pcap(1), pcap_with(Big, 0xa1b2_3c4d, 101, &[IP])].concat();
    assert_eq!(payloads(&file).0, [Payload::Ethernet(&ethernet()), Payload::Ip(IP)].map(shown));
}

#[test]
fn pcapng_sections_interfaces_and_packet_blocks() {
    let file = [pcapng(Big), pcapng(Little)].concat();
    let frame = ethernet();
    let expected = [
        Payload::Ethernet(&frame),
        Payload::Ip(IP),
        Payload::Ip(IP),
        Payload::Ethernet(&frame[..50]),
    ];
    assert_eq!(payloads(&file).0, expected.repeat(2).into_iter().map(shown).collect::<Vec<_>>());
    let expected = [
        (Duration::new(5000, 1000), 52, 52),
        (Duration::from_millis(8500), 20, 20),
        (Duration::from_secs(2), 20, 20),
        (Duration::from_secs(2), 50, 52),
    ];
    assert_eq!(times_and_lengths(&file), expected.repeat(2));
}

#[test]
fn link_headers_come_off() {
    let pdu = &lsp()[..];
    let (osi, ip) = (Payload::Osi(pdu), Payload::Ip(IP));
    let frame = ethernet();
    let v1: &[u8] = &[0, 4, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0];
    let v2: &[u8] = &[0, 0, 0, 0, 0, 3, 0, 1, 2, 6, 2, 0, 0, 0, 0, 1, 0, 0];
    let table: &[(u64, &[&[u8]], Payload<'_>)] = &[
        (113, &[v1, &[0, 4], LLC, pdu], osi),
        (113, &[v1, &[0, 38], LLC, pdu], osi),
        (113, &[v1, &[0x88, 0x70], LLC, pdu], osi),
        (113, &[v1, &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6, 0, 4], LLC, pdu], osi),
        (113, &[v1, &[0, 0xfe], pdu], osi),
        (113, &[v1, &[0, 0xfe], LLC, pdu], osi),
        (113, &[v1, &[8, 0], IP], ip),
        (113, &[v1, &[8, 6], IP], Payload::Typed(0x0806, IP)),
        (276, &[&[0, 4], v2, LLC, pdu], osi),
        (276, &[&[8, 0], v2, IP], ip),
        (104, &[&[0x8f, 0, 0xfe, 0xfe], pdu], osi),
        (104, &[&[0x8f, 0, 0xfe, 0xfe, 0x83], pdu], osi),
        (104, &[&[0x0f, 0, 8, 0], IP], ip),
        (178, &[b"MGC\x80\0\x03abc", &frame], Payload::Ethernet(&frame)),
        (178, &[b"MGC\x03\x0a\0\0\0", pdu], osi),
        (178, &[b"MGC\x80\xff\xff"], Payload::Other(b"MGC\x80\xff\xff")),
        (0, &[&[2, 0, 0, 0], IP], ip),
        (9, &[&[0xff, 3, 0, 0x23], pdu], osi),
        (9, &[&[0x21], IP], ip),
        (101, &[IP], ip),
        (107, &[&[0x18, 0x41, 3, 0xcc], IP], ip),
        (107, &[&[0x18, 0x41, 8, 0], IP], ip),
        (107, &[&[0x18, 0x41, 3, 0, 0x80, 0, 0, 0, 8, 0], IP], ip),
        (107, &[&[0x18, 0x41, 3, 0, 0x80, 0, 0x80, 0xc2, 0, 7], &frame], Payload::Ethernet(&frame)),
        (107, &[&[0x18, 0x41, 3, 0xcf, 0, 0x23], pdu], osi),
        (107, &[&[0, 1, 3, 8]], Payload::Other(&[0, 1, 3, 8])),
        (134, &[b"MGC\0\x01\0\0\0", LLC, pdu], osi),
        (136, &[b"MGC\0\x47\0\0\0\0\0\0\0", IP], ip),
        (137, &[b"MGC\0\0\0\0\0\xaa\xaa\x03\0\0\0\x08\0", IP], ip),
        (179, &[b"MGC\x03\x02\0\0\0", IP], ip),
    ];
    for (link_type, parts, expected) in table {
        let file = pcap_with(Little, 0xa1b2_c3d4, *link_type, &[&parts.concat()]);
        assert_eq!(payloads(&file).0, [shown(*expected)], "{parts:x?}");
    }
}

#[test]
fn unsupported_link_type_is_an_error_unless_another_is_read() {
    assert_refused(&pcap_with(Big, 0xa1b2_c3d4, 105, &[])[..], "link type 105");
    let mut file =
        [section(Big), interface(Big, 105, &[]), packet(Big, 0, 0, IP).repeat(3)].concat();
    assert_refused(&file[..], "link type 105");
    file.extend([interface(Big, 101, &[]), packet(Big, 1, 0, IP)].concat());
    let (frames, warnings) = payloads(&file);
    assert_eq!(frames[3], shown(Payload::Ip(IP)));
    assert_eq!(warnings.len(), 1);
    assert!(warnings[0].starts_with("skipped 3 of the frames: link type 105"));
}

#[test]
fn a_cut_anywhere_in_the_last_record_keeps_the_rest() {
    for (file, last_len, before) in [(pcap(3), 68, 2), (pcapng(Big), 68, 3)] {
        for cut in 1..last_len {
            let (frames, warnings) = payloads(&file[..file.len() - cut]);
            assert_eq!((frames.len(), warnings.len()), (before, 1));
            assert!(
                warnings[0].contains("cut off")
                    && warnings[0].ends_with(&format!("frame {before}"))
            );
        }
    }
}

#[test]
fn gzip_members_cuts_and_damage() {
    let file = pcap(5000);
    let (first, second) = file.split_at(1001);
    let packed = [gzip(first), gzip(&[]), gzip(second)].concat();
    assert_eq!(payloads(&packed), payloads(&file));

    for cut in [1, 8, 200] {
        let (frames, warnings) = payloads(&packed[..packed.len() - cut]);
        assert!(frames.len() > 2500);
        assert_eq!(warnings.last().unwrap(), "the gzip stream is cut off");
    }
    let (frames, warnings) = payloads(&[&packed[..], &[0; 100]].concat());
    assert_eq!((frames.len(), warnings.len()), (5000, 1));

    let mut damaged = packed.clone();
    damaged[packed.len() - 6] ^= 1;
    assert_refused(&damaged[..], "the gzip stream is damaged");
    assert_refused(&packed[..5], "the gzip stream is cut off");
}

#[test]
fn zstd_and_lz4_frames_cuts_and_damage() {
    let file = pcap(5000);
    let (first, second) = file.split_at(1001);
    let skippable = b"\x50\x2a\x4d\x18\x02\0\0\0ab".to_vec();
    for (name, pack) in [("zstd", zstd as fn(&[u8]) -> Vec<u8>), ("LZ4", lz4)] {
        let packed = [skippable.clone(), pack(first), skippable.clone(), pack(second)].concat();
        assert_eq!(payloads(&packed), payloads(&file));

        for cut in [1, 4, 8, 20] {
            let (frames, warnings) = payloads(&packed[..packed.len() - cut]);
            assert!(frames.len() > 2500, "{name} less {cut}: {}", frames.len());
            assert_eq!(*warnings.last().unwrap(), format!("the {name} stream is cut off"));
        }
        let (frames, warnings) = payloads(&[&packed[..], &[0; 100]].concat());
        assert_eq!((frames.len(), warnings.len()), (5000, 1));

        let mut damaged = packed.clone();
        damaged[packed.len() - 2] ^= 1;
        assert_refused(&damaged[..], &format!("the {name} stream is damaged"));
        assert_refused(&pack(&file)[..5], &format!("the {name} stream is cut off"));
    }
}

#[test]
fn zstd_is_limited_in_window_and_expansion() {
    let header = |window_log: u8| vec![0x28, 0xb5, 0x2f, 0xfd, 0, (window_log - 10) << 3];
    assert_refused(&header(28)[..], "window over the limit of 128 MiB");

    // Each block repeats one octet 128 Ki times, which fills pcap records of 16 MiB.
    let zeros = [header(17), [2, 0, 0x10, 0].repeat(127), vec![3, 0, 0x10, 0]].concat();
    let record = fields(Little, &[(0, 8), (MAX_RECORD as u64, 4), (0, 4)]);
    let bomb = [zstd(&pcap(0)), [zstd(&record), zeros].concat().repeat(20)].concat();
    assert_refused(&bomb[..], "the zstd stream expands more than 500 times");
}

#[test]
fn a_pipe_may_deliver_one_byte_at_a_time() {
    struct Trickle<'a>(&'a [u8]);
    impl Read for Trickle<'_> {
        fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut out[..1])
        }
    }
    for file in [
        pcap(40),
        pcapng(Big).repeat(10),
        gzip(&pcapng(Little)).repeat(10),
        zstd(&pcap(40)),
        lz4(&pcap(40)),
    ] {
        assert_eq!(read_from(Trickle(&file), |_| {}).unwrap().frames, 40);
    }
}

#[test]
fn limits_are_refused_by_name() {
    let longest = vec![0; MAX_RECORD];
    let mut file = pcap_with(Little, 0xa1b2_c3d4, 1, &[&longest]);
    assert_eq!(times_and_lengths(&file)[0].1, MAX_RECORD);
    file[32] = 1;
    assert_refused(&file[..], "limit of 16 MiB");
    assert_refused(&[section(Big), packet(Big, 0, 0, &longest)].concat()[..], "limit of 16 MiB");

    let mut file = [section(Big), interface(Big, 1, &[]).repeat(MAX_INTERFACES)].concat();
    assert_eq!(payloads(&file), (vec![], vec![]));
    file.extend(interface(Big, 1, &[]));
    assert_refused(&file[..], "more interfaces than the limit");

    assert_refused(io::repeat(b'0'), "limit of 32 MiB");

    let zeros = gzip(&block(Big, 99, &[], &vec![0; MIB]));
    let bomb = [gzip(&section(Big)), zeros.repeat(1000)].concat();
    assert_refused(&bomb[..], "expands more than 500 times");
}

#[test]
fn what_is_not_a_capture_is_named() {
    let after_section = |blocks: &[Vec<u8>]| [section(Big), blocks.concat()].concat();
    let table: &[(&[u8], &str)] = &[
        (b"", "empty"),
        (&gzip(b""), "empty"),
        (b"\x7fELF\x02\x01\x01\0", "not a capture"),
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (&gzip(&gzip(&pcap(1))), "twice"),
        (&pcap(1)[..10], "cut off"),
        (&section(Big)[..20], "cut off"),
        (&after_section(&[vec![0; 12]]), "0 is not a possible block length"),
        (&after_section(&[packet(Big, 4, 0, IP)]), "interface 4"),
        (&after_section(&[interface(Big, 1, &[(9, 2), (1, 2), (20, 1)])]), "resolution"),
    ];
    for (input, cause) in table {
        assert_refused(*input, cause);
    }
    let error = read(&std::env::temp_dir(), |_| {}).unwrap_err();
    assert!(format!("{error:#}").contains("is a directory"));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        ..crate::seeded::config()
    })]

    #[test]
    fn damaged_input_gives_frames_or_an_error(
        mut input in prop::sample::select(samples()),
        edits in prop::collection::vec(any::<(Index, u8, bool)>(), 1..6),
        cut in prop::option::of(any::<Index>()),
    ) {
        for (at, byte, insert) in edits {
            let at = at.index(input.len());
            if insert {
                input.insert(at, byte);
            } else {
                input[at] = byte;
            }
        }
        input.truncate(cut.map_or(usize::MAX, |cut| cut.index(input.len())));
        let mut count = 0;
        let outcome = read_from(&input[..], |frame| {
            count += 1;
            assert!(frame.number == count && frame.captured_len <= frame.original_len);
        });
        if let Ok(summary) = outcome {
            prop_assert!(summary.frames == count && summary.warnings.len() <= 3);
        }
    }
}

fn samples() -> Vec<Vec<u8>> {
    let mut samples = vec![pcap(3), pcapng(Big), pcapng(Little), gzip(&pcapng(Big))];
    samples.extend([zstd(&pcapng(Big)), lz4(&pcapng(Big))]);
    samples.extend(
        [0, 9, 104, 107, 113, 130, 134, 135, 178, 180, 276]
            .map(|link| pcap_with(Big, 0xa1b2_c3d4, link, &[b"MGC\x82\0\x01abcdefghijklmnop"])),
    );
    samples.extend(
        hex::tests::spellings(&ethernet()).into_iter().map(|text| text.repeat(2).into_bytes()),
    );
    samples
}
