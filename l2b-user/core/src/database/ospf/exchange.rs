//! Follows database exchanges (RFC 2328 §10.8) packet by packet, to know when one was seen whole.

use std::net::IpAddr;
use std::time::Duration;

use crate::wire::ospf::lsa::Header;
use crate::wire::ospf::packet::{Description, Packet, is_group};

/// Past this many, the oldest is given up.
const MAX_EXCHANGES: usize = 256;

/// `L` names a link.
pub struct Exchanges<L>(Vec<Exchange<L>>);

/// Both routers begin as master, so each opens one of these, and only one is answered.
struct Exchange<L> {
    link: L,
    /// Whether this router is the master, and the addresses on the master's packets.
    master: (bool, IpAddr, IpAddr),
    began: Duration,
    /// The sequence number, M bit and O bit of the master's last packet.
    sequence: u32,
    more: bool,
    opaque: bool,
    answered: bool,
}

/// An exchange of which no packet was missed.
#[derive(Clone, Copy)]
pub struct Finished {
    pub began: Duration,
    /// Whether this router, and the neighbour, take opaque LSAs.
    opaque: [bool; 2],
}

impl Finished {
    /// Whether a router that has this LSA would have listed it (RFC 5250 §3.2).
    pub fn covers(&self, header: &Header) -> bool {
        self.opaque == [true; 2] || !matches!(header.kind, 9..=11)
    }

    /// Whether every kind of LSA that this router holds was listed.
    pub fn is_full(&self) -> bool {
        self.opaque != [true, false]
    }
}

impl<L> Default for Exchanges<L> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<L: Clone + Eq> Exchanges<L> {
    /// Returns the exchange that this packet ends.
    pub fn follow(
        &mut self,
        packet: &Packet<'_>,
        Description { first, more, master, opaque, sequence, .. }: Description<'_>,
        (link, sent): (&L, bool),
        now: Duration,
    ) -> Option<Finished> {
        let sender = (sent, packet.source, packet.destination);
        let is_from_master = |it: &Exchange<L>| it.link == *link && it.master == sender;
        if first {
            // The slave may have drawn up its list before a retransmission, so the first copy counts.
            self.0.retain(|it| !is_from_master(it) || it.sequence == sequence);
            if !self.0.iter().any(is_from_master) {
                if self.0.len() == MAX_EXCHANGES {
                    self.0.remove(0);
                }
                let (link, master, began, answered) = (link.clone(), sender, now, false);
                self.0.push(Exchange { link, master, began, sequence, more, opaque, answered });
            }
            return None;
        }
        if master {
            let it = self.0.iter_mut().find(|it| is_from_master(it))?;
            if it.answered && sequence == it.sequence.wrapping_add(1) {
                (it.sequence, it.more, it.answered) = (sequence, more, false);
            }
            return None;
        }
        // On a point-to-point link the packets go to a group.
        let reaches =
            |destination: IpAddr, address| destination == address || is_group(destination);
        let (at, it) = self.0.iter_mut().enumerate().find(|(_, it)| {
            let (own, source, destination) = it.master;
            (&it.link, !own, it.sequence) == (link, sent, sequence)
                && reaches(destination, packet.source)
                && reaches(packet.destination, source)
        })?;
        it.answered = true;
        let opaque = if sent { [opaque, it.opaque] } else { [it.opaque, opaque] };
        (!more && !it.more).then(|| Finished { began: self.0.remove(at).began, opaque })
    }
}
