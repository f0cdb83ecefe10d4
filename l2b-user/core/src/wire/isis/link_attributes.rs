//! The sub-TLVs that describe a link, in TLVs 22, 23, 25, 222 and 223.

use l2b_common::isis::{SUB_IPV4_ADDRESS, SUB_IPV6_ADDRESS, SUB_LINK_IDS};

use super::applicability::is_multi_part;
use super::tlv::{self, Tlvs};
use crate::model::{
    Applications, Attribute, Attributes, Bandwidth, EndXSid, Measured, RouterId, SystemId,
};
use crate::wire::Reader;

const ADMIN_GROUP: u8 = 3;
const IPV4_NEIGHBOR: u8 = 8;
const MAX_BANDWIDTH: u8 = 9;
const MAX_RESERVABLE: u8 = 10;
const UNRESERVED: u8 = 11;
const IPV6_NEIGHBOR: u8 = 13;
const EXTENDED_ADMIN_GROUP: u8 = 14;
const MSD: u8 = 15;
const APPLICATIONS: u8 = 16;
const TE_METRIC: u8 = 18;
pub const LINK_FLAGS: u8 = 19;
const DELAY: u8 = 33;
const DELAY_RANGE: u8 = 34;
const DELAY_VARIATION: u8 = 35;
const LOSS: u8 = 36;
const RESIDUAL: u8 = 37;
const AVAILABLE: u8 = 38;
const UTILIZED: u8 = 39;
const END_X: u8 = 43;
const LAN_END_X: u8 = 44;
const SID_STRUCTURE: u8 = 1;
const MAX_MASK: usize = 8;

/// Adds what a sub-TLV says to `out`. `None` means its length or value is impossible.
pub fn parse(kind: u8, value: &[u8], out: &mut impl Extend<Attribute>) -> Option<()> {
    if kind == MSD {
        let (pairs, []) = value.as_chunks() else {
            return None;
        };
        out.extend(pairs.iter().map(|[kind, depth]| Attribute::Msd { kind: *kind, depth: *depth }));
        return Some(());
    }
    let reader = &mut Reader(value);
    let attribute = match kind {
        ADMIN_GROUP => Attribute::AdminGroup(reader.u32()?),
        SUB_LINK_IDS => Attribute::LinkIds { local: reader.u32()?, remote: reader.u32()? },
        SUB_IPV4_ADDRESS => Attribute::Ipv4Address(reader.u32()?.into()),
        IPV4_NEIGHBOR => Attribute::Ipv4Neighbor(reader.u32()?.into()),
        SUB_IPV6_ADDRESS => Attribute::Ipv6Address(reader.array::<16>()?.into()),
        IPV6_NEIGHBOR => Attribute::Ipv6Neighbor(reader.array::<16>()?.into()),
        MAX_BANDWIDTH => Attribute::MaxBandwidth(bandwidth(reader)?),
        MAX_RESERVABLE => Attribute::MaxReservableBandwidth(bandwidth(reader)?),
        UNRESERVED => {
            let priorities: Option<Box<[_]>> = (0..8).map(|_| bandwidth(reader)).collect();
            Attribute::UnreservedBandwidth(priorities?.try_into().ok()?)
        }
        EXTENDED_ADMIN_GROUP => {
            Attribute::ExtendedAdminGroup(std::iter::from_fn(|| reader.u32()).collect())
        }
        APPLICATIONS => Attribute::Applications(Box::new(applications(reader)?)),
        TE_METRIC => Attribute::TeMetric(reader.u24()?),
        LINK_FLAGS => Attribute::LinkFlags(reader.u16()?.into()),
        DELAY => Attribute::Delay(Measured::from_wire(reader.u32()?)),
        DELAY_RANGE => Attribute::DelayRange {
            min: Measured::from_wire(reader.u32()?),
            max: reader.u32()? & Measured::MAX,
        },
        DELAY_VARIATION => Attribute::DelayVariation(reader.u32()? & Measured::MAX),
        LOSS => Attribute::Loss(Measured::from_wire(reader.u32()?)),
        RESIDUAL | AVAILABLE | UTILIZED => {
            // RFC 8570 Appendix A: routers built to RFC 7810's figure put a reserved octet first.
            reader.take(usize::from(value.len() == 5))?;
            let variants = [
                Attribute::ResidualBandwidth,
                Attribute::AvailableBandwidth,
                Attribute::UtilizedBandwidth,
            ];
            variants[usize::from(kind - RESIDUAL)](bandwidth(reader)?)
        }
        END_X | LAN_END_X => Attribute::EndX(Box::new(end_x(kind, reader)?)),
        _ => other(kind, reader.take(value.len())?),
    };
    reader.is_empty().then(|| out.extend([attribute]))
}

fn other(kind: u8, value: &[u8]) -> Attribute {
    Attribute::Other { kind: kind.into(), value: value.into(), multi_part: is_multi_part(kind) }
}

