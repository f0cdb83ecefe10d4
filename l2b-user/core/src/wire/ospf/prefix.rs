//! Prefixes within and between areas, and their Prefix-SIDs (RFC 8665 §5, RFC 8666 §6).

use std::net::{IpAddr, Ipv4Addr};

use super::lsa::{Kind, Lsa};
use super::tlv::Tlvs;
use super::{Version, link, link_attributes};
use crate::model::topology::{Prefix, PrefixSid};
use crate::model::{Domain, Node};
use crate::wire::Reader;

/// BGP-LS's route types (RFC 9552 §5.2.3.1).
pub const INTRA_AREA: u8 = 1;
pub const INTER_AREA: u8 = 2;
const EXTENDED_PREFIX_TLV: u16 = 1;
const INTER_AREA_TLV: u16 = 3;
const INTRA_AREA_TLV: u16 = 6;
const V2_PREFIX_SID: u16 = 2;
const V3_PREFIX_SID: u16 = 4;
const SID_VALUE: u8 = 0x08;
const SID_LOCAL: u8 = 0x04;
pub const LS_INFINITY: u32 = 0xff_ffff;
/// The NU bit of OSPFv3's prefix options.
const NO_UNICAST: u8 = 0x01;

/// The node whose prefixes an LSA lists, or which it describes.
pub fn owner(lsa: &Lsa<'_>) -> Option<Node> {
    let (router, id) = (lsa.header.router, lsa.header.id);
    Some(match (lsa.kind()?, lsa.version) {
        (Kind::Network { .. }, Version::V2) => Node::Ospfv2Network(id.into()),
        (Kind::Network { .. }, _) => Node::Ospfv3Network { designated: router, interface: id },
        (Kind::IntraAreaPrefix { .. }, _) => {
            let mut reader = Reader(lsa.body);
            match (reader.u32()? & 0x1fff, reader.u32()?) {
                (2 | 34, interface) => Node::Ospfv3Network { designated: router, interface },
                _ => Node::OspfRouter(router),
            }
        }
        _ => Node::OspfRouter(router),
    })
}

/// The prefixes in an LSA, which for many kinds are none. `None` if it is malformed.
///
/// Those of an Extended Prefix LSA have no metric, and may have no route type: they annotate the
/// others. One that is not to be routed to has the metric [`LS_INFINITY`].
pub fn prefixes(lsa: &Lsa<'_>, domain: Domain) -> Option<Vec<Prefix>> {
    let (mut reader, tlvs) = (Reader(lsa.body), lsa.tlvs()?);
    // RFC 5838 §2.1.
    let ipv4 = matches!(domain, Domain::Ospfv3 { instance: 64..=127, .. });
    let masked = |address: u32, mask: u32, metric, route| {
        let address = Ipv4Addr::from(address & mask).into();
        new(address, mask.leading_ones() as u8, metric, route)
    };
    let with_sids = |value, route| {
        let mut reader = Reader(value);
        let mut prefix = with_metric(&mut reader, ipv4, route)?;
        prefix.sids = sids(Version::V3, Tlvs(reader.rest()))?;
        Some(prefix)
    };
    Some(match (lsa.kind()?, lsa.version) {
        (Kind::Router { .. }, Version::V2) => link::entries(lsa.body)?
            .into_iter()
            .filter(|entry| entry.kind == link::STUB)
            .map(|stub| masked(stub.id.into(), stub.data.into(), stub.metric.into(), INTRA_AREA))
            .collect(),
        (Kind::Network { .. }, Version::V2) => {
            vec![masked(lsa.header.id, reader.u32()?, 0, INTRA_AREA)]
        }
        (Kind::InterAreaPrefix { .. }, Version::V2) => {
            vec![masked(lsa.header.id, reader.u32()?, reader.u32()? & LS_INFINITY, INTER_AREA)]
        }
        (Kind::ExtendedPrefix, _) => {
            let found = tlvs.of_type(EXTENDED_PREFIX_TLV).map(extended).collect::<Option<Vec<_>>>();
            found?.into_iter().flatten().collect()
        }
        (Kind::InterAreaPrefix { extended: false }, _) => {
            vec![with_metric(&mut reader, ipv4, INTER_AREA)?]
        }
        (Kind::InterAreaPrefix { .. }, _) => {
            vec![with_sids(tlvs.first(INTER_AREA_TLV)?, INTER_AREA)?]
        }
        (Kind::IntraAreaPrefix { extended: false }, _) => {
            let (count, _) = (reader.u16()?, reader.take(10)?);
            (0..count)
                .map(|_| packed(&mut reader, ipv4, None, INTRA_AREA))
                .collect::<Option<_>>()?
        }
        (Kind::IntraAreaPrefix { .. }, _) => tlvs
            .of_type(INTRA_AREA_TLV)
            .map(|value| with_sids(value, INTRA_AREA))
            .collect::<Option<_>>()?,
        _ => Vec::new(),
    })
}

