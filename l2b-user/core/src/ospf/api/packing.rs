//! Shares each link's members out among LSAs, so that a change to one member moves no other.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use super::snapshot::area_of;
use crate::config::CodePoints;
use crate::model::{Attribute, Label, LinkId, Member, Node, Parent};
use crate::originate::Bundle;
use crate::wire::ospf::applicability::Registry;
use crate::wire::ospf::{bundle, link, link_attributes};

/// With the headers and any signature, an LSA then crosses a 1,400-octet link unfragmented.
/// ospfd takes none of 1,500 octets or more.
pub const LONGEST_SUB_TLVS: usize = 1200;
/// A member with more is described in parts, which a reader merges.
const SIDS_IN_A_PART: usize = 48;
const REGISTRY: Registry = Registry::ExtendedLink;

/// An area and an opaque ID.
pub type LsaName = (Ipv4Addr, u32);
type PartName = (Ipv4Addr, Node, Parent, LinkId, usize);

/// The opaque ID under which each part of a member was last advertised.
#[derive(Default)]
pub struct Packing(BTreeMap<PartName, u32>);

impl Packing {
    /// The body of each LSA. A SID is left out unless its label `forwards`.
    pub fn pack(
        &mut self,
        bundles: &[Bundle],
        code_points: &CodePoints,
        forwards: impl Fn(Label) -> bool,
    ) -> BTreeMap<LsaName, Vec<u8>> {
        let before = std::mem::take(&mut self.0);
        let taken: BTreeSet<u32> = before.values().copied().collect();
        let mut free = (1..).filter(|id| !taken.contains(id));
        let mut links = BTreeMap::<_, (bool, Vec<Member>)>::new();
        for bundle in bundles {
            let Some((area, parent)) = area_of(bundle.key.domain).zip(bundle.parent) else {
                continue;
            };
            let (is_lag, members) = links.entry((area, bundle.neighbor, parent)).or_default();
            *is_lag |= bundle.indicates_lag;
            members.extend_from_slice(&bundle.members);
        }
        let mut bodies = BTreeMap::new();
        for ((area, neighbor, parent), (is_lag, mut members)) in links {
            let bits = code_points.ospf_lag_mask().filter(|_| is_lag).map(Attribute::LinkFlags);
            let head = bits.and_then(|it| link_attributes::emit(REGISTRY, &it)).unwrap_or_default();
            Member::coalesce(&mut members);
            let mut all = Vec::new();
            for member in &members {
                let name = |at| (area, neighbor, parent, member.key.link_id, at);
                let parts = parts(member, code_points.ospfv2_remote_id, &forwards).into_iter();
                all.extend(parts.enumerate().map(|(at, bytes)| (name(at), bytes)));
            }
            // Those that have a home go first, so that no newcomer takes their room.
            all.sort_by_key(|(name, _)| !before.contains_key(name));
            let mut lsas = BTreeMap::<u32, Vec<(PartName, Vec<u8>)>>::new();
            for (name, bytes) in all {
                let fits = |id: &u32| {
                    let held = lsas.get(id).into_iter().flatten().map(|(_, part)| part.len());
                    head.len() + held.sum::<usize>() + bytes.len() <= LONGEST_SUB_TLVS
                };
                let home = before.get(&name).into_iter().chain(lsas.keys()).copied().find(fits);
                let Some(id) = home.or_else(|| free.next()) else { continue };
                lsas.entry(id).or_default().push((name, bytes));
                self.0.insert(name, id);
            }
            for (id, mut parts) in lsas {
                parts.sort();
                let sub_tlvs = head.iter().chain(parts.iter().flat_map(|(_, bytes)| bytes));
                let body =
                    link::emit_extended(neighbor, parent, &Vec::from_iter(sub_tlvs.copied()));
                bodies.extend(body.map(|body| ((area, id), body)));
            }
        }
        bodies
    }
}