fn bandwidth(reader: &mut Reader<'_>) -> Option<Bandwidth> {
    Bandwidth::from_wire(reader.u32()?)
}

/// RFC 9479 §4.2.
fn applications(reader: &mut Reader<'_>) -> Option<Applications> {
    let (first, second) = (reader.u8()?, reader.u8()?);
    let mut mask = |len: u8| reader.take((len & 0x7f).into()).filter(|mask| mask.len() <= MAX_MASK);
    let (standard, user_defined) = (mask(first)?.to_vec(), mask(second)?.to_vec());
    let legacy = first & 0x80 != 0;
    let inner = Tlvs(reader.take(reader.rest().len())?);
    if inner.overrun().is_some() {
        return None;
    }
    let beyond_rsvp = standard.first().is_some_and(|bits| bits & !Applications::RSVP_TE != 0)
        || standard.iter().skip(1).chain(&user_defined).any(|bits| *bits != 0);
    let mut attributes = Vec::new();
    for (kind, value) in inner.filter(|_| !legacy) {
        match kind {
            // §4.2.2.
            MAX_RESERVABLE | UNRESERVED if beyond_rsvp => {}
            ADMIN_GROUP
            | MAX_BANDWIDTH..=UNRESERVED
            | EXTENDED_ADMIN_GROUP
            | TE_METRIC
            | DELAY..=UTILIZED => {
                parse(kind, value, &mut attributes)?;
            }
            _ => attributes.push(other(kind, value)),
        }
    }
    Some(Applications {
        legacy,
        standard,
        user_defined,
        attributes: attributes.into_iter().collect(),
    })
}

/// RFC 9352 §8.
fn end_x(kind: u8, reader: &mut Reader<'_>) -> Option<EndXSid> {
    let lan_neighbor = match kind {
        LAN_END_X => Some(RouterId::Isis(SystemId(reader.array()?))),
        _ => None,
    };
    let [flags, algorithm, weight] = reader.array()?;
    let (behavior, sid) = (reader.u16()?, reader.array::<16>()?.into());
    let inner = Tlvs(reader.counted()?);
    let mut structures = inner.of_type(SID_STRUCTURE);
    let structure = structures.next().map(<[u8; 4]>::try_from).transpose().ok()?;
    // §9: a second structure, or one longer than an address, voids the SID.
    let bits: u32 = structure.iter().flatten().map(|bits| u32::from(*bits)).sum();
    let sound = inner.overrun().is_none() && structures.next().is_none() && bits <= 128;
    sound.then_some(EndXSid {
        sid,
        behavior,
        flags: flags & 0xe0,
        algorithm,
        weight,
        lan_neighbor,
        structure,
    })
}

/// The sub-TLV type and value for an attribute, or `None` if it is not an IS-IS sub-TLV.
pub fn emit(attribute: &Attribute) -> Option<(u8, Vec<u8>)> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
    Some(match attribute {
        Attribute::AdminGroup(bits) => (ADMIN_GROUP, words(&[*bits])),
        Attribute::ExtendedAdminGroup(bits) => (EXTENDED_ADMIN_GROUP, words(bits)),
        Attribute::LinkIds { local, remote } => (SUB_LINK_IDS, words(&[*local, *remote])),
        Attribute::Ipv4Address(address) => (SUB_IPV4_ADDRESS, address.octets().into()),
        Attribute::Ipv4Neighbor(address) => (IPV4_NEIGHBOR, address.octets().into()),
        Attribute::Ipv6Address(address) => (SUB_IPV6_ADDRESS, address.octets().into()),
        Attribute::Ipv6Neighbor(address) => (IPV6_NEIGHBOR, address.octets().into()),
        Attribute::MaxBandwidth(figure) => (MAX_BANDWIDTH, words(&[figure.to_wire()])),
        Attribute::MaxReservableBandwidth(figure) => (MAX_RESERVABLE, words(&[figure.to_wire()])),
        Attribute::UnreservedBandwidth(figures) => {
            (UNRESERVED, words(&figures.map(Bandwidth::to_wire)))
        }
        Attribute::ResidualBandwidth(figure) => (RESIDUAL, words(&[figure.to_wire()])),
        Attribute::AvailableBandwidth(figure) => (AVAILABLE, words(&[figure.to_wire()])),
        Attribute::UtilizedBandwidth(figure) => (UTILIZED, words(&[figure.to_wire()])),
        Attribute::TeMetric(metric) => (TE_METRIC, metric.to_be_bytes()[1..].into()),
        Attribute::LinkFlags(bits) => (LINK_FLAGS, bits.to_be_bytes()[2..].into()),
        Attribute::Delay(delay) => (DELAY, words(&[delay.to_wire()])),
        Attribute::DelayRange { min, max } => (DELAY_RANGE, words(&[min.to_wire(), *max])),
        Attribute::DelayVariation(variation) => (DELAY_VARIATION, words(&[*variation])),
        Attribute::Loss(loss) => (LOSS, words(&[loss.to_wire()])),
        Attribute::Msd { kind, depth } => (MSD, vec![*kind, *depth]),
        Attribute::Applications(asla) => {
            let lengths = [
                asla.standard.len() as u8 | u8::from(asla.legacy) << 7,
                asla.user_defined.len() as u8,
            ];
            (
                APPLICATIONS,
                [&lengths[..], &asla.standard, &asla.user_defined, &emit_all(&asla.attributes)]
                    .concat(),
            )
        }
        Attribute::EndX(sid) => {
            let (kind, mut value) = match sid.lan_neighbor {
                Some(RouterId::Isis(neighbor)) => (LAN_END_X, neighbor.0.to_vec()),
                _ => (END_X, Vec::new()),
            };
            value.extend([sid.flags, sid.algorithm, sid.weight]);
            value.extend(sid.behavior.to_be_bytes().into_iter().chain(sid.sid.octets()));
            match sid.structure {
                Some(bits) => value.extend([6, SID_STRUCTURE, 4].into_iter().chain(bits)),
                None => value.push(0),
            }
            (kind, value)
        }
        Attribute::Other { kind, value, .. } => ((*kind).try_into().ok()?, value.to_vec()),
        Attribute::Srlgs(_) => return None,
    })
}

