//! gzip (RFC 1952), zstd (RFC 8878) and LZ4 frames, any number in a row, with a limit on their
//! expansion.

use std::io::{self, BufRead, ErrorKind, Read};

use flate2::bufread::GzDecoder;
use ruzstd::decoding::errors::FrameDecoderError;
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use super::order::Order;
use super::window::Window;
use super::{EXPANSION_FLOOR, MAX_EXPANSION, MAX_ZSTD_WINDOW, MIB};

pub const MAGIC_LEN: usize = 4;
/// The magic number and the length of a skippable frame.
const SKIPPABLE_HEADER_LEN: usize = 8;
/// An empty last block, and room for a checksum.
const ZSTD_END: &[u8] = &[1, 0, 0, 0, 0, 0, 0];

#[derive(Clone, Copy)]
pub enum Codec {
    Gzip,
    Zstd,
    Lz4,
}

impl Codec {
    pub fn of(start: &[u8]) -> Option<Self> {
        match start {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Self::Zstd),
            [0x04, 0x22, 0x4d, 0x18, ..] => Some(Self::Lz4),
            // LZ4 has such frames too, but it is `pzstd` that starts a file with one.
            _ => is_skippable(start).then_some(Self::Zstd),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Lz4 => "LZ4",
        }
    }
}

/// RFC 8878 §3.1.2.
fn is_skippable(start: &[u8]) -> bool {
    matches!(start, [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..])
}

/// Ends quietly where the stream is cut off, so that what came before still counts.
pub struct Expander<'a> {
    codec: Codec,
    /// `None` after the end.
    state: Option<State<'a>>,
    produced: u64,
    warning: Option<String>,
}

