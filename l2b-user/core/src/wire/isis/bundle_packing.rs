//! Writing TLV 25: packs members into as few descriptors and TLVs as RFC 8668 allows.

use l2b_common::isis::{MEMBER_SID_FLAGS, PARENT_KEY_FLAG, SUB_MEMBER_LAN_SID, SUB_MEMBER_SID};

use super::applicability::{Applicability, in_bundle};
use super::{link_attributes, tlv};
use crate::model::{Member, NodeId, Parent, RouterId, Sid};

/// One sub-TLV as one member would have it. Members share a descriptor if their parts differ only in `own`.
struct Part {
    kind: u8,
    common: Vec<u8>,
    own: Vec<u8>,
}

/// Whole TLVs for the members of one parent adjacency, with values of at most `longest` octets.
/// `remote_id` is that sub-TLV's code point.
pub fn emit(
    neighbor: NodeId,
    parent: Option<Parent>,
    members: &[Member],
    remote_id: Option<u8>,
    longest: usize,
) -> Vec<Vec<u8>> {
    let mut head = neighbor.octets().to_vec();
    head.push(if parent.is_some() { PARENT_KEY_FLAG } else { 0 });
    head.extend(link_attributes::emit_all(&parent.map(Parent::attribute).into_iter().collect()));

    let mut groups: Vec<Vec<(&Member, Vec<Part>)>> = Vec::new();
    for member in members {
        let parts = parts(member, remote_id);
        match groups.iter_mut().find(|group| can_share(&group[0].1, &parts)) {
            Some(group) => group.push((member, parts)),
            None => groups.push(vec![(member, parts)]),
        }
    }

    let mut values: Vec<Vec<u8>> = Vec::new();
    for descriptor in
        groups.iter().flat_map(|group| descriptors(group, longest.saturating_sub(head.len())))
    {
        match values.last_mut().filter(|value| value.len() + descriptor.len() <= longest) {
            Some(value) => value.extend(descriptor),
            None => values.push([head.as_slice(), &descriptor].concat()),
        }
    }
    let framed = |value: Vec<u8>| {
        let mut out = Vec::new();
        tlv::emit(&mut out, tlv::BUNDLE_MEMBERS, &value);
        out
    };
    values.into_iter().map(framed).collect()
}

fn parts(member: &Member, remote_id: Option<u8>) -> Vec<Part> {
    let attributes = member.attributes.iter().filter_map(link_attributes::emit);
    let attributes = attributes
        .filter(|(kind, _)| in_bundle(*kind) != Applicability::Forbidden)
        .map(|(kind, common)| Part { kind, common, own: Vec::new() });
    let sids = member.adj_sids.iter().map(|sid| {
        let (kind, mut common) = match sid.lan_neighbor {
            Some(RouterId::Isis(neighbor)) => (SUB_MEMBER_LAN_SID, neighbor.0.to_vec()),
            _ => (SUB_MEMBER_SID, Vec::new()),
        };
        common.extend([sid.flags.0 & MEMBER_SID_FLAGS, sid.weight]);
        let own = match sid.sid {
            Sid::Label(label) => label.get().to_be_bytes()[1..].to_vec(),
            Sid::Index { index, .. } => index.to_be_bytes().to_vec(),
        };
        Part { kind, common, own }
    });
    let far_end = member.remote_id.map_or(0, |id| id.0).to_be_bytes();
    let remote = remote_id.map(|kind| Part { kind, common: Vec::new(), own: far_end.to_vec() });
    attributes.chain(sids).chain(remote).collect()
}

fn can_share(a: &[Part], b: &[Part]) -> bool {
    let alike = |(a, b): (&Part, &Part)| {
        (a.kind, &a.common) == (b.kind, &b.common)
            && in_bundle(a.kind) != Applicability::Unshareable
    };
    a.len() == b.len() && a.iter().zip(b).all(alike)
}