pub fn emit_all(attributes: &Attributes) -> Vec<u8> {
    let mut out = Vec::new();
    for (kind, value) in attributes.iter().filter_map(emit) {
        tlv::emit(&mut out, kind, &value);
    }
    out
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn read(chain: &[u8]) -> Option<Attributes> {
        let mut out = Vec::new();
        Tlvs(chain).try_for_each(|(kind, value)| parse(kind, value, &mut out))?;
        Some(out.into_iter().collect())
    }

    #[test]
    fn attributes_have_names_and_units() {
        let end_x = [
            &[43, 28, 0x20, 0, 1, 0, 5, 0x20, 1, 0xd, 0xb8][..],
            &[0; 11],
            &[1, 6, 1, 4, 32, 16, 16, 0],
        ]
        .concat();
        let chain = [
            &[33, 4, 0x80, 0, 0, 250][..],
            &[34, 8, 0, 0, 0, 200, 0xff, 0, 1, 44],
            &[36, 4, 0, 0x0f, 0x42, 0x40],
            &[37, 4, 0x4e, 0x95, 0x02, 0xf9],
            &[15, 4, 1, 10, 41, 3],
            &[16, 8, 1, 0, 0x50, 18, 3, 0, 0, 7],
            &end_x,
            &[99, 2, 0xab, 0xcd],
        ]
        .concat();
        let attributes = read(&chain).unwrap();
        let structure =
            json!({"block_bits": 32, "node_bits": 16, "function_bits": 16, "argument_bits": 0});
        let expected = json!({
            "delay_us": 250, "delay_anomalous": true, "min_delay_us": 200, "max_delay_us": 300,
            "loss_percent": 3.0, "residual_bandwidth_bps": 10_000_000_000u64,
            "msd": [{"type": 1, "value": 10}, {"type": 41, "value": 3}],
            "asla": [{"applications": ["sr-policy", "flex-algo"], "user_defined_mask": "", "legacy": false,
                      "attributes": {"te_metric": 7}}],
            "srv6_end_x": [{"sid": "2001:db8::1", "behavior": 5, "flags": ["P"], "algorithm": 0, "weight": 1,
                            "lan_neighbor": null, "structure": structure}],
            "other": [{"type": 99, "hex": "abcd"}],
        });
        assert_eq!(json!(attributes), expected);
        assert_eq!(read(&emit_all(&attributes)), Some(attributes));
    }

    #[test]
    fn reservable_bandwidth_is_for_rsvp_alone() {
        let is_kept = |standard, user_defined| {
            let asla = read(&[16, 10, 1, 1, standard, user_defined, 10, 4, 0x4e, 0x95, 0x02, 0xf9]);
            json!(asla)["asla"][0]["attributes"] != json!({})
        };
        assert_eq!([is_kept(0x80, 0), is_kept(0xc0, 0), is_kept(0x80, 1)], [true, false, false]);
    }

    #[test]
    fn applications_must_agree_on_the_maximum_bandwidth() {
        let asla = |application, low| [16, 9, 1, 0, application, 9, 4, 0x4e, 0x95, 0x02, low];
        let disputed =
            |low| read(&[asla(0x80, 0), asla(0x40, low)].concat()).unwrap().bandwidth_is_disputed();
        assert_eq!([disputed(0), disputed(1)], [false, true]);
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn whatever_parses_round_trips(octets in prop::collection::vec(any::<u8>(), 32)) {
            for (kind, len) in (0..46).flat_map(|kind| (0..=32).map(move |len| (kind, len))) {
                if let Some(attributes) = read(&[&[kind, len as u8], &octets[..len]].concat()) {
                    prop_assert_eq!(read(&emit_all(&attributes)), Some(attributes));
                }
            }
        }
    }
}
