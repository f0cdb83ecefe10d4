mod random;

use clap::Parser;

use super::*;
use crate::model::topology::{Link, NodeInfo};
use crate::model::*;
use crate::topology::graph::fixture::{Net, add, adj_sid, speed};

fn request(line: &str) -> Request {
    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        request: Request,
    }
    Line::parse_from(["path"].into_iter().chain(line.split(' '))).request
}

fn answer(net: &Net, line: &str) -> Answer {
    compute(&[net.graph()], &request(line)).unwrap()
}

fn path(net: &Net, line: &str) -> Path {
    let answer = answer(net, line);
    answer.path.clone().unwrap_or_else(|| panic!("{:?}", answer.failure()))
}

fn numbers(path: &Path) -> Vec<u32> {
    path.labels.iter().map(|label| label.get()).collect()
}

fn labels(net: &Net, line: &str) -> Vec<u32> {
    numbers(&path(net, line))
}

/// Each obstacle's constraint and message.
fn obstacles(net: &Net, line: &str) -> String {
    let Answer { path, obstacles, .. } = answer(net, line);
    assert!(path.is_none(), "{path:?}");
    let lines: Vec<_> =
        obstacles.iter().map(|it| format!("{}: {}", it.constraint, it.message)).collect();
    lines.join("\n")
}

fn chain(mut net: Net, routers: u32) -> Net {
    (1..routers).for_each(|router| _ = net.link(router, router + 1, 10));
    net
}

fn delay(value: u32) -> Attribute {
    Attribute::Delay(Measured { value, anomalous: false })
}

#[test]
fn a_flow_gets_one_members_capacity() {
    for mut net in [Net::isis(), Net::ospf()] {
        net.bundle(1, 2, 10, &[10, 10, 10, 10]).bundle(1, 3, 10, &[10, 40]).bundle(
            3,
            2,
            10,
            &[25, 10],
        );
        assert_eq!(labels(&net, "r1 r2 --flow 10G"), [21201]);
        let long = path(&net, "r1 r2 --flow 25G");
        let route = "ip route replace 10.0.0.2/32 encap mpls 21302/23201 dev lo mtu 1500";
        assert_eq!(long.commands, ["sysctl -w net.mpls.conf.lo.input=1", route]);
        assert_eq!((long.cost, long.depth, long.notes.len()), (20, 1, 0));
        let why = "flow: r1 -> r2: one flow gets 10G on the best allowed member, less than 26G";
        assert_eq!(obstacles(&net, "r1 r2 --flow 26G"), why);
    }
}

#[test]
fn measured_figures_choose_the_member_and_can_rule_it_out() {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[10, 10, 10]);
    let figures = [(100, 2_000_000, true, 9), (200, 166_667, false, 5), (300, 100_000, false, 1)];
    for (member, (us, value, anomalous, spare)) in net.last(1, 2).members.iter_mut().zip(figures) {
        let spare = Attribute::AvailableBandwidth(Bandwidth::from_bps(spare * 1_000_000_000));
        for attribute in [delay(us), Attribute::Loss(Measured { value, anomalous }), spare] {
            add(&mut member.attributes, attribute);
        }
    }
    for (options, label) in [
        ("--metric delay", 21201),
        ("--metric delay --avoid-anomalous", 21202),
        ("--metric delay --max-loss 0.5", 21202),
        ("--metric delay --max-loss 0.4%", 21203),
        ("--flow 2G", 21203),
        ("--flow 2G --available", 21202),
    ] {
        assert_eq!(labels(&net, &format!("r1 r2 {options}")), [label], "{options}");
    }
    let why = "max-loss: r1 -> r2: no allowed member is within a loss of 0.1%";
    assert_eq!(obstacles(&net, "r1 r2 --max-loss 0.1"), why);
    let why = "available: r1 -> r2: 9G is available on the best allowed member, less than 10G";
    assert_eq!(obstacles(&net, "r1 r2 --flow 10G --available"), why);
}

#[test]
fn a_member_is_as_slow_as_its_slower_end() {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[40, 25]);
    add(&mut net.last(2, 1).members[0].attributes, speed(10));
    assert_eq!(labels(&net, "r1 r2 --flow 20G"), [21202]);
}

#[test]
fn a_lag_with_unknown_members_is_avoided_whichever_end_marks_it() {
    for (from, to) in [(1, 2), (2, 1)] {
        let mut net = chain(Net::isis(), 2);
        net.both(1, 2, speed(400)).last(from, to).lag = true;
        assert!(obstacles(&net, "r1 r2 --flow 1G").starts_with("lag: r1 -> r2: it is a LAG"));
        assert_eq!(labels(&net, "r1 r2"), [15012]);
        net.link(1, 3, 10).link(3, 2, 10);
        assert_eq!(labels(&net, "r1 r2 --flow 1G"), [15013, 15032]);
    }
}

