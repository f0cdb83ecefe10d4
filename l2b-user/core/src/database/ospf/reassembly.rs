//! Joins the fragments of IP packets, within limits.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use crate::database::Context;
use crate::problem::Code;
use crate::wire::ip::{Fragment, Packet};

/// With [`MAX_PAYLOAD`], this bounds the memory at 4 MiB.
const MAX_PACKETS: usize = 64;
const MAX_PAYLOAD: usize = 65_535;
/// Enough for the largest packet over IPv4's least MTU in common use, 576.
const MAX_FRAGMENTS: usize = 128;
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Key {
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    id: u32,
}

struct Partial {
    key: Key,
    deadline: Duration,
    frame: Option<u64>,
    /// By offset. None overlaps another.
    pieces: BTreeMap<usize, Vec<u8>>,
    /// Known once the last fragment has come.
    length: Option<usize>,
}

#[derive(Default)]
pub struct Reassembly {
    /// Oldest first.
    partials: VecDeque<Partial>,
    /// The fragment that has just completed a packet. A capture on a bond shows it twice.
    completing: Option<(Key, Fragment)>,
}

impl Reassembly {
    /// Takes a fragment, and returns the whole payload if it was the last one missing.
    pub fn add(
        &mut self,
        packet: &Packet<'_>,
        fragment: Fragment,
        context: &mut Context<'_>,
    ) -> Option<Vec<u8>> {
        let Packet { source, destination, protocol, .. } = *packet;
        let key = Key { source, destination, protocol, id: fragment.id };
        if self.completing.take() == Some((key, fragment)) {
            return None;
        }
        let at = self.partials.iter().position(|partial| partial.key == key).unwrap_or_else(|| {
            if self.partials.len() == MAX_PACKETS
                && let Some(oldest) = self.partials.pop_front()
            {
                let why = format!("{MAX_PACKETS} others are being reassembled");
                oldest.abandon(Code::LimitReached, &why, context);
            }
            let (deadline, frame) = (context.now.saturating_add(TIMEOUT), context.frame);
            let pieces = BTreeMap::new();
            self.partials.push_back(Partial { key, deadline, frame, pieces, length: None });
            self.partials.len() - 1
        });
        match self.partials.get_mut(at)?.add(packet, fragment) {
            Ok(false) => None,
            Ok(true) => {
                self.completing = Some((key, fragment));
                Some(self.partials.remove(at)?.pieces.into_values().flatten().collect())
            }
            Err((code, why)) => {
                let partial = Partial { frame: context.frame, ..self.partials.remove(at)? };
                partial.abandon(code, &why, context);
                None
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.partials.front().map(|partial| partial.deadline)
    }

    pub fn expire(&mut self, context: &mut Context<'_>) {
        while let Some(late) = self.partials.pop_front_if(|first| first.deadline <= context.now) {
            let why = format!("a fragment was still missing after {} s", TIMEOUT.as_secs());
            late.abandon(Code::MalformedPacket, &why, context);
        }
    }
}

impl Partial {
    /// Returns whether the packet is now whole.
    fn add(&mut self, packet: &Packet<'_>, fragment: Fragment) -> Result<bool, (Code, String)> {
        let malformed = |why: &str| Err((Code::MalformedPacket, why.to_owned()));
        let (start, end) = (fragment.offset, fragment.offset + packet.payload.len());
        if packet.missing > 0 || start == end {
            return malformed("a fragment is cut short");
        }
        if end > MAX_PAYLOAD {
            return malformed("it would be longer than an IP packet can be");
        }
        if self.pieces.get(&start).is_some_and(|piece| piece == packet.payload) {
            return Ok(false);
        }
        let end_of = |(offset, piece): (&usize, &Vec<u8>)| offset + piece.len();
        if self.pieces.range(..end).next_back().is_some_and(|before| end_of(before) > start) {
            return malformed("its fragments overlap (RFC 5722)");
        }
        if self.pieces.len() == MAX_FRAGMENTS {
            return Err((Code::LimitReached, format!("it has over {MAX_FRAGMENTS} fragments")));
        }
        self.pieces.insert(start, packet.payload.to_vec());
        let length = self.length.or((!fragment.more).then_some(end));
        let furthest = self.pieces.last_key_value().map(end_of);
        if length.is_some() && (furthest != length || (!fragment.more && length != Some(end))) {
            return malformed("its fragments disagree on its length");
        }
        self.length = length;
        Ok(length == Some(self.pieces.values().map(Vec::len).sum()))
    }

    fn abandon(self, code: Code, why: &str, context: &mut Context<'_>) {
        let Key { source, destination, .. } = self.key;
        let message =
            format!("a fragmented packet from {source} to {destination} is ignored: {why}");
        context.effects.problems.push(crate::problem::Problem { code, frame: self.frame, message });
    }
}
