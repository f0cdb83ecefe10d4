//! What a session shows an operator. These field names are the JSON's.

use std::net::IpAddr;

use l2b_common::health::BfdHeard;
use serde::Serialize;

use crate::wire::bfd::State;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Status {
    pub state: State,
    /// `None` while the far end is not heard.
    pub remote_state: Option<State>,
    pub local: Option<IpAddr>,
    pub peer: Option<IpAddr>,
    /// The agreed timers of a session that is up.
    pub interval_ms: Option<u64>,
    pub detection_ms: Option<u64>,
    /// How much longer damping keeps the member out.
    pub held_ms: Option<u64>,
    #[serde(flatten)]
    pub counters: Counters,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Counters {
    pub failures: u64,
    pub sent: u64,
    pub received: u64,
    /// By XDP, for an agent that was absent or late.
    pub answered: u64,
    pub discarded: Discarded,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Discarded {
    pub malformed: u64,
    pub wrong_ttl: u64,
    /// For the session of another member.
    pub wrong_member: u64,
    /// For no session, going by the discriminator or else by the addresses.
    pub wrong_session: u64,
    pub authenticated: u64,
    pub excess: u64,
}

impl Counters {
    /// Adds what XDP has counted.
    pub fn include(&mut self, heard: &BfdHeard) {
        self.answered += heard.answered;
        self.discarded.wrong_ttl += heard.wrong_ttl;
        self.discarded.excess += heard.excess;
    }
}

impl Discarded {
    pub fn named(&self) -> [(&'static str, u64); 6] {
        [
            ("malformed", self.malformed),
            ("wrong_ttl", self.wrong_ttl),
            ("wrong_member", self.wrong_member),
            ("wrong_session", self.wrong_session),
            ("authenticated", self.authenticated),
            ("excess", self.excess),
        ]
    }
}