#[test]
fn members_that_only_the_far_end_lists_must_all_fit() {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[40, 25]).last(1, 2).members.clear();
    assert_eq!(labels(&net, "r1 r2 --flow 25G"), [15012]);
    assert!(obstacles(&net, "r1 r2 --flow 30G").contains("one flow gets 25G"));
    net.last(2, 1).members[1].attributes = Attributes::default();
    assert!(obstacles(&net, "r1 r2 --flow 30G --known-bandwidth").starts_with("known-bandwidth"));
    assert!(obstacles(&net, "r1 r2 --flow 50G").contains("one flow gets 40G"));
}

#[test]
fn unknown_bandwidth_is_used_with_a_note_unless_forbidden() {
    let net = chain(Net::isis(), 2);
    assert!(path(&net, "r1 r2 --flow 1T").notes[0].starts_with("r1 -> r2 advertises no bandwidth"));
    assert!(obstacles(&net, "r1 r2 --flow 1T --known-bandwidth").starts_with("known-bandwidth"));
}

#[test]
fn set_and_ipv6_sids_pin_no_member() {
    for flag in [SidFlags::SET, SidFlags::IPV6] {
        let mut net = Net::isis();
        net.bundle(1, 2, 10, &[10, 40]).last(1, 2).members[1].adj_sids[0].flags = flag;
        assert!(
            obstacles(&net, "r1 r2 --flow 25G").starts_with("sid: r1 -> r2: only some members")
        );
        net.last(1, 2).members[1].adj_sids.push(adj_sid(777));
        assert_eq!(labels(&net, "r1 r2 --flow 25G"), [777]);
    }
}

#[test]
fn members_inherit_only_what_they_lack() {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[10, 10, 10]);
    net.both(1, 2, Attribute::AdminGroup(0b001)).both(1, 2, Attribute::TeMetric(50)).both(
        1,
        2,
        delay(100),
    );
    let members = &mut net.last(1, 2).members;
    add(&mut members[0].attributes, Attribute::TeMetric(60));
    add(&mut members[1].attributes, Attribute::AdminGroup(0b110));
    add(&mut members[2].attributes, Attribute::ExtendedAdminGroup([0b010, 1].into()));
    add(&mut members[2].attributes, delay(7));
    let cases = [
        ("--include-any 0", 21201, 10),
        ("--exclude 0", 21202, 10),
        ("--include-all 1,32", 21203, 10),
        ("--include-any 0x6 --exclude 2", 21203, 10),
        ("--metric te", 21202, 50),
        ("--metric te --include-all 0", 21201, 60),
        ("--metric delay", 21203, 7),
        ("--metric delay --exclude 32", 21201, 100),
    ];
    for (options, label, cost) in cases {
        let path = path(&net, &format!("r1 r2 {options}"));
        assert_eq!((numbers(&path), path.cost), (vec![label], cost), "{options}");
    }
    assert!(obstacles(&net, "r1 r2 --include-all 0,1").starts_with("include-all: r1 -> r2"));
    assert!(obstacles(&net, "r1 r2 --include-any 9").starts_with("include-any: r1 -> r2"));
    assert!(obstacles(&net, "r1 r2 --exclude 0,1").starts_with("exclude: r1 -> r2"));
    assert!(obstacles(&chain(Net::isis(), 2), "r1 r2 --metric delay").starts_with("metric"));
}

#[test]
fn attributes_for_sr_policy_come_first() {
    let asla = |legacy, mask: &[u8], attribute: Option<Attribute>| {
        let (standard, attributes) = (mask.to_vec(), attribute.into_iter().collect());
        let asla = Applications { legacy, standard, user_defined: vec![], attributes };
        Attribute::Applications(Box::new(asla))
    };
    let metric = |mask, metric| asla(false, mask, Some(Attribute::TeMetric(metric)));
    let cases = [
        (vec![metric(&[0x80], 6)], 5),
        (vec![metric(&[0x80], 6), metric(&[], 8)], 8),
        (vec![metric(&[], 8), metric(&[0x40], 7), metric(&[0xc0], 9)], 7),
        (vec![asla(false, &[0xc0], Some(delay(1))), metric(&[0x40], 7)], 7),
        (vec![metric(&[], 8), asla(true, &[0x40], None)], 5),
        (vec![metric(&[0x40], 7), asla(true, &[0xc0], None)], 5),
    ];
    let cost = |aslas: &[Attribute]| {
        let mut net = chain(Net::isis(), 2);
        net.last(1, 2).attributes = aslas.iter().cloned().chain([Attribute::TeMetric(5)]).collect();
        path(&net, "r1 r2 --metric te").cost
    };
    assert_eq!(cases.each_ref().map(|(aslas, _)| cost(aslas)), cases.map(|(_, cost)| cost));
}

