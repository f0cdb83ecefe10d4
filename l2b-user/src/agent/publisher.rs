//! Carries changes in the database to the `members` map, to watchers and to BGP-LS.

use anyhow::Result;
use l2b_core::config::Config;
use l2b_core::engine::{Completeness, Engine};

use super::events::Events;
use crate::api::status::Event;
use crate::bgp_ls::Exporter;
use crate::dataplane::Published;

pub struct Publisher {
    maps: Published,
    pub exporter: Option<Exporter>,
    completeness: Completeness,
}

/// It opens no session until [`Publisher::export`].
pub fn exporter(config: &Config) -> Result<Option<Exporter>> {
    let table = config.bgp_ls.as_ref();
    table.map(|table| Exporter::new(table.get_ref(), config.code_points)).transpose()
}

impl Publisher {
    pub fn new(maps: Published) -> Self {
        Self { maps, exporter: None, completeness: Completeness::Partial }
    }

    /// Ends the BGP-LS sessions, and gives everything to those of a new exporter.
    pub fn export(&mut self, new: Option<Exporter>, engine: &Engine) {
        // A peer would refuse the new connection while it has the old.
        if let Some(old) = self.exporter.take() {
            old.retire();
        }
        self.exporter = new.inspect(|exporter| {
            exporter.begin();
            for router in engine.database().store.snapshot() {
                exporter.update(router.key, Some(router));
            }
            if self.completeness == Completeness::Whole {
                exporter.synchronised();
            }
        });
    }

    /// Empties its part of the engine's outbox.
    pub fn publish(&mut self, engine: &mut Engine, events: &mut Events) {
        let outbox = &mut engine.outbox;
        outbox.versions.drain(..).for_each(|(key, version)| self.maps.version(key, version));
        for change in outbox.members.drain(..) {
            self.maps.member(&change);
            events.change(|| Event::Member(change));
        }
        outbox.routers.dedup();
        if let Some(exporter) = &self.exporter {
            for key in &engine.outbox.routers {
                exporter.update(*key, engine.database().store.router(key).cloned());
            }
        }
        engine.outbox.routers.clear();
        if engine.completeness() != self.completeness {
            self.completeness = engine.completeness();
            self.maps.sweep();
            if self.completeness == Completeness::Whole {
                self.exporter.as_ref().inspect(|exporter| exporter.synchronised());
            }
        }
        if let Err(error) = self.maps.flush() {
            events.kernel_error("update the `members` or `accepted` map", &error);
        }
    }
}
