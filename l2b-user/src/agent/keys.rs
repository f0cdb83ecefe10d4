//! Which configured key the local IS-IS daemon signs with, as its own PDUs show.

use l2b_core::model::{Domain, Level, RouterId, SystemId};
use l2b_core::wire::isis::auth::{self, Signature};
use l2b_core::wire::isis::lsp::Lsp;
use l2b_core::wire::isis::pdu::Pdu;
use l2b_core::wire::key::Key;

use super::Agent;
use super::advertise::own_key;

impl Agent {
    pub(super) fn keys_for(&self, level: Level) -> impl Iterator<Item = &Key> + Clone {
        self.config.keys.iter().filter(move |key| key.covers(Domain::isis(level)))
    }

    /// The configured key that the daemon signs its own LSP with.
    pub(super) fn daemon_key(&self, level: Level, system: SystemId) -> Option<&Key> {
        let lsp = self.stored_lsp(own_key(system, level, 0))?;
        self.keys_for(level).find(|key| auth::verify(lsp.pdu, [*key]).is_ok())
    }

    pub(super) fn signing_key(&self, level: Level, system: SystemId) -> Option<&Key> {
        self.daemon_key(level, system).or_else(|| self.keys_for(level).next())
    }

    /// The daemon signs with another key, so neighbours would refuse whatever l2b sent.
    pub(super) fn lacks_key(&self, level: Level) -> bool {
        self.own_snps.get(&level) == Some(&Signature::Unknown)
    }

    /// Looks at a leaving LSP before the database does, which would only refuse it.
    pub(super) fn note_daemons_signature(&mut self, pdu: &[u8]) {
        let Some(lsp) = Pdu::parse(pdu).ok().and_then(Lsp::parse) else { return };
        let is_own = self.database.rules.own.contains(&RouterId::Isis(lsp.summary.id.node.system));
        if is_own && !lsp.summary.is_purge() && lsp.pdu.in_standard_instance() {
            self.own_lsps.insert(lsp.level, Signature::of(lsp.pdu, self.keys_for(lsp.level)));
            self.stale.advertisement = true;
        }
    }

    /// Whether l2b's LSPs would be signed otherwise than the daemon's, and so be refused.
    pub(super) fn disagrees_on_key(&self, level: Level, system: SystemId) -> bool {
        let stored = self
            .stored_lsp(own_key(system, level, 0))
            .map(|lsp| Signature::of(lsp.pdu, self.keys_for(level)));
        let has_keys = self.keys_for(level).next().is_some();
        self.lacks_key(level)
            || match self.own_lsps.get(&level).copied().or(stored) {
                Some(signature) => {
                    signature == Signature::Unknown || (signature == Signature::Absent && has_keys)
                }
                // The neighbours have sent their database, and this router's LSP was not accepted.
                None => {
                    has_keys
                        && self.resync.is_complete(level)
                        && self.adjacencies.iter().any(|adjacency| adjacency.level == level)
                }
            }
    }
}
