//! The UPDATE message (RFC 4271 §4.3), as far as BGP-LS uses it (RFC 4760).

use std::borrow::Cow;

use super::FAMILY;
use super::open::two_octet_as;
use crate::wire::Reader;

const OPTIONAL: u8 = 0x80;
const TRANSITIVE: u8 = 0x40;
const EXTENDED_LENGTH: u8 = 0x10;

const ORIGIN: u8 = 1;
const AS_PATH: u8 = 2;
const LOCAL_PREF: u8 = 5;
const MP_REACH: u8 = 14;
const MP_UNREACH: u8 = 15;
const AS4_PATH: u8 = 17;
const LINK_STATE: u8 = 29;

const ORIGIN_IGP: u8 = 0;
const AS_SEQUENCE: u8 = 2;
const DEFAULT_LOCAL_PREF: u32 = 100;

/// NLRI of other address families are passed over.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update<'a> {
    pub announced: Option<Announced<'a>>,
    /// With no NLRI in it, End-of-RIB (RFC 4724 §2).
    pub withdrawn: Option<&'a [u8]>,
    /// The other path attributes, encoded.
    pub path: Cow<'a, [u8]>,
    /// The BGP-LS Attribute's TLVs.
    pub link_state: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announced<'a> {
    pub next_hop: &'a [u8],
    pub nlri: &'a [u8],
}

impl<'a> Update<'a> {
    pub fn parse(body: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(body);
        let mut counted = || reader.u16().and_then(|length| reader.take(length.into()));
        let (_, mut attributes) = (counted()?, Reader(counted()?));
        let mut update = Self::default();
        while let Some(flags) = attributes.u8() {
            let kind = attributes.u8()?;
            let length = match flags & EXTENDED_LENGTH {
                0 => attributes.u8()?.into(),
                _ => attributes.u16()?,
            };
            let value = attributes.take(length.into())?;
            match (kind, value.strip_prefix(&FAMILY)) {
                (MP_REACH, Some(rest)) => {
                    let mut rest = Reader(rest);
                    let (next_hop, _) = (rest.counted()?, rest.u8()?);
                    update.announced = Some(Announced { next_hop, nlri: rest.rest() });
                }
                (MP_UNREACH, Some(nlri)) => update.withdrawn = Some(nlri),
                (LINK_STATE, _) => update.link_state = value,
                _ => attribute(update.path.to_mut(), flags & !EXTENDED_LENGTH, kind, &[value]),
            }
        }
        Some(update)
    }

    /// The length of what [`Self::emit`] gives.
    pub fn size(&self) -> usize {
        let framed = |length: usize| length + if length > 255 { 4 } else { 3 };
        let announced =
            self.announced.map(|it| FAMILY.len() + 2 + it.next_hop.len() + it.nlri.len());
        let withdrawn = self.withdrawn.map(|nlri| FAMILY.len() + nlri.len());
        let link_state = Some(self.link_state.len()).filter(|length| *length > 0);
        let attributes = [announced, withdrawn, link_state].into_iter().flatten().map(framed);
        4 + self.path.len() + attributes.sum::<usize>()
    }

    /// The NLRI come first, as RFC 7606 §5.1 asks.
    pub fn emit(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.size());
        out.extend([0, 0]);
        out.extend(((self.size() - 4) as u16).to_be_bytes());
        if let Some(Announced { next_hop, nlri }) = self.announced {
            let parts = [&FAMILY[..], &[next_hop.len() as u8], next_hop, &[0], nlri];
            attribute(&mut out, OPTIONAL, MP_REACH, &parts);
        }
        if let Some(nlri) = self.withdrawn {
            attribute(&mut out, OPTIONAL, MP_UNREACH, &[&FAMILY, nlri]);
        }
        out.extend_from_slice(&self.path);
        if !self.link_state.is_empty() {
            attribute(&mut out, OPTIONAL, LINK_STATE, &[self.link_state]);
        }
        out
    }
}

fn attribute(out: &mut Vec<u8>, flags: u8, kind: u8, parts: &[&[u8]]) {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    match (length as u16).to_be_bytes() {
        [0, low] => out.extend([flags, kind, low]),
        [high, low] => out.extend([flags | EXTENDED_LENGTH, kind, high, low]),
    }
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

/// The path attributes of a route that starts in `asn` (RFC 4271 §5.1, RFC 6793 §4.2.2).
pub fn own_path(asn: u32, internal: bool, four_octet_peer: bool) -> Vec<u8> {
    let mut out = Vec::new();
    attribute(&mut out, TRANSITIVE, ORIGIN, &[&[ORIGIN_IGP]]);
    let (one_hop, wide) = ([AS_SEQUENCE, 1], asn.to_be_bytes());
    if internal {
        attribute(&mut out, TRANSITIVE, AS_PATH, &[]);
        attribute(&mut out, TRANSITIVE, LOCAL_PREF, &[&DEFAULT_LOCAL_PREF.to_be_bytes()]);
    } else if four_octet_peer {
        attribute(&mut out, TRANSITIVE, AS_PATH, &[&one_hop, &wide]);
    } else {
        attribute(&mut out, TRANSITIVE, AS_PATH, &[&one_hop, &two_octet_as(asn).to_be_bytes()]);
        if asn > u16::MAX.into() {
            attribute(&mut out, OPTIONAL | TRANSITIVE, AS4_PATH, &[&one_hop, &wide]);
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::super::octets;
    use super::*;

    #[test]
    fn the_path_suits_the_peer() {
        let cases = [
            (64512, true, true, "400200 40050400000064"),
            (64512, false, true, "400206 02010000fc00"),
            (64512, false, false, "400204 0201fc00"),
            (4_200_000_000, false, true, "400206 0201fa56ea00"),
            (4_200_000_000, false, false, "400204 02015ba0 c01106 0201fa56ea00"),
        ];
        for (asn, internal, four_octet, rest) in cases {
            assert_eq!(own_path(asn, internal, four_octet), octets(&format!("40010100 {rest}")));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(
            announced in prop::option::of((vec(any::<u8>(), 4..17), vec(any::<u8>(), 230..260))),
            withdrawn in prop::option::of(vec(any::<u8>(), 0..300)),
            link_state in vec(any::<u8>(), 0..300),
            path: (u32, bool, bool),
        ) {
            let update = Update {
                announced: announced.as_ref().map(|(next_hop, nlri)| Announced { next_hop, nlri }),
                withdrawn: withdrawn.as_deref(),
                path: own_path(path.0, path.1, path.2).into(),
                link_state: &link_state,
            };
            let body = update.emit();
            prop_assert_eq!(body.len(), update.size());
            prop_assert_eq!(Update::parse(&body), Some(update));
            prop_assert_eq!(Update::parse(&body[..body.len() - 1]), None);
        }
    }
}
