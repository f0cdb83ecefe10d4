//! Dumps with an offset on each row: tcpdump's, Wireshark's, routers', `xxd`, `hexdump -C` and
//! `od -Ax -tx1`.

use anyhow::{Result, bail, ensure};

use super::{Frames, Line, MAX_HEX_TEXT, MIB, bytes_of, is_hex, is_space, shape, stream, strip_0x};

/// From here on, a row's number is an address in a router's memory, as Cisco IOS prints it.
const LEAST_ADDRESS: usize = 0x1_0000;
/// The length of a full row with an address.
const ROW_LEN: usize = 16;
/// An address further on than this is another buffer's, and not a sign of missing rows.
const NEAR: usize = 16 * ROW_LEN;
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
            Some(row) if row.certain || dump.expects(&row) => {
                if dump.is_ended_by(&row) {
                    if row.tcpdump && headings.seen() && !dump.interrupted && dump.is_excerpt() {
                        dump.bytes.clear();
                    }
                    dump.finish(frames)?;
                    dump.begin(&row, line.number);
                }
                dump.append(&row, line.number)?;
            }
            _ if line.text == "*" && !dump.bytes.is_empty() => dump.star = Some(line.number),
            // The dump's last line gives its length alone.
            None if dump.star.is_some() && is_hex(line.text) => {
                dump.repeat_up_to(usize::from_str_radix(line.text, 16).unwrap_or(usize::MAX))?;
            }
            _ if stream::starts(line.text) => stray = stray.or(Some(line.number)),
            _ if headings.is_heading(&line) => {
                dump.interrupted = true;
                if headings.timed {
                    dump.finish(frames)?;
                }
            }
            _ => {}
        }
    }
    dump.finish(frames)?;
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
    /// The offset or address of the first byte.
    base: usize,
    /// Where the last row starts in `bytes`.
    last_row: usize,
    /// Text has come since the last row: the next frame's heading, or a message on the console.
    interrupted: bool,
    /// The line of a `*`, which stands for copies of the last row up to the next offset.
    star: Option<usize>,
    /// What those have added, over all frames.
    repeated: usize,
}

impl Dump {
    /// The offset or address that is due.
    fn end(&self) -> usize {
        self.base.saturating_add(self.bytes.len())
    }

    fn expects(&self, row: &Row<'_>) -> bool {
        row.offset == self.end() || self.star.is_some() || self.interrupted && row.offset == 0
    }

    fn is_ended_by(&self, row: &Row<'_>) -> bool {
        if row.offset < LEAST_ADDRESS {
            return row.offset == 0;
        }
        let near = row.offset.abs_diff(self.end()) <= NEAR && row.offset > self.base;
        self.bytes.is_empty()
            || self.star.is_none() && row.offset != self.end() && (self.interrupted || !near)
    }

    fn begin(&mut self, row: &Row<'_>, line: usize) {
        self.line = line;
        if row.offset > 0 {
            // A frame may start anywhere in memory, so its first row is blank on the left.
            let blank = ROW_LEN.saturating_sub(row.groups().flat_map(bytes_of).count());
            self.base = row.offset.saturating_add(blank);
        }
    }

    /// `tcpdump -vv` dumps single fields too. The frame comes last under its heading.
    fn is_excerpt(&self) -> bool {
        self.bytes.len() <= COMMON_HEADER_LEN
            || !shape::of(&self.bytes).is_some_and(|shape| shape.isis)
    }

    fn append(&mut self, row: &Row<'_>, line: usize) -> Result<()> {
        self.repeat_up_to(row.offset)?;
        let first = self.bytes.is_empty() && self.base > 0;
        let at = row.offset.saturating_sub(self.base);
        // Where spacing was lost, some of the last row's ASCII column may have passed for hex.
        if at > self.last_row {
            self.bytes.truncate(at);
        }
        ensure!(
            first || row.offset == self.end(),
            "line {line}: the offset is {:#06x} where {:#06x} is due; a row before it is missing, \
             repeated or mistyped",
            row.offset,
            self.end()
        );
        (self.last_row, self.interrupted) = (at, false);
        self.bytes.extend(row.groups().flat_map(bytes_of));
        Ok(())
    }

    /// Writes out the rows that a `*` before this offset stands for.
    fn repeat_up_to(&mut self, offset: usize) -> Result<()> {
        let Some(line) = self.star.take() else { return Ok(()) };
        let count = offset.saturating_sub(self.end());
        self.repeated = self.repeated.saturating_add(count);
        ensure!(
            self.repeated <= MAX_HEX_TEXT,
            "line {line}: the `*` rows stand for more than the limit of {} MiB; \
             check the offset after this one",
            MAX_HEX_TEXT / MIB
        );
        let row = self.bytes.get(self.last_row..).unwrap_or_default().to_vec();
        self.bytes.extend(row.iter().cycle().take(count));
        Ok(())
    }

    fn finish(&mut self, frames: &mut Frames<'_, '_>) -> Result<()> {
        if let Some(line) = self.star {
            bail!("line {line}: no offset follows the `*` to say how often the row repeats");
        }
        if !self.bytes.is_empty() {
            frames.push(self.line, &self.bytes);
            self.bytes.clear();
        }
        (self.base, self.last_row) = (0, 0);
        Ok(())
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
        let tcpdump = digits.len() < word.len();
        // Junos and Cisco ASA print tcpdump's offsets without the colon.
        let marked = colon || tcpdump && digits.len() == 4 && offset.is_multiple_of(ROW_LEN);
        Some(Self {
            offset,
            rest,
            certain: marked || in_bytes && (offset == 0 || gap > 1),
            tcpdump,
        })
    }

    /// The groups of digits, up to the wider gap that sets off the ASCII column.
    fn groups(&self) -> impl Iterator<Item = &'a str> {
        // In a row with an address, the first group may be the end of a 32-bit word.
        let mut width = words(self.rest)
            .take(2)
            .map(|(_, word)| word.len())
            .max()
            .filter(|len| *len == 8 && self.offset >= LEAST_ADDRESS);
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
