//! Keeps this router's own LSPs in the journal, and replays it at the start.

use std::time::Duration;

use l2b_core::database::isis::LspKey;
use l2b_core::model::{Mac, RouterId, Tags};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::isis::lsp::Lsp;
use l2b_core::wire::isis::pdu::Pdu;

use super::Agent;
use crate::dataplane::Record;

impl Agent {
    pub(super) fn replay_journal(&mut self) {
        let outcome = self.dataplane.journal.records().and_then(|records| {
            let mut records: Vec<_> =
                records.iter().filter_map(|record| Record::parse(record)).collect();
            // Hellos first: they say which advertisements are this router's, and so exempt from the limits.
            records.sort_by_key(Record::is_synthetic);
            records.into_iter().for_each(|record| self.ingest(record));
            self.dataplane.journal.sweep()
        });
        outcome.unwrap_or_else(|error| self.report.kernel_error("read the journal", &error));
    }

    /// Makes the journal agree with the database about one LSP.
    pub(super) fn journal_lsp(&mut self, key: LspKey) {
        let advert = self
            .database
            .store
            .router(&key.router())
            .and_then(|router| router.advert(key.advert()));
        let Some((advert, lsp)) =
            advert.and_then(|advert| Some((advert, Lsp::parse(Pdu::parse(&advert.bytes).ok()?)?)))
        else {
            return self.dataplane.journal.forget(&key.to_string());
        };
        let arrived =
            advert.expires.saturating_sub(Duration::from_secs(lsp.summary.lifetime.into()));
        let frame = Frame {
            destination: Mac::default(),
            source: Mac::default(),
            tags: Tags::default(),
            content: Content::Isis(&advert.bytes),
        };
        self.dataplane.journal.keep(&key.to_string(), Record::synthetic(arrived, &frame.emit()));
    }

    /// Keeps or drops everything advertised under this router's IDs, around a change to those.
    pub(super) fn journal_own_adverts(&mut self, keep: bool) {
        for router in self.own_routers() {
            let RouterId::Isis(system) = router.key.router else {
                if keep {
                    self.journal_lsas();
                }
                continue;
            };
            for key in router
                .adverts()
                .map(|advert| LspKey { domain: router.key.domain, id: advert.id.lsp_id(system) })
            {
                if keep {
                    self.journal_lsp(key)
                } else {
                    self.dataplane.journal.forget(&key.to_string())
                }
            }
        }
    }
}
