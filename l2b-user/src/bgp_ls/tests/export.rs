//! Which routes a topology becomes.

use std::net::Ipv4Addr;

use l2b_core::model::{Attribute, Node, Parent};
use l2b_core::wire::bgp_ls::nlri::Object;

use super::*;
use crate::bgp_ls::hex::octets;

fn link(mt_id: u16, keys: &[Attribute]) -> Link {
    let attributes = keys.iter().cloned().collect();
    Link { mt_id, attributes, ..Link::new(key(0).router.into(), Some(10)) }
}

/// What is announced for these links, where the Nth parent has N members.
fn links_with(links: Vec<Link>, parents: &[Option<Parent>]) -> Vec<String> {
    let mut members = Vec::new();
    for (parent, count) in parents.iter().zip(1..) {
        let under =
            |member: Member| Member { key: MemberKey { parent: *parent, ..member.key }, ..member };
        members.extend((0..count).map(|id| under(member(1, 10 * count + id))));
    }
    let (mut bench, mut node) = (Bench::established(PEER), NodeInfo { links, ..bare(key(1)) });
    node.attach(&members);
    bench.set(key(1), &[node]);
    bench.told()[1..].iter().map(|line| line.replace("+ L2 link 0001.00 to 0000.00 ", "")).collect()
}

#[test]
fn a_whole_update_is_as_the_rfcs_lay_it_out() {
    let mut bench = Bench::established(PEER);
    bench.set(key(1), &[bare(key(1))]);
    bench.read();
    let mut node = bundled(1, 1);
    let keys =
        [Attribute::LinkIds { local: 5, remote: 6 }, Attribute::Ipv4Address([10, 0, 0, 1].into())];
    node.links[0].attributes = keys.into_iter().collect();
    node.links[0].members[0].remote_id = Some(LinkId(7));
    bench.set(key(1), &[node]);
    let expected = "ffffffffffffffffffffffffffffffff 00a3 02  0000 008c
        800e4a 4004 47 04 c0000201 00
            0002 003d 02 0000000000000000
            0100 0012 0200 0004 0000fc00 0203 0006 000000000001
            0101 0012 0200 0004 0000fc00 0203 0006 000000000000
            0103 0004 0a000001
        40010100  400200  40050400000064
        801d2e 0102 0008 00000005 00000006  0447 0003 00000a
            0494 0017 00000001 044b 0007 30010000 005dc1 fde8 0004 00000007";
    assert_eq!(bench.read(), octets(expected));
}

#[test]
fn parallel_bundles_keep_their_own_members_in_every_topology() {
    let [a, b] = [1, 5].map(|host| Parent::Ipv4([10, 0, 0, host].into()));
    let c = Parent::LinkIds { local_id: 3, remote_id: 4 };
    let links = [(0, a), (0, b), (2, b), (0, c)].map(|(mt, key)| link(mt, &[key.attribute()]));
    assert_eq!(
        links_with(links.into(), &[Some(b), Some(c), Some(a)]),
        ["(10.0.0.1) [3]", "(10.0.0.5) [1]", "(3/4) [2]", "(10.0.0.5) in topology 2 [1]"]
    );
}

#[test]
fn links_that_share_an_address_go_by_their_identifiers_alone() {
    let borrowed = Attribute::Ipv4Address([10, 0, 0, 1].into());
    let ids = [1, 2].map(|local_id| Parent::LinkIds { local_id, remote_id: 0 });
    let links = ids.map(|key| link(0, &[borrowed.clone(), key.attribute()]));
    assert_eq!(links_with(links.into(), &ids.map(Some)), ["(1/0) [1]", "(2/0) [2]"]);
}

#[test]
fn link_local_addresses_are_never_descriptors() {
    let scoped = ["fe80::1", "fe80::2"].map(|address| Parent::Ipv6(address.parse().unwrap()));
    let links = scoped.map(|key| link(0, &[key.attribute()]));
    assert_eq!(links_with(links[..1].into(), &[Some(scoped[0])]), ["[1]"]);
    assert_eq!(links_with(links.into(), &scoped.map(Some)), ["[3]"]);
}

#[test]
fn links_with_no_keys_share_one_route() {
    assert_eq!(links_with(vec![link(0, &[]), link(0, &[])], &[None]), ["[1]"]);
}

#[test]
fn a_link_to_an_ospfv2_network_follows_its_designated_router() {
    let domain = Domain::Ospfv2 { area: 0.into(), instance: 0 };
    let id = |last| Ipv4Addr::new(192, 0, 2, last);
    let key = |last| RouterKey { domain, router: RouterId::Ospf(id(last)) };
    let network = Node::Ospfv2Network([10, 0, 0, 2].into());
    let router = [NodeInfo { links: vec![Link::new(network, Some(1))], ..bare(key(1)) }];
    let mut bench = Bench::established(PEER);
    bench.set(key(1), &router);
    assert_eq!(bench.told().len(), 1);

    for (claimant, claims, expected) in
        [(2, true, Some(2)), (3, true, Some(3)), (3, false, Some(2)), (2, false, None)]
    {
        let lan = claims.then(|| NodeInfo::new(domain, network, key(claimant).router));
        bench.set(key(claimant), lan.as_slice());
        assert_eq!(bench.table.next_stale().map(|(stale, _)| stale), Some(key(1)));
        bench.set(key(1), &router);
        let mut routes = bench.table.routes(&key(1)).unwrap().iter();
        let designated = routes.find_map(|route| match Nlri::parse(&route.nlri).unwrap()?.object {
            Object::Link { remote, .. } => Some(remote.designated),
            _ => None,
        });
        assert_eq!(designated, expected.map(|last| Some(id(last))));
    }
}

#[test]
fn a_neighbour_is_encoded_again_only_when_a_te_router_id_changes() {
    let mut bench = Bench::established(PEER);
    bench.set(key(1), &[bundled(1, 1)]);
    let mut far = NodeInfo { ipv4_router_id: Some([192, 0, 2, 2].into()), ..bare(key(0)) };
    bench.set(key(0), &[far.clone()]);
    assert!(bench.table.next_stale().is_some());
    bench.set(key(1), &[bundled(1, 1)]);
    assert!(
        bench.table.routes(&key(1)).unwrap()[1]
            .attribute
            .starts_with(&octets("0406 0004 c0000202"))
    );
    far.overload = true;
    bench.set(key(0), &[far]);
    assert!(bench.table.next_stale().is_none());
}

#[test]
fn igp_instances_do_not_share_nlri() {
    let mut bench = Bench::established(PEER);
    let other = RouterKey {
        domain: Domain::Isis { level: Level::Two, instance: 7, topology: 1 },
        ..key(1)
    };
    let identifiers = [key(1), other].map(|key| {
        bench.set(key, &[bare(key)]);
        Nlri::parse(&bench.table.routes(&key).unwrap()[0].nlri).unwrap().unwrap().instance_id
    });
    assert_eq!(identifiers, [0, 0x0001_0007_0000_0000]);
}
