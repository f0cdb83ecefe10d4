//! Which configured key the local IS-IS daemon signs with, as its own PDUs show.

use std::collections::BTreeMap;

use crate::config::Config;
use crate::database::Database;
use crate::database::isis::LspKey;
use crate::facts::Facts;
use crate::model::{Domain, Level, RouterId, SystemId};
use crate::timing::Tracked;
use crate::wire::isis::auth::{self, Signature};
use crate::wire::isis::lsp::Lsp;
use crate::wire::isis::pdu::Pdu;
use crate::wire::key::Key;

#[derive(Default)]
pub struct Signing {
    snps: Tracked<BTreeMap<Level, Signature>>,
    lsps: Tracked<BTreeMap<Level, Signature>>,
}

pub fn keys(config: &Config, level: Level) -> impl Iterator<Item = &Key> + Clone {
    config.keys.iter().filter(move |key| key.covers(Domain::isis(level)))
}

/// The configured key that a PDU is signed with.
pub fn key_of<'a>(pdu: Pdu<'_>, level: Level, config: &'a Config) -> Option<&'a Key> {
    keys(config, level).find(|key| auth::verify(pdu, [*key]).is_ok())
}

/// The configured key that the daemon signs its own LSP with.
pub fn daemons_key<'a>(
    level: Level,
    system: SystemId,
    config: &'a Config,
    database: &Database,
) -> Option<&'a Key> {
    key_of(database.lsp(LspKey::of(system, level, 0))?.0.pdu, level, config)
}

fn note(signatures: &mut Tracked<BTreeMap<Level, Signature>>, level: Level, signature: Signature) {
    if signatures.get(&level) != Some(&signature) {
        signatures.insert(level, signature);
    }
}

impl Signing {
    pub fn revision(&self) -> u64 {
        self.snps.revision() + self.lsps.revision()
    }

    pub fn forget(&mut self) {
        self.snps.clear();
        self.lsps.clear();
    }

    pub fn of_lsps(&self, level: Level) -> Option<Signature> {
        self.lsps.get(&level).copied()
    }

    /// The daemon signs with another key, so neighbours would refuse whatever l2b sent.
    pub fn lacks_key(&self, level: Level) -> bool {
        self.snps.get(&level) == Some(&Signature::Unknown)
    }

    /// Where the daemon's own SNPs verify under a configured key, its neighbours' must too.
    pub fn admits_snp(&mut self, pdu: Pdu<'_>, level: Level, own: bool, config: &Config) -> bool {
        let signature = Signature::of(pdu, keys(config, level));
        if own {
            note(&mut self.snps, level, signature);
        }
        signature == Signature::Verified || self.snps.get(&level) != Some(&Signature::Verified)
    }

    /// Looks at a leaving LSP before the database does, which would only refuse it.
    pub fn daemons_lsp(&mut self, pdu: &[u8], facts: Facts<'_>) {
        let Some(lsp) = Pdu::parse(pdu).ok().and_then(Lsp::parse) else { return };
        let is_own =
            facts.neighbors.own_ids().contains(&RouterId::Isis(lsp.summary.id.node.system));
        if is_own && !lsp.summary.is_purge() && lsp.pdu.in_standard_instance() {
            note(&mut self.lsps, lsp.level, Signature::of(lsp.pdu, keys(facts.config, lsp.level)));
        }
    }
}
