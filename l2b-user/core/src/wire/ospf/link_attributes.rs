//! The values of the sub-TLVs that describe a link or a member.

use super::applicability::{Format, Registry, SID_STRUCTURE};
use super::tlv::{self, Tlvs};
use crate::model::{AdjSid, Applications, Attribute, EndXSid, Label, RouterId, Sid, SidFlags};
use crate::wire::{Reader, isis};

/// B, V, L, G and P, each one place to the left of IS-IS's (RFC 8665 §6.1).
const SID_FLAGS: u8 = 0xf8;

/// Adds what a sub-TLV says to `out`. `None` means its length or value is impossible.
/// `admit` chooses among the sub-TLVs inside an ASLA.
pub fn parse(
    registry: Registry,
    (kind, value): (u16, &[u8]),
    out: &mut Vec<Attribute>,
    admit: &mut dyn FnMut(u16) -> bool,
) -> Option<()> {
    let words = || match value.as_chunks() {
        (words, []) => Some(words.iter().map(|word| u32::from_be_bytes(*word))),
        _ => None,
    };
    let attribute = match registry.format(kind) {
        Format::Isis(kind) => return isis::link_attributes::parse(kind, value, out),
        Format::IsisList(kind, size) => {
            let first = value.get(..size).filter(|_| value.len().is_multiple_of(size))?;
            return isis::link_attributes::parse(kind, first, out);
        }
        Format::Srlgs => Attribute::Srlgs(words()?.collect()),
        Format::Bits => Attribute::LinkFlags(words()?.next()?),
        Format::TeMetric => Attribute::TeMetric(u32::from_be_bytes(value.try_into().ok()?)),
        Format::Applications => {
            Attribute::Applications(Box::new(applications(registry, value, admit)?))
        }
        Format::EndX => Attribute::EndX(Box::new(end_x(false, value)?)),
        Format::LanEndX => Attribute::EndX(Box::new(end_x(true, value)?)),
        Format::AdjSid | Format::LanAdjSid | Format::Member | Format::Unknown => other(kind, value),
    };
    out.push(attribute);
    Some(())
}

fn other(kind: u16, value: &[u8]) -> Attribute {
    Attribute::Other { kind, value: value.into(), multi_part: true }
}

/// An ASLA's standard mask, user-defined mask and attributes (RFC 9492 §5).
pub fn split_applications(value: &[u8]) -> Option<(&[u8], &[u8], Tlvs<'_>)> {
    let mut reader = Reader(value);
    let [standard, user_defined, _, _] = reader.array()?;
    let mut mask = |len: u8| reader.take(len.into()).filter(|_| matches!(len, 0 | 4 | 8));
    Some((mask(standard)?, mask(user_defined)?, Tlvs(reader.rest())))
}

fn applications(
    registry: Registry,
    value: &[u8],
    admit: &mut dyn FnMut(u16) -> bool,
) -> Option<Applications> {
    let (standard, user_defined, inner) = split_applications(value)?;
    let mut attributes = Vec::new();
    for (kind, value) in inner.filter(|(kind, _)| admit(*kind)) {
        match registry.format(kind) {
            Format::Isis(_) | Format::Srlgs | Format::TeMetric => {
                parse(registry, (kind, value), &mut attributes, &mut |_| false)?;
            }
            _ => attributes.push(other(kind, value)),
        }
    }
    Some(Applications {
        legacy: false,
        standard: standard.to_vec(),
        user_defined: user_defined.to_vec(),
        attributes: attributes.into_iter().collect(),
    })
}

/// RFC 9513 §9.
fn end_x(lan: bool, value: &[u8]) -> Option<EndXSid> {
    let mut reader = Reader(value);
    let (behavior, [flags, _, algorithm, weight, _, _]) = (reader.u16()?, reader.array()?);
    let lan_neighbor = if lan { Some(RouterId::Ospf(reader.u32()?.into())) } else { None };
    let (sid, inner) = (reader.array::<16>()?.into(), Tlvs(reader.rest()));
    let mut structures = inner.of_type(SID_STRUCTURE);
    let structure = structures.next().map(<[u8; 4]>::try_from).transpose().ok()?;
    // §10: a second structure, or one longer than an address, voids the SID.
    let bits: u32 = structure.iter().flatten().map(|bits| u32::from(*bits)).sum();
    let sound = inner.check().is_ok() && structures.next().is_none() && bits <= 128;
    let flags = flags & 0xe0;
    sound.then_some(EndXSid { sid, behavior, flags, algorithm, weight, lan_neighbor, structure })
}

/// An Adj-SID or a LAN Adj-SID (RFC 8665 §6, RFC 8666 §7).
pub fn adj_sid(registry: Registry, (kind, value): (u16, &[u8])) -> Option<AdjSid> {
    let mut reader = Reader(value);
    let [flags, second, _, fourth] = reader.array()?;
    let weight = if registry == Registry::RouterLink { second } else { fourth };
    let lan_neighbor = match registry.format(kind) {
        Format::LanAdjSid => Some(RouterId::Ospf(reader.u32()?.into())),
        _ => None,
    };
    let flags = SidFlags((flags & SID_FLAGS) >> 1);
    let sid = sid(flags.has(SidFlags::VALUE), flags.has(SidFlags::LOCAL), reader.rest())?;
    Some(AdjSid { sid, weight, flags, lan_neighbor })
}

