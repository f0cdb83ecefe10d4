//! One client's session with ospfd: connecting, framing, timeouts, and knowing when it may ask.
//!
//! ospfd crashes on most requests while it has no `router ospf`, as when it has just started and
//! waits for its configuration. So a session first probes for an interface that OSPF runs on, which
//! is safe, and probes again whenever one goes.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use super::{Channel, Input};
use crate::outbox::{ApiOrder, Outbox};
use crate::problem::{Code, Problem};
use crate::timing::earliest;
use crate::wire::Reader;
use crate::wire::ospf::api::{Message, Request, Status};

const RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(64);
/// For a connection, and for any sign of progress with a request.
const PATIENCE: Duration = Duration::from_secs(30);
/// ospfd logs each probe, and says by itself when an interface appears.
const PROBE_AGAIN: Duration = Duration::from_secs(30);
const PROBE_SOON: Duration = Duration::from_millis(250);
/// This many requests fit any socket's buffer, so ospfd never waits for the rest of one.
const WINDOW: usize = 8;

pub enum Event {
    Answered(Request, Status),
    Lsa {
        area: Ipv4Addr,
        bytes: Vec<u8>,
    },
    /// Every LSA that [`Connection::list`] asked for has come.
    Listed,
}

enum State {
    Closed {
        until: Duration,
    },
    Opening,
    /// With the addresses that are still to try, the next one last.
    Probing(Vec<Ipv4Addr>),
    /// Connected, and due to probe at this time.
    Waiting(Duration),
    Ready,
}

pub struct Connection {
    /// Even for one kind of session and odd for the other, and never used again.
    id: u64,
    address: Option<SocketAddrV4>,
    state: State,
    /// The start of a message, for each channel.
    partial: [Vec<u8>; 2],
    sequence: u32,
    unanswered: VecDeque<(u32, Request)>,
    /// The request whose answer ends the listing in progress.
    listing: Option<u32>,
    last_progress: Duration,
    backoff: Duration,
    /// It lasts until a later session is ready.
    fault: Option<String>,
}

impl Connection {
    pub fn new(id: u64) -> Self {
        Self {
            id,
            address: None,
            state: State::Closed { until: Duration::ZERO },
            partial: Default::default(),
            sequence: 0,
            unanswered: VecDeque::new(),
            listing: None,
            last_progress: Duration::ZERO,
            backoff: RETRY,
            fault: None,
        }
    }

    /// Changes whenever a session ends, and with it all that ospfd held for the session.
    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn problem(&self) -> Option<Problem> {
        let (address, fault) = self.address.zip(self.fault.as_ref())?;
        Some(Problem::new(Code::OspfApi, format!("cannot use ospfd's API at {address}: {fault}")))
    }

    pub fn deadline(&self) -> Option<Duration> {
        let own = match self.state {
            State::Closed { until } | State::Waiting(until) => Some(until),
            _ => None,
        };
        self.address.and(earliest([own, self.timeout()]))
    }

    fn timeout(&self) -> Option<Duration> {
        let waits = matches!(self.state, State::Opening)
            || !self.unanswered.is_empty()
            || self.listing.is_some();
        waits.then_some(self.last_progress + PATIENCE)
    }

    /// Keeps a session with `address`, or none. `candidates` gives this router's addresses.
    pub fn maintain(
        &mut self,
        address: Option<SocketAddrV4>,
        candidates: &dyn Fn() -> Vec<Ipv4Addr>,
        now: Duration,
        outbox: &mut Outbox,
    ) {
        if address != self.address {
            self.close(now, outbox);
            (self.address, self.fault, self.backoff) = (address, None, RETRY);
        }
        let Some(address) = address else { return };
        if self.timeout().is_some_and(|at| at <= now) {
            self.fail(format!("it has not answered for {} s", PATIENCE.as_secs()), now, outbox);
        }
        match self.state {
            State::Closed { until } if until <= now => {
                outbox.ospf_api.push(ApiOrder::Open(self.id, address));
                (self.state, self.last_progress) = (State::Opening, now);
            }
            State::Waiting(until) if until <= now => {
                self.state = State::Probing(candidates().into_iter().rev().collect());
                self.probe(now, outbox);
            }
            _ => {}
        }
    }

    /// Ends the session. The next begins no sooner than `until`.
    pub fn close(&mut self, until: Duration, outbox: &mut Outbox) {
        if !matches!(self.state, State::Closed { .. }) {
            outbox.ospf_api.push(ApiOrder::Close(self.id));
        }
        let (address, backoff, fault) = (self.address, self.backoff, self.fault.take());
        let state = State::Closed { until };
        *self = Self { address, backoff, fault, state, ..Self::new(self.id + 2) };
    }

    /// A session that fails again and again comes ever later, because each may flood LSAs.
    pub fn fail(&mut self, why: String, now: Duration, outbox: &mut Outbox) {
        let reached = !matches!(self.state, State::Opening);
        self.close(now + if reached { self.backoff } else { RETRY }, outbox);
        if reached {
            self.backoff = (self.backoff * 2).min(LONGEST_RETRY);
        }
        self.fault = Some(why);
    }

    pub fn may_ask(&self) -> bool {
        matches!(self.state, State::Ready) && self.unanswered.len() < WINDOW
    }

