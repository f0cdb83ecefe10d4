//! Each protocol's rules for which advertisements are genuine, newest and still alive.

mod expiry;
pub mod isis;
pub mod ospf;

use std::time::Duration;

pub use expiry::Expiry;

use crate::config::{CodePoints, Key};
use crate::members::{Advert, AdvertId, Database, Effects, Size};
use crate::model::{Domain, RouterId, RouterKey};
use crate::problem::{Code, Problem};

/// What the configuration and the router's identity contribute to those rules.
#[derive(Default)]
pub struct Rules {
    pub keys: Vec<Key>,
    pub code_points: CodePoints,
    pub limits: Size,
    /// This router's IDs.
    pub own: Vec<RouterId>,
    /// An LSP's members are checked as it arrives, but built only by [`isis::Lsdb::reread`].
    pub defer_members: bool,
}

/// Everything that a protocol needs while it handles one packet or timer.
pub struct Context<'a> {
    pub rules: &'a Rules,
    pub database: &'a mut Database,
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
            (self.database.size(), self.database.size_with(key, advert), self.rules.limits);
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
        let name = advert_name(key, advert.id);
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

/// How messages name an LSP or LSA.
pub fn advert_name(key: RouterKey, id: AdvertId) -> String {
    match (key.domain, key.router) {
        (Domain::Isis { .. }, RouterId::Isis(system)) => {
            format!("{} LSP {}", key.domain, isis::lsp_id(system, id))
        }
        _ => ospf::lsa_name(key, id),
    }
}