fn new(address: IpAddr, length: u8, metric: u32, route: u8) -> Prefix {
    let ospf_route_type = Some(route);
    Prefix { address, length, mt_id: 0, metric, down: false, ospf_route_type, sids: Vec::new() }
}

/// An address in as many words as its prefix needs, with the host bits cleared.
fn address(reader: &mut Reader<'_>, ipv4: bool, length: u8) -> Option<IpAddr> {
    let mut octets = [0; 16];
    let words = reader.take(usize::from(length).div_ceil(32) * 4)?;
    octets.get_mut(..words.len()).filter(|_| !ipv4 || length <= 32)?.copy_from_slice(words);
    let bits = u128::from_be_bytes(octets) & !u128::MAX.unbounded_shr(length.into());
    Some(if ipv4 { IpAddr::V4(((bits >> 96) as u32).into()) } else { IpAddr::V6(bits.into()) })
}

/// RFC 5340 §A.4.1. Without a `metric`, it is in the 16-bit field.
fn packed(reader: &mut Reader<'_>, ipv4: bool, metric: Option<u32>, route: u8) -> Option<Prefix> {
    let ([length, options], field) = (reader.array()?, reader.u16()?);
    let metric =
        if options & NO_UNICAST == 0 { metric.unwrap_or(field.into()) } else { LS_INFINITY };
    Some(new(address(reader, ipv4, length)?, length, metric, route))
}

fn with_metric(reader: &mut Reader<'_>, ipv4: bool, route: u8) -> Option<Prefix> {
    let metric = reader.u32()? & LS_INFINITY;
    packed(reader, ipv4, Some(metric), route)
}

/// RFC 7684 §2.1. The inner `None` is for an external route or another address family.
fn extended(value: &[u8]) -> Option<Option<Prefix>> {
    let mut reader = Reader(value);
    let (length, ospf_route_type) = match reader.array()? {
        [0, length, 0, _] => (length, None),
        [1, length, 0, _] => (length, Some(INTRA_AREA)),
        [3, length, 0, _] => (length, Some(INTER_AREA)),
        _ => return Some(None),
    };
    let address = address(&mut Reader(reader.rest()), true, length)?;
    // Even the default route takes one word.
    reader.take(4);
    let sids = sids(Version::V2, Tlvs(reader.rest()))?;
    Some(Some(Prefix { sids, ospf_route_type, ..new(address, length, 0, INTRA_AREA) }))
}

/// The Prefix-SIDs of the default topology.
fn sids(version: Version, tlvs: Tlvs<'_>) -> Option<Vec<PrefixSid>> {
    let sid = |value| {
        let mut reader = Reader(value);
        let (flags, algorithm) = match (version, reader.array()?) {
            (Version::V2, [flags, _, 0, algorithm]) | (Version::V3, [flags, algorithm, _, _]) => {
                (flags, algorithm)
            }
            _ => return None,
        };
        let sid =
            link_attributes::sid(flags & SID_VALUE != 0, flags & SID_LOCAL != 0, reader.rest())?;
        Some(PrefixSid { flags, algorithm, sid })
    };
    tlvs.check().ok()?;
    let kind = if version == Version::V2 { V2_PREFIX_SID } else { V3_PREFIX_SID };
    Some(tlvs.of_type(kind).filter_map(sid).collect())
}