#[test]
fn what_spf_leaves_out_is_left_out() {
    type Damage = fn(&mut Net);
    let cases: [(Damage, &str); 6] = [
        (|net| net.router(3).links.clear(), "two-way: r2 -> r3: r3 does not"),
        (|net| net.last(3, 2).metric = None, "two-way: r2 -> r3: r3 does not"),
        (|net| net.router(2).overload = true, "overload: r2 -> r3: r2 is overloaded"),
        (|net| net.router(3).incomplete = true, "fragment-zero: r2 -> r3: fragment zero of r3"),
        (|net| net.last(1, 2).mt_id = 2, "spf: r1 -> r2"),
        (|net| net.router(1).links.clear(), "connectivity: no chain"),
    ];
    for (damage, expected) in cases {
        let mut net = chain(Net::isis(), 3);
        damage(&mut net);
        let found = obstacles(&net, "r1 r3");
        assert!(found.starts_with(expected), "{found}");
    }
    let mut net = chain(Net::isis(), 3);
    (net.router(1).overload, net.router(3).overload) = (true, true);
    assert_eq!(labels(&net, "r1 r3"), [15012, 15023]);
}

#[test]
fn of_parallel_links_the_one_without_a_far_end_is_not_used() {
    let mut net = Net::isis();
    for (subnet, metric) in [(1, 5), (2, 10)] {
        net.link(1, 2, metric);
        for (from, to) in [(1, 2), (2, 1)] {
            let attributes = &mut net.last(from, to).attributes;
            add(attributes, Attribute::Ipv4Address([192, 168, subnet, from as u8].into()));
            add(attributes, Attribute::Ipv4Neighbor([192, 168, subnet, to as u8].into()));
        }
    }
    assert_eq!(path(&net, "r1 r2").commands, ["ip route replace 10.0.0.2/32 via 192.168.1.2"]);
    net.router(2).links.remove(0);
    let route = "ip route replace 203.0.113.0/24 via 192.168.2.2";
    assert_eq!(path(&net, "r1 r2 --prefix 203.0.113.0/24").commands, [route]);
}

#[test]
fn parallel_bundles_are_used_though_their_parents_have_no_addresses() {
    let mut net = Net::isis();
    net.link(1, 2, 10).link(1, 2, 20);
    for (from, to) in [(1, 2), (2, 1)] {
        for (subnet, member) in (1..).zip(net.members(from, to, &[10, 40])) {
            let address = Attribute::Ipv4Address([192, 168, subnet, from as u8].into());
            let link = Link::new(net.id(to).into(), None);
            let attributes = [address].into_iter().collect();
            net.router(from).links.push(Link { attributes, members: vec![member], ..link });
        }
    }
    let answer = answer(&net, "r1 r2 --flow 25G --symmetric");
    let (there, back) = (answer.path.unwrap(), answer.reverse.unwrap());
    assert_eq!((numbers(&there), numbers(&back), there.cost), (vec![21202], vec![22102], 20));
    net.router(1).links[1].metric = Some(10);
    assert_eq!(labels(&net, "r1 r2"), [21201]);
    assert!(obstacles(&net, "r1 r2 --flow 50G").starts_with("flow"));
}

#[test]
fn a_lan_is_crossed_with_the_sid_for_the_neighbour() {
    for mut net in [Net::isis(), Net::ospf()] {
        net.lan(&[3, 1, 2]);
        assert_eq!((labels(&net, "r1 r2"), labels(&net, "r1 r3")), (vec![15012], vec![15013]));
        let mut members = net.members(1, 2, &[10, 40]);
        members[0].adj_sids[0].lan_neighbor = Some(net.id(2));
        members[1].adj_sids = [(3, 703), (2, 702)]
            .map(|(to, label)| AdjSid { lan_neighbor: Some(net.id(to)), ..adj_sid(label) })
            .into_iter()
            .collect();
        net.router(1).links[0].members = members;
        assert_eq!(labels(&net, "r1 r2 --flow 25G"), [702]);
        // No label chooses the member on which the switch sends to r2.
        net.router(2).links[0].members = net.members(2, 1, &[10, 40]);
        assert!(obstacles(&net, "r1 r2 --flow 25G").contains("one flow gets 10G"));
        assert!(obstacles(&net, "r1 r2 --symmetric").starts_with("symmetric"));
    }
}

