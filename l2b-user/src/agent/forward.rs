//! Carries the plan's decisions to `fib`.

use l2b_common::maps::Control;
use l2b_core::config::OnMemberDown;
use l2b_core::isis::Flooder;
use l2b_core::isis::csnp::CSNP_HOLD;
use l2b_core::plan::{self, World};

use super::Agent;
use super::answer::fib_row;
use crate::api::status::Event;
use crate::dataplane::kernel_is_at_least;

impl Agent {
    pub(super) fn forward(&mut self) {
        // A second round gives the room that the first freed to labels that were waiting for it.
        for _ in 0..2 {
            if !self.plan.is_settled() {
                self.program_labels();
            }
        }
        if self.stale.addresses {
            match self
                .dataplane
                .fib
                .set_addresses(&plan::addresses(&self.inventory, &self.circuits))
            {
                Ok(()) => self.stale.addresses = false,
                Err(error) => self.report.kernel_error("update the `ingress` map", &error),
            }
        }
        if let Err(error) = self.dataplane.fib.finish() {
            self.report.kernel_error("update the `fast_fib` or `fast_ingress` map", &error);
        }
    }

    /// Removes a failed member's labels at once. Deciding each of them takes several times as long.
    pub(super) fn abandon_port(&mut self, ifindex: u32) {
        if self.config.on_member_down == OnMemberDown::Bundle {
            return;
        }
        let labels = self.dataplane.fib.labels_on(ifindex);
        // If this fails, the plan's own removal reports it.
        let _ = self.dataplane.fib.remove(labels.iter().copied());
        self.plan.review(labels);
    }

    fn program_labels(&mut self) {
        let world = World {
            inventory: &self.inventory,
            circuits: &self.circuits,
            kernel_routes: &self.kernel_routes,
            reroute_for: (self.config.on_member_down == OnMemberDown::Bundle)
                .then(|| self.config.member_down_hold()),
            capacity: self.dataplane.fib.capacity(),
            now: self.now,
            next_hops: Default::default(),
        };
        let decisions = self.plan.decide(&world, |problem| self.report.announce(problem));
        let gone = || {
            decisions
                .iter()
                .map(|decision| decision.label)
                .filter(|label| self.plan.route(*label).is_none())
        };
        if let Err(error) = self.dataplane.fib.remove(gone()) {
            self.unwritten.extend(gone());
            self.report.kernel_error("remove labels from `fib`", &error);
        }
        for decision in &decisions {
            let (label, route) = (decision.label, self.plan.route(decision.label));
            if let Some(Err(error)) = route.map(|route| self.dataplane.fib.set(label, route)) {
                self.unwritten.insert(label);
                self.report.kernel_error("add a label to `fib`", &error);
                // The old entry may name the wrong member.
                let _ = self.dataplane.fib.remove([label].into_iter());
            }
            match (&decision.before, route) {
                (None, Some(new)) => self.report.change(|| Event::LabelAdded(fib_row(label, new))),
                (Some(old), None) => {
                    self.report.change(|| Event::LabelRemoved(fib_row(label, old)))
                }
                (Some(old), Some(new)) if old != new => {
                    self.report.change(|| Event::LabelChanged(fib_row(label, new)))
                }
                _ => {}
            }
        }
        self.mirror(decisions.iter().map(|decision| decision.label));
    }

    /// Tells XDP what to hide. Each call also renews the hold time.
    pub(super) fn write_control(&mut self) {
        let mut control = Control {
            propagate_ttl: self.mpls.propagate_ttl.into(),
            redirect_frags: kernel_is_at_least(6, 3).into(),
            ..bytemuck::zeroed()
        };
        if let Some((system, settings)) = self.origination.hiding.zip(self.config.originate()) {
            control.system_id = system.0;
            (control.first_fragment, control.last_fragment) =
                settings.fragments.0.clone().into_inner();
            control.hide_until_ns = (self.now
                + std::time::Duration::from_secs(settings.hold_time.into()))
            .as_nanos() as u64;
            if self.origination.flooders.values().any(Flooder::is_flooding)
                && !self.origination.leaving
            {
                control.hold_csnps_until_ns = (self.now + CSNP_HOLD).as_nanos() as u64;
            }
        }
        self.dataplane
            .control
            .set(&0, &control)
            .unwrap_or_else(|error| self.report.kernel_error("update the `control` map", &error));
    }
}
