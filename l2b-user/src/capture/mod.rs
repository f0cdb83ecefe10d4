//! Reads frames from pcap, pcapng, hex text, or gzip, zstd or LZ4 of any of them.
//!
//! Binary captures stream through one buffer, and each frame is lent from it. No input panics.

mod compressed;
mod hex;
mod juniper;
mod link;
mod order;
mod pcap;
mod pcapng;
#[cfg(test)]
mod tests;
pub mod tunnel;
mod window;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use compressed::{Codec, Expander};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use link::Link;
pub use link::untag;
use window::Window;

const MIB: usize = 1 << 20;
/// The longest pcap record or pcapng block. Snap lengths stop at 256 KiB.
const MAX_RECORD: usize = 16 * MIB;
/// The most interfaces in one pcapng section.
const MAX_INTERFACES: usize = 65_536;
/// The most hex text, which is held in memory whole.
const MAX_HEX_TEXT: usize = 32 * MIB;
/// How much a compressed stream may yield whatever its ratio.
const EXPANSION_FLOOR: usize = 128 * MIB;
/// How far it may expand past the floor. Deflate's best, on constant bytes, is about 1,030.
const MAX_EXPANSION: u64 = 500;
/// The most history that a zstd frame may ask for, which is also the `zstd` command's limit.
const MAX_ZSTD_WINDOW: usize = 128 * MIB;
/// Smaller files are read before a progress bar could be.
const PROGRESS_FROM: usize = 16 * MIB;
/// How much of the input tells its format.
const SNIFF_LEN: usize = 512;

/// What a finished read has to say.
#[derive(Debug, Default)]
pub struct Summary {
    pub frames: u64,
    /// At most one of each kind, however many frames it concerns.
    pub warnings: Vec<String>,
}

/// One record of a capture.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    /// From 1, as tshark counts.
    pub number: u64,
    /// The capture's clock, which may step back. Zero for hex.
    pub time: Duration,
    pub payload: Payload<'a>,
    /// With the link header. Below `original_len` if the snap length cut the frame.
    pub captured_len: usize,
    pub original_len: usize,
}

/// What is left of a frame once any link header other than Ethernet's is taken off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Payload<'a> {
    /// From the destination MAC address, with any VLAN tags and LLC header.
    Ethernet(&'a [u8]),
    /// From the IS-IS discriminator, 0x83.
    Osi(&'a [u8]),
    /// From the IPv4 or IPv6 header.
    Ip(&'a [u8]),
    /// What follows an EtherType, or an 802.3 length, that is none of those.
    Typed(u16, &'a [u8]),
    /// A frame whose link header says nothing that l2b knows.
    Other(&'a [u8]),
}

/// Calls `each` for every frame of the file, or of standard input if `path` is `-`.
pub fn read(path: &Path, each: impl FnMut(Frame<'_>)) -> Result<Summary> {
    if path == Path::new("-") {
        return read_from(io::stdin().lock(), each).context("cannot read standard input");
    }
    read_file(path, each).with_context(|| format!("cannot read {}", path.display()))
}

fn read_file(path: &Path, each: impl FnMut(Frame<'_>)) -> Result<Summary> {
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    ensure!(!metadata.is_dir(), "it is a directory; name a capture file in it");
    if metadata.len() < PROGRESS_FROM as u64 || !io::stderr().is_terminal() {
        return read_from(file, each);
    }
    let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes}, {eta} left")?;
    let bar =
        ProgressBar::new(metadata.len()).with_style(style).with_finish(ProgressFinish::AndClear);
    read_from(bar.wrap_read(file), each)
}

/// As [`read`], from any stream and without a progress bar.
pub fn read_from(mut input: impl Read, mut each: impl FnMut(Frame<'_>)) -> Result<Summary> {
    let mut sink = Sink { each: &mut each, summary: Summary::default() };
    let mut raw = Window::new(&mut input);
    if let Some(codec) = Codec::of(raw.peek(compressed::MAGIC_LEN)?) {
        let mut expander = Expander::new(codec, raw);
        let outcome = read_plain(&mut Window::new(&mut expander), &mut sink);
        match (outcome, expander.warning()) {
            (Err(error), Some(warning)) => bail!("{warning}, and {error:#}"),
            (outcome, warning) => {
                outcome?;
                sink.summary.warnings.extend(warning);
            }
        }
    } else {
        read_plain(&mut raw, &mut sink)?;
    }
    Ok(sink.summary)
}

fn read_plain(input: &mut Window<'_>, sink: &mut Sink<'_>) -> Result<()> {
    let start = input.peek(SNIFF_LEN)?;
    ensure!(!start.is_empty(), "the input is empty");
    if pcap::starts(start) {
        pcap::read(input, sink)
    } else if pcapng::starts(start) {
        pcapng::read(input, sink)
    } else if let Some(advice) = foreign_format(start) {
        bail!("{advice}")
    } else if hex::starts(start) {
        hex::read(input, sink)
    } else {
        bail!("not a capture: expected pcap, pcapng, hex text, or gzip, zstd or LZ4 of one of them")
    }
}

/// Names the formats that captures often come in and that need another tool first.
fn foreign_format(start: &[u8]) -> Option<&'static str> {
    Some(match start {
        _ if Codec::of(start).is_some() => "it is compressed twice; unpack the outer layer first",
        [0xfd, b'7', b'z', b'X', ..] => "it is compressed with xz; pipe it through `xzcat`",
        [0x02, 0x21, 0x4c, 0x18, ..] => "it is in LZ4's legacy format; pipe it through `lz4cat`",
        [b'B', b'Z', b'h', ..] => "it is compressed with bzip2; pipe it through `bzcat`",
        [b'P', b'K', 3, 4, ..] => "it is a zip archive; unpack the capture first",
        _ if start.get(257..263) == Some(b"ustar\0") || start.get(257..263) == Some(b"ustar ") => {
            "it is a tar archive; unpack the capture first"
        }
        _ => return None,
    })
}

/// Numbers the frames on their way to the caller, and keeps the warnings.
struct Sink<'a> {
    each: &'a mut dyn FnMut(Frame<'_>),
    summary: Summary,
}

impl Sink<'_> {
    fn frame(&mut self, link: Option<Link>, time: Duration, data: &[u8], original_len: usize) {
        self.summary.frames += 1;
        (self.each)(Frame {
            number: self.summary.frames,
            time,
            payload: link.map_or(Payload::Other(data), |link| link.payload(data)),
            captured_len: data.len(),
            original_len: original_len.max(data.len()),
        });
    }

    fn warn(&mut self, warning: String) {
        self.summary.warnings.push(warning);
    }

    /// Where the record at `offset` is, in words for a message.
    fn place(&self, offset: u64) -> String {
        match self.summary.frames {
            0 => format!("at byte {offset}, before the first frame"),
            frames => format!("at byte {offset}, after frame {frames}"),
        }
    }

    fn cut_off(&mut self, offset: u64) {
        let place = self.place(offset);
        self.warn(format!("the capture is cut off in the record {place}"));
    }

    fn check_record_len(&self, len: usize, offset: u64) -> Result<()> {
        ensure!(
            len <= MAX_RECORD,
            "the record {} claims {len} bytes, over the limit of {} MiB; the file is probably damaged",
            self.place(offset),
            MAX_RECORD / MIB
        );
        Ok(())
    }
}
