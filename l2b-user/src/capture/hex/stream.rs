//! Hex without offsets: a frame on each line, or frames wrapped over several.

use anyhow::{Result, bail};

use super::shape::{self, ETHERNET_HEADER_LEN};
use super::{Frames, Line, bytes_of, is_hex, is_space, strip_0x};

/// A line with this many digits and hardly anything else was meant as hex.
const MISTYPED_DIGITS: usize = 16;
/// An Ethernet frame before padding, as short as ARP's.
const MIN_FRAME_LEN: u8 = 42;
const FCS_LEN: u8 = 4;

/// Where a line begins among the bytes. The limit on text keeps both numbers within 32 bits.
struct LineStart {
    at: u32,
    line: u32,
    /// A blank line or prose came before.
    apart: bool,
    /// The line's bytes, up to 255.
    len: u8,
}

/// Whether the line is hex that begins a frame.
pub fn starts(line: &str) -> bool {
    digits(line).is_ok_and(|digits| shape_of(&digits).is_some())
}

pub fn read<'a>(lines: impl Iterator<Item = Line<'a>>, frames: &mut Frames<'_, '_>) -> Result<()> {
    let (bytes, starts) = gather(lines)?;
    let from = |start: &LineStart| bytes.get(start.at as usize..).unwrap_or_default();
    let mut starts = starts.iter().peekable();
    while let Some(first) = starts.next() {
        let frame = from(first);
        let shape = shape::of(frame);
        let mut len = frame.len();
        while let Some(next) = starts.peek() {
            let so_far = (next.at - first.at) as usize;
            if ends_before(shape.as_ref(), so_far, from(next), next) {
                len = so_far;
                break;
            }
            starts.next();
        }
        frames.push(first.line as usize, frame.get(..len).unwrap_or(frame));
    }
    Ok(())
}

/// Whether the line at `next` begins a new frame, `so_far` bytes into one of this shape.
fn ends_before(
    shape: Option<&shape::Shape>,
    so_far: usize,
    next: &[u8],
    start: &LineStart,
) -> bool {
    let (next, apart) = (shape::of(next), start.apart);
    match shape {
        Some(shape) if so_far <= shape.header_len => false,
        // A frame that lacks its end must not swallow the next one.
        Some(shape) if shape.len.is_some_and(|len| so_far < len) => {
            next.is_some_and(|next| next.isis && next.padding == 0)
        }
        // The middle of a frame of unknown length may well look like an IP header.
        Some(shape) if shape.len.is_none() => {
            apart || next.is_some_and(|next| next.isis || next.header_len >= ETHERNET_HEADER_LEN)
        }
        // What follows a whole frame is padding or a check sequence, unless there is much of it.
        Some(_) => {
            apart
                || start.len >= MIN_FRAME_LEN
                || next.is_some_and(|next| next.isis || start.len > FCS_LEN)
        }
        None => apart || next.is_some(),
    }
}

fn gather<'a>(lines: impl Iterator<Item = Line<'a>>) -> Result<(Vec<u8>, Vec<LineStart>)> {
    let mut all = String::new();
    let mut starts = Vec::new();
    let mut apart = true;
    let mut last = 0;
    for line in lines {
        let digits = line_digits(&line)?;
        if digits.is_empty() {
            apart = true;
            continue;
        }
        // Text wrapped at an odd column splits a byte; a new frame cannot start there.
        if all.len().is_multiple_of(2) {
            starts.push(LineStart {
                at: (all.len() / 2) as u32,
                line: line.number as u32,
                apart,
                len: u8::try_from(digits.len() / 2).unwrap_or(u8::MAX),
            });
        } else if apart || shape_of(&digits).is_some_and(|shape| shape.isis) {
            break;
        }
        all.push_str(&digits);
        (apart, last) = (false, line.number);
    }
    if !all.len().is_multiple_of(2) {
        bail!(
            "line {last}: the hex that ends here has an odd number of digits; one is missing or extra"
        );
    }
    Ok((bytes_of(&all).collect(), starts))
}

/// The line's digits; none if it is prose.
fn line_digits(line: &Line<'_>) -> Result<String> {
    let text = line.text.split('#').next().unwrap_or_default();
    let text = text.split("//").next().unwrap_or_default();
    let text = text.split("/*").next().unwrap_or_default();
    let plain = digits(text);
    // A frame may follow its name or number.
    if !plain.as_ref().is_ok_and(|digits| shape_of(digits).is_some())
        && let Some((name, rest)) = text.split_once(is_space)
        && (plain.is_err() || name.len() < 8 && rest.len() > 40 && is_hex(rest.trim()))
        && let Ok(digits) = digits(rest)
        && shape_of(&digits).is_some_and(|shape| shape.isis || !is_mostly_hex(name))
    {
        return Ok(digits);
    }
    match plain {
        Ok(digits) => Ok(digits),
        Err(word) if is_mostly_hex(text) => {
            let word = strip_0x(word).unwrap_or(word);
            let culprit = word.chars().find(|c| !c.is_ascii_hexdigit()).unwrap_or('x');
            bail!("line {}: {culprit:?} is not a hex digit", line.number)
        }
        Err(_) => Ok(String::new()),
    }
}

fn is_mostly_hex(text: &str) -> bool {
    let (mut good, mut bad) = (0, 0);
    for c in words(text).flat_map(|word| strip_0x(word).unwrap_or(word).chars()) {
        *(if c.is_ascii_hexdigit() { &mut good } else { &mut bad }) += 1;
    }
    good >= MISTYPED_DIGITS && bad * 10 <= good
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let separator = |c| is_space(c) || ":,;-\\\"'`{}[]".contains(c);
    text.split("\\x").flat_map(move |part| part.split(separator)).filter(|word| !word.is_empty())
}

/// The digits without separators and prefixes, or the first word that is not hex.
fn digits(text: &str) -> Result<String, &str> {
    let mut all = String::new();
    for word in words(text) {
        let digits = strip_0x(word).unwrap_or(word);
        if !is_hex(digits) {
            return Err(word);
        }
        if digits.len() == 1 && word.len() > 1 {
            all.push('0');
        }
        all.push_str(digits);
    }
    Ok(all)
}

fn shape_of(digits: &str) -> Option<shape::Shape> {
    shape::of(&bytes_of(digits).collect::<Vec<_>>())
}
