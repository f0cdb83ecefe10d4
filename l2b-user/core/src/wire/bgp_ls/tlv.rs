//! The TLV that NLRI and the BGP-LS Attribute are made of (RFC 9552 §5.1).

use crate::wire::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TlvError {
    #[error("a TLV runs past the end of what holds it")]
    Overrun,
    #[error("TLV {0} has an impossible length or value")]
    Impossible(u16),
    #[error("TLV {0} is missing")]
    Missing(u16),
}

pub fn parse(bytes: &[u8]) -> Result<Vec<(u16, &[u8])>, TlvError> {
    let mut reader = Reader(bytes);
    let mut tlvs = Vec::new();
    while !reader.is_empty() {
        tlvs.push(next(&mut reader).ok_or(TlvError::Overrun)?);
    }
    Ok(tlvs)
}

pub fn next<'a>(reader: &mut Reader<'a>) -> Option<(u16, &'a [u8])> {
    let (kind, length) = (reader.u16()?, reader.u16()?);
    Some((kind, reader.take(length.into())?))
}

/// Gives `read` each TLV's type and value. It must take the whole value, or [`skip`] it.
pub fn read_each<'a>(
    bytes: &'a [u8],
    mut read: impl FnMut(u16, &mut Reader<'a>) -> Option<()>,
) -> Result<(), TlvError> {
    parse(bytes)?.into_iter().try_for_each(|(kind, value)| {
        let mut reader = Reader(value);
        read(kind, &mut reader).filter(|()| reader.is_empty()).ok_or(TlvError::Impossible(kind))
    })
}

/// Takes what is left of a value.
pub fn skip<'a>(reader: &mut Reader<'a>) -> &'a [u8] {
    std::mem::take(&mut reader.0)
}

/// A value too long for the length field is too long for any message, so it is never sent.
pub fn emit(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.extend(kind.to_be_bytes());
    out.extend(u16::try_from(value.len()).unwrap_or(u16::MAX).to_be_bytes());
    out.extend_from_slice(value);
}

/// Gathers TLVs in any order, and emits them in ascending order of type.
#[derive(Default)]
pub struct List(Vec<(u16, Vec<u8>)>);

impl List {
    pub fn push(&mut self, kind: u16, value: impl Into<Vec<u8>>) {
        self.0.push((kind, value.into()));
    }

    /// Adds a TLV only if there is a value, and it is not empty.
    pub fn optional(&mut self, kind: u16, value: Option<impl Into<Vec<u8>>>) {
        self.0.extend(value.map(Into::into).filter(|value| !value.is_empty()).map(|v| (kind, v)));
    }

    pub fn emit(mut self) -> Vec<u8> {
        self.0.sort_by_key(|(kind, _)| *kind);
        let mut out = Vec::with_capacity(self.0.iter().map(|(_, value)| 4 + value.len()).sum());
        self.0.iter().for_each(|(kind, value)| emit(&mut out, *kind, value));
        out
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn a_list_comes_back_in_order(mut tlvs in vec((0..9u16, vec(any::<u8>(), 0..9)), 1..9)) {
            let mut list = List::default();
            tlvs.iter().for_each(|(kind, value)| list.push(*kind, value.clone()));
            let bytes = list.emit();
            tlvs.sort_by_key(|(kind, _)| *kind);
            let expected = tlvs.iter().map(|(kind, value)| (*kind, &value[..])).collect();
            prop_assert_eq!(parse(&bytes), Ok(expected));
            prop_assert_eq!(parse(&bytes[..bytes.len() - 1]), Err(TlvError::Overrun));
        }
    }
}