/// Descriptors of at most `room` octets for members that can share.
fn descriptors(group: &[(&Member, Vec<Part>)], room: usize) -> Vec<Vec<u8>> {
    let parts = &group[0].1;
    let fixed = |parts: &[Part]| 2 + parts.iter().map(|part| 2 + part.common.len()).sum::<usize>();
    let each = |parts: &[Part]| 4 + parts.iter().map(|part| part.own.len()).sum::<usize>();

    // A member with many LAN neighbours overflows a descriptor, so it appears in several.
    let mut spans = Vec::new();
    let mut start = 0;
    for end in 1..=parts.len() {
        if end - start > 1 && fixed(&parts[start..end]) + each(&parts[start..end]) > room {
            spans.push(start..end - 1);
            start = end - 1;
        }
    }
    spans.push(start..parts.len());

    let mut out = Vec::new();
    for span in spans {
        let fit = room.saturating_sub(fixed(&parts[span.clone()])) / each(&parts[span.clone()]);
        for members in group.chunks(fit.max(1)) {
            let mut body = vec![0, members.len() as u8];
            body.extend(members.iter().flat_map(|(member, _)| member.key.link_id.0.to_be_bytes()));
            for at in span.clone() {
                let mut value = parts[at].common.clone();
                value.extend(members.iter().flat_map(|(_, parts)| &parts[at].own));
                tlv::emit(&mut body, parts[at].kind, &value);
            }
            body[0] = (body.len() - 1) as u8;
            out.push(body);
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::*;
    use crate::wire::isis::bundle::BundleTlv;
    use crate::wire::isis::tlv::Tlvs;

    const NEIGHBOR: NodeId = NodeId { system: SystemId([2; 6]), pseudonode: 0 };

    fn member(
        id: u32,
        parent: Option<Parent>,
        gigabits: u64,
        delay: bool,
        lan_neighbors: u8,
    ) -> Member {
        let (domain, router) = (Domain::isis(Level::Two), RouterId::Isis(SystemId([1; 6])));
        let mut member = Member::new(MemberKey {
            domain,
            router,
            neighbor: Node::Isis(NEIGHBOR),
            parent,
            link_id: LinkId(id),
        });
        let delay = delay.then_some(Attribute::Delay(Measured::from_wire(250)));
        let bandwidth = Attribute::MaxBandwidth(Bandwidth::from_bps(gigabits * 1_000_000_000));
        member.attributes = std::iter::once(bandwidth).chain(delay).collect();
        member.remote_id = LinkId::known(id % 3);
        for number in 0..=lan_neighbors {
            member.add_sid(AdjSid {
                sid: Sid::Label(Label::from_field(id * 100 + u32::from(number))),
                weight: 1,
                flags: SidFlags::VALUE | SidFlags::LOCAL,
                lan_neighbor: (number > 0).then_some(RouterId::Isis(SystemId([number; 6]))),
            });
        }
        member
    }

    #[test]
    fn equal_members_share_a_descriptor() {
        let tlvs = emit(
            NEIGHBOR,
            None,
            &[member(1, None, 1, false, 0), member(2, None, 1, false, 0)],
            None,
            tlv::MAX_VALUE,
        );
        let expected = [
            &[25, 34, 2, 2, 2, 2, 2, 2, 0, 0][..],
            &[25, 2, 0, 0, 0, 1, 0, 0, 0, 2],
            &[9, 4, 0x4c, 0xee, 0x6b, 0x28],
            &[41, 8, 0x30, 1, 0, 0, 100, 0, 0, 200],
        ];
        assert_eq!(tlvs, [expected.concat()]);
    }

    #[test]
    fn a_lan_sid_has_no_reserved_bit() {
        let mut member = member(1, None, 1, false, 1);
        member.adj_sids[1].flags = SidFlags(0xff);
        let tlv = emit(NEIGHBOR, None, &[member], None, tlv::MAX_VALUE).concat();
        assert!(tlv.ends_with(&[42, 11, 1, 1, 1, 1, 1, 1, 0xbc, 1, 0, 0, 101]), "{tlv:?}");
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn members_round_trip(
            shapes in prop::collection::vec((1..3u64, prop::bool::weighted(0.1)), 1..=64),
            lan_neighbors in prop_oneof![Just(0), 0..40u8],
            longest in 100..=tlv::MAX_VALUE,
            parent in prop::option::of(any::<u128>().prop_map(|bits| Parent::Ipv6(bits.into()))),
        ) {
            let members: Vec<_> =
                shapes.iter().zip(1..).map(|((speed, delay), id)| member(id, parent, *speed, *delay, lan_neighbors)).collect();
            let mut read = Vec::new();
            for (_, value) in Tlvs(&emit(NEIGHBOR, parent, &members, Some(200), longest).concat()) {
                prop_assert!(value.len() <= longest);
                let tlv = BundleTlv::parse(value).unwrap();
                let MemberKey { domain, router, .. } = members[0].key;
                tlv.members(crate::model::RouterKey { domain, router }, Some(200), &mut read, |error| panic!("{error}"));
            }
            Member::coalesce(&mut read);
            prop_assert_eq!(read, members);
        }
    }
}
