//! Which UPDATEs a peer gets.

use std::collections::BTreeSet;

use l2b_core::model::topology::Prefix;
use l2b_core::wire::bgp_ls::PADDED_FAMILY;
use proptest::prelude::*;

use super::*;

const NODE: &str = "L2 node 0001.00";
const LINK: &str = "L2 link 0001.00 to 0000.00";

impl Bench {
    fn feed(&mut self) -> &mut crate::bgp_ls::feed::Feed {
        self.session.feed_mut().unwrap()
    }
}

#[test]
fn only_changes_are_sent() {
    let mut bench = Bench::established(PEER);
    bench.set(key(1), &[bundled(1, 3)]);
    assert_eq!(bench.told(), [format!("+ {NODE} [0]"), format!("+ {LINK} [3]")]);
    bench.set(key(1), &[bundled(1, 3)]);
    assert!(bench.told().is_empty());
    bench.set(key(1), &[bundled(1, 2)]);
    assert_eq!(bench.told(), [format!("+ {LINK} [2]")]);
    bench.set(key(1), &[bare(key(1))]);
    assert_eq!(bench.told(), [format!("- {LINK}")]);
    bench.set(key(1), &[]);
    assert_eq!((bench.told(), bench.feed().nlri), (vec![format!("- {NODE}")], 0));
}

#[test]
fn end_of_rib_follows_the_first_view_once() {
    let mut bench = Bench::established(PEER);
    (1..=1000).for_each(|number| bench.set(key(number), &[bundled(number, 2)]));
    bench.table.synchronised = true;
    bench.wait(0).unwrap();
    bench.set(key(2000), &[bare(key(2000))]);
    let told = bench.told();
    assert_eq!(told[2000..], ["End-of-RIB", "+ L2 node 07d0.00 [0]"]);
}

#[test]
fn a_route_refresh_for_bgp_ls_repeats_the_table() {
    let mut bench = Bench::established(PEER);
    bench.set(key(1), &[bundled(1, 3)]);
    let first = bench.told();
    bench.hear(Kind::RouteRefresh, &[0, 1, 0, 1]).unwrap();
    assert!(bench.told().is_empty());
    (0..3).for_each(|_| bench.hear(Kind::RouteRefresh, &PADDED_FAMILY).unwrap());
    assert_eq!((bench.told(), bench.feed().nlri), (first, 2));
}

#[test]
fn a_stalled_peer_costs_one_entry_for_each_router_and_skips_to_the_end() {
    let mut bench = Bench::established(PEER);
    bench.set(key(1), &[bundled(1, 1)]);
    bench.wait(0).unwrap();
    let stuck = bench.session.unwritten().len();
    for round in 2..500 {
        bench.set(key(1), &[bundled(1, u32::from(round % 10))]);
        bench.set(key(round), &[bare(key(round))]);
        bench.wait(0).unwrap();
        bench.set(key(round), &[]);
    }
    assert_eq!((bench.feed().backlog(), bench.session.unwritten().len()), (1, stuck));
    assert_eq!(bench.told()[2..], [format!("+ {LINK} [9]")]);
}

#[test]
fn a_link_that_outgrows_a_message_loses_its_members_until_it_fits_again() {
    for (extended_messages, limit, most) in [(false, 4096, 209), (true, 65_535, 3443)] {
        let mut bench = Bench::established(Open { extended_messages, ..PEER });
        bench.set(key(1), &[bare(key(1))]);
        bench.read();
        for _ in 0..2 {
            bench.set(key(1), &[bundled(1, most)]);
            let bytes = bench.read();
            assert!((limit - 18..=limit).contains(&bytes.len()), "{}", bytes.len());
            assert_eq!(transcript(&bytes), [format!("+ {LINK} [{most}]")]);
            assert_eq!(bench.feed().too_large().count(), 0);

            bench.set(key(1), &[bundled(1, most + 1)]);
            assert_eq!(bench.told(), [format!("+ {LINK} [0]")]);
            let why = bench.feed().too_large().next().unwrap();
            assert_eq!(why.contains("RFC 8654"), !extended_messages, "{why}");
        }
    }
}

#[test]
fn a_route_that_cannot_be_cut_down_is_withdrawn() {
    let mut bench = Bench::established(PEER);
    let mut node = bundled(1, 1);
    bench.set(key(1), &[node.clone()]);
    bench.read();
    node.links[0].adj_sids = vec![member(1, 1).adj_sids[0]; 400];
    bench.set(key(1), &[node]);
    assert_eq!(bench.told(), [format!("- {LINK}")]);
    assert!(bench.feed().too_large().next().unwrap().contains("is left out"));
}

#[test]
fn withdrawals_share_messages_that_fit() {
    let (mut bench, mut node) = (Bench::established(PEER), bare(key(1)));
    node.prefixes.extend((0..1000u32).map(|host| Prefix {
        address: std::net::Ipv4Addr::from(host).into(),
        length: 32,
        mt_id: 0,
        metric: 1,
        down: false,
        ospf_route_type: None,
        sids: Vec::new(),
    }));
    bench.set(key(1), &[node]);
    bench.read();
    bench.session.take_update_count();
    bench.set(key(1), &[]);
    let bytes = bench.read();
    assert_eq!((transcript(&bytes).len(), bench.session.take_update_count()), (1001, 11));
    assert!(Message::parse(&bytes).unwrap().unwrap().size() <= 4096);
}

proptest! {
    #![proptest_config(crate::seeded::config())]

    #[test]
    fn however_seldom_a_peer_reads_it_ends_up_with_the_table(
        steps in prop::collection::vec((1..5u16, prop::option::of(0..4u32), 0..4u8), 0..40),
    ) {
        let (mut slow, mut late) = (Bench::established(PEER), Bench::established(PEER));
        let mut told = Vec::new();
        for (number, members, mood) in steps {
            let nodes = Vec::from_iter(members.map(|members| bundled(number, members)));
            slow.set(key(number), &nodes);
            late.set(key(number), &nodes);
            match mood {
                0 => told.extend(slow.told()),
                1 => slow.wait(0).unwrap(),
                _ => {}
            }
        }
        let mut held = BTreeSet::<String>::new();
        for line in told.into_iter().chain(slow.told()) {
            prop_assert!(!held.contains(&line), "repeated {}", line);
            let nlri = line[2..].split(" [").next().unwrap();
            let replaced = held.extract_if(.., |known| known[2..].starts_with(nlri)).count();
            prop_assert!(line.starts_with('+') || replaced == 1, "withdrew the unknown {}", line);
            held.extend(line.starts_with('+').then_some(line));
        }
        prop_assert_eq!(slow.feed().nlri, held.len() as u64);
        prop_assert_eq!(held, late.told().into_iter().collect::<BTreeSet<_>>());
    }
}
