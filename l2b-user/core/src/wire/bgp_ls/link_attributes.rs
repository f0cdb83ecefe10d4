//! The TLVs that describe a link or a member: RFC 9552 §5.3.2, with performance (RFC 8571), MSD
//! (RFC 8814), extended admin groups (RFC 9104), applications (RFC 9294) and SRv6 (RFC 9514).

use super::tlv::{self, List};
use super::{Protocol, adj_sid};
use crate::model::{Applications, Attribute, Attributes, EndXSid, RouterId};
use crate::wire::ospf::applicability::Registry;
use crate::wire::{Reader, isis, ospf};

const LINK_IDS: u16 = 258;
pub const MSD: u16 = 267;
const ADMIN_GROUP: u16 = 1088;
const MAX_BANDWIDTH: u16 = 1089;
const UNRESERVED: u16 = 1091;
const TE_METRIC: u16 = 1092;
const PROTECTION: u16 = 1093;
const SRLGS: u16 = 1096;
const OPAQUE: u16 = 1097;
const END_X: u16 = 1106;
const ISIS_LAN_END_X: u16 = 1107;
const OSPF_LAN_END_X: u16 = 1108;
const DELAY: u16 = 1114;
const UTILIZED: u16 = 1120;
pub const APPLICATIONS: u16 = 1122;
const EXTENDED_ADMIN_GROUP: u16 = 1173;
const SID_STRUCTURE: u16 = 1252;

/// The TLVs whose values are laid out as in an IS-IS sub-TLV, with that sub-TLV's type.
const AS_IN_ISIS: &[(u16, u8)] = &[
    (LINK_IDS, 4),
    (259, 6),  // IPv4 address
    (260, 8),  // IPv4 neighbour
    (261, 12), // IPv6 address
    (262, 13), // IPv6 neighbour
    (MSD, 15),
    (ADMIN_GROUP, 3),
    (MAX_BANDWIDTH, 9),
    (1090, 10), // Maximum reservable bandwidth
    (UNRESERVED, 11),
    (DELAY, 33),
    (1115, 34), // Least and greatest delay
    (1116, 35), // Delay variation
    (1117, 36), // Loss
    (1118, 37), // Residual bandwidth
    (1119, 38), // Available bandwidth
    (UTILIZED, 39),
    (EXTENDED_ADMIN_GROUP, 14),
];

/// IS-IS's Link Protection Type sub-TLV, whose value BGP-LS takes as it is.
const ISIS_PROTECTION: u16 = 20;

/// Adds what a TLV says to `out`. `None` means its length or value is impossible.
pub fn parse(kind: u16, value: &mut Reader<'_>, out: &mut Vec<Attribute>) -> Option<()> {
    if let Some((_, sub_tlv)) = AS_IN_ISIS.iter().find(|(known, _)| *known == kind) {
        return isis::link_attributes::parse(*sub_tlv, tlv::skip(value), out);
    }
    let attribute = match kind {
        // Producers older than RFC 7752 send IS-IS's three octets.
        TE_METRIC => Attribute::TeMetric(value.u32().or_else(|| value.u24())?),
        SRLGS => Attribute::Srlgs(std::iter::from_fn(|| value.u32()).collect()),
        END_X..=OSPF_LAN_END_X => Attribute::EndX(Box::new(parse_end_x(kind, value)?)),
        APPLICATIONS => Attribute::Applications(Box::new(parse_applications(value)?)),
        _ => Attribute::Other { kind, value: tlv::skip(value).into(), multi_part: true },
    };
    out.push(attribute);
    Some(())
}

fn parse_end_x(kind: u16, value: &mut Reader<'_>) -> Option<EndXSid> {
    let (behavior, [flags, algorithm, weight, _]) = (value.u16()?, value.array()?);
    let lan_neighbor = match kind {
        END_X => None,
        _ => Some(adj_sid::parse_neighbor(value, kind == ISIS_LAN_END_X)?),
    };
    let sid = value.array::<16>()?.into();
    let inner = tlv::parse(tlv::skip(value)).ok()?;
    let structure = inner.into_iter().find(|(kind, _)| *kind == SID_STRUCTURE);
    let structure = structure.map(|(_, bits)| bits.try_into()).transpose().ok()?;
    Some(EndXSid { sid, behavior, flags, algorithm, weight, lan_neighbor, structure })
}

