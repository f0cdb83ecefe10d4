//! Restarts, reboots and flaps, over links that lose and reorder.

use std::time::Duration;

use super::host::FIRST_MEMBER;
use super::{Network, SHAPES, Shape, seconds};

/// With the last, a fragment is displaced while it is being retransmitted.
const SEEDS: [u64; 10] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 44];
const FAULTS: usize = 25;

impl Network {
    fn reboot(&mut self) {
        self.host.reboot();
        self.daemons[0].restart();
    }

    fn inflict_a_fault(&mut self) {
        let (now, running) = (self.now, self.host.is_running());
        match self.random.u8(..10) {
            0 | 1 if running => self.host.kill(),
            2 if running => self.host.detach(now),
            3 => self.reboot(),
            // A neighbour that restarts forgets purges, as a lossy link hides them.
            4 if self.loss > 0.0 => self.daemons[self.random.usize(..3)].restart(),
            _ if !running => self.host.start(now),
            // The first member carries IS-IS.
            _ => {
                let member = FIRST_MEMBER + self.random.u32(1..self.host.members);
                self.set_member(member, self.host.down.contains(&member));
            }
        }
    }
}

#[test]
fn the_te_database_is_mended_within_75_seconds_of_a_purge_whenever_the_agent_returns() {
    for (shape, wait) in
        SHAPES.into_iter().flat_map(|it| (0..64).step_by(3).map(move |wait| (it, wait)))
    {
        let mut network = Network::advertising(shape, "");
        network.reboot();
        // On another's LAN, r1's daemon sees the old fragment only if some router asks for it.
        if let Shape::Lan(3) = shape {
            network.daemons[1].restart();
        }
        network.run_until(seconds(30), |network| network.fragments().is_empty());
        network.run(seconds(wait));
        network.host.start(network.now);
        for second in wait..150 {
            network.run(seconds(1));
            let Some(since) = network.dropped_from_te() else { continue };
            // On a LAN only the DIS shows what it holds, so l2b may provoke a second purge.
            let is_early = second < 74 || matches!(shape, Shape::Lan(3));
            assert!(is_early && network.now < since + seconds(15), "{shape:?}, after {wait} s");
        }
        network.expect_every_member();
    }
}

#[test]
fn an_agent_that_was_away_for_longer_than_the_hellos_hold_withdraws_nothing() {
    for (shape, pause) in
        SHAPES.into_iter().flat_map(|it| [1, 29, 31, 200].map(|pause| (it, pause)))
    {
        let mut network = Network::advertising(shape, "hold-time = 3600");
        network.host.kill();
        network.run(seconds(pause));
        network.host.start(network.now);
        for _ in 0..600 {
            network.run(Duration::from_millis(50));
            network.expect_every_member();
        }
    }
}

#[test]
fn any_history_ends_with_the_right_members_their_first_labels_and_an_idle_network() {
    for (shape, seed) in SHAPES.into_iter().flat_map(|it| SEEDS.map(move |seed| (it, seed))) {
        println!("{shape:?}, seed {seed}");
        let mut network = Network::new(shape, seed);
        network.start_agent();
        let labels = network.advertised();
        let loss = if seed % 3 == 0 { 0.0 } else { 0.2 };
        (network.loss, network.delay) = (loss, Duration::from_millis(400));
        for _ in 0..FAULTS {
            network.inflict_a_fault();
            let pause = [0.1, 5.0, 90.0][network.random.usize(..3)] * network.random.f64();
            network.run(Duration::from_secs_f64(pause));
            assert!(network.advertised().iter().all(|(label, member)| labels[label] == *member));
        }
        if !network.host.is_running() {
            network.host.start(network.now);
        }
        // Long enough for l2b to resume after it has given way for five minutes.
        network.run(seconds(400));
        (network.loss, network.delay) = (0.0, Duration::from_millis(5));
        network.run(seconds(100));
        network.expect_every_member();
        // A purge that no answer shows is mended only by the next refresh.
        assert!(loss > 0.0 || network.dropped_from_te().is_none());
        // Refreshes are 15 minutes apart, so they cannot fill every one of these periods.
        assert!((0..8).any(|_| network.cost_of(seconds(60)) == (0, 0)));
    }
}
