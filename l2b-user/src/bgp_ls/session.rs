//! One connection's part of the BGP state machine (RFC 4271 §8), from OpenSent on. It does no I/O.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use l2b_core::config::{BgpLs, BgpPeer};
use l2b_core::wire::bgp_ls::PADDED_FAMILY;
use l2b_core::wire::bgp_ls::message::{Kind, Message};
use l2b_core::wire::bgp_ls::notification::{Notification, Reason};
use l2b_core::wire::bgp_ls::open::{LINK_STATE_CAPABILITY, Open};

use super::feed::{Feed, Output};
use super::table::Table;

/// How long a peer has to send its OPEN (RFC 4271 §8.2.2).
const OPEN_HOLD_TIME: Duration = Duration::from_secs(240);

#[derive(Clone, Copy)]
pub struct Settings {
    pub asn: u32,
    pub default_routes: bool,
    router_id: Ipv4Addr,
    peer_asn: u32,
    hold_time: u16,
    send_hold_time: Duration,
}

impl Settings {
    pub fn new(speaker: &BgpLs, peer: &BgpPeer) -> Self {
        Self {
            asn: speaker.asn,
            default_routes: peer.default_routes(),
            router_id: speaker.router_id,
            peer_asn: peer.asn,
            hold_time: peer.hold_time(),
            send_hold_time: peer.send_hold_time(),
        }
    }
}

/// Why a session ended, for the operator.
#[derive(Debug, PartialEq, Eq)]
pub struct Ended(pub String);

enum State {
    OpenSent,
    OpenConfirm(Open),
    Established { peer: Open, since: Instant, feed: Box<Feed> },
}

pub struct Session {
    settings: Settings,
    next_hop: IpAddr,
    state: State,
    input: Vec<u8>,
    output: Output,
    /// How much of `output` the socket has taken.
    written: usize,
    /// `None` where either end asked for no keepalives.
    hold_time: Option<Duration>,
    last_heard: Instant,
    /// When the socket last took something, or was last given something after a lull.
    last_progress: Instant,
    /// Whether the peer has asked for the table since the last poll.
    refresh: bool,
}

impl Session {
    pub fn new(settings: Settings, next_hop: IpAddr, now: Instant) -> Self {
        let open = Open {
            asn: settings.asn,
            hold_time: settings.hold_time,
            router_id: settings.router_id,
            link_state: true,
            four_octet_as: true,
            extended_messages: true,
            route_refresh: true,
            graceful_restart: true,
        };
        let mut output = Output::default();
        output.push(Kind::Open, &open.emit());
        Self {
            settings,
            next_hop,
            state: State::OpenSent,
            input: Vec::new(),
            output,
            written: 0,
            hold_time: Some(OPEN_HOLD_TIME),
            last_heard: now,
            last_progress: now,
            refresh: false,
        }
    }

