//! gzip (RFC 1952) with any number of members, and a limit on its expansion.

use std::io::{self, ErrorKind, Read};

use flate2::bufread::GzDecoder;

use super::window::Window;
use super::{GZIP_FLOOR, MAX_GZIP_RATIO, MIB};

pub const MAGIC: &[u8] = &[0x1f, 0x8b];

/// Ends quietly where the stream is cut off, so that what came before still counts.
pub struct Gunzip<'a> {
    member: Option<GzDecoder<Window<'a>>>,
    produced: u64,
    warning: Option<&'static str>,
}

impl<'a> Gunzip<'a> {
    pub fn new(input: Window<'a>) -> Self {
        Self { member: Some(GzDecoder::new(input)), produced: 0, warning: None }
    }

    pub fn warning(&self) -> Option<&'static str> {
        self.warning
    }

    fn next_member(&mut self) -> io::Result<()> {
        if let Some(mut input) = self.member.take().map(GzDecoder::into_inner) {
            let rest = input.peek(MAGIC.len())?;
            if rest.starts_with(MAGIC) {
                self.member = Some(GzDecoder::new(input));
            } else if !rest.is_empty() {
                self.warning = Some("bytes after the end of the gzip stream were ignored");
            }
        }
        Ok(())
    }
}

impl Read for Gunzip<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.member
            && !out.is_empty()
        {
            match member.read(out) {
                Ok(0) => self.next_member()?,
                Ok(count) => {
                    self.produced += count as u64;
                    check_expansion(member.get_ref().offset(), self.produced)?;
                    return Ok(count);
                }
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.warning = Some("the gzip stream is cut off");
                    self.member = None;
                }
                Err(error) if error.raw_os_error().is_some() => return Err(error),
                Err(error) => {
                    return Err(io::Error::other(format!("the gzip stream is damaged: {error}")));
                }
            }
        }
        Ok(0)
    }
}

fn check_expansion(consumed: u64, produced: u64) -> io::Result<()> {
    if produced <= GZIP_FLOOR as u64 || produced / MAX_GZIP_RATIO <= consumed {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "the gzip stream expands more than {MAX_GZIP_RATIO} times, the limit past {} MiB; \
         if you trust it, pipe it through `zcat`",
        GZIP_FLOOR / MIB
    )))
}
