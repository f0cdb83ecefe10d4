//! The engine on a virtual clock, beside a model of the local daemon and its neighbours.
//!
//! The engine runs only when a frame arrives or at the deadline that it named, so a forgotten
//! deadline fails a test here. Every run is repeated exactly by its seed.

mod daemon;
mod faults;
mod giving_way;
mod host;
mod ospfd;
mod steady;

use std::collections::BTreeMap;
use std::time::Duration;

use daemon::{Circuit, Daemon, lsp_id, mac};
use fastrand::Rng;
use host::{FIRST_MEMBER, Host, members_in};

use crate::model::{Label, Mac, Tags};
use crate::outbox::Purpose;
use crate::wire::ethernet::{Content, Frame};
use crate::wire::isis::lsp::Lsp;
use crate::wire::isis::pdu::{Kind, Pdu};

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[derive(Clone, Copy, Debug)]
enum Shape {
    /// r1 to r2 on link 0, and r2 to r3 on link 1.
    Line,
    /// All three on link 0, with this DIS.
    Lan(u8),
}

const SHAPES: [Shape; 3] = [Shape::Line, Shape::Lan(1), Shape::Lan(3)];

struct InFlight {
    link: usize,
    from: u8,
    to: u8,
    pdu: Vec<u8>,
}

/// Three routers, of which r1 runs l2b.
struct Network {
    now: Duration,
    random: Rng,
    host: Host,
    daemons: [Daemon; 3],
    /// The routers on each link, and the longest PDU that it carries.
    links: Vec<(Vec<u8>, usize)>,
    /// The share of LSPs and SNPs that are lost.
    loss: f64,
    /// The longest that a frame takes. Frames overtake each other within it.
    delay: Duration,
    /// By arrival time and number.
    in_flight: BTreeMap<(Duration, u64), InFlight>,
    frames: u64,
    /// How many LSPs have been put on a link, by anyone.
    lsps_sent: u32,
}

impl Network {
    /// With FRR's default timers, and four members. The agent has not started.
    fn new(shape: Shape, seed: u64) -> Self {
        Self::with_hellos_every(seconds(3), shape, seed)
    }

    fn with_hellos_every(interval: Duration, shape: Shape, seed: u64) -> Self {
        let (links, dis) = match shape {
            Shape::Line => (vec![vec![1, 2], vec![2, 3]], None),
            Shape::Lan(dis) => (vec![vec![1, 2, 3]], Some(dis)),
        };
        let daemon = |number: u8| {
            let own = links.iter().enumerate().filter(|(_, routers)| routers.contains(&number));
            let circuits = own.map(|(link, routers)| {
                let neighbors = routers.iter().copied().filter(|it| *it != number).collect();
                Circuit { link, neighbors, dis }
            });
            Daemon::new(number, circuits.collect(), interval)
        };
        let mut host = Host::default();
        host.members = 4;
        Self {
            now: seconds(1000),
            random: Rng::with_seed(seed),
            host,
            daemons: [1, 2, 3].map(daemon),
            links: links.into_iter().map(|routers| (routers, 1497)).collect(),
            loss: 0.0,
            delay: Duration::from_millis(5),
            in_flight: BTreeMap::new(),
            frames: 0,
            lsps_sent: 0,
        }
    }

    /// A converged network in which l2b advertises every member. `config` is as in [`Host`].
    fn advertising(shape: Shape, config: &str) -> Self {
        let mut network = Self::new(shape, 8668);
        network.host.config = config.to_owned();
        network.start_agent();
        network
    }

    fn start_agent(&mut self) {
        self.run(seconds(30));
        self.host.start(self.now);
        self.run(seconds(30));
        self.expect_every_member();
    }

    fn run(&mut self, period: Duration) {
        let end = self.now + period;
        loop {
            self.collect();
            let arrival = self.in_flight.keys().next().map(|(at, _)| *at);
            let timers = self.daemons.iter().map(Daemon::deadline).chain(self.host.deadline());
            let next = timers.chain(arrival).min().filter(|next| *next <= end);
            self.now = next.unwrap_or(end).max(self.now);
            if next.is_none() {
                return;
            }
            if arrival == next {
                let (_, InFlight { link, from, to, pdu }) = self.in_flight.pop_first().unwrap();
                if to != 1 || self.host.filter(&frame(from, &pdu), false, self.now) {
                    self.daemons[usize::from(to) - 1].receive(link, &pdu, self.now);
                }
            }
            for daemon in self.daemons.iter_mut().filter(|daemon| daemon.deadline() <= self.now) {
                daemon.run(self.now);
            }
            self.collect();
            self.host.settle(self.now);
        }
    }

