//! Keeps in the journal those of this router's LSAs that forwarding depends on.
//!
//! Each is wrapped in an update of its own, because the packet that brought it may hold others.
//! OSPF signs packets and not LSAs, so a replay does not check the keys again.

use std::time::Duration;

use foldhash::HashMap;
use l2b_core::database::Advert;
use l2b_core::database::ospf::{self, LsaKey};
use l2b_core::model::{Mac, RouterKey, Tags};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::ip;
use l2b_core::wire::ospf::packet::{self, Packet};

use crate::agent::Agent;
use crate::dataplane::Record;

/// A longer update is kept as IP fragments, each of which fits a journal entry.
const PIECE: usize = 8192;

/// For each LSA kept: when its instance arrived, and how many entries it takes.
#[derive(Default)]
pub struct Journaled(HashMap<LsaKey, (Duration, usize)>);

fn name(key: LsaKey, piece: usize) -> String {
    format!("{key} piece {piece}")
}

fn frames(key: LsaKey, advert: &Advert) -> Vec<Vec<u8>> {
    let whole = packet::emit_update(key.router.domain, &[&advert.bytes]);
    let Some(whole) = ip::Packet::parse(&whole) else { return Vec::new() };
    let frame = |piece: ip::Packet<'_>| {
        let (destination, source, tags) = (Mac::default(), Mac::default(), Tags::default());
        Frame { destination, source, tags, content: Content::Ip(&piece.emit()) }.emit()
    };
    whole.split(advert.checksum.into(), PIECE).map(frame).collect()
}

impl Agent {
    pub(super) fn replay_lsa(&mut self, record: Record<'_>, piece: ip::Packet<'_>) {
        let (mut turn, mut buffer) = (self.database.at(record.time(), None), Vec::new());
        let whole = turn.ospf.reassemble(piece, &mut buffer, &mut turn.context);
        if let Some(packet) = whole.and_then(|ip| Packet::parse(&ip).ok()) {
            turn.ospf.update(&packet, &mut turn.context, drop);
            self.ospf.catch_up.note(packet.domain);
            self.journal_lsas();
        }
    }

    /// Makes the journal agree with the database. It writes only what has changed.
    pub(in crate::agent) fn journal_lsas(&mut self) {
        let mut before = std::mem::take(&mut self.ospf.journaled.0);
        let (database, own) = (&self.database.store, &self.database.rules.own);
        let keys =
            self.ospf.catch_up.areas().flat_map(|domain| {
                own.iter().map(move |router| RouterKey { domain, router: *router })
            });
        let journal = &mut self.dataplane.journal;
        for router in keys.filter_map(|key| database.router(&key)) {
            for advert in
                router.adverts().filter(|lsa| !lsa.members.is_empty() || lsa.srgb.is_some())
            {
                let key = LsaKey { router: router.key, id: advert.id };
                let arrived = ospf::arrival(advert);
                let kept = match before.remove(&key) {
                    Some(kept) if kept.0 == arrived => kept,
                    old => {
                        let frames = frames(key, advert);
                        for (piece, frame) in frames.iter().enumerate() {
                            journal.keep(&name(key, piece), Record::synthetic(arrived, frame));
                        }
                        let surplus = frames.len()..old.map_or(0, |(_, pieces)| pieces);
                        surplus.for_each(|piece| journal.forget(&name(key, piece)));
                        (arrived, frames.len())
                    }
                };
                self.ospf.journaled.0.insert(key, kept);
            }
        }
        for (key, (_, pieces)) in before {
            (0..pieces).for_each(|piece| journal.forget(&name(key, piece)));
        }
    }
}
