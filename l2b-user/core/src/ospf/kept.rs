//! Keeps in the journal those of this router's LSAs that forwarding depends on.
//!
//! Each is wrapped in an update of its own, because the packet that brought it may hold others.

use std::time::Duration;

use foldhash::HashMap;

use crate::database::ospf::{self, LsaKey};
use crate::database::{Advert, Database};
use crate::journal::{self, Key, Record};
use crate::model::{Domain, RouterKey};
use crate::outbox::Outbox;
use crate::wire::ethernet::Content;
use crate::wire::ip;
use crate::wire::ospf::packet;

/// A longer update is kept as IP fragments, each of which fits a journal entry.
const PIECE: usize = 8192;

/// For each LSA kept: when its instance arrived, and how many entries it takes.
#[derive(Default)]
pub struct KeptLsas(HashMap<LsaKey, (Duration, usize)>);

fn frames(key: LsaKey, advert: &Advert) -> Vec<Vec<u8>> {
    let whole = packet::emit_update(key.router.domain, &[&advert.bytes]);
    let Some(whole) = ip::Packet::parse(&whole) else { return Vec::new() };
    let pieces = whole.split(advert.checksum.into(), PIECE);
    pieces.map(|piece| journal::unaddressed(Content::Ip(&piece.emit()))).collect()
}

impl KeptLsas {
    /// Writes only what has changed.
    pub fn update(
        &mut self,
        areas: impl Iterator<Item = Domain>,
        database: &Database,
        outbox: &mut Outbox,
    ) {
        let mut before = std::mem::take(&mut self.0);
        let own = &database.rules.own;
        let keys =
            areas.flat_map(|domain| own.iter().map(move |id| RouterKey { domain, router: *id }));
        for router in keys.filter_map(|key| database.store.router(&key)) {
            for advert in
                router.adverts().filter(|lsa| !lsa.members.is_empty() || lsa.srgb.is_some())
            {
                let (key, arrived) =
                    (LsaKey { router: router.key, id: advert.id }, ospf::arrival(advert));
                let kept = match before.remove(&key) {
                    Some(kept) if kept.0 == arrived => kept,
                    old => {
                        let frames = frames(key, advert);
                        for (piece, frame) in frames.iter().enumerate() {
                            outbox.keep(Key::Lsa { key, piece }, Record::synthetic(arrived, frame));
                        }
                        let surplus = frames.len()..old.map_or(0, |(_, pieces)| pieces);
                        surplus.for_each(|piece| outbox.forget(Key::Lsa { key, piece }));
                        (arrived, frames.len())
                    }
                };
                self.0.insert(key, kept);
            }
        }
        for (key, (_, pieces)) in before {
            (0..pieces).for_each(|piece| outbox.forget(Key::Lsa { key, piece }));
        }
    }
}
