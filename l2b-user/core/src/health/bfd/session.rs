//! One BFD session in asynchronous mode: the state machine and the timers of RFC 5880 §6.8.

use std::time::Duration;

use crate::timing::earliest;
use crate::wire::bfd::{self, Control, State};

/// The least transmit interval of a session that is not up (§6.8.3).
const SLOW_US: u32 = 1_000_000;

/// This end's Desired Min TX and Required Min RX.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Intervals {
    tx_us: u32,
    rx_us: u32,
}

pub struct Session {
    state: State,
    diagnostic: u8,
    discriminator: u32,
    interval_us: u32,
    multiplier: u8,
    announced: Intervals,
    /// They lag behind `announced` while a Poll Sequence runs.
    in_force: Intervals,
    is_polling: bool,
    /// The far end's last packet.
    remote: Control,
    /// When the detection time runs out, and whether that has been put off since the last packet.
    expiry: Option<(Duration, bool)>,
    last_sent: Duration,
    /// Thousandths of the interval that pass before the next packet.
    jitter: u32,
    /// A packet should go without waiting for the timer.
    has_news: bool,
    owes_final: bool,
    /// How many more packets say AdminDown.
    farewells: u8,
}

fn micros(count: u32) -> Duration {
    Duration::from_micros(count.into())
}

impl Session {
    pub fn new(discriminator: u32, interval_us: u32, multiplier: u8) -> Self {
        let intervals = Intervals { tx_us: interval_us.max(SLOW_US), rx_us: interval_us };
        Self {
            state: State::Down,
            diagnostic: 0,
            discriminator,
            interval_us,
            multiplier,
            announced: intervals,
            in_force: intervals,
            is_polling: false,
            remote: Control { required_min_rx_us: 1, ..Control::default() },
            expiry: None,
            last_sent: Duration::ZERO,
            jitter: 1000,
            has_news: true,
            owes_final: false,
            farewells: 0,
        }
    }

    /// Goes on from the last packets that an earlier agent sent and heard.
    pub fn resume(sent: Control, remote: Control, now: Duration) -> Self {
        let mut session =
            Self::new(sent.my_discriminator, sent.required_min_rx_us, sent.multiplier);
        if sent.state == State::Up {
            session.announced.tx_us = sent.desired_min_tx_us;
            (session.state, session.in_force, session.remote) =
                (State::Up, session.announced, remote);
            session.expiry = Some((now + session.detection_time(), false));
            // XDP may have agreed to slower timers. The far end's Final brings them at once.
            session.is_polling = true;
        }
        session
    }

    pub fn state(&self) -> State {
        self.state
    }

    pub fn discriminator(&self) -> u32 {
        self.discriminator
    }

    pub fn remote(&self) -> &Control {
        &self.remote
    }

    /// §6.8.7.
    pub fn transmit_interval(&self) -> Duration {
        micros(self.in_force.tx_us.max(self.remote.required_min_rx_us))
    }

    fn receive_interval(&self) -> Duration {
        micros(self.in_force.rx_us.max(self.remote.desired_min_tx_us))
    }

    /// §6.8.4.
    pub fn detection_time(&self) -> Duration {
        self.receive_interval() * self.remote.multiplier.into()
    }

    pub fn configure(&mut self, interval_us: u32, multiplier: u8) {
        (self.interval_us, self.multiplier) = (interval_us, multiplier);
        if self.state == State::AdminDown {
            self.enter(State::Down, 0);
        }
        self.retime();
    }

    /// Says AdminDown for one detection time, at the rate that the far end expects (§6.8.16).
    pub fn shut_down(&mut self) {
        if self.state != State::AdminDown {
            let in_force = self.in_force;
            self.farewells = if self.state == State::Up { self.multiplier } else { 1 };
            self.enter(State::AdminDown, bfd::ADMINISTRATIVELY_DOWN);
            (self.in_force, self.expiry) = (in_force, None);
        }
    }

    pub fn has_ended(&self) -> bool {
        self.state == State::AdminDown && self.farewells == 0
    }

    /// Forgets the far end, because the link under the session has gone.
    pub fn reset(&mut self) {
        let fresh = Self::new(self.discriminator, self.interval_us, self.multiplier);
        *self = Self { diagnostic: bfd::PATH_DOWN, ..fresh };
    }

    fn enter(&mut self, state: State, diagnostic: u8) {
        (self.state, self.diagnostic, self.has_news) = (state, diagnostic, true);
        self.retime();
    }