/// RFC 8665 §5: V and L are both set for a label, and both clear for an index.
pub fn sid(value: bool, local: bool, field: &[u8]) -> Option<Sid> {
    match (value, local, field.len()) {
        (true, true, 3) => Some(Sid::Label(Label::from_field(Reader(field).u24()?))),
        (false, false, 4) => Some(Sid::unresolved(Reader(field).u32()?)),
        _ => None,
    }
}

/// An attribute's sub-TLV, or `None` if the registry has none for it.
pub fn emit(registry: Registry, attribute: &Attribute) -> Option<Vec<u8>> {
    let (format, value) = match attribute {
        Attribute::Other { kind, value, .. } => return Some(tlv::emit(*kind, value)),
        Attribute::Srlgs(groups) => {
            (Format::Srlgs, groups.iter().flat_map(|group| group.to_be_bytes()).collect())
        }
        Attribute::LinkFlags(bits) => (Format::Bits, bits.to_be_bytes().into()),
        Attribute::TeMetric(metric) => (Format::TeMetric, metric.to_be_bytes().into()),
        Attribute::Applications(asla) => {
            let lengths = [asla.standard.len() as u8, asla.user_defined.len() as u8, 0, 0];
            let mut value = [&lengths[..], &asla.standard, &asla.user_defined].concat();
            for attribute in asla.attributes.iter() {
                value.extend(emit(registry, attribute)?);
            }
            (Format::Applications, value)
        }
        Attribute::EndX(sid) => {
            let mut value = sid.behavior.to_be_bytes().to_vec();
            value.extend([sid.flags, 0, sid.algorithm, sid.weight, 0, 0]);
            if let Some(RouterId::Ospf(neighbor)) = sid.lan_neighbor {
                value.extend(neighbor.octets());
            }
            value.extend(sid.sid.octets());
            value.extend(sid.structure.iter().flat_map(|bits| tlv::emit(SID_STRUCTURE, bits)));
            (if sid.lan_neighbor.is_some() { Format::LanEndX } else { Format::EndX }, value)
        }
        _ => isis::link_attributes::emit(attribute)
            .map(|(kind, value)| (Format::Isis(kind), value))?,
    };
    let code = registry.code(|other| match other {
        Format::IsisList(kind, _) => Format::Isis(kind) == format,
        _ => other == format,
    })?;
    Some(tlv::emit(code, &value))
}

pub fn emit_adj_sid(registry: Registry, sid: &AdjSid) -> Option<Vec<u8>> {
    let mut value = vec![sid.flags.0 << 1, 0, 0, 0];
    value[if registry == Registry::RouterLink { 1 } else { 3 }] = sid.weight;
    if let Some(RouterId::Ospf(neighbor)) = sid.lan_neighbor {
        value.extend(neighbor.octets());
    }
    match sid.sid {
        Sid::Label(label) => value.extend(&label.get().to_be_bytes()[1..]),
        Sid::Index { index, .. } => value.extend(index.to_be_bytes()),
    }
    let format = if sid.lan_neighbor.is_some() { Format::LanAdjSid } else { Format::AdjSid };
    Some(tlv::emit(registry.code(|other| other == format)?, &value))
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, Ipv6Addr};

    use super::*;

    const NEIGHBOR: Option<RouterId> = Some(RouterId::Ospf(Ipv4Addr::new(2, 2, 2, 2)));

    #[test]
    fn a_lan_adj_sid_is_laid_out_as_in_rfc_8665_and_rfc_8666() {
        let cases = [
            (Registry::ExtendedLink, 3, [0x7f, 0xff, 0, 9]),
            (Registry::RouterLink, 6, [0x7f, 9, 0xff, 0xff]),
        ];
        for (registry, kind, fixed) in cases {
            let value = [&fixed[..], &[2, 2, 2, 2, 0, 0x5d, 0xc1]].concat();
            // V, L, S and P, in IS-IS's places.
            let (sid, flags) = (Sid::Label(Label::from_field(24_001)), SidFlags(0x3c));
            let expected = AdjSid { sid, weight: 9, flags, lan_neighbor: NEIGHBOR };
            assert_eq!(adj_sid(registry, (kind, &value)), Some(expected));
        }
    }

    #[test]
    fn a_lan_end_x_sid_is_laid_out_as_in_rfc_9513() {
        let (sid, bits) = (Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1), [32, 16, 16, 0]);
        let fixed = [0, 5, 0xa0, 0, 128, 9, 0, 0, 2, 2, 2, 2];
        let value = [&fixed[..], &sid.octets(), &[0, 30, 0, 4], &bits].concat();
        let (lan_neighbor, structure) = (NEIGHBOR, Some(bits));
        let expected = Attribute::EndX(Box::new(EndXSid {
            sid,
            behavior: 5,
            flags: 0xa0,
            algorithm: 128,
            weight: 9,
            lan_neighbor,
            structure,
        }));
        assert_eq!(emit(Registry::RouterLink, &expected), Some(tlv::emit(32, &value)));
        let mut read = Vec::new();
        parse(Registry::RouterLink, (32, &value), &mut read, &mut |_| true);
        assert_eq!(read, [expected]);
    }
}