fn parts(
    member: &Member,
    remote_id: Option<u16>,
    forwards: impl Fn(Label) -> bool,
) -> Vec<Vec<u8>> {
    let mut sids = member.adj_sids.to_vec();
    sids.retain(|sid| sid.sid.label().is_some_and(&forwards));
    let mut groups = sids.chunks(SIDS_IN_A_PART);
    let attributes = member.attributes.iter();
    let attributes = attributes.filter(|it| link_attributes::emit(REGISTRY, it).is_some());
    let first = Member {
        attributes: attributes.cloned().collect(),
        adj_sids: groups.next().unwrap_or_default().into(),
        ..member.clone()
    };
    let rest = groups.map(|sids| Member { adj_sids: sids.into(), ..Member::new(member.key) });
    let parts = std::iter::once(first).chain(rest);
    parts.filter_map(|part| bundle::emit(REGISTRY, &part, remote_id)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::model::{AdjSid, Domain, MemberKey, RouterId, RouterKey, Sid, SidFlags};
    use crate::wire::ospf::tlv::Tlvs;

    const OWN: Ipv4Addr = Ipv4Addr::new(1, 1, 1, 1);
    const KEY: RouterKey = RouterKey {
        domain: Domain::Ospfv2 { area: OWN, instance: 0 },
        router: RouterId::Ospf(OWN),
    };

    fn lan(members: impl Iterator<Item = u32>, neighbors: u32) -> Bundle {
        let (neighbor, parent) = (Node::Ospfv2Network(OWN), Some(Parent::Ipv4(OWN)));
        let member = |id: u32| {
            let RouterKey { domain, router } = KEY;
            let key = MemberKey { domain, router, neighbor, parent, link_id: LinkId(id) };
            let sid = |far: u32| AdjSid {
                sid: Sid::Label(Label::from_field(1000 * id + far)),
                weight: 1,
                flags: SidFlags::VALUE | SidFlags::LOCAL,
                lan_neighbor: Some(RouterId::Ospf(far.into())),
            };
            let attributes = [Attribute::TeMetric(id)].into_iter().collect();
            let adj_sids = (0..neighbors).map(sid).collect();
            Member { key, remote_id: Some(LinkId(id + 1)), attributes, adj_sids }
        };
        let members = members.map(member).collect();
        Bundle { key: KEY, is_adjacent: true, neighbor, parent, indicates_lag: true, members }
    }

    fn pack(packing: &mut Packing, bundle: Bundle) -> BTreeMap<LsaName, Vec<u8>> {
        let config = Config::parse("code-points = { ospfv2-remote-id = 32770, ospf-lag-bit = 1 }");
        packing.pack(&[bundle], &config.unwrap().code_points, |_| true)
    }

    #[test]
    fn a_reader_gets_back_a_bundle_of_any_size() {
        for (count, neighbors) in [(1, 0), (3, 2), (200, 1), (4, 300)] {
            let mut members = Vec::new();
            for body in pack(&mut Packing::default(), lan(1..=count, neighbors)).values() {
                assert!(body.len() <= LONGEST_SUB_TLVS + 16);
                let [link] = link::extended_links(Tlvs(body)).unwrap()[..] else { panic!() };
                assert_eq!(link.describe().unwrap().attributes.link_flags(), Some(0x4000_0000));
                bundle::members(&link, KEY, Some(32770), &mut members, |error| panic!("{error}"));
            }
            Member::coalesce(&mut members);
            members.iter_mut().for_each(|it| it.adj_sids.sort_by_key(|sid| sid.sid.label()));
            assert_eq!(members, lan(1..=count, neighbors).members);
        }
    }

    #[test]
    fn a_member_that_goes_and_returns_changes_one_lsa() {
        let mut packing = Packing::default();
        let all = pack(&mut packing, lan(1..=200, 1));
        let fewer = pack(&mut packing, lan(2..=200, 1));
        assert!(all.len() > 5 && all.keys().eq(fewer.keys()));
        assert_eq!(all.values().zip(fewer.values()).filter(|(old, new)| old != new).count(), 1);
        assert_eq!(pack(&mut packing, lan(1..=200, 1)), all);
    }
}
