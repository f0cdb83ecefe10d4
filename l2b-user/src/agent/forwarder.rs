//! Writes `fib`, `ingress`, `control` and the kernel's MPLS routes. Nothing else does.

use std::collections::HashMap;

use l2b_common::maps::{Control, IngressKey};
use l2b_core::engine::Engine;
use l2b_core::model::Label;
use l2b_core::outbox::Hiding;
use l2b_core::plan::{Decision, Plan, kernel_route};

use super::answer::fib_row;
use super::events::Events;
use super::mirror::Mirror;
use crate::api::status::Event;
use crate::dataplane::{Fib, kernel_is_at_least};
use crate::sys::bpf::Map;

pub struct Forwarder {
    fib: Fib,
    mirror: Mirror,
    control: Map<u32, Control>,
    /// What the engine last asked to have hidden, once it has asked.
    hiding: Option<Option<Hiding>>,
    /// What `ingress` should hold, until that has been written.
    addresses: Option<HashMap<IngressKey, u32>>,
}

impl Forwarder {
    pub fn new(fib: Fib, control: Map<u32, Control>) -> std::io::Result<Self> {
        Ok(Self { fib, mirror: Mirror::open()?, control, hiding: None, addresses: None })
    }

    pub fn fib(&self) -> &Fib {
        &self.fib
    }

    /// Removes the labels of failed ports at once.
    pub fn abandon(&mut self, ports: &[u32], plan: &mut Plan) {
        for labels in Vec::from_iter(ports.iter().map(|port| self.fib.labels_on(*port))) {
            // If this fails, the plan's own removal reports it.
            let _ = self.fib.remove(labels.iter().copied());
            plan.review(labels);
        }
    }

    pub fn program(&mut self, decisions: &[Decision], engine: &mut Engine, events: &mut Events) {
        let (mirrors, plan) = (engine.config().kernel_routes(), &mut engine.plan);
        let labels = || decisions.iter().map(|decision| decision.label);
        let gone = Vec::from_iter(labels().filter(|label| plan.route(*label).is_none()));
        if let Err(error) = self.fib.remove(gone.iter().copied()) {
            gone.into_iter().for_each(|label| plan.failed(label, false, crate::sys::now()));
            events.kernel_error("remove labels from `fib`", &error);
        }
        for &Decision { label, ref before } in decisions {
            if let Some(Err(error)) = plan.route(label).map(|route| self.fib.set(label, route)) {
                events.kernel_error("add a label to `fib`", &error);
                // The old entry may name the wrong member.
                let _ = self.fib.remove([label].into_iter());
                plan.failed(label, !self.fib.holds(label), crate::sys::now());
            }
            match (before, plan.route(label)) {
                (None, Some(new)) => events.change(|| Event::LabelAdded(fib_row(label, new))),
                (Some(old), None) => events.change(|| Event::LabelRemoved(fib_row(label, old))),
                (Some(old), Some(new)) if old != new => {
                    events.change(|| Event::LabelChanged(fib_row(label, new)))
                }
                _ => {}
            }
        }
        self.finish(events);
        self.mirror.update(labels(), mirrors, plan, events);
    }

    pub fn set_addresses(&mut self, addresses: HashMap<IngressKey, u32>, events: &mut Events) {
        if let Err(error) = self.fib.set_addresses(&addresses) {
            events.kernel_error("update the `ingress` map", &error);
            self.addresses = Some(addresses);
        } else {
            self.addresses = None;
        }
        self.finish(events);
    }

    fn finish(&mut self, events: &mut Events) {
        if let Err(error) = self.fib.finish() {
            events.kernel_error("update the `fast_fib` or `fast_ingress` map", &error);
        }
    }

    pub fn hide(&mut self, hiding: Option<Hiding>, events: &mut Events) {
        let mut control = Control {
            propagate_ttl: self.mirror.settings.propagate_ttl.into(),
            redirect_frags: kernel_is_at_least(6, 3).into(),
            ..bytemuck::zeroed()
        };
        if let Some(Hiding { system, fragments, until, csnps_until }) = &hiding {
            control.system_id = system.0;
            (control.first_fragment, control.last_fragment) = fragments.clone().into_inner();
            control.hide_until_ns = until.as_nanos() as u64;
            control.hold_csnps_until_ns = csnps_until.as_nanos() as u64;
        }
        self.hiding = Some(hiding);
        if let Err(error) = self.control.set(&0, &control) {
            events.kernel_error("update the `control` map", &error);
        }
    }

    pub fn note_kernel_route(
        &mut self,
        label: Label,
        route: Option<kernel_route::Route>,
        plan: &mut Plan,
    ) {
        self.mirror.note(label, route, plan);
    }

    /// Looks at what raises no notice, and tries again what has failed. `lost` says that notices were.
    pub fn poll(&mut self, lost: bool, plan: &mut Plan, events: &mut Events) {
        if self.mirror.poll(lost, plan, events)
            && let Some(hiding) = self.hiding.take()
        {
            self.hide(hiding, events);
        }
        match self.addresses.take() {
            Some(addresses) => self.set_addresses(addresses, events),
            None if self.hiding.is_some() => self.finish(events),
            // The engine has not yet had its say, so `fib` stays as the earlier agent left it.
            None => {}
        }
    }
}
