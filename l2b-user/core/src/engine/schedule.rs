//! Runs the jobs that are due, in the order that is safe.

use std::time::Duration;

use super::{Engine, Task, facts_of};
use crate::facts::Facts;
use crate::originate::{self, Offer};
use crate::timing::earliest;
use crate::{ospf, plan};

impl Engine {
    /// Does what is due, until it needs the agent. Call it again after each task, and empty the
    /// outbox after each call. The order here is what keeps traffic and the IGP safe:
    ///
    /// 1. A failed member's labels go before anything slow.
    /// 2. A label is stored, then forwards, and only then is advertised.
    /// 3. The router's own hello takes effect before the next frame is read (in [`Self::receive`]).
    pub fn next_task(&mut self, now: Duration) -> Option<Task> {
        if !self.failed_ports.is_empty() {
            return Some(Task::Abandon(std::mem::take(&mut self.failed_ports)));
        }
        self.review_neighbors();
        if !self.is_leaving()
            && let Some(roster) = self.fitness.review(facts_of!(self, now), &mut self.outbox)
        {
            return Some(Task::Watch(roster));
        }
        self.age_database(now);
        // After a start or a reload, labels that are not claimed again at once would be removed.
        if self.served_config != self.config.revision() && !self.serve_locally(now) {
            return Some(Task::Store);
        }
        if let Some(task) = self.forward(now) {
            return Some(task);
        }
        if std::mem::take(&mut self.must_attach) {
            return Some(Task::Attach);
        }
        self.measure(now);
        if !self.originate(now) || !self.serve_locally(now) {
            return Some(Task::Store);
        }
        if let Some(task) = self.forward(now) {
            return Some(task);
        }
        self.transmit(now);
        None
    }

    /// When [`Self::next_task`] wants to be called, if no input comes first.
    pub fn deadline(&self) -> Option<Duration> {
        earliest([
            self.database.next_deadline(),
            self.neighbors.deadline(),
            self.far_ends.deadline(),
            self.isis.deadline(),
            self.ospf.deadline(),
            self.local.deadline(),
            self.plan.deadline(),
            self.measurements.deadline(),
            self.first_view.deadline,
        ])
    }

    fn age_database(&mut self, now: Duration) {
        if self.database.next_deadline().is_some_and(|deadline| deadline <= now) {
            let mut gone = Vec::new();
            self.database.at(now, None).expire(|key| gone.push(key));
            gone.into_iter()
                .for_each(|key| self.isis.lsp_gone(key, &self.database, &mut self.outbox));
            self.follow_database();
        }
    }

    fn measure(&mut self, now: Duration) {
        let (facts, outbox) = (facts_of!(self, now), &mut self.outbox);
        if let Some(measured) = self.measurements.run(facts, &self.database, self.epoch, outbox) {
            self.measured.update(measured);
        }
    }

    fn forward(&mut self, now: Duration) -> Option<Task> {
        let (facts, circuits) = (facts_of!(self, now), self.neighbors.circuits_revision());
        if self.planning.rings(self.config.revision() + circuits, now) {
            self.plan.review_all();
        }
        let decisions = self.plan.decide(facts, &mut self.outbox);
        if !decisions.is_empty() {
            return Some(Task::Program(decisions));
        }
        let is_due = self.addressing.rings(self.ports.revision() + circuits, now);
        is_due.then(|| Task::Address(plan::addresses(facts.inventory, facts.neighbors.circuits())))
    }

    /// Issues whatever fragments are due. Gives `false` if labels must be stored first.
    fn originate(&mut self, now: Duration) -> bool {
        let (facts, outbox) = (facts_of!(self, now), &mut self.outbox);
        self.allocator.inherit(facts.config, &self.database, &self.plan);
        self.far_ends.judge(facts, &self.database.store, self.facing_members, outbox);
        self.isis.ask(facts, &self.database, outbox);
        let revision = self.far_ends.revision() + self.plan.foreign_revision();
        let (originator, scene) = self.isis.split(facts, &self.database);
        let Some(turn) = originator.review(scene, revision, outbox) else { return true };
        let offer = match turn.obstacle {
            Some(_) => Some(Offer::default()),
            None => {
                let links = originate::isis_attachments(facts.neighbors.adjacencies(), turn.system);
                self.allocator.offer(&links, facts, self.far_ends.ends(), &self.plan)
            }
        };
        let Some(offer) = offer else { return false };
        let pdus = originator.issue(turn, offer, scene, outbox);
        self.accept_own(&pdus, now);
        true
    }

    /// Programs and publishes the members that no fragment carries. Gives `false` if labels must
    /// be stored first.
    fn serve_locally(&mut self, now: Duration) -> bool {
        let (facts, outbox) = (facts_of!(self, now), &mut self.outbox);
        self.far_ends.judge(facts, &self.database.store, self.facing_members, outbox);
        let revision = self.far_ends.revision() + self.plan.foreign_revision();
        if let Some(links) = self.local.review(facts, &self.database, (self.own_adverts, revision))
        {
            let offer = match links {
                [] => Some(Offer::default()),
                _ => self.allocator.offer(links, facts, self.far_ends.ends(), &self.plan),
            };
            let Some(offer) = offer else { return false };
            self.local.adopt(offer, &mut self.database, &mut self.plan, now, outbox);
            self.follow_database();
        }
        self.served_config = self.config.revision();
        true
    }

    fn transmit(&mut self, now: Duration) {
        let (facts, outbox) = (facts_of!(self, now), &mut self.outbox);
        let (originator, scene) = self.isis.split(facts, &self.database);
        originator.flood(scene, self.plan.all_forward(), outbox);
        self.far_ends.announce(facts, outbox);
        let (published, is_leaving) = (self.local.published(), self.isis.originator.is_leaving());
        let (revision, plan) = (published.revision(), &self.plan);
        let scene = ospf::api::Scene { facts, bundles: published, revision, plan, is_leaving };
        self.ospf.use_api(scene, outbox);
        self.ospf.report(now, self.epoch, outbox);
        let has_adverts = self.database.store.size().adverts > 0;
        self.first_view.judge(facts, &self.isis.resync, has_adverts, self.ospf.is_complete(now));
    }
}