    /// §6.8.3. A change waits for any Poll Sequence to end, so that a Final has one meaning.
    fn retime(&mut self) {
        let (interval, is_up) = (self.interval_us, self.state == State::Up);
        let tx_us = if is_up { interval } else { interval.max(SLOW_US) };
        let wanted = Intervals { tx_us, rx_us: interval };
        if !is_up {
            (self.announced, self.in_force, self.is_polling) = (wanted, wanted, false);
        } else if wanted != self.announced && !self.is_polling {
            (self.announced, self.is_polling) = (wanted, true);
            self.in_force.tx_us = self.in_force.tx_us.min(wanted.tx_us);
            self.in_force.rx_us = self.in_force.rx_us.max(wanted.rx_us);
        }
    }

    /// §6.8.6, for a packet that is known to be this session's.
    pub fn receive(&mut self, packet: Control, at: Duration) {
        if self.state == State::AdminDown {
            return;
        }
        self.remote = packet;
        if !packet.is_final {
            self.retime();
        } else if std::mem::take(&mut self.is_polling) {
            self.in_force = self.announced;
        }
        match (self.state, packet.state) {
            (State::Init | State::Up, State::AdminDown) | (State::Up, State::Down) => {
                self.enter(State::Down, bfd::NEIGHBOR_SIGNALED_DOWN)
            }
            (State::Down, State::Down) => self.enter(State::Init, self.diagnostic),
            (State::Down, State::Init) | (State::Init, State::Init | State::Up) => {
                self.enter(State::Up, 0)
            }
            _ => {}
        }
        self.owes_final |= packet.poll;
        self.expiry = Some((at + self.detection_time(), false));
    }

    /// Takes the session down if the detection time has passed.
    pub fn expire(&mut self, now: Duration) {
        let Some((_, was_put_off)) = self.expiry.filter(|(at, _)| *at <= now) else { return };
        // An agent that has itself been held up cannot blame the link: the ring may have
        // overflowed, and a far end whose agent is absent speaks only when spoken to.
        let missed_a_turn = |due| now >= due + self.transmit_interval();
        if !was_put_off && self.next_periodic().is_some_and(missed_a_turn) {
            self.expiry = Some((now + self.detection_time(), true));
            return;
        }
        self.expiry = None;
        (self.remote.my_discriminator, self.remote.required_min_rx_us) = (0, 1);
        self.remote.state = State::Down;
        if matches!(self.state, State::Init | State::Up) {
            self.enter(State::Down, bfd::DETECTION_TIME_EXPIRED);
        }
    }

    fn next_periodic(&self) -> Option<Duration> {
        let both_up = (self.state, self.remote.state) == (State::Up, State::Up);
        let is_unwanted = self.remote.required_min_rx_us == 0
            || (self.remote.demand && both_up && !self.is_polling);
        let is_due = if self.state == State::AdminDown { self.farewells > 0 } else { !is_unwanted };
        is_due.then(|| self.last_sent + self.transmit_interval() * self.jitter / 1000)
    }

    /// What this end says now, without the Poll and Final bits.
    pub fn packet(&self) -> Control {
        Control {
            diagnostic: self.diagnostic,
            state: self.state,
            multiplier: self.multiplier,
            my_discriminator: self.discriminator,
            your_discriminator: self.remote.my_discriminator,
            desired_min_tx_us: self.announced.tx_us,
            required_min_rx_us: self.announced.rx_us,
            ..Control::default()
        }
    }

    /// A packet that is due. Call it until it gives none.
    pub fn transmit(&mut self, now: Duration, random: impl FnOnce() -> u32) -> Option<Control> {
        if std::mem::take(&mut self.owes_final) {
            return Some(Control { is_final: true, ..self.packet() });
        }
        if !std::mem::take(&mut self.has_news) && self.next_periodic().is_none_or(|at| now < at) {
            return None;
        }
        let spread = if self.multiplier == 1 { 150 } else { 250 };
        (self.last_sent, self.jitter) = (now, 750 + random() % spread);
        self.farewells = self.farewells.saturating_sub(1);
        Some(Control { poll: self.is_polling, ..self.packet() })
    }

    /// When this end will be late with its next packet.
    pub fn late_at(&self) -> Duration {
        self.last_sent + self.transmit_interval()
    }

    pub fn deadline(&self) -> Option<Duration> {
        let at_once = (self.has_news || self.owes_final).then_some(Duration::ZERO);
        earliest([at_once, self.next_periodic(), self.expiry.map(|(at, _)| at)])
    }
}
