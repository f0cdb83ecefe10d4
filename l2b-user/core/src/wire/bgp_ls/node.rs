//! The BGP-LS Attribute of a node (RFC 9552 §5.3.1, RFC 9085 §2.1, RFC 8814 §3).

use std::net::{Ipv4Addr, Ipv6Addr};

use serde::Serialize;

use super::adj_sid::emit_sid;
use super::nlri::{MT_ID_MASK, MULTI_TOPOLOGY};
use super::tlv::{self, List, TlvError};
use crate::model::{Label, LabelRange, Sid};
use crate::text::Hex;
use crate::wire::Reader;

const MSD: u16 = 266;
const FLAGS: u16 = 1024;
const NAME: u16 = 1026;
const ISIS_AREA: u16 = 1027;
pub const LOCAL_IDS: [u16; 2] = [1028, 1029];
const SR_CAPABILITIES: u16 = 1034;
const SR_ALGORITHMS: u16 = 1035;
const SR_LOCAL_BLOCK: u16 = 1036;
const SID_LABEL: u16 = 1161;

const MAX_NAME: usize = 255;

pub const OVERLOAD: u8 = 0x80;
pub const ATTACHED: u8 = 0x40;
pub const EXTERNAL: u8 = 0x20;
pub const AREA_BORDER: u8 = 0x10;
pub const ROUTER: u8 = 0x08;
pub const V6: u8 = 0x04;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct TeRouterIds {
    pub ipv4: Option<Ipv4Addr>,
    pub ipv6: Option<Ipv6Addr>,
}

impl TeRouterIds {
    /// Of several in one family, the first is kept.
    pub fn read(&mut self, value: &mut Reader<'_>) -> Option<()> {
        match value.array::<16>() {
            Some(octets) => self.ipv6 = self.ipv6.or(Some(octets.into())),
            None => self.ipv4 = self.ipv4.or(Some(value.u32()?.into())),
        }
        Some(())
    }

