//! The TLVs that list neighbours and prefixes (RFC 1195, 5120, 5305, 5308, 5311 and 8667).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use l2b_common::isis::{MEMBER_SID_FLAGS, SID_BACKUP, sid_width};

use super::tlv::{self, Tlvs};
use super::{bundle, link_attributes};
use crate::model::topology::{Link, Prefix, PrefixSid};
use crate::model::{AdjSid, Attributes, Node, NodeId, RouterId, SidFlags, SystemId};
use crate::wire::Reader;

const ADJ_SID: u8 = 31;
const LAN_ADJ_SID: u8 = 32;
const PREFIX_SID: u8 = 3;
/// Keeps a link out of SPF (RFC 5305 §3).
const MAX_LINK_METRIC: u32 = 0xff_ffff;
const NARROW_METRIC: u8 = 0x3f;

/// Reads entries until the value ends or one does not fit.
fn entries<'a, T>(
    mut reader: Reader<'a>,
    mut entry: impl FnMut(&mut Reader<'a>) -> Option<T>,
) -> Vec<T> {
    std::iter::from_fn(|| entry(&mut reader)).collect()
}

fn topology_id(reader: &mut Reader<'_>) -> u16 {
    reader.u16().unwrap_or(0) & 0xfff
}

/// The links in a TLV; none if it is not a kind that lists neighbours.
pub fn links(kind: u8, value: &[u8]) -> Vec<Link> {
    let mut reader = Reader(value);
    let mt_id = match kind {
        tlv::NARROW_NEIGHBORS => {
            return entries(Reader(value.get(1..).unwrap_or_default()), narrow_link);
        }
        tlv::NEIGHBORS | tlv::NEIGHBOR_ATTRIBUTES => 0,
        tlv::MT_NEIGHBORS | tlv::MT_NEIGHBOR_ATTRIBUTES => topology_id(&mut reader),
        _ => return Vec::new(),
    };
    let for_spf = matches!(kind, tlv::NEIGHBORS | tlv::MT_NEIGHBORS);
    entries(reader, |reader| {
        let (neighbor, metric) = (Node::Isis(NodeId::from_octets(reader.array()?)), reader.u24()?);
        let mut link =
            Link::new(neighbor, (for_spf && metric != MAX_LINK_METRIC).then_some(metric));
        let mut attributes = Vec::new();
        for (kind, value) in Tlvs(reader.counted()?) {
            match kind {
                ADJ_SID | LAN_ADJ_SID => link.adj_sids.extend(adj_sid(kind, value)),
                _ => link_attributes::parse(kind, value, &mut attributes).unwrap_or(()),
            }
        }
        Some(Link { mt_id, attributes: attributes.into_iter().collect(), ..link })
    })
}

fn narrow_link(reader: &mut Reader<'_>) -> Option<Link> {
    let [metric, _, _, _, neighbor @ ..] = reader.array::<11>()?;
    Some(Link::new(
        Node::Isis(NodeId::from_octets(neighbor)),
        Some((metric & NARROW_METRIC).into()),
    ))
}

fn adj_sid(kind: u8, value: &[u8]) -> Option<AdjSid> {
    let mut reader = Reader(value);
    let [flags, weight] = reader.array()?;
    let lan_neighbor = match kind {
        LAN_ADJ_SID => Some(RouterId::Isis(SystemId(reader.array()?))),
        _ => None,
    };
    let sid =
        bundle::sid(reader.rest()).filter(|_| sid_width(flags) == Some(reader.rest().len()))?;
    Some(AdjSid {
        sid,
        weight,
        flags: SidFlags(flags & (MEMBER_SID_FLAGS | SID_BACKUP)),
        lan_neighbor,
    })
}

