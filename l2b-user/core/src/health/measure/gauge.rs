//! Everything that is measured on one member.

use std::net::SocketAddr;
use std::time::Duration;

use l2b_common::stamp::{REFLECTOR_PORT, SENDER_PORT, TTL};
use serde::Serialize;

use super::announcer::{Announcer, Figures};
use super::window::{Octets, Probes};
use crate::config::{Figure, Measure};
use crate::health::addresses::Addresses;
use crate::health::stamp::{Rejection, Session, TIMEOUT};
use crate::model::{Attributes, Mac};
use crate::outbox::{Outbox, Purpose};
use crate::timing::earliest;
use crate::wire::ethernet::{Content, Frame};
use crate::wire::stamp::Reply;
use crate::wire::udp::{Datagram, NETWORK_CONTROL};

/// A member's figures as they stand, which may be newer than those that are advertised. These
/// field names are the JSON's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Reading {
    pub delay_us: Option<u32>,
    pub min_delay_us: Option<u32>,
    pub max_delay_us: Option<u32>,
    pub delay_variation_us: Option<u32>,
    pub loss_percent: Option<f64>,
    pub utilized_bandwidth_bps: Option<u64>,
    pub available_bandwidth_bps: Option<u64>,
    pub anomalous: bool,
    #[serde(flatten)]
    pub counts: Counts,
}

/// Since the agent started to measure the member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Counts {
    pub probes: u64,
    pub replies: u64,
    pub malformed_replies: u64,
    pub wrong_member_replies: u64,
    pub unexpected_replies: u64,
}

/// What a member's probes are addressed with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Route {
    pub addresses: Addresses,
    pub mac: Mac,
    pub micro_session: u16,
}

struct Sender {
    route: Route,
    session: Session,
    next_probe: Duration,
}

#[derive(Default)]
pub struct Gauge {
    pub settings: Measure,
    /// Those of `settings.advertise` that no configured value overrides.
    pub shown: Vec<Figure>,
    pub speed_bps: Option<u64>,
    sender: Option<Sender>,
    /// When the member got its sender, or lost it.
    since: Duration,
    probes: Probes,
    octets: Octets,
    announcer: Announcer,
    counts: Counts,
}

impl Gauge {
    pub fn new(inherited: Option<&Attributes>, shown: &[Figure], now: Duration) -> Self {
        let announcer = inherited.map(|it| Announcer::inheriting(it, shown)).unwrap_or_default();
        Self { announcer, since: now, ..Self::default() }
    }

    /// Probes along `route`, or not at all. Other addresses make another session.
    pub fn direct(
        &mut self,
        route: Option<Route>,
        start: impl FnOnce(u16) -> Session,
        now: Duration,
    ) {
        let identity = |it: Route| (it.addresses.local, it.addresses.peer, it.micro_session);
        match (&mut self.sender, route) {
            (None, None) => {}
            (Some(sender), Some(route)) if identity(sender.route) == identity(route) => {
                sender.route = route;
                sender.next_probe = sender.next_probe.min(now + self.settings.interval());
            }
            _ => {
                let sender = |route: Route| Sender {
                    route,
                    session: start(route.micro_session),
                    next_probe: now,
                };
                (self.sender, self.probes, self.since) =
                    (route.map(sender), Probes::default(), now);
            }
        }
    }