    pub fn state(&self) -> &'static str {
        match self.state {
            State::OpenSent => "opensent",
            State::OpenConfirm(_) => "openconfirm",
            State::Established { .. } => "established",
        }
    }

    /// The peer's OPEN, when the session came up, and what has been sent.
    pub fn established(&self) -> Option<(&Open, Instant, &Feed)> {
        match &self.state {
            State::Established { peer, since, feed } => Some((peer, *since, feed)),
            _ => None,
        }
    }

    pub fn feed_mut(&mut self) -> Option<&mut Feed> {
        match &mut self.state {
            State::Established { feed, .. } => Some(feed),
            _ => None,
        }
    }

    /// UPDATEs made since the last call.
    pub fn take_update_count(&mut self) -> u64 {
        std::mem::take(&mut self.output.updates)
    }

    pub fn unwritten(&self) -> &[u8] {
        self.output.bytes.get(self.written..).unwrap_or_default()
    }

    pub fn wrote(&mut self, count: usize, now: Instant) {
        self.written += count;
        self.last_progress = now;
        if self.unwritten().is_empty() {
            (self.output.bytes, self.written) = (Vec::new(), 0);
        }
    }

    /// Ends the session with a NOTIFICATION, which follows whatever is unwritten.
    pub fn notify(&mut self, notification: impl Into<Notification>, why: &str) -> Ended {
        let notification = notification.into();
        self.output.push(Kind::Notification, &notification.emit());
        Ended(format!("{why}; sent {notification}"))
    }

    pub fn receive(&mut self, bytes: &[u8], table: &Table, now: Instant) -> Result<(), Ended> {
        let mut input = std::mem::take(&mut self.input);
        input.extend_from_slice(bytes);
        let mut used = 0;
        while let Some(message) = Message::parse(input.get(used..).unwrap_or_default())
            .map_err(|error| self.notify(error, "what the peer sent is not a BGP message"))?
        {
            used += message.size();
            self.last_heard = now;
            self.handle(message, table, now)?;
        }
        input.drain(..used);
        self.input = input;
        Ok(())
    }

    fn handle(&mut self, message: Message<'_>, table: &Table, now: Instant) -> Result<(), Ended> {
        match (&self.state, message.kind) {
            (_, Kind::Notification) => {
                let text = Notification::parse(message.body).map(|it| it.to_string());
                return Err(Ended(format!("the peer sent {}", text.unwrap_or_default())));
            }
            (State::OpenSent, Kind::Open) => {
                let peer = self.accept(message.body)?;
                let seconds = peer.hold_time.min(self.settings.hold_time);
                self.hold_time = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
                self.output.push(Kind::Keepalive, &[]);
                self.last_progress = now;
                self.state = State::OpenConfirm(peer);
            }
            (State::OpenConfirm(peer), Kind::Keepalive) => {
                let feed = Box::new(Feed::new(&self.settings, peer, self.next_hop, table));
                self.state = State::Established { peer: *peer, since: now, feed };
            }
            // An UPDATE shows that the peer is alive. What it says is never read.
            (State::Established { .. }, Kind::Keepalive | Kind::Update) => {}
            (State::Established { .. }, Kind::RouteRefresh) => {
                self.refresh |= message.body.starts_with(&PADDED_FAMILY);
            }
            (state, kind) => {
                let reason = match state {
                    State::OpenSent => Reason::UNEXPECTED_IN_OPEN_SENT,
                    State::OpenConfirm(_) => Reason::UNEXPECTED_IN_OPEN_CONFIRM,
                    State::Established { .. } => Reason::UNEXPECTED_IN_ESTABLISHED,
                };
                let why = format!("the peer sent message type {} in {}", kind as u8, self.state());
                return Err(self.notify(reason.with(&[kind as u8]), &why));
            }
        }
        Ok(())
    }

    /// RFC 4271 §6.2, RFC 6286 §2.2 and RFC 5492 §5.
    fn accept(&mut self, body: &[u8]) -> Result<Open, Ended> {
        let peer = Open::parse(body)
            .map_err(|error| self.notify(error, "the peer's OPEN cannot be read"))?;
        let Settings { asn, router_id, peer_asn, .. } = self.settings;
        let (notification, why): (Notification, _) = if peer.asn != peer_asn {
            let why = format!("the peer is in AS {}, and its `asn` here is {peer_asn}", peer.asn);
            (Reason::BAD_PEER_AS.into(), why)
        } else if peer.router_id.is_unspecified() || (peer.asn, peer.router_id) == (asn, router_id)
        {
            let why = format!("the peer's router ID, {}, is zero or l2b's own", peer.router_id);
            (Reason::BAD_IDENTIFIER.into(), why)
        } else if matches!(peer.hold_time, 1 | 2) {
            (Reason::UNACCEPTABLE_HOLD_TIME.into(), "the peer's hold time is under 3 s".into())
        } else if !peer.link_state {
            let why = "the peer does not offer BGP-LS: turn on its link-state address family";
            (Reason::UNSUPPORTED_CAPABILITY.with(&LINK_STATE_CAPABILITY), why.into())
        } else {
            return Ok(peer);
        };
        Err(self.notify(notification, &why))
    }

    fn hold_deadline(&self) -> Option<Instant> {
        self.hold_time.map(|hold_time| self.last_heard + hold_time)
    }

    /// When a KEEPALIVE is due or, with something unwritten, the send hold timer runs out.
    fn send_deadline(&self) -> Option<Instant> {
        let wait = match self.state {
            _ if !self.unwritten().is_empty() => Some(self.settings.send_hold_time),
            State::OpenSent => None,
            _ => self.hold_time.map(|hold_time| hold_time / 3),
        };
        wait.map(|wait| self.last_progress + wait)
    }

    /// Runs the timers and makes more output. Returns when it must be called at the latest.
    pub fn poll(&mut self, table: &Table, now: Instant) -> Result<Option<Instant>, Ended> {
        let is_due = |deadline: Option<Instant>| deadline.is_some_and(|deadline| now >= deadline);
        if is_due(self.hold_deadline()) {
            let why = format!("the peer sent nothing for {:?}", self.hold_time.unwrap_or_default());
            return Err(self.notify(Reason::HOLD_TIMER_EXPIRED, &why));
        }
        if self.unwritten().is_empty() {
            let keepalive_due = is_due(self.send_deadline());
            if let State::Established { feed, .. } = &mut self.state {
                if std::mem::take(&mut self.refresh) {
                    feed.refresh(table);
                }
                feed.fill(table, &mut self.output);
            }
            if keepalive_due && self.unwritten().is_empty() {
                self.output.push(Kind::Keepalive, &[]);
            }
            if !self.unwritten().is_empty() {
                self.last_progress = now;
            }
        } else if is_due(self.send_deadline()) {
            let why = format!("the peer read nothing for {:?}", self.settings.send_hold_time);
            return Err(self.notify(Reason::SEND_HOLD_TIMER_EXPIRED, &why));
        }
        Ok(self.hold_deadline().into_iter().chain(self.send_deadline()).min())
    }
}