/// A TLV 23, which describes a link without offering it to SPF (RFC 5311).
pub fn emit_neighbor_attributes(neighbor: NodeId, attributes: &Attributes) -> Vec<u8> {
    let sub_tlvs = link_attributes::emit_all(attributes);
    // The metric is the unusable one, in case a receiver mistakes this for TLV 22.
    let metric = &MAX_LINK_METRIC.to_be_bytes()[1..];
    let value = [&neighbor.octets(), metric, &[sub_tlvs.len() as u8], &sub_tlvs].concat();
    let mut out = Vec::new();
    tlv::emit(&mut out, tlv::NEIGHBOR_ATTRIBUTES, &value);
    out
}

/// The prefixes in a TLV; none if it is not a kind that lists prefixes.
pub fn prefixes(kind: u8, value: &[u8]) -> Vec<Prefix> {
    let mut reader = Reader(value);
    let mt_id = match kind {
        tlv::NARROW_PREFIXES | tlv::NARROW_EXTERNAL_PREFIXES => {
            return entries(reader, narrow_prefix);
        }
        tlv::IPV4_PREFIXES | tlv::IPV6_PREFIXES => 0,
        tlv::MT_IPV4_PREFIXES | tlv::MT_IPV6_PREFIXES => topology_id(&mut reader),
        _ => return Vec::new(),
    };
    let ipv4 = matches!(kind, tlv::IPV4_PREFIXES | tlv::MT_IPV4_PREFIXES);
    entries(reader, |reader| {
        let (metric, control) = (reader.u32()?, reader.u8()?);
        let (length, has_sub_tlvs) =
            if ipv4 { (control & 0x3f, control & 0x40) } else { (reader.u8()?, control & 0x20) };
        (length <= if ipv4 { 32 } else { 128 }).then_some(())?;
        let mut octets = [0; 16];
        let present = reader.take(usize::from(length).div_ceil(8))?;
        octets[..present.len()].copy_from_slice(present);
        let bits = u128::from_be_bytes(octets) & !u128::MAX.checked_shr(length.into()).unwrap_or(0);
        let address = if ipv4 {
            IpAddr::V4(Ipv4Addr::from((bits >> 96) as u32))
        } else {
            Ipv6Addr::from(bits).into()
        };
        let sub_tlvs = Tlvs(if has_sub_tlvs != 0 { reader.counted()? } else { &[] });
        let sids = sub_tlvs.of_type(PREFIX_SID).filter_map(prefix_sid).collect();
        Some(Prefix {
            address,
            length,
            mt_id,
            metric,
            down: control & 0x80 != 0,
            ospf_route_type: None,
            sids,
        })
    })
}

fn narrow_prefix(reader: &mut Reader<'_>) -> Option<Prefix> {
    let ([metric, ..], address, mask) = (reader.array::<4>()?, reader.u32()?, reader.u32()?);
    Some(Prefix {
        address: Ipv4Addr::from(address & mask).into(),
        length: mask.leading_ones() as u8,
        mt_id: 0,
        metric: (metric & NARROW_METRIC).into(),
        down: metric & 0x80 != 0,
        ospf_route_type: None,
        sids: Vec::new(),
    })
}

fn prefix_sid(value: &[u8]) -> Option<PrefixSid> {
    let [flags, algorithm, field @ ..] = value else {
        return None;
    };
    // RFC 8667 §2.1.1.1: the V and L flags are both set on a label, and both clear on an index.
    matches!((flags & 0x0c, field.len()), (0x0c, 3) | (0, 4)).then_some(())?;
    Some(PrefixSid { flags: *flags, algorithm: *algorithm, sid: bundle::sid(field)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_sids_flags_must_fit_its_length() {
        let accepted = |len: usize| {
            [0x40, 0x44, 0x48, 0x4c]
                .map(|flags| prefix_sid(&[flags, 0, 0, 0, 0, 16][..2 + len]).is_some())
        };
        assert_eq!(accepted(3), [false, false, false, true]);
        assert_eq!(accepted(4), [true, false, false, false]);
    }
}
