use super::*;
use crate::model::Attribute;
use crate::model::topology::Prefix;
use crate::topology::graph::fixture::{self, Net, add};

fn topology(net: &Net) -> Topology {
    Topology::new(&[net.graph()])
}

fn mismatches(net: &Net) -> Vec<String> {
    let links = topology(net).databases.remove(0).links;
    links.into_iter().flat_map(|link| link.mismatches).map(|found| found.message).collect()
}

fn pair() -> Net {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[10, 10, 25]);
    net
}

/// Each member's two link identifiers, with zero for an end that it lacks.
fn cables(link: &Link) -> Vec<[u32; 2]> {
    let ids = |member: &Member| {
        [&member.a, &member.b].map(|end| end.as_ref().map_or(0, |end| end.link_id.0))
    };
    link.members.iter().map(ids).collect()
}

#[test]
fn members_are_paired_by_what_either_end_says() {
    let mut net = pair();
    let far = &mut net.last(2, 1).members;
    (far[0].remote_id, far[1].remote_id, far[2].remote_id) =
        (Some(LinkId(202)), None, Some(LinkId(203)));
    let near = &mut net.last(1, 2).members;
    (near[0].remote_id, near[1].remote_id) = (Some(LinkId(102)), None);
    assert_eq!(cables(&topology(&net).databases[0].links[0]), [[201, 102], [202, 101], [203, 103]]);
    assert_eq!(mismatches(&net), [""; 0]);
}

#[test]
fn ends_that_disagree_are_marked() {
    let mut net = pair();
    net.last(1, 2).members[0].remote_id = Some(LinkId(102));
    let expected = [
        "r1 pairs its member 201 with 102, and r2 does not",
        "r2 pairs its member 101 with 201, and r1 does not",
    ];
    assert_eq!(mismatches(&net), expected);

    let mut net = pair();
    add(&mut net.last(2, 1).members[1].attributes, fixture::speed(1));
    assert_eq!(mismatches(&net), ["member 202 is 10G at r1 and 1G at r2"]);
    let marked = topology(&net);
    assert!(Svg(&marked).to_string().contains(">10G/1G<"));
    assert!(Dot(&marked).to_string().contains("21202 #202 -- 10G/1G -- #102 22102 !"));
    for (from, to) in [(1, 2), (2, 1)] {
        net.last(from, to).members.iter_mut().for_each(|member| member.remote_id = None);
    }
    assert_eq!(mismatches(&net), ["r1 and r2 list members of different speeds"]);
    net.last(2, 1).members.pop();
    assert_eq!(mismatches(&net), ["r1 lists 3 members and r2 lists 2"]);

    net.router(2).links.clear();
    assert_eq!(mismatches(&net), ["r2 does not advertise the other direction"]);
}

#[test]
fn an_end_that_lists_no_members_disagrees_with_nothing() {
    let mut net = pair();
    net.last(2, 1).members.clear();
    assert_eq!(mismatches(&net), [""; 0]);
    assert!(Svg(&topology(&net)).to_string().contains(">#103<"));
}

#[test]
fn parallel_bundles_meet_their_own_far_ends() {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[10, 10]).bundle(1, 2, 10, &[10, 10, 10, 10]);
    for (from, to) in [(1, 2), (2, 1)] {
        net.last(from, to).members.drain(..2);
    }
    net.router(2).links.reverse();
    let links = topology(&net).databases.remove(0).links;
    let cables: Vec<_> = links.iter().map(cables).collect();
    assert_eq!(cables, [[[201, 101], [202, 102]], [[203, 103], [204, 104]]]);
}

#[test]
fn many_parallel_links_are_paired_by_their_subnets() {
    let mut net = Net::isis();
    for number in 0..5000u32 {
        net.link(1, 2, number);
        for (from, to) in [(1, 2), (2, 1)] {
            let address = Ipv4Addr::from(0xac10_0000 + 4 * number + from);
            add(&mut net.last(from, to).attributes, Attribute::Ipv4Address(address));
            net.last(from, to).metric = Some(if from == 1 { number } else { 5000 - number });
            let prefixes = &mut net.router(from).prefixes;
            for length in [30, 12] {
                let address = Ipv4Addr::from(address.to_bits() & u32::MAX << (32 - length)).into();
                prefixes.push(Prefix { address, length, ..prefixes[0].clone() });
            }
        }
    }
    let links = topology(&net).databases.remove(0).links;
    let sum = |link: &Link| link.a.metric.zip(link.b.metric).map(|(a, b)| a + b);
    assert_eq!(links.iter().map(sum).collect::<Vec<_>>(), [Some(5000); 5000]);
}

#[test]
fn hostnames_stay_text() {
    let mut net = pair();
    net.router(1).hostname = Some("<script>&amp;\u{1b}]]>".to_owned());
    net.router(2).hostname = Some("\"];x[a=\"\\N\u{ffff}\n\\".to_owned());
    let topology = topology(&net);
    let (svg, dot) = (Svg(&topology).to_string(), Dot(&topology).to_string());
    assert!(
        svg.contains(r">&lt;script&gt;&amp;amp;\u{1b}]]&gt;</text>") && !svg.contains("<script")
    );
    assert!(dot.contains(r#"n0_0 [label="<script>&amp;amp;\\u{1b}]]>\n0000.0000.0001"];"#));
    assert!(dot.contains(r#"n0_1 [label="\"];x[a=\"\\N\\u{ffff}\\n\\\n0000.0000.0002"];"#));
    for text in [svg, dot] {
        assert!(
            text.chars().all(|character| character == '\n' || (' '..='~').contains(&character))
        );
    }
}

#[test]
fn a_router_cannot_pass_for_another() {
    let mut net = pair();
    net.link(2, 3, 10).link(3, 4, 10);
    net.router(2).hostname = Some("r1".to_owned());
    net.router(3).hostname = Some("0000.0000.0004".to_owned());
    net.router(4).hostname = None;
    let names: Vec<_> =
        topology(&net).databases.remove(0).nodes.into_iter().map(|node| node.name).collect();
    let expected = [
        "r1 (0000.0000.0001)",
        "r1 (0000.0000.0002)",
        "0000.0000.0004 (0000.0000.0003)",
        "0000.0000.0004",
    ];
    assert_eq!(names, expected);
}

#[test]
fn a_large_network_is_drawn_whole() {
    let mut net = Net::ospf();
    for router in 2..=2000 {
        net.link(router, router / 2, 10).link(router, router * 7919 % (router - 1) + 1, 10);
    }
    net.lan(&[1, 500, 2000]);
    let svg = Svg(&topology(&net)).to_string();
    let count = |class| svg.matches(&format!("<rect class=\"{class}\"")).count();
    assert_eq!([count("router"), count("lan"), count("card")], [2000, 1, 2 * 1999 + 3]);
}