fn parse_applications(value: &mut Reader<'_>) -> Option<Applications> {
    let [standard, user_defined, _, _] = value.array()?;
    let standard = value.take(standard.into())?.to_vec();
    let user_defined = value.take(user_defined.into())?.to_vec();
    let mut attributes = Vec::new();
    // Refusing one inside another bounds the recursion.
    tlv::read_each(tlv::skip(value), |kind, value| match kind {
        APPLICATIONS => None,
        _ => parse(kind, value, &mut attributes),
    })
    .ok()?;
    let attributes = attributes.into_iter().collect();
    Some(Applications { legacy: false, standard, user_defined, attributes })
}

pub fn emit(attributes: &Attributes, protocol: Protocol, out: &mut List) {
    let (mut depths, mut unmapped) = (Vec::new(), Vec::new());
    for attribute in with_promoted(attributes, protocol).iter() {
        match attribute {
            Attribute::Msd { kind, depth } => depths.extend([*kind, *depth]),
            Attribute::Applications(asla) => {
                out.optional(APPLICATIONS, emit_applications(asla, attributes, protocol));
            }
            Attribute::Other { kind: ISIS_PROTECTION, value, .. }
                if protocol.is_isis() && value.len() == 2 =>
            {
                out.push(PROTECTION, &value[..]);
            }
            _ => match emit_plain(attribute) {
                Some((kind, value)) => out.optional(kind, Some(value)),
                None => unmapped.push(attribute.clone()),
            },
        }
    }
    out.optional(MSD, Some(depths));
    out.optional(OPAQUE, Some(emit_opaque(unmapped, protocol)));
}

/// RFC 9552 §5.3.2.6: sub-TLVs in the IGP's own encoding. It bars those of OSPF's TE LSAs, whose
/// unknown sub-TLVs the topology does not keep.
fn emit_opaque(attributes: Vec<Attribute>, protocol: Protocol) -> Vec<u8> {
    let registry = match protocol {
        Protocol::Isis(_) => {
            return isis::link_attributes::emit_all(&attributes.into_iter().collect());
        }
        Protocol::Ospfv2 => Registry::ExtendedLink,
        Protocol::Ospfv3 => Registry::RouterLink,
    };
    attributes.iter().filter_map(|it| ospf::link_attributes::emit(registry, it)).flatten().collect()
}

/// The TLV for an attribute that has one of its own.
fn emit_plain(attribute: &Attribute) -> Option<(u16, Vec<u8>)> {
    Some(match attribute {
        Attribute::TeMetric(metric) => (TE_METRIC, metric.to_be_bytes().into()),
        Attribute::Srlgs(groups) => {
            (SRLGS, groups.iter().flat_map(|group| group.to_be_bytes()).collect())
        }
        Attribute::EndX(sid) => emit_end_x(sid),
        Attribute::Msd { .. } | Attribute::Applications(_) | Attribute::Other { .. } => {
            return None;
        }
        _ => {
            let (sub_tlv, value) = isis::link_attributes::emit(attribute)?;
            (AS_IN_ISIS.iter().find(|(_, known)| *known == sub_tlv)?.0, value)
        }
    })
}

fn emit_end_x(sid: &EndXSid) -> (u16, Vec<u8>) {
    let mut value = sid.behavior.to_be_bytes().to_vec();
    value.extend([sid.flags, sid.algorithm, sid.weight, 0]);
    value.extend(sid.lan_neighbor.into_iter().flat_map(adj_sid::emit_neighbor));
    value.extend(sid.sid.octets());
    if let Some(bits) = sid.structure {
        tlv::emit(&mut value, SID_STRUCTURE, &bits);
    }
    let kind = match sid.lan_neighbor {
        None => END_X,
        Some(RouterId::Isis(_)) => ISIS_LAN_END_X,
        Some(RouterId::Ospf(_)) => OSPF_LAN_END_X,
    };
    (kind, value)
}

fn is_for_isis_rsvp(asla: &Applications, protocol: Protocol) -> bool {
    protocol.is_isis()
        && asla.standard.first().is_some_and(|first| first & Applications::RSVP_TE != 0)
}

