//! Keeps l2b from crashing an ospfd that has closed its API.
//!
//! `no router ospf`, in any VRF, ends every session and frees ospfd's list of clients. ospfd goes on
//! listening, and crashes when it accepts the next one. So once a listener has ended the lasting
//! session, neither this agent nor a later one connects to it again.

use std::time::Duration;

use super::Input;
use crate::journal::{Key, Record};
use crate::outbox::{ApiOrder, Outbox};

/// Starts the journal's record. It is no frame that l2b reads, so a replay passes over it.
const HEADING: &[u8] = b"the listener that is shunned\n";

#[derive(Default)]
pub struct Guard {
    /// The last session that opened, and its listener.
    open: Option<(u64, u64)>,
}

impl Guard {
    /// Takes the journal's synthetic records.
    pub fn inherit(&self, records: &[Record<'_>], now: Duration, outbox: &mut Outbox) {
        let listeners =
            records.iter().filter_map(|it| it.bytes.strip_prefix(HEADING)?.first_chunk());
        listeners.for_each(|listener| shun(u64::from_be_bytes(*listener), now, outbox));
    }

    /// Takes each input of the lasting session.
    pub fn watch(&mut self, session: u64, input: &Input, now: Duration, outbox: &mut Outbox) {
        match (input, self.open) {
            (Input::Opened(listener), _) => self.open = listener.map(|it| (session, it)),
            (Input::Failed(_), Some((open, listener))) if open == session => {
                shun(listener, now, outbox)
            }
            _ => {}
        }
    }
}

fn shun(listener: u64, now: Duration, outbox: &mut Outbox) {
    let text = [HEADING, &listener.to_be_bytes()].concat();
    outbox.keep(Key::Shunned, Record::synthetic(now, &text));
    outbox.ospf_api.push(ApiOrder::Shun(listener));
}
