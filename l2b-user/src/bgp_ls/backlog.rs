//! The routers that a peer has yet to hear about: oldest first, and each only once.

use std::collections::BTreeMap;

use foldhash::HashMap;
use l2b_core::model::RouterKey;

#[derive(Default)]
pub struct Backlog {
    by_ticket: BTreeMap<u64, (RouterKey, Send)>,
    tickets: HashMap<RouterKey, u64>,
    issued: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Send {
    Changes,
    Everything,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.tickets.len()
    }

    /// A router that is already waiting keeps its place.
    pub fn push(&mut self, key: RouterKey, send: Send) {
        self.issued += 1;
        let ticket = *self.tickets.entry(key).or_insert(self.issued);
        let (_, asked) = self.by_ticket.entry(ticket).or_insert((key, send));
        *asked = send.max(*asked);
    }

    pub fn remove(&mut self, key: &RouterKey) {
        if let Some(ticket) = self.tickets.remove(key) {
            self.by_ticket.remove(&ticket);
        }
    }

    pub fn pop(&mut self) -> Option<(RouterKey, Send)> {
        let (_, (key, send)) = self.by_ticket.pop_first()?;
        self.tickets.remove(&key);
        Some((key, send))
    }

    /// Stands for all that is waiting now.
    pub fn mark(&self) -> u64 {
        self.issued
    }

    pub fn is_past(&self, mark: u64) -> bool {
        self.by_ticket.first_key_value().is_none_or(|(ticket, _)| *ticket > mark)
    }
}
