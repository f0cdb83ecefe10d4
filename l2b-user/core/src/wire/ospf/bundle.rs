//! The L2 Bundle Member Attributes sub-TLV (RFC 9356 §2).

use smallvec::SmallVec;

use super::applicability::{Applicability, Format, Registry};
use super::link::RouterLink;
use super::link_attributes;
use super::tlv::Tlvs;
use crate::model::{LinkId, Member, MemberKey, RouterKey};
use crate::problem::Code;
use crate::wire::Reader;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MemberError {
    #[error("its members are ignored: l2b reads none on a stub or virtual link")]
    NoNeighbor,
    #[error("a member sub-TLV of {0} octets is ignored: it has no link identifier (RFC 9356 §2)")]
    NoIdentifier(usize),
    #[error("sub-TLV {1} of member {0} is ignored: its length or value is impossible")]
    Malformed(LinkId, u16),
    #[error("sub-TLV {1} of member {0} is ignored: it does not apply to a member (RFC 9356 §2)")]
    Forbidden(LinkId, u16),
    #[error("every sub-TLV {1} of member {0} is ignored: a member can have only one")]
    Duplicate(LinkId, u16),
}

impl MemberError {
    pub fn code(self) -> Code {
        match self {
            Self::NoNeighbor => Code::MalformedTlv,
            Self::NoIdentifier(_) | Self::Malformed(..) => Code::MalformedSubTlv,
            Self::Forbidden(..) => Code::ForbiddenSubTlv,
            Self::Duplicate(..) => Code::DuplicateSubTlv,
        }
    }
}

/// Adds a link's members to `out`. `remote_id` is the remote identifier sub-TLV's code point.
pub fn members(
    link: &RouterLink<'_>,
    RouterKey { domain, router }: RouterKey,
    remote_id: Option<u16>,
    out: &mut Vec<Member>,
    mut report: impl FnMut(MemberError),
) {
    for value in link.member_tlvs() {
        let Some(neighbor) = link.neighbor else {
            return report(MemberError::NoNeighbor);
        };
        let mut reader = Reader(value);
        let Some(link_id) = reader.u32().map(LinkId) else {
            report(MemberError::NoIdentifier(value.len()));
            continue;
        };
        let key = MemberKey { domain, router, neighbor, parent: link.parent, link_id };
        out.push(member(key, link.registry, Tlvs(reader.rest()), remote_id, &mut report));
    }
}

fn member(
    key: MemberKey,
    registry: Registry,
    tlvs: Tlvs<'_>,
    remote_id: Option<u16>,
    report: &mut impl FnMut(MemberError),
) -> Member {
    let (mut member, mut attributes, id) = (Member::new(key), Vec::new(), key.link_id);
    let forbidden = |kind| registry.in_member(kind) == Applicability::Forbidden;
    // A remote identifier of zero counts as absent, so it is no duplicate either.
    let tlvs = tlvs.filter(|(kind, value)| Some(*kind) != remote_id || *value != [0; 4]);
    let (mut seen, mut repeated) = (SmallVec::<[u16; 16]>::new(), Vec::new());
    for (kind, _) in tlvs.clone() {
        let single = Some(kind) == remote_id || !registry.format(kind).repeats();
        if single && !forbidden(kind) && !repeated.contains(&kind) {
            if seen.contains(&kind) {
                repeated.push(kind);
                report(MemberError::Duplicate(id, kind));
            }
            seen.push(kind);
        }
    }
    for (kind, value) in tlvs.filter(|(kind, _)| !repeated.contains(kind)) {
        let mut admit = |kind| {
            if forbidden(kind) {
                report(MemberError::Forbidden(id, kind));
            }
            !forbidden(kind)
        };
        let read = match registry.format(kind) {
            _ if !admit(kind) => continue,
            _ if Some(kind) == remote_id => <[u8; 4]>::try_from(value)
                .ok()
                .map(|id| member.remote_id = LinkId::known(u32::from_be_bytes(id))),
            Format::AdjSid | Format::LanAdjSid => {
                link_attributes::adj_sid(registry, (kind, value)).map(|sid| member.add_sid(sid))
            }
            _ => link_attributes::parse(registry, (kind, value), &mut attributes, &mut admit),
        };
        if read.is_none() {
            report(MemberError::Malformed(id, kind));
        }
    }
    member.attributes = attributes.into_iter().collect();
    member
}

/// A member's sub-TLV, or `None` if the registry has no place for one of its attributes.
pub fn emit(registry: Registry, member: &Member, remote_id: Option<u16>) -> Option<Vec<u8>> {
    let mut value = member.key.link_id.0.to_be_bytes().to_vec();
    if let Some((kind, id)) = remote_id.zip(member.remote_id) {
        value.extend(super::tlv::emit(kind, &id.0.to_be_bytes()));
    }
    for attribute in member.attributes.iter() {
        value.extend(link_attributes::emit(registry, attribute)?);
    }
    for sid in &member.adj_sids {
        value.extend(link_attributes::emit_adj_sid(registry, sid)?);
    }
    Some(super::tlv::emit(registry.code(|format| format == Format::Member)?, &value))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::super::tlv;
    use super::*;
    use crate::model::{Domain, Node, RouterId};

    const REMOTE_ID: Option<u16> = Some(32770);

    fn read(registry: Registry, sub_tlvs: &[u8]) -> (Vec<Member>, Vec<MemberError>) {
        let id = Ipv4Addr::LOCALHOST;
        let (neighbor, sub_tlvs) = (Some(Node::OspfRouter(id)), Tlvs(sub_tlvs));
        let link = RouterLink { neighbor, parent: None, metric: None, registry, sub_tlvs };
        let domain = Domain::Ospfv2 { area: id, instance: 0 };
        let (mut found, mut errors) = (Vec::new(), Vec::new());
        let key = RouterKey { domain, router: RouterId::Ospf(id) };
        members(&link, key, REMOTE_ID, &mut found, |error| errors.push(error));
        (found, errors)
    }

    /// Mostly well-formed, so that every format comes up.
    fn sub_tlv() -> impl Strategy<Value = Vec<u8>> {
        let kind = prop_oneof![9 => 0..36u16, 1 => Just(32770)];
        let len = prop::sample::select(&[4, 4, 4, 7, 8, 11, 12, 24, 28][..]);
        let plain = (kind, len, any::<[u8; 28]>())
            .prop_map(|(kind, len, octets)| tlv::emit(kind, &octets[..len]));
        let asla =
            (10..12u16, prop::collection::vec(plain.clone(), 0..3)).prop_map(|(kind, inner)| {
                tlv::emit(kind, &[&[4, 0, 0, 0, 0x40, 0, 0, 0], &inner.concat()[..]].concat())
            });
        prop_oneof![5 => plain, 1 => asla]
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn whatever_is_read_round_trips(v3: bool, id: [u8; 4], chain in prop::collection::vec(sub_tlv(), 0..24)) {
            let (registry, kind) = if v3 { (Registry::RouterLink, 29) } else { (Registry::ExtendedLink, 24) };
            let (found, _) = read(registry, &tlv::emit(kind, &[&id, &chain.concat()[..]].concat()));
            prop_assert_eq!(found[0].key.link_id, LinkId(u32::from_be_bytes(id)));
            let written = emit(registry, &found[0], REMOTE_ID).unwrap();
            prop_assert_eq!(read(registry, &written), (found, Vec::new()));
        }
    }
}