    /// Runs until the condition holds, and gives how long that took.
    fn run_until(&mut self, limit: Duration, condition: impl Fn(&Self) -> bool) -> Duration {
        let start = self.now;
        while !condition(self) {
            assert!(self.now - start < limit, "waited {limit:?} in vain");
            self.run(Duration::from_millis(250));
        }
        self.now - start
    }

    /// Puts what the daemons and the agent have sent on the links.
    fn collect(&mut self) {
        for number in 1..=3 {
            for (link, pdu) in std::mem::take(&mut self.daemons[usize::from(number) - 1].out) {
                if number != 1 || self.host.filter(&frame(1, &pdu), true, self.now) {
                    self.transmit(link, number, pdu);
                }
            }
        }
        for (purpose, pdu) in std::mem::take(&mut self.host.sent) {
            if let Purpose::Lsp | Purpose::Farewell = purpose {
                let sent = Lsp::parse(Pdu::parse(&pdu).unwrap()).unwrap().summary;
                let daemons = self.daemons[0].version(sent.id).filter(|it| !it.is_purge());
                assert!(
                    daemons.is_none_or(|it| it.compare(&sent).is_gt()),
                    "l2b fights the daemon"
                );
                assert_eq!(sent.id.node, lsp_id(1, 0).node, "l2b speaks for another router");
            }
            self.transmit(0, 1, pdu);
        }
    }

    fn transmit(&mut self, link: usize, from: u8, pdu: Vec<u8>) {
        let is_hello = matches!(Kind::of(&pdu), Some(Kind::LanHello(_) | Kind::PointToPointHello));
        self.lsps_sent += u32::from(matches!(Kind::of(&pdu), Some(Kind::Lsp(_))));
        let (routers, mtu) = &self.links[link];
        for to in routers.iter().filter(|to| **to != from && pdu.len() <= *mtu) {
            if is_hello || self.random.f64() >= self.loss {
                let at = self.now + self.delay.mul_f64(self.random.f64());
                self.frames += 1;
                self.in_flight
                    .insert((at, self.frames), InFlight { link, from, to: *to, pdu: pdu.clone() });
            }
        }
    }

    /// The labels that r3 holds for r1, each with its member.
    fn advertised(&self) -> BTreeMap<Label, u32> {
        let members = Vec::from_iter(self.daemons[2].live(1).flat_map(|lsp| members_in(&lsp)));
        let labels = members.iter().flat_map(|member| {
            member.adj_sids.iter().map(|sid| (sid.sid.label().unwrap(), member.key.link_id.0))
        });
        labels.collect()
    }

    /// The numbers of r1's live fragments at r3, other than those that its daemon makes.
    fn fragments(&self) -> Vec<u8> {
        let numbers = self.daemons[2].live(1).map(|lsp| lsp.summary.id.fragment);
        numbers.filter(|number| !self.daemons[0].fragments.contains(number)).collect()
    }

    /// Whether r3 has exactly the members that are up, with the labels that `fib` has.
    fn has_every_member(&self) -> bool {
        let advertised = self.advertised();
        let is_right = |it| advertised.values().any(|id| *id == it) != self.host.down.contains(&it);
        advertised == self.host.fib()
            && (FIRST_MEMBER..FIRST_MEMBER + self.host.members).all(is_right)
    }

    #[track_caller]
    fn expect_every_member(&self) {
        assert!(
            self.has_every_member(),
            "r3 has {:?} in {:x?}, and fib {:?}",
            self.advertised(),
            self.fragments(),
            self.host.fib()
        );
    }

    /// How many SPF runs and LSPs a period costs.
    fn cost_of(&mut self, period: Duration) -> (u32, u32) {
        let count =
            |it: &Self| (it.daemons.iter().map(|it| it.spf_runs).sum::<u32>(), it.lsps_sent);
        let before = count(self);
        self.run(period);
        (count(self).0 - before.0, count(self).1 - before.1)
    }

    /// Since when r1 has been missing from another router's TE database.
    fn dropped_from_te(&self) -> Option<Duration> {
        let others = self.daemons[1..].iter();
        others.filter_map(|daemon| daemon.dropped_from_te.get(&daemon::system(1)).copied()).min()
    }

    fn set_member(&mut self, ifindex: u32, up: bool) {
        match up {
            true => self.host.down.remove(&ifindex),
            false => self.host.down.insert(ifindex),
        };
        self.host.ports_changed(self.now);
    }
}

fn frame(from: u8, pdu: &[u8]) -> Frame<'_> {
    let (destination, tags) = (Mac([9, 0, 0x2b, 0, 0, 5]), Tags::default());
    Frame { destination, source: mac(from), tags, content: Content::Isis(pdu) }
}
