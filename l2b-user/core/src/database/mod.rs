//! Packets in, validated members out. `l2b run` and `l2b decode` both go through here.

mod expiry;
pub mod isis;
pub mod ospf;
mod router;
mod rules;
mod store;

use std::time::Duration;

pub use router::{Advert, AdvertId, Router};
pub use rules::{Context, Rules, own_reserve};
pub use store::{AdvertStore, Change, Effects, Size};

pub struct Database {
    pub rules: Rules,
    pub store: AdvertStore,
    pub effects: Effects,
    isis: isis::Lsdb,
    ospf: ospf::Lsdb,
}

/// The database at one moment: each protocol's database, and the context that its methods take.
pub struct Turn<'a> {
    pub isis: &'a mut isis::Lsdb,
    pub ospf: &'a mut ospf::Lsdb,
    pub context: Context<'a>,
}

impl Database {
    pub fn new(rules: Rules, store: AdvertStore) -> Self {
        Self {
            rules,
            store,
            effects: Effects::default(),
            isis: isis::Lsdb::default(),
            ospf: ospf::Lsdb::default(),
        }
    }

    pub fn at(&mut self, now: Duration, frame: Option<u64>) -> Turn<'_> {
        let context = Context {
            rules: &self.rules,
            store: &mut self.store,
            effects: &mut self.effects,
            now,
            frame,
        };
        Turn { isis: &mut self.isis, ospf: &mut self.ospf, context }
    }

    pub fn isis(&self) -> &isis::Lsdb {
        &self.isis
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.isis.next_deadline().into_iter().chain(self.ospf.next_deadline()).min()
    }
}

impl Turn<'_> {
    /// Ages every database, and names each LSP that expired or was forgotten.
    pub fn expire(&mut self, gone: impl FnMut(isis::LspKey)) {
        self.isis.expire(&mut self.context, gone);
        self.ospf.expire(&mut self.context);
    }
}
