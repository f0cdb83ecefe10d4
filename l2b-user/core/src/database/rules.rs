//! What both protocols need in order to judge an advertisement.

use std::time::Duration;

use super::router::Advert;
use super::store::{AdvertStore, Effects, Size};
use crate::config::{CodePoints, Config, Sizes};
use crate::model::{RouterId, RouterKey};
use crate::problem::{Code, Problem};
use crate::wire::key::Key;

/// What the configuration and the router's identity contribute to those rules.
#[derive(Default)]
pub struct Rules {
    pub keys: Vec<Key>,
    pub code_points: CodePoints,
    pub limits: Size,
    /// This router's IDs.
    pub own: Vec<RouterId>,
    /// An LSP's members are checked as it arrives, but built only by [`super::isis::Lsdb::reread`].
    pub defer_members: bool,
}

impl Rules {
    pub fn new(config: &Config) -> Self {
        let Sizes { lsps, members, database_bytes, .. } = config.maps;
        let limits = Size {
            adverts: lsps as usize,
            members: members as usize,
            bytes: database_bytes as usize,
        };
        Self {
            keys: config.keys.clone(),
            code_points: config.code_points,
            limits,
            ..Self::default()
        }
    }
}

/// Everything that a protocol needs while it handles one packet or timer.
pub struct Context<'a> {
    pub rules: &'a Rules,
    pub store: &'a mut AdvertStore,
    pub effects: &'a mut Effects,
    pub now: Duration,
    pub frame: Option<u64>,
}

impl Context<'_> {
    pub fn report(&mut self, code: Code, message: String) {
        self.effects.problems.push(Problem { code, frame: self.frame, message });
    }

    /// Whether the limits leave room for an advertisement; if not, says so. `entries` is how many
    /// the protocol would then track, purged ones included.
    ///
    /// This router's own get a reserve, so that a flood cannot take its labels away.
    pub fn admits(&mut self, key: RouterKey, advert: &Advert, entries: usize) -> bool {
        let (now, next, limits) =
            (self.store.size(), self.store.size_with(key, advert), self.rules.limits);
        let own = self.rules.own.contains(&key.router);
        let over =
            |size: usize, limit: usize| size > if own { limit + own_reserve(limit) } else { limit };
        let passed = [
            (
                over(entries, limits.adverts) && next.adverts > now.adverts,
                limits.adverts,
                "LSPs and LSAs (maps.lsps)",
            ),
            (
                over(next.members, limits.members) && next.members > now.members,
                limits.members,
                "members (maps.members)",
            ),
            (
                over(next.bytes, limits.bytes) && next.bytes > now.bytes,
                limits.bytes,
                "octets (maps.database-bytes)",
            ),
        ];
        let Some((_, limit, what)) = passed.into_iter().find(|(passed, ..)| *passed) else {
            return true;
        };
        let name = advert.id.name(key);
        self.report(
            Code::LimitReached,
            format!("{name} is refused: the database is at its limit of {limit} {what}"),
        );
        false
    }
}

/// How far this router's own advertisements may exceed a limit.
pub fn own_reserve(limit: usize) -> usize {
    (limit / 16).max(16384)
}
