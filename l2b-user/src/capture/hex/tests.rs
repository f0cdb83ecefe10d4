use super::super::Payload;
use super::super::tests::{IP, LLC, assert_refused, ethernet, lsp, payloads, shown};

fn joined(bytes: &[u8], prefix: &str, separator: &str) -> String {
    let bytes: Vec<_> = bytes.iter().map(|byte| format!("{prefix}{byte:02x}")).collect();
    bytes.join(separator)
}

fn plain(bytes: &[u8]) -> String {
    joined(bytes, "", "") + "\n"
}

fn wrapped(text: &str, width: usize) -> String {
    let lines = text.trim().as_bytes().chunks(width);
    lines.map(|line| String::from_utf8_lossy(line) + "\n").collect()
}

/// Rows of 16 bytes, from the offset, the bytes and the ASCII column.
fn rows(frame: &[u8], format: impl Fn(usize, &[u8], &str) -> String) -> String {
    let glyph = |&byte: &u8| {
        if byte.is_ascii_graphic() { byte.into() } else { '.' }
    };
    let row = |(index, row): (usize, &[u8])| {
        format(16 * index, row, &row.iter().map(glyph).collect::<String>()) + "\n"
    };
    frame.chunks(16).enumerate().map(row).collect()
}

fn pairs(row: &[u8]) -> String {
    row.chunks(2).map(|pair| joined(pair, "", "")).collect::<Vec<_>>().join(" ")
}

fn tcpdump(frame: &[u8]) -> String {
    rows(frame, |at, row, ascii| format!("\t{at:#06x}:  {:39}  {ascii}", pairs(row)))
}

/// One frame in each of the ways that tools and people write it.
pub fn spellings(frame: &[u8]) -> Vec<String> {
    let spaced = |row: &[u8]| joined(row, "", " ");
    let halves = |row: &[u8]| row.chunks(8).map(spaced).collect::<Vec<_>>().join("  ");
    vec![
        tcpdump(frame),
        format!("10:00:00.000001 IS-IS, L2 LSP, length 35\n{}", tcpdump(frame)),
        format!("IS-IS, length 35\n{}", tcpdump(frame)).to_uppercase(),
        rows(frame, |at, row, _| format!("> {at:#06x}: {}", pairs(row))),
        rows(frame, |at, row, ascii| format!("{at:04x}   {:47}   {ascii}", spaced(row))) + "\n",
        rows(frame, |at, row, ascii| format!("{at:08x}  {:48}  |{ascii}|", halves(row)))
            + &format!("{:08x}\n", frame.len()),
        rows(frame, |at, row, ascii| format!("{at:08x}: {:39}  {ascii}", pairs(row))),
        rows(frame, |at, row, _| format!("{at:06x} {}", spaced(row))),
        rows(frame, |_, row, _| pairs(row)),
        rows(frame, |_, row, _| spaced(row) + "\n"),
        rows(frame, |_, row, _| joined(row, "0x", ", ") + ", /* ... */"),
        plain(frame),
        plain(frame).to_uppercase(),
        format!("0x{}", plain(frame)),
        format!("LSP1 {}", plain(frame)),
        format!("Here is the frame:\n```\n{}```\n", plain(frame)),
        wrapped(&plain(frame), 28),
        wrapped(&plain(frame), 34),
        wrapped(&plain(frame), 25),
        joined(frame, "", ":") + "\n",
        format!("\"{}\"\n", joined(frame, "\\x", "")),
    ]
}

