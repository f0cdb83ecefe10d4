//! Dumps with an offset on each row: tcpdump's, Wireshark's, `xxd`, `hexdump -Cv` and `od -Ax -tx1`.

use anyhow::{Result, ensure};

use super::{Frames, Line, bytes_of, is_hex, is_space, shape, stream, strip_0x};

/// The part of an IS-IS header that `tcpdump -vv` dumps by itself.
const COMMON_HEADER_LEN: usize = 8;

/// Whether the line can only be a row of a dump.
pub fn starts(line: &str) -> bool {
    Row::parse(line).is_some_and(|row| row.certain)
}

pub fn read<'a>(lines: impl Iterator<Item = Line<'a>>, frames: &mut Frames<'_, '_>) -> Result<()> {
    let mut dump = Dump::default();
    let mut headings = Headings::default();
    let mut stray = None;
    for line in lines.filter(|line| !line.text.is_empty()) {
        match Row::parse(line.text) {
            Some(row) if row.certain || row.offset == dump.bytes.len() => {
                if row.offset == 0 {
                    if row.tcpdump && headings.seen() && dump.is_excerpt() {
                        dump.bytes.clear();
                    }
                    dump.finish(frames);
                    dump.line = line.number;
                }
                dump.append(&row, line.number)?;
            }
            _ if stream::starts(line.text) => stray = stray.or(Some(line.number)),
            _ if headings.is_heading(&line) => dump.finish(frames),
            _ => {}
        }
    }
    dump.finish(frames);
    if let Some(line) = stray {
        frames.sink.warn(format!(
            "hex without offsets among the dumps was skipped, first on line {line}; decode it by itself"
        ));
    }
    Ok(())
}

/// Tells the line that heads each packet from the details that `tcpdump -v` prints below it.
#[derive(Default)]
struct Headings {
    timed: bool,
    indent: Option<usize>,
}

impl Headings {
    fn seen(&self) -> bool {
        self.indent.is_some()
    }

    fn is_heading(&mut self, line: &Line<'_>) -> bool {
        let timed =
            matches!(line.text.as_bytes(), [b'0'..=b'9', _, b':', _, _, b':', _, _, b'.', ..]);
        self.timed |= timed;
        let heading =
            timed || !self.timed && self.indent.is_none_or(|indent| line.indent <= indent);
        if heading {
            self.indent = Some(line.indent);
        }
        heading
    }
}

#[derive(Default)]
struct Dump {
    bytes: Vec<u8>,
    line: usize,
    last_offset: usize,
}

impl Dump {
    /// `tcpdump -vv` dumps single fields too. The frame comes last under its heading.
    fn is_excerpt(&self) -> bool {
        self.bytes.len() <= COMMON_HEADER_LEN
            || !shape::of(&self.bytes).is_some_and(|shape| shape.isis)
    }

    fn append(&mut self, row: &Row<'_>, line: usize) -> Result<()> {
        // Where spacing was lost, some of the last row's ASCII column may have passed for hex.
        if row.offset > self.last_offset {
            self.bytes.truncate(row.offset);
        }
        ensure!(
            row.offset == self.bytes.len(),
            "line {line}: the offset is {:#06x} where {:#06x} is due; a row before it is missing, \
             repeated or mistyped",
            row.offset,
            self.bytes.len()
        );
        self.last_offset = row.offset;
        self.bytes.extend(row.groups().flat_map(bytes_of));
        Ok(())
    }

    fn finish(&mut self, frames: &mut Frames<'_, '_>) {
        if !self.bytes.is_empty() {
            frames.push(self.line, &self.bytes);
            self.bytes.clear();
        }
    }
}

struct Row<'a> {
    offset: usize,
    /// What follows the offset.
    rest: &'a str,
    /// A plain stream in groups could not look like this.
    certain: bool,
    tcpdump: bool,
}

impl<'a> Row<'a> {
    fn parse(line: &'a str) -> Option<Self> {
        let (word, rest) = line.split_at(line.find(is_space)?);
        let (word, colon) = word.strip_suffix(':').map_or((word, false), |word| (word, true));
        let digits = strip_0x(word).unwrap_or(word);
        let (gap, first) = words(rest).next()?;
        if !((4..=8).contains(&digits.len()) && is_hex(digits) && is_group(first)) {
            return None;
        }
        let offset = usize::from_str_radix(digits, 16).ok()?;
        let in_bytes =
            words(rest).take(3).filter(|(_, word)| word.len() == 2 && is_hex(word)).count() == 3;
        Some(Self {
            offset,
            rest,
            certain: colon || in_bytes && (offset == 0 || gap > 1),
            tcpdump: digits.len() < word.len(),
        })
    }

    /// The groups of digits, up to the wider gap that sets off the ASCII column.
    fn groups(&self) -> impl Iterator<Item = &'a str> {
        let mut width = None;
        let mut usual_gap = None;
        words(self.rest).enumerate().map_while(move |(index, (gap, word))| {
            let width = *width.get_or_insert(word.len());
            // Some tools leave one more space after the eighth byte.
            let extra = usize::from(width == 2 && index == 8);
            let near = index == 0 || gap <= *usual_gap.get_or_insert(gap.min(2)) + extra;
            (near && word.len() <= width && is_group(word)).then_some(word)
        })
    }
}

fn is_group(word: &str) -> bool {
    word.len().is_multiple_of(2) && is_hex(word)
}

/// Each word, after the number of spaces before it.
fn words(mut text: &str) -> impl Iterator<Item = (usize, &str)> {
    std::iter::from_fn(move || {
        let (gap, rest) = text.split_at(text.find(|c| !is_space(c))?);
        let (word, rest) = rest.split_at(rest.find(is_space).unwrap_or(rest.len()));
        text = rest;
        Some((gap.chars().count(), word))
    })
}
