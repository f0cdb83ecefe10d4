//! Puts the segments of one direction of a TCP connection back in order.

use std::collections::BTreeMap;

/// What holding a segment costs beyond its payload.
const OVERHEAD: usize = 96;

/// The next octets of the stream.
pub struct Piece {
    pub frame: u64,
    /// Octets before these that the capture lacks.
    pub lost: u64,
    pub bytes: Vec<u8>,
}

pub struct Stream {
    /// The sequence number at offset zero.
    origin: u32,
    /// The offset of the latest segment, near which the next is taken to lie when numbers wrap.
    latest: i64,
    /// `None` without a SYN, while an earlier segment may yet arrive.
    next: Option<i64>,
    waiting: BTreeMap<i64, (u64, Vec<u8>)>,
    held: usize,
}

impl Stream {
    /// `from_start` says that `origin` is the connection's first octet.
    pub fn new(origin: u32, from_start: bool) -> Self {
        Self { origin, latest: 0, next: from_start.then_some(0), waiting: BTreeMap::new(), held: 0 }
    }

    pub fn origin(&self) -> u32 {
        self.origin
    }

    /// The memory that waiting segments take.
    pub fn held(&self) -> usize {
        self.held
    }

    pub fn insert(&mut self, frame: u64, sequence: u32, payload: &[u8]) {
        if payload.is_empty() {
            return;
        }
        let step = sequence.wrapping_sub(self.origin).wrapping_sub(self.latest as u32);
        self.latest = self.latest.saturating_add(step.cast_signed().into());
        let known = self.waiting.get(&self.latest).map(|(_, bytes)| bytes.len());
        if known < Some(payload.len()) {
            self.held += payload.len() + OVERHEAD - known.map_or(0, |length| length + OVERHEAD);
            self.waiting.insert(self.latest, (frame, payload.to_vec()));
        }
    }

    /// The next piece. A missing one is waited for until more than `patience` octets are held.
    pub fn pop(&mut self, patience: usize) -> Option<Piece> {
        loop {
            let first = self.waiting.first_entry()?;
            let start = *first.key();
            if self.next.is_none_or(|next| start > next) && self.held <= patience {
                return None;
            }
            let (frame, mut bytes) = first.remove();
            self.held -= bytes.len() + OVERHEAD;
            let next = self.next.unwrap_or(start);
            let end = start.saturating_add(bytes.len() as i64);
            if end > next {
                self.next = Some(end);
                bytes.drain(..(next - start).max(0) as usize);
                return Some(Piece { frame, lost: (start - next).max(0) as u64, bytes });
            }
        }
    }
}
