//! Packets in, validated members out. `l2b run` and `l2b decode` both go through here.

mod expiry;
pub mod isis;
pub mod ospf;
mod router;
mod rules;
mod store;

use std::sync::Arc;
use std::time::Duration;

pub use router::{Advert, AdvertId, Router};
pub use rules::{Context, Rules, own_reserve};
pub use store::{AdvertStore, Change, Effects, Size};

use crate::config::Config;
use crate::model::{Member, RouterKey};
use crate::wire::isis::lsp::Lsp;
use crate::wire::isis::pdu::Pdu;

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

    /// One that reports each change in [`Effects`].
    pub fn tracking(config: &Config) -> Self {
        Self::new(Rules::new(config), AdvertStore::tracking())
    }

    /// Takes new keys and code points, and gives whether either has changed.
    pub fn reconfigure(&mut self, config: &Config, now: Duration) -> bool {
        let (rekeyed, reread) =
            (self.rules.keys != config.keys, self.rules.code_points != config.code_points);
        (self.rules.keys, self.rules.code_points) = (config.keys.clone(), config.code_points);
        if reread {
            let mut turn = self.at(now, None);
            turn.isis.reread(&mut turn.context);
            turn.ospf.reread(&mut turn.context);
        }
        rekeyed || reread
    }

    pub fn is_own(&self, key: RouterKey) -> bool {
        self.rules.own.contains(&key.router)
    }

    /// This router, in each level and area. It passes over every router.
    pub fn own_routers(&self) -> Vec<Arc<Router>> {
        let mut routers = self.store.snapshot();
        routers.retain(|router| self.is_own(router.key));
        routers
    }

    /// Sets the members that this router has beside those in its LSPs and LSAs.
    pub fn set_local(&mut self, key: RouterKey, mut members: Vec<Member>) {
        Member::coalesce(&mut members);
        let held = self.store.router(&key).and_then(|router| router.advert(AdvertId::LOCAL));
        if members.is_empty() {
            self.store.remove(key, AdvertId::LOCAL, &mut self.effects);
        } else if held.is_none_or(|held| *held.members != members) {
            let advert = Advert {
                id: AdvertId::LOCAL,
                sequence: 0,
                checksum: 0,
                expires: Duration::MAX,
                frame: None,
                bytes: Box::default(),
                members: members.into(),
                deferred: 0,
                srgb: None,
                hostname: None,
            };
            self.store.insert(key, advert, &mut self.effects);
        }
    }

    /// A live LSP, and when it expires.
    pub fn lsp(&self, key: isis::LspKey) -> Option<(Lsp<'_>, Duration)> {
        let advert = self.store.router(&key.router())?.advert(key.advert())?;
        Some((Lsp::parse(Pdu::parse(&advert.bytes).ok()?)?, advert.expires))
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
