//! What l2b costs the IGP when nothing goes wrong, and over long times.

use super::daemon::lsp_id;
use super::{Network, SHAPES, Shape, seconds};
use crate::problem::Code;
use crate::wire::isis::lsp::Summary;

#[test]
fn an_idle_network_runs_no_spf_and_resends_nothing() {
    for shape in SHAPES {
        let mut network = Network::advertising(shape, "");
        assert_eq!(network.cost_of(seconds(600)), (0, 0), "{shape:?}");
    }
}

#[test]
fn two_days_cost_only_the_refreshes_and_never_lose_a_member() {
    let mut network = Network::with_hellos_every(seconds(60), Shape::Line, 1);
    network.host.start(network.now);
    network.run(seconds(450));
    for _ in 0..2 * 24 * 4 {
        // Each of three routers runs SPF for the three daemons' LSPs, and two for l2b's fragment.
        assert_eq!(network.cost_of(seconds(900)).0, 3 * 3 + 2);
        network.expect_every_member();
    }
    assert_eq!(network.dropped_from_te(), None);
}

#[test]
fn a_fragment_at_the_last_sequence_number_is_purged_and_later_starts_again() {
    for shape in SHAPES {
        let mut network = Network::advertising(shape, "");
        let id = lsp_id(1, 0xf0);
        let forged = Summary { lifetime: 1200, id, sequence: u32::MAX - 1, checksum: 0 };
        network.daemons[2].inject(forged, &[], network.now);
        network.run(seconds(10));
        network.expect_every_member();
        network.set_member(3, false);
        network.run(seconds(30));
        network.expect_every_member();
        assert_eq!(network.fragments(), [0xf1]);
        network.run(seconds(20 * 60));
        assert_eq!((network.fragments(), network.dropped_from_te()), (vec![0xf1], None));
        network.run(seconds(120));
        network.expect_every_member();
        let again = network.daemons[2].version(id).unwrap();
        assert!(again.sequence < 10 && !again.is_purge(), "{again:?}");
    }
}

#[test]
fn every_fragment_crosses_the_narrowest_link_that_is_is_allows() {
    let mut network = Network::new(Shape::Line, 1);
    (network.host.members, network.links[1].1) = (200, 512);
    network.start_agent();
}

#[test]
fn a_member_that_keeps_failing_is_held_back_and_returns_by_itself() {
    let mut network = Network::advertising(Shape::Line, "");
    let before = network.advertised();
    for _ in 0..7 {
        network.set_member(3, false);
        network.run_until(seconds(3), Network::has_every_member);
        network.set_member(3, true);
    }
    let held = network.run_until(seconds(40), Network::has_every_member);
    assert!(held > seconds(25), "{held:?}");
    assert_eq!(network.advertised(), before);
}

#[test]
fn a_label_that_cannot_be_written_is_not_advertised_or_listed_until_it_is() {
    let mut network = Network::new(Shape::Line, 1);
    network.host.fib_fails = true;
    network.host.start(network.now);
    network.run(seconds(30));
    assert_eq!((network.fragments(), network.cost_of(seconds(60))), (vec![], (0, 0)));
    network.host.fib_fails = false;
    network.run(seconds(2));
    network.expect_every_member();
}

#[test]
fn labels_work_while_the_state_file_cannot_be_written_and_are_stored_once_it_can() {
    let mut network = Network::new(Shape::Line, 1);
    network.host.disk_fails = true;
    network.start_agent();
    assert!(network.host.problem(Code::StateUnwritable).is_some());
    network.host.disk_fails = false;
    // The new version has the P flag.
    assert_eq!(network.cost_of(seconds(2)).0, 2);
    assert_eq!(network.host.problem(Code::StateUnwritable), None);
}