#[test]
fn a_node_sid_comes_from_the_srgb_of_the_router_that_reads_it() {
    for net in [Net::isis(), Net::ospf()] {
        let mut net = chain(net, 5);
        net.bundle(5, 6, 10, &[10, 40]);
        let path = path(&net, "r1 r6 --flow 25G");
        assert_eq!(path.depth, 2);
        assert_eq!(numbers(&path), [15012, 200_005, 25602]);
        add(&mut net.last(1, 2).attributes, Attribute::Ipv4Address([192, 168, 1, 1].into()));
        add(&mut net.last(2, 1).attributes, Attribute::Ipv4Address([192, 168, 1, 2].into()));
        let route = "ip route replace 10.0.0.6/32 encap mpls 200005/25602 via 192.168.1.2";
        assert_eq!(self::path(&net, "r1 r6 --flow 25G").commands, [route]);
    }
}

#[test]
fn a_node_sid_must_work_all_the_way_and_lead_to_one_router() {
    type Damage = fn(&mut Net);
    let cases: [Damage; 5] = [
        |net| net.router(3).srgb = None,
        |net| net.router(3).srgb.as_mut().unwrap().0[0].size = 4,
        |net| net.router(4).prefixes[0].sids[0].algorithm = 128,
        |net| net.router(1).prefixes = net.router(4).prefixes.clone(),
        |net| net.router(1).prefixes[0].sids[0].sid = Sid::unresolved(4),
    ];
    for damage in cases {
        let mut net = chain(Net::isis(), 4);
        assert_eq!(path(&net, "r1 r4").depth, 1);
        damage(&mut net);
        assert_eq!(labels(&net, "r1 r4").last(), Some(&15034));
    }
}

#[test]
fn without_adj_sids_php_decides_what_leaves_the_head_end() {
    let mut net = chain(Net::isis(), 2);
    net.last(1, 2).adj_sids.clear();
    assert_eq!(labels(&net, "r1 r2 --msd 0"), [100_002]);
    net.router(2).prefixes[0].sids[0].flags |= 0x20;
    assert_eq!(path(&net, "r1 r2").depth, 1);
    net.router(2).prefixes[0].sids.clear();
    assert!(obstacles(&net, "r1 r2").starts_with("sid: r1 -> r2: it has no Adj-SID"));
}

#[test]
fn a_node_sid_is_not_used_where_an_equal_cost_path_is_too_slow() {
    let mut net = chain(Net::isis(), 4);
    net.link(2, 5, 10).link(5, 4, 10).both(5, 4, speed(10));
    assert_eq!(labels(&net, "r1 r4 --flow 25G"), [15012, 15023, 15034]);
    assert!(obstacles(&net, "r1 r4 --flow 25G --msd 1").starts_with("msd: r3 -> r4"));
    let spread = path(&net, "r1 r4 --flow 5G --msd 1");
    assert!(spread.notes.last().unwrap().contains("several equal-cost paths to r4"));
}

#[test]
fn the_msd_unpins_bundles_where_any_member_fits_and_then_finds_a_detour() {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[10, 40]).bundle(2, 3, 10, &[10, 40]);
    net.bundle(3, 4, 10, &[40, 40]).bundle(4, 5, 10, &[40, 40]);
    assert_eq!(labels(&net, "r1 r5 --flow 25G"), [21202, 22302, 23401, 24501]);
    net.router(1).msd = vec![(41, 9), (1, 2)];
    assert_eq!(labels(&net, "r1 r5 --flow 25G"), [21202, 22302, 300_005]);
    add(&mut net.last(1, 2).attributes, Attribute::Msd { kind: 1, depth: 1 });
    let why = "msd: r3 -> r4: no room for this label: the path needs 2 and r1's MSD is 1";
    assert_eq!(obstacles(&net, "r1 r5 --flow 25G"), why);
    net.link(2, 5, 100);
    assert_eq!(labels(&net, "r1 r5 --flow 25G"), [21202, 15025]);
}

#[test]
fn a_links_msd_binds_only_paths_that_may_start_on_it() {
    let mut net = chain(Net::isis(), 3);
    net.last(1, 2).adj_sids.clear();
    net.link(1, 4, 10).both(1, 4, Attribute::Msd { kind: 1, depth: 0 });
    assert_eq!(labels(&net, "r1 r3"), [100_003]);
    net.link(4, 3, 10).router(2).prefixes.clear();
    assert!(obstacles(&net, "r1 r3").ends_with("the path needs 1 and r1's MSD is 0"));
}

