//! Members find the links that they belong to.

use super::fixture::Net;
use crate::model::parent_link::MAX_PARENTS;
use crate::model::topology::*;
use crate::model::*;

/// A router with a link to router 2 for each topology and key, and a member for each parent.
fn attached(links: &[(u16, Option<Parent>)], parents: &[Option<Parent>]) -> NodeInfo {
    let mut net = Net::isis();
    let mut members = net.members(1, 2, &vec![10; parents.len()]);
    members.iter_mut().zip(parents).for_each(|(member, parent)| member.key.parent = *parent);
    let link = |(mt_id, key): &(u16, Option<Parent>)| {
        let attributes = key.map(Parent::attribute).into_iter().collect();
        Link { mt_id: *mt_id, attributes, ..Link::new(net.id(2).into(), Some(10)) }
    };
    let links = links.iter().map(link).collect();
    let mut node = NodeInfo { links, ..net.router(1).clone() };
    node.attach(&members);
    node
}

fn address(host: u32) -> Option<Parent> {
    Some(Parent::Ipv4(host.into()))
}

#[test]
fn a_key_names_its_link_or_the_only_one_that_it_may_be() {
    let ids = |remote_id| Some(Parent::LinkIds { local_id: 7, remote_id });
    let cases: [(&[_], _, &[usize]); 8] = [
        (&[(0, address(1)), (0, address(2)), (2, address(2))], address(2), &[1, 2]),
        (&[(0, ids(0)), (0, address(2))], ids(8), &[0]),
        (&[(0, None), (2, None)], address(1), &[0, 1]),
        (&[(0, ids(0))], address(1), &[0]),
        (&[(0, address(1))], None, &[0]),
        // These get a link of their own.
        (&[(0, address(1))], address(2), &[1]),
        (&[(0, None), (0, None)], address(1), &[2]),
        (&[(0, None), (0, None)], None, &[2]),
    ];
    for (links, parent, expected) in cases {
        let node = attached(links, &[parent]);
        let holding = (0..node.links.len()).filter(|at| !node.links[*at].members.is_empty());
        assert_eq!(Vec::from_iter(holding), expected, "{parent:?} among {links:?}");
    }
}

#[test]
fn many_parallel_bundles_each_find_their_link() {
    let parents: Vec<_> = (0..20_000).map(address).collect();
    let links: Vec<_> = parents.iter().rev().map(|parent| (0, *parent)).collect();
    for link in attached(&links, &parents).links {
        assert!(link.members.iter().map(|member| member.key.parent).eq([link.parent()]));
    }
}

#[test]
fn a_link_answers_to_the_key_that_an_annotation_gave_it() {
    let mut node = attached(&[(0, None)], &[]);
    let (neighbor, extra) = (node.links[0].neighbor, |host| address(host).map(Parent::attribute));
    let extra =
        |host| Link { attributes: extra(host).into_iter().collect(), ..Link::new(neighbor, None) };
    node.annotate([1, 2, 1, 2].map(extra), |link, extra| link.attributes.merge(&extra.attributes));
    let links: Vec<_> = node.links.iter().map(|link| (link.metric, link.parent())).collect();
    assert_eq!(links, [(Some(10), address(1)), (None, address(2))]);
}

#[test]
fn a_repeated_key_does_not_multiply_members() {
    let node = attached(&[(0, address(1)); 1000], &[address(1); 100]);
    let copies: usize = node.links.iter().map(|link| link.members.len()).sum();
    assert_eq!(copies, MAX_PARENTS * 100);
}
