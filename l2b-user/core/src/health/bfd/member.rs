//! One member's session, with its addresses, its standing and its entry in the `bfd` map.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use l2b_common::health::{BFD_LENGTH, BfdHeard, BfdSession};

use super::session::Session;
use super::standing::{Standing, Verdict};
use super::status::{Counters, Status};
use crate::health::roster::Wish;
use crate::model::Mac;
use crate::timing::earliest;
use crate::wire::bfd::{Control, Packet, State};

pub struct Member {
    pub session: Session,
    pub standing: Standing,
    pub counters: Counters,
    pub mac: Mac,
    /// The local address and the peer's. They stay when the hellos that named them stop.
    pub addresses: Option<(IpAddr, IpAddr)>,
    /// Other addresses, which take the place of those above once the session is not up.
    pub preferred: Option<(IpAddr, IpAddr)>,
    pub strict: bool,
    /// RFC 7130 §3: a session runs only while its member is distributing or on standby.
    pub is_running: bool,
    pub is_direct: bool,
    /// The entry in the `bfd` map needs writing.
    pub is_stale: bool,
}

/// In the range that RFC 5881 §4 demands.
pub fn source_port(discriminator: u32) -> u16 {
    0xc000 | discriminator as u16
}

impl Member {
    pub fn new(session: Session) -> Self {
        Self {
            session,
            standing: Standing::default(),
            counters: Counters::default(),
            mac: Mac::default(),
            addresses: None,
            preferred: None,
            strict: false,
            is_running: true,
            is_direct: false,
            is_stale: true,
        }
    }

    /// `None` for an entry that no agent wrote. A session that XDP has stopped answering for starts
    /// again, and the far end may still be waiting to hear from it.
    pub fn resume(entry: &BfdSession, heard: &BfdHeard, now: Duration) -> Option<Self> {
        let sent = Packet::parse(&entry.frame).ok()?;
        let remote = Control {
            state: State::Up,
            multiplier: entry.remote_multiplier,
            my_discriminator: entry.remote_discriminator,
            desired_min_tx_us: entry.remote_min_tx_us,
            required_min_rx_us: entry.remote_min_rx_us,
            ..Control::default()
        };
        let has_lapsed = now >= Duration::from_nanos(entry.answer_until_ns);
        let mut member = Self {
            standing: Standing::resume(entry.verdict, entry.failures),
            mac: sent.source_mac,
            addresses: Some((sent.source.ip(), sent.destination)),
            ..Self::new(Session::resume(sent.control, remote, now))
        };
        if sent.control.state == State::Up && heard.admin_down != 0 {
            member.receive(Control { state: State::AdminDown, ..remote }, now);
        }
        if has_lapsed {
            member.session.reset();
            // The agent's absence is no failure of the link.
            if member.standing.verdict == Verdict::Working {
                member.standing = Standing::default();
            }
        }
        member.judge(now);
        Some(member)
    }

    pub fn receive(&mut self, packet: Control, at: Duration) {
        let before = (self.session.packet(), self.session.transmit_interval());
        self.session.receive(packet, at);
        self.is_stale |= before != (self.session.packet(), self.session.transmit_interval());
        if packet.state == State::AdminDown {
            self.standing.excuse();
            self.is_stale = true;
        }
        self.judge(at);
    }

    /// Brings the standing into line with the session.
    pub fn judge(&mut self, now: Duration) {
        let before = self.standing.verdict;
        match self.session.state() {
            State::Up => self.standing.up(now),
            State::AdminDown => self.standing.excuse(),
            State::Down | State::Init => {
                self.counters.failures += u64::from(self.standing.down(now))
            }
        }
        self.is_stale |= before != self.standing.verdict;
        let is_idle = matches!(self.session.state(), State::Down | State::Init);
        if let Some(addresses) = self.preferred.take_if(|_| is_idle) {
            (self.addresses, self.is_stale) = (Some(addresses), true);
        }
    }

    /// Addresses that work are kept unless the configuration rules them out, because the far end
    /// may not have the new ones yet.
    pub fn readdress(&mut self, wish: &Wish, now: Duration) {
        self.preferred = wish.addresses.filter(|it| Some(*it) != self.addresses);
        if self.addresses.is_some_and(|it| !wish.allows(it)) {
            match self.preferred.take() {
                None => self.session.shut_down(),
                new => self.addresses = new,
            }
        }
        self.judge(now);
    }

    /// Whether its session is up, and only damping keeps it out.
    pub fn is_held(&self) -> bool {
        self.standing.returns_at().is_some()
    }

    pub fn is_out(&self) -> bool {
        self.standing.is_out(self.strict)
    }

    pub fn can_send(&self) -> bool {
        self.is_running && self.addresses.is_some()
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.session.deadline(), self.standing.returns_at()]).filter(|_| self.can_send())
    }

    pub fn frame(&self, control: Control) -> Option<Vec<u8>> {
        let (local, destination) = self.addresses?;
        let source = SocketAddr::new(local, source_port(control.my_discriminator));
        Some(Packet { source_mac: self.mac, source, destination, control }.emit())
    }

    /// XDP may answer until `until`.
    pub fn entry(&self, until: Duration) -> Option<BfdSession> {
        let (packet, remote) = (self.session.packet(), self.session.remote());
        let (frame, answer) =
            (self.frame(packet)?, self.frame(Control { is_final: true, ..packet })?);
        let mut entry = BfdSession {
            answer_from_ns: self.session.late_at().as_nanos() as u64,
            answer_until_ns: until.as_nanos() as u64,
            interval_us: self.session.transmit_interval().as_micros() as u32,
            remote_min_tx_us: remote.desired_min_tx_us,
            remote_min_rx_us: remote.required_min_rx_us,
            local_discriminator: packet.my_discriminator,
            remote_discriminator: packet.your_discriminator,
            remote_multiplier: remote.multiplier,
            up: (packet.state == State::Up).into(),
            verdict: self.standing.verdict as u8,
            failures: self.standing.failures,
            direct: self.is_direct.into(),
            final_checksum: *answer[..answer.len() - BFD_LENGTH].last_chunk()?,
            ..bytemuck::zeroed()
        };
        entry.frame.get_mut(..frame.len())?.copy_from_slice(&frame);
        match self.addresses?.0 {
            IpAddr::V4(local) => entry.local[..4].copy_from_slice(&local.octets()),
            IpAddr::V6(local) => (entry.local, entry.ipv6) = (local.octets(), 1),
        }
        Some(entry)
    }

    pub fn status(&self, now: Duration) -> Status {
        let (session, remote) = (&self.session, self.session.remote());
        let if_up =
            |time: Duration| (session.state() == State::Up).then_some(time.as_millis() as u64);
        Status {
            state: session.state(),
            remote_state: (remote.my_discriminator != 0).then_some(remote.state),
            local: self.addresses.map(|(local, _)| local),
            peer: self.addresses.map(|(_, peer)| peer),
            interval_ms: if_up(session.transmit_interval()),
            detection_ms: if_up(session.detection_time()),
            held_ms: self.standing.returns_at().map(|at| at.saturating_sub(now).as_millis() as u64),
            counters: self.counters,
        }
    }
}