/// Adds what RFC 9294 §4 (2)(B), (F) and (G) move from an application's TLV to the top level.
fn with_promoted(attributes: &Attributes, protocol: Protocol) -> Attributes {
    let mut promoted = Vec::new();
    for asla in attributes.applications() {
        promoted.extend(asla.attributes.iter().filter(|inner| match emit_plain(inner) {
            Some((MAX_BANDWIDTH, _)) => !attributes.bandwidth_is_disputed(),
            Some((MAX_BANDWIDTH..=UNRESERVED, _)) => true,
            Some((kind, _)) => is_application_specific(kind) && is_for_isis_rsvp(asla, protocol),
            None => false,
        }));
    }
    let mut all = attributes.clone();
    all.merge(&promoted.into_iter().cloned().collect());
    all
}

/// RFC 9294 Table 1.
fn is_application_specific(kind: u16) -> bool {
    matches!(kind, ADMIN_GROUP | TE_METRIC | SRLGS | DELAY..=UTILIZED | EXTENDED_ADMIN_GROUP)
}

/// `None` if the attributes are for RSVP-TE alone, which reads them at the top level.
fn emit_applications(
    asla: &Applications,
    outside: &Attributes,
    protocol: Protocol,
) -> Option<Vec<u8>> {
    // §2: a mask has 0, 4 or 8 octets, where IS-IS allows any length up to 8.
    let [mut standard, user_defined] = [&asla.standard, &asla.user_defined].map(|mask| {
        let mut mask = mask.clone();
        mask.resize(mask.len().next_multiple_of(4).min(8), 0);
        mask
    });
    if is_for_isis_rsvp(asla, protocol) {
        *standard.first_mut()? &= !Applications::RSVP_TE;
        standard.iter().chain(&user_defined).find(|bits| **bits != 0)?;
    }
    // §4 (2)(A): BGP-LS has no L flag, so the attributes that it points to are copied in.
    let source = if asla.legacy { outside } else { &asla.attributes };
    let mut inner = List::default();
    for (kind, value) in source.iter().filter_map(emit_plain) {
        inner.optional(kind, is_application_specific(kind).then_some(value));
    }
    let lengths = [standard.len() as u8, user_defined.len() as u8, 0, 0];
    Some([&lengths[..], &standard, &user_defined, &inner.emit()].concat())
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::super::{octets, protocols};
    use super::*;
    use crate::model::Level;

    fn emitted(attributes: &Attributes, protocol: Protocol) -> Vec<u8> {
        let mut list = List::default();
        emit(attributes, protocol, &mut list);
        list.emit()
    }

    fn read(bytes: &[u8]) -> Option<Attributes> {
        let mut out = Vec::new();
        tlv::read_each(bytes, |kind, value| parse(kind, value, &mut out)).ok()?;
        Some(out.into_iter().collect())
    }

    fn from_isis(sub_tlvs: &str) -> Vec<u8> {
        let mut attributes = Vec::new();
        for (kind, value) in isis::tlv::Tlvs(&octets(sub_tlvs)) {
            isis::link_attributes::parse(kind, value, &mut attributes).unwrap();
        }
        emitted(&attributes.into_iter().collect(), Protocol::Isis(Level::Two))
    }

    #[test]
    fn isis_sub_tlvs_become_their_bgp_ls_equivalents() {
        let sid = "20010db8000000000000000000000001";
        let cases = [
            ("0f04 010a 2903", "010b 0004 010a 2903".to_owned()),
            ("1203 000007  1402 0800", "0444 0004 00000007  0445 0002 0800".to_owned()),
            ("1302 0008  6301 aa", "0449 0007 13020008 6301aa".to_owned()),
            ("2208 800000c8 0000012c", "045b 0008 800000c8 0000012c".to_owned()),
            (
                &format!("2c22 000000000003 20 80 01 0005 {sid} 06 0104 20101000"),
                format!("0453 0024 0005 20 80 01 00 000000000003 {sid} 04e4 0004 20101000"),
            ),
        ];
        for (isis, bgp_ls) in cases {
            assert_eq!(from_isis(isis), octets(&bgp_ls), "{isis}");
        }
    }

    #[test]
    fn each_shared_layout_has_the_code_that_iana_gives_it() {
        let names = [
            (258, 8, "LinkIds"),
            (259, 4, "Ipv4Address"),
            (260, 4, "Ipv4Neighbor"),
            (261, 16, "Ipv6Address"),
            (262, 16, "Ipv6Neighbor"),
            (1088, 4, "AdminGroup"),
            (1089, 4, "MaxBandwidth"),
            (1090, 4, "MaxReservable"),
            (1091, 32, "Unreserved"),
            (1114, 4, "Delay("),
            (1115, 8, "DelayRange"),
            (1116, 4, "DelayVariation"),
            (1117, 4, "Loss"),
            (1118, 4, "Residual"),
            (1119, 4, "Available"),
            (1120, 4, "Utilized"),
            (1173, 8, "ExtendedAdminGroup"),
        ];
        for (kind, length, name) in names {
            let mut out = Vec::new();
            parse(kind, &mut Reader(&[0; 32][..length]), &mut out).unwrap();
            assert!(format!("{:?}", out[0]).starts_with(name), "{kind}: {out:?}");
        }
    }

    #[test]
    fn ospf_sub_tlvs_with_no_equivalent_keep_their_own_encoding() {
        let unknown = Attribute::Other { kind: 99, value: [0xaa].into(), multi_part: true };
        let attributes = [Attribute::LinkFlags(0x4000_0000), unknown].into_iter().collect();
        for (protocol, bits) in [(Protocol::Ospfv2, "0015"), (Protocol::Ospfv3, "000a")] {
            let expected = format!("0449 0010 {bits} 0004 40000000 0063 0001 aa000000");
            assert_eq!(emitted(&attributes, protocol), octets(&expected));
        }
    }

    #[test]
    fn application_specific_attributes_follow_rfc_9294() {
        let (metric, speed) = ("0444 0004 00000007", "0441 0004 4e9502f9");
        let sr_policy = format!("0462 0010 0400 0000 40000000 {metric}");
        let cases = [
            ("100e 0100 40 1203000007 09044e9502f9", format!("{speed} {sr_policy}")),
            ("1203000007 09044e9502f9 1003 8100 40", format!("{speed} {metric} {sr_policy}")),
            ("1008 0100 80 1203000007", metric.to_owned()),
            ("1008 0100 c0 1203000007", format!("{metric} {sr_policy}")),
            ("1007 0000 1203000007", format!("0462 000c 0000 0000 {metric}")),
        ];
        for (isis, bgp_ls) in cases {
            assert_eq!(from_isis(isis), octets(&bgp_ls), "{isis}");
        }
    }

    /// Attributes that have TLVs of their own, in the order of their types.
    pub fn attributes() -> impl Strategy<Value = Attributes> {
        prop::collection::vec(0..0x7fu8, 32).prop_map(|bytes| {
            let kinds =
                (LINK_IDS..=MSD).chain(ADMIN_GROUP..=UTILIZED).chain([EXTENDED_ADMIN_GROUP]);
            let one = |(kind, choice): (u16, &u8)| {
                let found = [4, 8, 16, 22, 26, 28, 32].into_iter().find_map(|length| {
                    let (mut value, mut out) = (Reader(&bytes[..length]), Vec::new());
                    parse(kind, &mut value, &mut out).filter(|()| value.is_empty()).map(|()| out)
                });
                found.filter(|_| choice % 2 == 0).unwrap_or_default()
            };
            let all = kinds.zip(bytes.iter().cycle()).flat_map(one);
            all.filter(|attribute| !matches!(attribute, Attribute::Other { .. })).collect()
        })
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(attributes in attributes(), protocol in protocols(), mask: [u8; 4]) {
            let specific = |attribute: &&Attribute| {
                emit_plain(attribute).is_some_and(|(kind, _)| is_application_specific(kind))
            };
            prop_assert_eq!(read(&emitted(&attributes, protocol)), Some(attributes.clone()));
            let asla = Applications {
                legacy: false,
                standard: vec![0x50, 0, 0, 0],
                user_defined: mask.into(),
                attributes: attributes.iter().filter(specific).cloned().collect(),
            };
            let nested = [Attribute::Applications(Box::new(asla))].into_iter().collect();
            prop_assert_eq!(read(&emitted(&nested, protocol)), Some(nested));
        }
    }
}
