//! What the originator reads, and the reasons that it finds there for giving way.

use super::contention::{Contention, is_l2b_fragment};
use super::resync::Resync;
use super::send;
use super::signing::{self, Signing};
use crate::config::Originate;
use crate::database::Database;
use crate::database::isis::LspKey;
use crate::facts::Facts;
use crate::model::{Domain, Level, RouterId, SystemId};
use crate::neighbors::Adjacency;
use crate::outbox::{Outbox, Purpose};
use crate::wire::isis::auth::{self, Signature};
use crate::wire::isis::snp::Snp;
use crate::wire::key::Key;

#[derive(Clone, Copy)]
pub struct Scene<'a> {
    pub(super) facts: Facts<'a>,
    pub(super) database: &'a Database,
    pub(super) signing: &'a Signing,
    pub(super) resync: &'a Resync,
}

impl<'a> Scene<'a> {
    /// The originator is told of changes to its own LSPs, so the database does not count.
    pub(super) fn revision(&self) -> u64 {
        let complete = Level::BOTH.iter().filter(|level| self.resync.is_complete(**level)).count();
        self.facts.revision + self.signing.revision() + complete as u64
    }

    /// Why originating now could harm the IGP, or could not work.
    pub(super) fn obstacle(
        &self,
        system: SystemId,
        settings: &Originate,
        contention: &Contention,
    ) -> Option<String> {
        if let Some(daemons) = self.contradicting_id(system) {
            return Some(format!(
                "`system-id` is {system}, but the IS-IS daemon's is {daemons}: correct it, or leave it out"
            ));
        }
        if let Some(name) = self.facts.uncovered {
            return Some(format!(
                "IS-IS runs on {name}, where l2b is not attached, so the daemon would purge its fragments"
            ));
        }
        for level in Level::BOTH {
            let mut keys =
                settings.fragments.0.clone().map(|number| LspKey::of(system, level, number));
            if let Some(key) = keys.find(|key| self.is_daemons(*key, contention)) {
                return Some(format!(
                    "the IS-IS daemon uses {key}: choose other `fragments` in [originate]"
                ));
            }
            if self.disagrees_on_key(level, system) {
                return Some(format!(
                    "the IS-IS daemon and l2b do not sign alike at {}: give l2b the daemon's key, if it has one, as a [[key]]",
                    Domain::isis(level)
                ));
            }
        }
        let fought_over = "its fragments keep being purged or replaced, so it waits five minutes: look for a second router with this system ID";
        contention.is_fought_over(self.facts.now).then(|| fought_over.to_owned())
    }

    /// The ID in the daemon's hellos, if none has had this one, which is then another router's.
    pub(super) fn contradicting_id(&self, system: SystemId) -> Option<SystemId> {
        let ids = self.facts.neighbors.circuits().own_ids();
        let daemons = ids.keys().find_map(|id| id.system());
        daemons.filter(|_| !ids.contains_key(&RouterId::Isis(system)))
    }

    pub(super) fn is_daemons(&self, key: LspKey, contention: &Contention) -> bool {
        self.database.lsp(key).is_some_and(|(lsp, _)| {
            !is_l2b_fragment(lsp.pdu) || contention.daemon_has_sent(lsp.level, key.id.fragment)
        })
    }

    /// Whether l2b's LSPs would be signed otherwise than the daemon's, and so be refused.
    fn disagrees_on_key(&self, level: Level, system: SystemId) -> bool {
        let keys = signing::keys(self.facts.config, level);
        let stored = self.database.lsp(LspKey::of(system, level, 0));
        let stored = stored.map(|(lsp, _)| Signature::of(lsp.pdu, keys.clone()));
        let has_keys = keys.count() > 0;
        self.signing.lacks_key(level)
            || match self.signing.of_lsps(level).or(stored) {
                Some(Signature::Unknown) => true,
                Some(Signature::Absent) => has_keys,
                Some(Signature::Verified) => false,
                // The neighbours have sent their database, and this router's LSP was not accepted.
                None => {
                    let mut adjacencies = self.facts.neighbors.adjacencies().iter();
                    has_keys
                        && self.resync.is_complete(level)
                        && adjacencies.any(|it| it.level == level)
                }
            }
    }

    /// The key for l2b's fragments.
    pub(super) fn key(&self, level: Level, system: SystemId) -> Option<&'a Key> {
        let config = self.facts.config;
        signing::daemons_key(level, system, config, self.database)
            .or_else(|| signing::keys(config, level).next())
    }

    /// Only the IS type counts outside fragment zero.
    pub(super) fn lsp_flags(&self, level: Level, system: SystemId) -> u8 {
        let first = self.database.lsp(LspKey::of(system, level, 0));
        first.map_or(if level == Level::One { 1 } else { 3 }, |(lsp, _)| lsp.flags & 3)
    }

    pub(super) fn adjacencies(
        &self,
        level: Level,
        system: SystemId,
    ) -> impl Iterator<Item = &'a Adjacency> + use<'a> {
        let all = self.facts.neighbors.adjacencies().iter();
        all.filter(move |adjacency| (adjacency.level, adjacency.system) == (level, system))
    }

    pub(super) fn send_snp(&self, adjacency: &Adjacency, snp: &Snp, outbox: &mut Outbox) {
        let pdu = auth::seal(snp.emit(), self.key(snp.level, snp.source));
        send::pdu(adjacency, &pdu, Purpose::Snp, self.facts.inventory, outbox);
    }
}
