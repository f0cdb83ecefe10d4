//! Frames pasted as hex: dumps, whose rows start with an offset, and plain streams of digits.

mod dump;
mod shape;
mod stream;
mod terminal;
#[cfg(test)]
pub mod tests;

use std::borrow::Cow;
use std::time::Duration;

use anyhow::{Result, ensure};
use l2b_common::isis::DISCRIMINATOR;

use super::link::Link;
use super::order::Order;
use super::window::Window;
use super::{MAX_HEX_TEXT, MIB, SNIFF_LEN, Sink};

/// Whether the input starts as text does.
pub fn starts(bytes: &[u8]) -> bool {
    let text = decode(bytes.get(..SNIFF_LEN).unwrap_or(bytes));
    // A log of a Telnet session or a serial console has a NUL here and there.
    let few_nuls = text.matches('\0').count() <= text.len() / 16;
    few_nuls && !text.contains(|c| matches!(c, '\x01'..='\x06' | '\x0e'..='\x19'))
}

pub fn read(input: &mut Window<'_>, sink: &mut Sink<'_>) -> Result<()> {
    let bytes = input.peek(MAX_HEX_TEXT + 1)?;
    ensure!(
        bytes.len() <= MAX_HEX_TEXT,
        "the text is longer than the limit of {} MiB for hex; convert it with `text2pcap`",
        MAX_HEX_TEXT / MIB
    );
    let text = terminal::without_controls(decode(bytes));
    ensure!(
        lines(&text).any(|line| !line.text.is_empty()),
        "the input is empty but for white space"
    );

    let mut frames = Frames { sink, unknown: 0, first_unknown: 0 };
    if lines(&text).any(|line| dump::starts(line.text)) {
        dump::read(lines(&text), &mut frames)?;
    } else {
        stream::read(lines(&text), &mut frames)?;
    }
    frames.finish()
}

/// UTF-16 is known by its byte-order mark or by the zero halves of its first characters. Anything
/// else passes as UTF-8, since the digits are the same in every code page.
fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let order = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, 1..=0xff, 0, ..] => Order::Little,
        [0xfe, 0xff, ..] | [0, 1..=0xff, 0, 1..=0xff, ..] => Order::Big,
        _ => return String::from_utf8_lossy(bytes),
    };
    let units = bytes.chunks(2).filter_map(|unit| order.u16(unit, 0));
    char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}

struct Line<'a> {
    number: usize,
    indent: usize,
    /// Without the white space around it, or a mail's quotation marks or a pager's prompt before it.
    text: &'a str,
}

fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let lines = text.lines().flat_map(|line| line.split('\r'));
    lines.zip(1..).map(|(line, number)| {
        let margin = |c| is_space(c) || c == '>';
        let mut text = line.trim_start_matches(margin);
        while let Some(rest) = terminal::after_prompt(text) {
            text = rest.trim_start_matches(margin);
        }
        Line { number, indent: line.len() - text.len(), text: text.trim_end_matches(is_space) }
    })
}

/// With the invisible characters that editors and web pages leave, and a code page's hard space.
fn is_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a' | char::REPLACEMENT_CHARACTER)
}

fn is_hex(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|digit| digit.is_ascii_hexdigit())
}

fn strip_0x(word: &str) -> Option<&str> {
    word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"))
}

/// The bytes that hex digits spell. An odd digit at the end is left out.
fn bytes_of(digits: &str) -> impl Iterator<Item = u8> {
    let value = |digit: u8| char::from(digit).to_digit(16).unwrap_or(0) as u8;
    let (pairs, _) = digits.as_bytes().as_chunks();
    pairs.iter().map(move |&[high, low]| value(high) << 4 | value(low))
}

/// Gives each frame the link type that its bytes suggest, since hex names none.
struct Frames<'a, 'b> {
    sink: &'a mut Sink<'b>,
    unknown: u64,
    first_unknown: usize,
}

impl Frames<'_, '_> {
    fn push(&mut self, line: usize, frame: &[u8]) {
        let (link, data) = match shape::of(frame) {
            Some(shape) => (Some(shape.link), frame.get(shape.padding..).unwrap_or(frame)),
            // Too damaged to recognise: the IS-IS decoder can say how.
            None if frame.first() == Some(&DISCRIMINATOR) => (Some(Link::Raw), frame),
            None => {
                if self.unknown == 0 {
                    self.first_unknown = line;
                }
                self.unknown += 1;
                (None, frame)
            }
        };
        self.sink.frame(link, Duration::ZERO, data, data.len());
    }

    fn finish(self) -> Result<()> {
        let Self { sink, unknown, first_unknown } = self;
        ensure!(
            sink.summary.frames > 0,
            "not a capture: it is text with no hex dump or hex stream in it"
        );
        ensure!(
            unknown < sink.summary.frames,
            "line {first_unknown}: the hex is not the start of a known kind of frame, an IS-IS PDU \
             or an IP packet; copy the whole frame, as `tcpdump -xx` prints it"
        );
        if unknown > 0 {
            sink.warn(format!(
                "skipped {unknown} of the frames, the first on line {first_unknown}: not a known kind of frame"
            ));
        }
        Ok(())
    }
}