    /// Sends a probe if one is due, and gives when the next one is.
    pub fn probe(&mut self, ifindex: u32, now: Duration, outbox: &mut Outbox) -> Option<Duration> {
        self.settle(now);
        let Sender { route, session, next_probe } = self.sender.as_mut()?;
        if now >= *next_probe {
            // An agent that was held up does not catch up in a burst.
            let interval = self.settings.interval();
            *next_probe = earliest([
                Some(*next_probe + interval).filter(|at| *at > now),
                Some(now + interval),
            ])?;
            let Addresses { local, peer, peer_mac, tags } = route.addresses;
            let packet = Datagram {
                source: SocketAddr::new(local, SENDER_PORT),
                destination: SocketAddr::new(peer, REFLECTOR_PORT),
                ttl: TTL,
                traffic_class: NETWORK_CONTROL,
                payload: &session.probe(now).emit(),
            }
            .emit();
            let (destination, content) = (peer_mac.unwrap_or(Mac([0xff; 6])), Content::Ip(&packet));
            outbox.send(
                ifindex,
                &Frame { destination, source: route.mac, tags, content },
                Purpose::Stamp,
            );
            self.counts.probes += 1;
        }
        Some(*next_probe)
    }

    pub fn reply(&mut self, packet: &[u8], arrived: Duration) {
        let reply = Datagram::parse(packet).ok().and_then(|it| Reply::parse(it.payload));
        let outcome = match (reply, &mut self.sender) {
            (None, _) => Err(Rejection::Malformed),
            (Some(_), None) => Err(Rejection::Unexpected),
            (Some(reply), Some(sender)) => sender.session.reply(reply, arrived),
        };
        *match outcome {
            Ok(()) => &mut self.counts.replies,
            Err(Rejection::Malformed) => &mut self.counts.malformed_replies,
            Err(Rejection::WrongMember) => &mut self.counts.wrong_member_replies,
            Err(Rejection::Unexpected) => &mut self.counts.unexpected_replies,
        } += 1;
        self.settle(arrived);
    }

    fn settle(&mut self, now: Duration) {
        let (probes, window) = (&mut self.probes, self.settings.window_probes());
        if let Some(sender) = &mut self.sender {
            sender.session.settle(now, |fate| probes.push(fate, window));
        }
    }

    pub fn note_octets(&mut self, octets: u64, now: Duration) {
        self.octets.push(octets, now, self.settings.window());
    }

    /// Whether a first reply is overdue.
    pub fn lacks_replies(&self, now: Duration) -> bool {
        let was_answered = self.sender.as_ref().is_some_and(|it| it.session.was_answered());
        !was_answered && now >= self.since + 2 * TIMEOUT + 3 * self.settings.interval()
    }

    /// Whether probes leave, and none has ever been answered.
    pub fn is_ignored(&self, now: Duration) -> bool {
        self.sender.is_some() && self.lacks_replies(now)
    }

    pub fn announce(&mut self, now: Duration) {
        let loss = self.probes.loss().filter(|it| it.sample >= self.settings.window_probes());
        let is_known = loss.is_some() || self.lacks_replies(now);
        // The counter is read once a second, which need not be in step with the window.
        let rate =
            self.octets.rate().filter(|(_, span)| *span + super::REVIEW >= self.settings.window());
        let figures = Figures {
            probes: is_known.then(|| (self.probes.delays(), loss)),
            utilized_bps: rate.map(|(bps, _)| bps),
            speed_bps: self.speed_bps,
        };
        self.announcer.review(figures, &self.settings, &self.shown, now);
    }

    pub fn attributes(&self) -> Attributes {
        self.announcer.attributes(&self.shown, self.speed_bps)
    }

    pub fn reading(&self) -> Reading {
        let (delays, used) = (self.probes.delays(), self.octets.rate().map(|(bps, _)| bps));
        Reading {
            delay_us: delays.map(|it| it.mean),
            min_delay_us: delays.map(|it| it.min),
            max_delay_us: delays.map(|it| it.max),
            delay_variation_us: delays.map(|it| it.variation),
            loss_percent: self.probes.loss().map(|it| (it.percent * 1000.0).round() / 1000.0),
            utilized_bandwidth_bps: used,
            available_bandwidth_bps: self
                .speed_bps
                .zip(used)
                .map(|(all, used)| all.saturating_sub(used)),
            anomalous: self.announcer.is_anomalous(),
            counts: self.counts,
        }
    }
}
