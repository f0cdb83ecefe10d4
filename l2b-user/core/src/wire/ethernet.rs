//! Ethernet frames with up to two VLAN tags.

use l2b_common::ethertype::{IPV4, IPV6, LLDP, SLOW_PROTOCOLS, is_vlan};
use l2b_common::isis::{DISCRIMINATOR, ETHERTYPE_JUMBO_LLC, LLC, MAX_802_3_LENGTH};

use super::Reader;
use crate::model::{Mac, Tags};

const MIN_FRAME: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    pub destination: Mac,
    pub source: Mac,
    pub tags: Tags,
    pub content: Content<'a>,
}

/// Each may end in padding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content<'a> {
    Isis(&'a [u8]),
    Ip(&'a [u8]),
    Slow(&'a [u8]),
    Lldp(&'a [u8]),
}

impl<'a> Frame<'a> {
    /// `None` for a frame that carries nothing l2b reads. `outer` are tags held beside the bytes.
    pub fn parse(bytes: &'a [u8], outer: Tags) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (destination, source) = (Mac(reader.array()?), Mac(reader.array()?));
        let (mut tags, mut kind) = (outer, reader.u16()?);
        for _ in 0..2 {
            if is_vlan(kind) {
                tags = tags.with(kind, reader.u16()?)?;
                kind = reader.u16()?;
            }
        }
        let content = match kind {
            ..=MAX_802_3_LENGTH | ETHERTYPE_JUMBO_LLC => {
                let pdu = reader.rest().strip_prefix(&LLC)?;
                (pdu.first() == Some(&DISCRIMINATOR)).then_some(Content::Isis(pdu))?
            }
            IPV4 | IPV6 => Content::Ip(reader.rest()),
            SLOW_PROTOCOLS => Content::Slow(reader.rest()),
            LLDP => Content::Lldp(reader.rest()),
            _ => return None,
        };
        Some(Self { destination, source, tags, content })
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = [self.destination.0, self.source.0].concat();
        for tag in self.tags.iter() {
            out.extend([tag.protocol, tag.id].map(u16::to_be_bytes).as_flattened());
        }
        let (kind, llc, payload): (u16, &[u8], &[u8]) = match self.content {
            Content::Isis(pdu) => {
                let length = u16::try_from(LLC.len() + pdu.len())
                    .ok()
                    .filter(|length| *length <= MAX_802_3_LENGTH);
                (length.unwrap_or(ETHERTYPE_JUMBO_LLC), &LLC, pdu)
            }
            Content::Ip(packet @ [0x60..=0x6f, ..]) => (IPV6, &[], packet),
            Content::Ip(packet) => (IPV4, &[], packet),
            Content::Slow(pdu) => (SLOW_PROTOCOLS, &[], pdu),
            Content::Lldp(pdu) => (LLDP, &[], pdu),
        };
        out.extend([&kind.to_be_bytes(), llc, payload].concat());
        out.resize(out.len().max(MIN_FRAME), 0);
        out
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::Tag;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn frames_round_trip(vlans in prop::collection::vec(1..4095u16, 0..=2), len in 46..3000usize, kind in 0..4usize) {
            let payload = vec![DISCRIMINATOR; len];
            let tags = vlans.iter().try_fold(Tags::default(), |tags, id| tags.with(Tag::CUSTOMER, *id)).unwrap();
            let content = [Content::Isis, Content::Ip, Content::Slow, Content::Lldp][kind](&payload);
            let frame = Frame { destination: Mac([1; 6]), source: Mac([2; 6]), tags, content };
            let bytes = frame.emit();
            prop_assert_eq!(Frame::parse(&bytes, Tags::default()), Some(frame));
        }
    }
}