enum State<'a> {
    Between(Window<'a>),
    Gzip(Box<GzDecoder<Source<'a>>>),
    Zstd(Box<FrameDecoder>, Source<'a>),
    Lz4(Box<lz4_flex::frame::FrameDecoder<Source<'a>>>),
}

impl<'a> Expander<'a> {
    pub fn new(codec: Codec, input: Window<'a>) -> Self {
        Self { codec, state: Some(State::Between(input)), produced: 0, warning: None }
    }

    pub fn warning(self) -> Option<String> {
        self.warning
    }

    /// Starts on what follows a frame or a gzip member.
    fn begin(&mut self, mut input: Window<'a>) -> io::Result<Option<State<'a>>> {
        let ahead = input.peek(SKIPPABLE_HEADER_LEN)?;
        if is_skippable(ahead) {
            let len = u64::from(Order::Little.u32(ahead, MAGIC_LEN).unwrap_or(0));
            let len = len + SKIPPABLE_HEADER_LEN as u64;
            if io::copy(&mut input.by_ref().take(len), &mut io::sink())? < len {
                self.cut_off();
            }
            return Ok(Some(State::Between(input)));
        }
        let Some(codec) = Codec::of(ahead) else {
            if !ahead.is_empty() {
                let name = self.codec.name();
                self.warning =
                    Some(format!("bytes after the end of the {name} stream were ignored"));
            }
            return Ok(None);
        };
        self.codec = codec;
        let mut source = Source { input, starved: false };
        Ok(Some(match codec {
            Codec::Gzip => State::Gzip(GzDecoder::new(source).into()),
            Codec::Lz4 => State::Lz4(lz4_flex::frame::FrameDecoder::new(source).into()),
            Codec::Zstd => {
                let mut decoder = Box::new(FrameDecoder::new());
                decoder.set_max_window_size(MAX_ZSTD_WINDOW as u64);
                match decoder.init(&mut source) {
                    Ok(()) => State::Zstd(decoder, source),
                    Err(_) if source.starved => {
                        self.cut_off();
                        return Ok(None);
                    }
                    Err(FrameDecoderError::WindowSizeTooBig { .. }) => {
                        return Err(io::Error::other(format!(
                            "the zstd stream needs a window over the limit of {} MiB; \
                             pipe it through `zstdcat --long=31`",
                            MAX_ZSTD_WINDOW / MIB
                        )));
                    }
                    Err(error) => return Err(self.damaged(&error)),
                }
            }
        }))
    }

    fn cut_off(&mut self) {
        self.warning = Some(format!("the {} stream is cut off", self.codec.name()));
    }

    fn damaged(&self, why: &dyn std::fmt::Display) -> io::Error {
        io::Error::other(format!("the {} stream is damaged: {why}", self.codec.name()))
    }

    fn check_expansion(&self, consumed: u64) -> io::Result<()> {
        if self.produced <= EXPANSION_FLOOR as u64 || self.produced / MAX_EXPANSION <= consumed {
            return Ok(());
        }
        let tool = match self.codec {
            Codec::Gzip => "zcat",
            Codec::Zstd => "zstdcat",
            Codec::Lz4 => "lz4cat",
        };
        Err(io::Error::other(format!(
            "the {} stream expands more than {MAX_EXPANSION} times, the limit past {} MiB; \
             if you trust it, pipe it through `{tool}`",
            self.codec.name(),
            EXPANSION_FLOOR / MIB
        )))
    }
}

impl Read for Expander<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while !out.is_empty()
            && let Some(mut state) = self.state.take()
        {
            let (outcome, source) = match state {
                State::Between(input) => {
                    self.state = self.begin(input)?;
                    continue;
                }
                State::Gzip(ref mut decoder) => (decoder.read(out), decoder.get_ref()),
                State::Lz4(ref mut decoder) => (decoder.read(out), decoder.get_ref()),
                State::Zstd(ref mut decoder, ref mut source) => {
                    (read_zstd(decoder, source, out), &*source)
                }
            };
            match outcome {
                Ok(count @ 1..) => {
                    self.produced += count as u64;
                    self.check_expansion(source.input.offset())?;
                    self.state = Some(state);
                    return Ok(count);
                }
                Err(error) if error.raw_os_error().is_some() => return Err(error),
                _ if source.starved => self.cut_off(),
                Ok(0) => self.state = Some(State::Between(state.into_input())),
                Err(error) => return Err(self.damaged(&error)),
            }
        }
        Ok(0)
    }
}

impl<'a> State<'a> {
    fn into_input(self) -> Window<'a> {
        match self {
            Self::Between(input) => input,
            Self::Gzip(decoder) => decoder.into_inner().input,
            Self::Zstd(_, source) => source.input,
            Self::Lz4(decoder) => decoder.into_inner().input,
        }
    }
}

fn read_zstd(
    decoder: &mut FrameDecoder,
    source: &mut Source<'_>,
    out: &mut [u8],
) -> io::Result<usize> {
    let one_block = || BlockDecodingStrategy::UptoBlocks(1);
    while decoder.can_collect() == 0 && !decoder.is_finished() {
        match decoder.decode_blocks(&mut *source, one_block()) {
            // The decoder holds back a window's worth of output until the frame ends.
            Err(_) if source.starved => decoder.decode_blocks(ZSTD_END, one_block()),
            outcome => outcome,
        }
        .map_err(io::Error::other)?;
    }
    let count = decoder.read(out)?;
    let stated = decoder.get_checksum_from_data();
    if count == 0 && stated.is_some() && stated != decoder.get_calculated_checksum() {
        return Err(io::Error::new(ErrorKind::InvalidData, "it fails its checksum"));
    }
    Ok(count)
}

/// Notes whether a decoder asked for more than there is, which tells a cut from damage.
struct Source<'a> {
    input: Window<'a>,
    starved: bool,
}

impl Read for Source<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(out)?;
        self.starved |= count == 0 && !out.is_empty();
        Ok(count)
    }
}

impl BufRead for Source<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        let ahead = self.input.fill_buf()?;
        self.starved |= ahead.is_empty();
        Ok(ahead)
    }

    fn consume(&mut self, count: usize) {
        self.input.consume(count);
    }
}