    pub fn ask(&mut self, request: Request, now: Duration, outbox: &mut Outbox) {
        if self.timeout().is_none() {
            self.last_progress = now;
        }
        self.sequence = self.sequence % i32::MAX.cast_unsigned() + 1;
        outbox.ospf_api.push(ApiOrder::Send(self.id, request.emit(self.sequence)));
        self.unanswered.push_back((self.sequence, request));
    }

    pub fn list(&mut self, kinds: &'static [u8], only_own: bool, now: Duration, out: &mut Outbox) {
        self.ask(Request::List { kinds, only_own }, now, out);
        self.ask(Request::RouterId, now, out);
        self.listing = Some(self.sequence);
    }

    fn probe(&mut self, now: Duration, outbox: &mut Outbox) {
        let State::Probing(left) = &mut self.state else { return };
        if let Some(address) = left.pop() {
            return self.ask(Request::Probe(address), now, outbox);
        }
        self.state = State::Waiting(now + PROBE_AGAIN);
        self.fault = Some("it runs OSPF on no interface in the default VRF yet".to_owned());
    }

    /// Gives what the input's sound messages mean. A fault ends the session.
    pub fn receive(&mut self, input: Input, now: Duration, outbox: &mut Outbox) -> Vec<Event> {
        let mut events = Vec::new();
        match input {
            Input::Opened(_) => self.state = State::Waiting(now),
            Input::Shunned => {
                let why = "it has ended a session and still runs, as after `no router ospf` in any \
                    VRF. Another session would crash it, so l2b waits until you restart ospfd";
                self.fail(why.to_owned(), now, outbox);
            }
            Input::Failed(why) => {
                let why = if self.partial.iter().any(|bytes| !bytes.is_empty()) {
                    self.malformed(&format!("a message is cut short, because {why}"), outbox)
                } else if matches!(self.state, State::Opening) {
                    format!("{why}; l2b keeps trying, and `l2b check` says how to turn the API on")
                } else if self.listing.is_some() {
                    format!("{why} while it listed LSAs, as it does if one is above 1,488 octets")
                } else {
                    why
                };
                self.fail(why, now, outbox);
            }
            Input::Bytes(channel, bytes) => {
                if let Err(why) = self.read(channel, &bytes, &mut events, now, outbox) {
                    let why = self.malformed(&why, outbox);
                    self.fail(why, now, outbox);
                }
            }
        }
        events
    }

    fn malformed(&self, why: &str, outbox: &mut Outbox) -> String {
        let message = format!("the rest of a session with ospfd's API is ignored: {why}");
        outbox.event(Code::MalformedPacket, message);
        why.to_owned()
    }

    fn read(
        &mut self,
        channel: Channel,
        bytes: &[u8],
        events: &mut Vec<Event>,
        now: Duration,
        outbox: &mut Outbox,
    ) -> Result<(), String> {
        let mut buffer = std::mem::take(&mut self.partial[channel as usize]);
        buffer.extend_from_slice(bytes);
        let mut reader = Reader(&buffer);
        while let Some(message) = Message::read(&mut reader).map_err(|error| error.to_string())? {
            events.extend(self.message(message, now, outbox)?);
        }
        self.partial[channel as usize] = reader.rest().to_vec();
        Ok(())
    }

    fn message(
        &mut self,
        message: Message,
        now: Duration,
        outbox: &mut Outbox,
    ) -> Result<Option<Event>, String> {
        let event = match (message, &mut self.state) {
            (Message::Reply { sequence, status }, _) => {
                let asked = self.unanswered.pop_front().filter(|(asked, _)| *asked == sequence);
                let (_, request) = asked.ok_or("a reply answers no request that is due")?;
                self.answered(request, status, now, outbox)?
            }
            (Message::Lsa { area, bytes }, _) if self.listing.is_some() => {
                Some(Event::Lsa { area, bytes })
            }
            (Message::RouterId { sequence }, _) if self.listing == Some(sequence) => {
                (self.listing, self.backoff) = (None, RETRY);
                Some(Event::Listed)
            }
            (Message::InterfaceGone, _) => {
                self.state = State::Waiting(now + PROBE_SOON);
                return Ok(None);
            }
            (Message::Activity, State::Waiting(until)) => {
                *until = (*until).min(now + PROBE_SOON);
                return Ok(None);
            }
            _ => return Ok(None),
        };
        self.last_progress = now;
        Ok(event)
    }

    fn answered(
        &mut self,
        request: Request,
        status: Status,
        now: Duration,
        outbox: &mut Outbox,
    ) -> Result<Option<Event>, String> {
        match (&request, status, &self.state) {
            (Request::Probe(_), Status::NOT_REGISTERED, State::Probing(_)) => {
                (self.state, self.fault) = (State::Ready, None);
            }
            (Request::Probe(_), ..) => self.probe(now, outbox),
            (Request::List { .. } | Request::RouterId, Status::OK, _) => {}
            (Request::List { .. } | Request::RouterId, ..) => {
                return Err(format!("it refuses to list its LSAs: {status}"));
            }
            _ => return Ok(Some(Event::Answered(request, status))),
        }
        Ok(None)
    }
}
