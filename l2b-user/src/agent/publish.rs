//! Carries changes in the database to the `members` map, the plan, watchers and BGP-LS.

use std::sync::Arc;
use std::time::Duration;

use l2b_core::database::{Change, Router};
use l2b_core::model::Level;
use l2b_core::problem::{Code, Problem};

use super::Agent;
use super::events::Topic;
use crate::api::status::Event;

/// With no neighbour to ask, the first view counts as complete after this long.
const ALONE: Duration = Duration::from_secs(5);
/// With nothing heard at all, End-of-RIB waits out OSPF's usual hello interval.
const SILENCE: Duration = Duration::from_secs(11);
const LONGEST_START: Duration = Duration::from_secs(60);

impl Agent {
    pub(super) fn publish(&mut self) {
        let effects = &mut self.database.effects;
        effects.problems.drain(..).for_each(|problem| self.report.event(&problem));
        let own = &self.database.rules.own;
        for change in effects.changes.drain(..) {
            self.dataplane.published.member(&change);
            let key = &change.member().key;
            if own.contains(&key.router) {
                self.plan.apply(&change);
            } else if key.neighbor.router().is_some_and(|neighbor| own.contains(&neighbor)) {
                // The neighbour's members bear out this router's remote identifiers.
                self.stale.advertisement = true;
            }
            self.report.change(|| Event::Member(change));
        }
        effects.routers.dedup();
        for key in effects.routers.drain(..) {
            self.exporter.as_ref().inspect(|exporter| {
                exporter.update(key, self.database.store.router(&key).cloned())
            });
        }
        if let Err(error) = self.dataplane.published.flush() {
            self.report.kernel_error("update the `members` or `accepted` map", &error);
        }
        if let Some(error) = self.dataplane.journal.error.take() {
            self.report.kernel_error(
                "update the `journal` map, so a restart may interrupt forwarding",
                &error,
            );
        }
    }

    pub(super) fn own_routers(&self) -> Vec<Arc<Router>> {
        let mut routers = self.database.store.snapshot();
        routers.retain(|router| self.database.rules.own.contains(&router.key.router));
        routers
    }

    pub(super) fn plan_afresh(&mut self) {
        self.plan.clear();
        for member in self.own_routers().iter().flat_map(|router| router.members()) {
            self.plan.apply(&Change::Added(member));
        }
    }

    pub(super) fn export_everything(&self) {
        let Some(exporter) = &self.exporter else { return };
        self.database
            .store
            .snapshot()
            .into_iter()
            .for_each(|router| exporter.update(router.key, Some(router)));
        if self.synchronised {
            exporter.synchronised();
        }
    }

    pub(super) fn notice_ring_losses(&mut self) {
        let losses = self.dataplane.stats.read().ring_full;
        if std::mem::replace(&mut self.ring_losses, losses) != losses {
            self.resync.lost_frames(self.now);
            self.stats.resyncs += 1;
            let message = "the ring was full, so the agent missed frames (the IGP daemon did not): consider a larger maps.ring-bytes";
            self.report.event(&Problem::new(Code::RingOverflow, message));
        }
    }

    pub(super) fn notice_synchronisation(&mut self) {
        let age = self.now - self.started;
        let waiting = !self.config.passive
            && self.adjacencies.iter().any(|adjacency| !self.resync.is_complete(adjacency.level));
        let asked = !self.config.passive && !self.adjacencies.is_empty();
        let (overdue, isis) = (age > LONGEST_START, !waiting && (asked || age > ALONE));
        if overdue || isis {
            self.dataplane.published.sweep();
        }
        let heard = asked || self.database.store.size().adverts > 0 || age > SILENCE;
        if !self.synchronised && (overdue || (isis && heard && self.ospf.is_complete(self.now))) {
            self.synchronised = true;
            self.exporter.as_ref().inspect(|exporter| exporter.synchronised());
        }
        let remedy = if self.config.passive {
            "passive = true forbids asking, so they come at their next refresh"
        } else if Level::BOTH.into_iter().any(|level| self.lacks_key(level)) {
            "asking for them needs the IS-IS daemon's key, as a [[key]]"
        } else {
            "l2b is asking for them"
        };
        let gaps = (self.resync.missing(self.now) > 0)
            .then(|| format!("neighbours list LSPs that l2b lacks: {remedy}"));
        self.report.conditions(
            Topic::View,
            gaps.map(|message| Problem::new(Code::IncompleteView, message)),
        );
    }
}
