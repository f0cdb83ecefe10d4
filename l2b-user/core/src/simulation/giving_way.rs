//! Tests for each row of "When l2b gives way" in docs/originating.md, in the same order.

use super::daemon::lsp_id;
use super::host::Other;
use super::{Network, SHAPES, Shape, seconds};
use crate::config::Config;
use crate::outbox::Purpose;
use crate::problem::Code;
use crate::wire::isis::lsp::Summary;

impl Network {
    /// l2b says why it has stopped, hides nothing, and has no fragment in the network.
    #[track_caller]
    fn expect_stopped(&self, why: &str) {
        let problem = self.host.problem(Code::OriginationStopped).unwrap_or_default();
        assert!(problem.contains(why), "{problem:?}");
        assert!(!(0..=0xff).any(|number| self.host.hides(lsp_id(1, number), self.now)));
        assert_eq!(self.fragments(), [0; 0]);
    }

    #[track_caller]
    fn expect_resumed(&mut self) {
        self.run(seconds(30));
        self.expect_every_member();
        assert_eq!(self.host.problem(Code::OriginationStopped), None);
    }

    /// r3 floods a purge of one of r1's live fragments.
    fn purge_from_afar(&mut self) {
        let live = self.daemons[2].version(lsp_id(1, self.fragments()[0])).unwrap();
        self.daemons[2].inject(Summary { lifetime: 0, ..live }, &[], self.now);
    }
}

#[test]
fn a_dead_agents_fragments_are_hidden_for_the_hold_time_and_no_longer() {
    let mut network = Network::advertising(Shape::Line, "");
    network.host.kill();
    network.run(seconds(28));
    network.expect_every_member();
    network.run(seconds(14));
    assert_eq!(network.fragments(), [0; 0]);
}

#[test]
fn detach_purges_the_fragments_and_warns() {
    for (shape, is_dead) in SHAPES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut network = Network::advertising(shape, "");
        if is_dead {
            network.host.kill();
        }
        network.host.detach(network.now);
        assert!(network.host.sent.iter().all(|(purpose, _)| *purpose == Purpose::Farewell));
        network.run(seconds(1));
        assert_eq!((network.fragments(), network.host.last_purges), (vec![], 1));
        // Had the daemon made the purge, it would hold it.
        assert_eq!(network.daemons[0].version(lsp_id(1, 0xf0)), None);
    }
}

#[test]
fn an_agent_that_returns_after_detach_replaces_the_purge_at_the_first_attempt() {
    let mut network = Network::advertising(Shape::Line, "");
    for sequence in 2..8 {
        network.host.detach(network.now);
        network.run(seconds(5));
        network.host.start(network.now);
        network.run_until(seconds(15), |network| !network.host.fib().is_empty());
        network.expect_every_member();
        assert_eq!(network.daemons[2].version(lsp_id(1, 0xf0)).unwrap().sequence, sequence);
    }
    network.run(seconds(120));
    assert_eq!(network.dropped_from_te(), None);
}

#[test]
fn a_fragment_that_the_daemon_purged_is_avoided_for_22_minutes() {
    let mut network = Network::advertising(Shape::Line, "");
    network.host.kill();
    network.run(seconds(45));
    network.host.start(network.now);
    network.expect_resumed();
    network.run(seconds(20 * 60));
    assert_eq!(network.fragments(), [0xf1]);
    network.run(seconds(3 * 60));
    assert_eq!(network.fragments(), [0xf0, 0xf1]);
    network.expect_every_member();
}

#[test]
fn a_new_interface_of_the_daemons_is_attached_before_it_can_stop_anything() {
    let mut network = Network::advertising(Shape::Line, "");
    network.host.other = Other::Attachable;
    network.host.ports_changed(network.now);
    assert_eq!(network.cost_of(seconds(60)), (0, 0));
    network.expect_resumed();
}

#[test]
fn a_first_start_sends_nothing_until_every_interface_is_attached() {
    let mut network = Network::new(Shape::Line, 8668);
    network.host.other = Other::Tunnel;
    network.run(seconds(30));
    network.host.start(network.now);
    network.run(seconds(30));
    assert_eq!((network.fragments().len(), network.host.last_purges), (0, 0));
    assert_eq!(network.cost_of(seconds(60)), (0, 0));
    network.host.other = Other::Attachable;
    network.host.ports_changed(network.now);
    network.expect_resumed();
}

#[test]
fn an_interface_that_cannot_be_attached_stops_origination_while_it_lasts() {
    for shape in SHAPES {
        let mut network = Network::advertising(shape, "");
        network.host.other = Other::Tunnel;
        network.host.ports_changed(network.now);
        network.run(seconds(3));
        network.expect_stopped("IS-IS runs on other0");
        assert_eq!(network.host.last_purges, 1);
        network.run(seconds(3600));
        network.expect_stopped("IS-IS runs on other0");
        network.host.other = Other::None;
        network.host.ports_changed(network.now);
        network.expect_resumed();
    }
}

#[test]
fn a_fragment_that_the_daemon_uses_stops_origination_and_is_never_purged() {
    let mut network = Network::advertising(Shape::Line, "");
    network.daemons[0].fragments.insert(0xf3);
    network.daemons[0].regenerate();
    network.run(seconds(3));
    network.expect_stopped("0000.0000.0001.00-f3");
    network.host.detach(network.now);
    network.run(seconds(30));
    let daemons = network.daemons[2].version(lsp_id(1, 0xf3)).unwrap();
    assert_eq!((daemons.sequence, daemons.is_purge()), (1, false));
}

#[test]
fn a_key_that_is_not_the_daemons_stops_origination_until_it_is() {
    let key = |secret| format!("[[key]]\nalgorithm = 'hmac-md5'\nsecret = '{secret}'\n");
    let mut network = Network::new(Shape::Line, 1);
    let rekey = |network: &mut Network, secret| {
        for daemon in &mut network.daemons {
            daemon.key = Config::parse(&key(secret)).unwrap().keys.pop();
            daemon.regenerate();
        }
    };
    rekey(&mut network, "old");
    network.host.config = key("older") + &key("old");
    network.start_agent();
    assert_eq!(network.cost_of(seconds(300)), (0, 0));
    rekey(&mut network, "new");
    network.run(seconds(1));
    assert!(network.host.problem(Code::OriginationStopped).unwrap().contains("[[key]]"));
    assert!(!network.host.hides(lsp_id(1, 0xf0), network.now));
    network.host.config = key("old") + &key("new");
    network.host.reload(network.now);
    network.expect_resumed();
}

#[test]
fn four_setbacks_in_five_minutes_stop_origination_until_the_first_is_that_old() {
    let mut network = Network::advertising(Shape::Line, "");
    for _ in 0..3 {
        network.purge_from_afar();
        network.expect_resumed();
    }
    network.purge_from_afar();
    network.run(seconds(205));
    network.expect_stopped("keep being purged or replaced");
    let waited = network.run_until(seconds(30), Network::has_every_member);
    assert!(waited >= seconds(5), "{waited:?}");
}

#[test]
fn another_routers_system_id_hides_and_advertises_nothing() {
    let mut network = Network::new(Shape::Line, 1);
    network.host.config = "^system-id = '0000.0000.0002'".to_owned();
    network.run(seconds(30));
    network.host.start(network.now);
    network.run(seconds(120));
    network.expect_stopped("the IS-IS daemon's is 0000.0000.0001");
    assert!(!network.host.hides(lsp_id(2, 0xf0), network.now));
    network.host.config.clear();
    network.host.reload(network.now);
    network.expect_resumed();
}