/// The network is too large for an SPF run from each router.
#[test]
fn the_shortest_stack_is_found_in_a_large_network() {
    let mut net = Net::isis();
    for router in 1..3000 {
        match router % 100 {
            0 => net.bundle(router, router + 1, 10, &[10, 40]),
            _ => net.link(router, router + 1, 10),
        };
    }
    let why = obstacles(&net, "r1 r3000 --flow 25G");
    assert!(why.ends_with("the path needs 59 and Linux's limit is 29"), "{why}");
}

#[test]
fn a_symmetric_path_uses_one_cable_both_ways() {
    let mut net = Net::isis();
    net.bundle(1, 2, 10, &[10, 10]).link(2, 3, 10);
    for (from, to, ids) in [(1, 2, [102, 101]), (2, 1, [202, 201])] {
        for (member, id) in net.last(from, to).members.iter_mut().zip(ids) {
            member.remote_id = Some(LinkId(id));
        }
    }
    let both = |net: &Net, line| {
        let answer = answer(net, line);
        [answer.path, answer.reverse].map(|path| numbers(&path.unwrap()))
    };
    assert_eq!(both(&net, "r1 r3 --symmetric"), [[21201, 15023], [15032, 22102]]);
    add(&mut net.last(2, 1).members[1].attributes, Attribute::AdminGroup(1));
    assert_eq!(both(&net, "r1 r3 --symmetric --exclude 0"), [[21202, 15023], [15032, 22101]]);
    add(&mut net.last(1, 2).members[1].attributes, Attribute::AdminGroup(1));
    assert!(obstacles(&net, "r1 r3 --symmetric --exclude 0").contains("no paired member fits"));
    add(&mut net.last(3, 2).attributes, speed(1));
    assert!(
        obstacles(&net, "r1 r3 --symmetric --flow 5G").contains("r2 -> r3: in the other direction")
    );
    net.router(3).msd = vec![(1, 0)];
    assert!(obstacles(&net, "r1 r3 --symmetric").contains("r3's MSD is 0"));
    for (from, to) in [(1, 2), (2, 1)] {
        net.last(from, to).members.iter_mut().for_each(|member| member.remote_id = None);
    }
    assert!(obstacles(&net, "r1 r3 --symmetric").contains("no remote identifiers"));
}

#[test]
fn routers_are_found_by_any_of_their_names() {
    let mut net = chain(Net::isis(), 3);
    net.router(3).ipv4_router_id = Some([192, 0, 2, 3].into());
    net.router(2).hostname = Some("0000.0000.0003".to_owned());
    for name in ["r3", "R3", "0000.0000.0003", "192.0.2.3", "10.0.0.3"] {
        assert_eq!(answer(&net, &format!("r1 {name}")).to.name, "r3");
    }
    let error = |graphs: &[Graph], line| compute(graphs, &request(line)).unwrap_err().to_string();
    assert!(error(&[net.graph()], "r1 rr3").contains("the closest names are r3, r1"));
    assert_eq!(error(&[net.graph()], "r1 10.0.0.1"), "both ends are r1: name two routers");
    let mut other = Net::of(Domain::isis(Level::One));
    other.link(3, 4, 10);
    let graphs = [other.graph(), net.graph()];
    assert!(error(&graphs, "r1 r4").ends_with("r1 is in L2, r4 is in L1"));
    assert_eq!(compute(&graphs, &request("r1 r3")).unwrap().database, "L2");
    net.router(2).hostname = Some("r3".to_owned());
    assert!(error(&[net.graph()], "r1 r3").contains("0000.0000.0002 or 0000.0000.0003"));
}

#[test]
fn a_huge_lan_is_refused_and_a_long_chain_is_not() {
    let mut net = chain(Net::ospf(), 3000);
    assert_eq!(path(&net, "r1 r3000").depth, 1);
    let lan = Node::Ospfv2Network([192, 0, 2, 1].into());
    let mut nodes = vec![NodeInfo::new(net.router(1).domain, lan, net.id(1))];
    for router in 1..=1500 {
        nodes[0].links.push(Link::new(net.id(router).into(), Some(0)));
        nodes.push(NodeInfo { links: vec![Link::new(lan, Some(1))], ..net.router(router).clone() });
    }
    let graph = Graph::new(nodes[0].domain, nodes);
    assert!(matches!(compute(&[graph], &request("r1 r2")), Err(Error::TooLarge(_))));
}
