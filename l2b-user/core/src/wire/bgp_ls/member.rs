//! The L2 Bundle Member Attributes TLV (RFC 9085 §2.2.3), with the remote identifier of
//! draft-glctgp-lsr-l2-bundle-member-remote-id §6.

use super::adj_sid::{self, ADJ_SID, LAN_ADJ_SID};
use super::tlv::{self, List, TlvError};
use super::{Protocol, link_attributes};
use crate::model::{LinkId, Member, MemberKey};

pub const BUNDLE_MEMBER: u16 = 1172;

/// `bundle` gives all of the member's key but its link identifier.
pub fn parse(
    value: &[u8],
    bundle: MemberKey,
    remote_id_type: Option<u16>,
) -> Result<Member, TlvError> {
    let (link_id, rest) = value.split_first_chunk().ok_or(TlvError::Impossible(BUNDLE_MEMBER))?;
    let mut member =
        Member::new(MemberKey { link_id: LinkId(u32::from_be_bytes(*link_id)), ..bundle });
    let mut attributes = Vec::new();
    tlv::read_each(rest, |kind, value| {
        match kind {
            ADJ_SID | LAN_ADJ_SID => {
                member.add_sid(adj_sid::parse(kind, value, bundle.domain.into())?);
            }
            _ if Some(kind) == remote_id_type => member.remote_id = LinkId::known(value.u32()?),
            _ => link_attributes::parse(kind, value, &mut attributes)?,
        }
        Some(())
    })?;
    member.attributes = attributes.into_iter().collect();
    Ok(member)
}

pub fn emit(member: &Member, remote_id_type: Option<u16>, out: &mut List) {
    let protocol = Protocol::from(member.key.domain);
    let mut inner = List::default();
    link_attributes::emit(&member.attributes, protocol, &mut inner);
    member.adj_sids.iter().for_each(|sid| adj_sid::emit(sid, protocol, &mut inner));
    if let Some(kind) = remote_id_type {
        inner.optional(kind, member.remote_id.map(|id| id.0.to_be_bytes()));
    }
    out.push(BUNDLE_MEMBER, [&member.key.link_id.0.to_be_bytes(), &inner.emit()[..]].concat());
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::super::octets;
    use super::*;
    use crate::model::{
        AdjSid, Attribute, Bandwidth, Domain, Label, Level, Measured, RouterId, Sid, SidFlags,
        SystemId,
    };

    const ISIS: Domain = Domain::Isis { level: Level::Two, instance: 0, topology: 0 };
    const OSPF: Domain = Domain::Ospfv2 { area: std::net::Ipv4Addr::UNSPECIFIED, instance: 0 };

    pub fn key(domain: Domain, link_id: u32) -> MemberKey {
        let router = RouterId::Isis(SystemId([1; 6]));
        MemberKey {
            domain,
            router,
            neighbor: router.into(),
            parent: None,
            link_id: LinkId(link_id),
        }
    }

    fn emitted(member: &Member, remote_id_type: Option<u16>) -> Vec<u8> {
        let mut list = List::default();
        emit(member, remote_id_type, &mut list);
        list.emit()
    }

    fn check(member: &Member, remote_id_type: Option<u16>, vector: &str) {
        let vector = octets(vector);
        assert_eq!(emitted(member, remote_id_type), vector);
        assert_eq!(parse(&vector[4..], member.key, remote_id_type).as_ref(), Ok(member));
    }

    fn label(value: u32, lan_neighbor: Option<RouterId>) -> AdjSid {
        let flags = SidFlags::VALUE | SidFlags::LOCAL;
        AdjSid { sid: Sid::Label(Label::from_field(value)), weight: 1, flags, lan_neighbor }
    }

    /// Figure 9 around Figure 7, for the first member of RFC 8668's Appendix A.
    #[test]
    fn a_member_with_a_bandwidth_and_a_label() {
        let mut member = Member::new(key(ISIS, 0x1111_1111));
        check(&member, None, "0494 0004 11111111");
        member.attributes =
            [Attribute::MaxBandwidth(Bandwidth::from_bps(1_000_000_000))].into_iter().collect();
        member.add_sid(label(0x11111, None));
        check(&member, None, "0494 0017 11111111  0441 0004 4cee6b28  044b 0007 30 01 0000 011111");
    }

    #[test]
    fn sub_tlvs_ascend_and_the_remote_identifier_needs_its_code_point() {
        let mut member = Member::new(key(ISIS, 2));
        let delay = Attribute::Delay(Measured { value: 250, anomalous: true });
        member.attributes =
            [Attribute::AdminGroup(5), Attribute::TeMetric(10), delay].into_iter().collect();
        member.add_sid(AdjSid { sid: Sid::unresolved(7), flags: SidFlags::IPV6, ..label(0, None) });
        member.add_sid(label(24002, Some(RouterId::Isis(SystemId([0, 0, 0, 0, 0, 3])))));
        member.remote_id = Some(LinkId(0x0102_0304));
        let rest = "00000002  0440 0004 00000005  0444 0004 0000000a  044b 0008 80 01 0000 00000007
            044c 000d 30 01 0000 000000000003 005dc2  045a 0004 800000fa";
        check(&member, Some(65000), &format!("0494 0041 {rest} fde8 0004 01020304"));
        assert_eq!(emitted(&member, None), octets(&format!("0494 0039 {rest}")));
    }

    /// RFC 8665 §6.1 has B, V, L, G and P from the top bit down, and a neighbour of four octets.
    #[test]
    fn an_ospf_member_has_ospf_flags() {
        let mut member = Member::new(key(OSPF, 3));
        let flags = SidFlags::BACKUP | SidFlags::SET | SidFlags::PERSISTENT;
        member.add_sid(AdjSid { sid: Sid::unresolved(7), flags, ..label(0, None) });
        member.add_sid(label(24003, Some(RouterId::Ospf([192, 0, 2, 2].into()))));
        let vector = "0494 001f 00000003  044b 0008 98 01 0000 00000007
            044c 000b 60 01 0000 c0000202 005dc3";
        check(&member, None, vector);
    }

    #[test]
    fn a_remote_identifier_of_zero_is_unknown() {
        let member = parse(&octets("00000001 fde8 0004 00000000"), key(ISIS, 0), Some(65000));
        assert_eq!(member, Ok(Member::new(key(ISIS, 1))));
    }

    pub fn members(domain: Domain) -> impl Strategy<Value = Member> {
        let sid = adj_sid::tests::adj_sids(domain.into());
        (any::<[u32; 2]>(), link_attributes::tests::attributes(), sid).prop_map(
            move |([id, remote], attributes, sid)| Member {
                key: key(domain, id),
                remote_id: LinkId::known(remote % 3),
                attributes,
                adj_sids: [sid].into(),
            },
        )
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(member in prop_oneof![members(ISIS), members(OSPF)]) {
            let bytes = emitted(&member, Some(65000));
            prop_assert_eq!(parse(&bytes[4..], key(member.key.domain, 0), Some(65000)), Ok(member));
        }
    }
}
