//! Chains of two-octet type, two-octet length and padded value, at any depth (RFC 3630 §2.3.2).

use crate::wire::Reader;

/// Gives each whole TLV, and stops before one that overruns.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tlvs<'a>(pub &'a [u8]);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Overrun {
    #[error("TLV {0} runs past the end of what holds it (RFC 7684 §5)")]
    Value(u16),
    #[error("{0} octets are left over, too few for a TLV (RFC 7684 §5)")]
    Header(usize),
}

impl<'a> Iterator for Tlvs<'a> {
    type Item = (u16, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let mut reader = Reader(self.0);
        let (kind, len) = (reader.u16()?, usize::from(reader.u16()?));
        let value = reader.take(len)?;
        // Some routers leave the last sub-TLV's padding out of the enclosing length.
        self.0 = reader.rest().get(len.next_multiple_of(4) - len..).unwrap_or_default();
        Some((kind, value))
    }
}

impl<'a> Tlvs<'a> {
    pub fn check(mut self) -> Result<(), Overrun> {
        self.by_ref().for_each(drop);
        match *self.0 {
            [] => Ok(()),
            [high, low, _, _, ..] => Err(Overrun::Value(u16::from_be_bytes([high, low]))),
            _ => Err(Overrun::Header(self.0.len())),
        }
    }

    pub fn of_type(self, wanted: u16) -> impl Iterator<Item = &'a [u8]> {
        self.filter_map(move |(kind, value)| (kind == wanted).then_some(value))
    }

    pub fn first(self, wanted: u16) -> Option<&'a [u8]> {
        self.of_type(wanted).next()
    }
}

/// A value too long for the length field is too long for any packet, so it is never sent.
pub fn emit(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = u16::try_from(value.len()).unwrap_or(u16::MAX);
    let mut out = [&kind.to_be_bytes(), &len.to_be_bytes(), value].concat();
    out.resize(out.len().next_multiple_of(4), 0);
    out
}
