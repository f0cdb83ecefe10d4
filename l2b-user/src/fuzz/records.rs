//! An input as a series of packets.
//!
//! A marker parts them, so that a mutation may grow one without spoiling the next. Each opens with
//! an octet of options.

use std::time::Duration;

const MARKER: &[u8] = b"\xa5NEXT\x5a";

pub struct Record {
    options: u8,
    pub bytes: Vec<u8>,
}

impl Record {
    pub const RAW: u8 = 0x80;
    pub const VARIANT: u8 = 0x40;

    /// Whether to make its lengths and checksums right.
    pub fn wants_mending(&self) -> bool {
        self.options & Self::RAW == 0
    }

    /// A choice that each target gives its own meaning.
    pub fn is_variant(&self) -> bool {
        self.options & Self::VARIANT != 0
    }

    /// The time since the record before, up to more than any lifetime.
    pub fn pause(&self) -> Duration {
        Duration::from_secs(u64::from(self.options & 0x3f).pow(3))
    }
}

pub fn split(mut input: &[u8]) -> impl Iterator<Item = Record> {
    std::iter::from_fn(move || {
        let (&options, rest) = input.split_first()?;
        let is_marker = |at: &usize| rest[*at] == MARKER[0] && rest[*at..].starts_with(MARKER);
        let end = (0..rest.len()).find(is_marker).unwrap_or(rest.len());
        input = rest.get(end + MARKER.len()..).unwrap_or_default();
        Some(Record { options, bytes: rest[..end].to_vec() })
    })
}

pub fn join<'a>(options: u8, packets: impl IntoIterator<Item = &'a Vec<u8>>) -> Vec<u8> {
    packets.into_iter().flat_map(|packet| [&[options], &packet[..], MARKER].concat()).collect()
}

/// Writes a 16-bit field, if the bytes reach that far.
pub fn set(bytes: &mut [u8], at: usize, value: usize) {
    if let Some(field) = bytes.get_mut(at..at + 2) {
        field.copy_from_slice(&(value as u16).to_be_bytes());
    }
}

/// Where a part that a parser lent starts in the whole.
pub fn offset(whole: &[u8], part: &[u8]) -> usize {
    part.as_ptr().addr() - whole.as_ptr().addr()
}