#[test]
fn every_spelling_gives_the_same_frames() {
    let (frame, pdu) = (ethernet(), lsp());
    let cooked = [&[0, 4, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0, 0, 38], LLC, &pdu].concat();
    let table = [
        (frame.clone(), Payload::Ethernet(&frame)),
        (pdu.clone(), Payload::Osi(&pdu)),
        ([LLC, &pdu].concat(), Payload::Osi(&pdu)),
        ([&[0x8f, 0, 0xfe, 0xfe, 0x74], &pdu[..]].concat(), Payload::Osi(&pdu)),
        ([&[0x45], &pdu[..]].concat(), Payload::Osi(&pdu)),
        (cooked, Payload::Osi(&pdu)),
        (IP.to_vec(), Payload::Ip(IP)),
    ];
    for (bytes, expected) in table {
        for text in spellings(&bytes) {
            assert_eq!(
                payloads(text.repeat(3).as_bytes()),
                (vec![shown(expected); 3], vec![]),
                "{text}"
            );
        }
    }
}

#[test]
fn encodings_and_line_ends() {
    for text in [tcpdump(&lsp()), wrapped(&plain(&lsp()), 20)] {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let inputs = [
            marked.clone().into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.replace('\n', "\r").into_bytes(),
            text.replacen('\n', "\r\0\n", 2).into_bytes(),
            text.replace(' ', "\u{a0}").into_bytes(),
        ];
        for input in inputs {
            assert_eq!(payloads(&input).0, [shown(Payload::Osi(&lsp()))]);
        }
    }
}

#[test]
fn verbose_tcpdump_gives_only_the_frame() {
    let text = format!(
        "10:00:00.000001 IS-IS, length 35\n\tL2 LSP, hlen: 27\n{}\t  Hostname TLV #137\n\t  {}{}",
        tcpdump(&lsp()[..8]),
        tcpdump(b"r-abcd"),
        tcpdump(&ethernet()),
    );
    let text = text.repeat(2) + "2 packets captured\n";
    assert_eq!(payloads(text.as_bytes()), (vec![shown(Payload::Ethernet(&ethernet())); 2], vec![]));
}

#[test]
fn short_and_padded_frames_stay_apart() {
    let (whole, padded) = (ethernet(), [ethernet(), vec![0; 8]].concat());
    let text = plain(&whole[..40]) + &wrapped(&plain(&padded), 8) + &plain(&whole);
    let expected = [&whole[..40], &padded, &whole].map(|frame| shown(Payload::Ethernet(frame)));
    assert_eq!(payloads(text.as_bytes()).0, expected);
}

#[test]
fn a_check_sequence_on_its_own_line_is_not_an_ip_header() {
    let frame = [&ethernet()[..], &[0x45, 0, 1, 2]].concat();
    let text = wrapped(&plain(&frame), 52).repeat(2);
    assert_eq!(payloads(text.as_bytes()).0, vec![shown(Payload::Ethernet(&frame)); 2]);
}

#[test]
fn skipped_hex_is_reported() {
    let unknown = plain(&[0x11; 60]);
    for (text, warning) in [
        (plain(&lsp()) + "\n" + &unknown, "first on line 3"),
        (plain(&lsp()) + &unknown, "first on line 2"),
        (tcpdump(&lsp()) + &plain(&lsp()), "first on line 4"),
    ] {
        let (frames, warnings) = payloads(text.as_bytes());
        assert_eq!(frames[0], shown(Payload::Osi(&lsp())));
        assert!(warnings[0].contains(warning), "{warnings:?}");
    }
}

#[test]
fn mistakes_name_their_line() {
    let good = plain(&ethernet());
    let odd = good.replacen("1234", "123", 1);
    for (text, cause) in [
        (good.clone() + &good.replace("b0", "bO"), "line 2: 'O' is not"),
        (odd.repeat(2), "line 1: the hex that ends here has an odd number"),
        (tcpdump(&ethernet()).replace("0x0010:", ""), "line 3: the offset is 0x0020"),
        (plain(&[0x11; 60]), "line 1: the hex is not the start"),
        ("Dear all,\nthe link is down.\n".into(), "no hex dump"),
        (" \r\n".into(), "empty"),
    ] {
        assert_refused(text.as_bytes(), cause);
    }
}