    pub fn emit(&self, [ipv4, ipv6]: [u16; 2], out: &mut List) {
        out.optional(ipv4, self.ipv4.map(|id| id.octets()));
        out.optional(ipv6, self.ipv6.map(|id| id.octets()));
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct NodeAttribute {
    /// As on the wire: escape it before showing it.
    pub hostname: Option<String>,
    pub flags: u8,
    pub mt_ids: Vec<u16>,
    #[serde(serialize_with = "each_as_hex")]
    pub isis_areas: Vec<Vec<u8>>,
    pub router_ids: TeRouterIds,
    pub sr_flags: u8,
    pub srgb: Vec<LabelRange>,
    pub srlb: Vec<LabelRange>,
    pub algorithms: Vec<u8>,
    pub msd: Vec<(u8, u8)>,
}

fn each_as_hex<S: serde::Serializer>(areas: &[Vec<u8>], out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(areas.iter().map(|area| Hex(area)))
}

impl NodeAttribute {
    pub fn parse(bytes: &[u8]) -> Result<Self, TlvError> {
        let mut node = Self::default();
        tlv::read_each(bytes, |kind, value| {
            match kind {
                MULTI_TOPOLOGY => {
                    node.mt_ids.extend(std::iter::from_fn(|| Some(value.u16()? & MT_ID_MASK)));
                }
                MSD => {
                    node.msd.extend(std::iter::from_fn(|| value.array::<2>().map(<(u8, u8)>::from)))
                }
                FLAGS => node.flags = value.u8()?,
                NAME => node.hostname = Some(String::from_utf8_lossy(tlv::skip(value)).into()),
                ISIS_AREA => node.isis_areas.push(tlv::skip(value).into()),
                SR_CAPABILITIES => (node.sr_flags, node.srgb) = parse_block(value)?,
                SR_ALGORITHMS => node.algorithms = tlv::skip(value).into(),
                SR_LOCAL_BLOCK => (_, node.srlb) = parse_block(value)?,
                _ if LOCAL_IDS.contains(&kind) => node.router_ids.read(value)?,
                _ => _ = tlv::skip(value),
            }
            Some(())
        })?;
        Ok(node)
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = List::default();
        let mt_ids: Vec<u8> = self.mt_ids.iter().flat_map(|id| id.to_be_bytes()).collect();
        out.optional(MULTI_TOPOLOGY, Some(mt_ids));
        let msd: Vec<u8> = self.msd.iter().flat_map(|(kind, depth)| [*kind, *depth]).collect();
        out.optional(MSD, Some(msd));
        out.optional(FLAGS, (self.flags != 0).then_some([self.flags]));
        out.optional(NAME, self.hostname.as_deref().map(emit_name));
        self.isis_areas.iter().for_each(|area| out.optional(ISIS_AREA, Some(&area[..])));
        self.router_ids.emit(LOCAL_IDS, &mut out);
        out.optional(SR_CAPABILITIES, emit_block(self.sr_flags, &self.srgb));
        out.optional(SR_ALGORITHMS, Some(&self.algorithms[..]));
        out.optional(SR_LOCAL_BLOCK, emit_block(0, &self.srlb));
        out.emit()
    }
}

/// RFC 9552 §5.3.1.3 allows only 7-bit ASCII. Escapes keep different names apart.
fn emit_name(name: &str) -> String {
    let mut ascii = String::new();
    for character in name.chars() {
        match character.is_ascii() {
            true => ascii.push(character),
            false => ascii.extend(character.escape_unicode()),
        }
    }
    ascii.truncate(MAX_NAME);
    ascii
}

fn parse_block(value: &mut Reader<'_>) -> Option<(u8, Vec<LabelRange>)> {
    let [flags, _] = value.array()?;
    let mut ranges = Vec::new();
    while let Some(size) = value.u24() {
        let (_, first) = tlv::next(value).filter(|(kind, _)| *kind == SID_LABEL)?;
        ranges.push(LabelRange {
            first: Label::from_field(Reader(first).u24().filter(|_| first.len() == 3)?),
            size,
        });
    }
    Some((flags, ranges))
}

fn emit_block(flags: u8, ranges: &[LabelRange]) -> Option<Vec<u8>> {
    let mut value = vec![flags, 0];
    for range in ranges {
        value.extend(&range.size.to_be_bytes()[1..]);
        tlv::emit(&mut value, SID_LABEL, &emit_sid(Sid::Label(range.first)));
    }
    (!ranges.is_empty()).then_some(value)
}

#[cfg(test)]
pub mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::super::octets;
    use super::*;
    use crate::model::Label;

    #[test]
    fn the_global_block_is_laid_out_as_in_rfc_9085() {
        let srgb = vec!["16000-23999".parse().unwrap()];
        let node = NodeAttribute { sr_flags: 0xc0, srgb, ..NodeAttribute::default() };
        assert_eq!(node.emit(), octets("040a 000c c0 00 001f40 0489 0003 003e80"));
    }

    #[test]
    fn a_name_is_sent_as_at_most_255_ascii_characters() {
        let sent = |name: &str| {
            let node = NodeAttribute { hostname: Some(name.into()), ..NodeAttribute::default() };
            NodeAttribute::parse(&node.emit()).unwrap().hostname.unwrap()
        };
        assert_eq!(sent("zürich"), r"z\u{fc}rich");
        assert_eq!(sent(&"ü".repeat(100)).len(), 255);
    }

    pub fn router_ids() -> impl Strategy<Value = TeRouterIds> {
        any::<(Option<u32>, Option<u128>)>().prop_map(|(ipv4, ipv6)| TeRouterIds {
            ipv4: ipv4.map(Into::into),
            ipv6: ipv6.map(Into::into),
        })
    }

    fn ranges() -> impl Strategy<Value = Vec<LabelRange>> {
        let range = |(first, size)| LabelRange { first: Label::from_field(first), size };
        vec((any::<u32>(), 1..1u32 << 24).prop_map(range), 1..3)
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(
            hostname in prop::option::of(vec(prop::char::range('\0', '\x7f'), 1..20).prop_map(String::from_iter)),
            [flags, sr_flags] in any::<[u8; 2]>(), mt_ids in vec(0..=MT_ID_MASK, 0..3),
            isis_areas in vec(vec(any::<u8>(), 1..14), 0..3), router_ids in router_ids(),
            srgb in ranges(), srlb in ranges(), algorithms in vec(any::<u8>(), 0..3),
            msd in vec(any::<(u8, u8)>(), 0..3),
        ) {
            let node = NodeAttribute {
                hostname, flags, mt_ids, isis_areas, router_ids, sr_flags, srgb, srlb, algorithms, msd,
            };
            prop_assert_eq!(NodeAttribute::parse(&node.emit()), Ok(node));
        }
    }
}
