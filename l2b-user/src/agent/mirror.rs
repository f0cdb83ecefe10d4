//! Mirrors member labels in the kernel's MPLS table, for frames that reach them through the kernel:
//! under this router's node SID, or on a port without XDP.

use std::io::ErrorKind;

use l2b_common::maps::TAGGING_PREFIX;
use l2b_core::model::{Label, Mac, Tags};
use l2b_core::plan::Route;
use l2b_core::problem::{Code, Problem};

use super::Agent;
use super::events::Topic;
use crate::kernel::mpls;

/// The kernel's next hops have no weights, so a heavier member is listed more often, up to this many in all.
const MAX_HOPS: usize = 64;

fn kernel_hops(label: Label, route: &Route) -> Vec<l2b_core::plan::kernel_route::Hop> {
    let total: usize = route.hops.iter().map(|hop| usize::from(hop.weight)).sum();
    let spare = MAX_HOPS.saturating_sub(route.hops.len());
    let lightest = route
        .hops
        .iter()
        .map(|hop| usize::from(hop.weight))
        .filter(|weight| *weight > 0)
        .min()
        .unwrap_or(1);
    let copies = |weight: usize| match total {
        0 => 1,
        _ if total <= MAX_HOPS * lightest
            && route.hops.iter().all(|hop| usize::from(hop.weight) % lightest == 0) =>
        {
            weight / lightest
        }
        _ if total <= MAX_HOPS => weight,
        _ => usize::from(weight > 0) + weight * spare / total,
    };
    let ([a, b, c], [_, d, e, f]) = (TAGGING_PREFIX, label.get().to_be_bytes());
    let hops = route.hops.iter().flat_map(|hop| {
        let mac =
            if hop.tags == Tags::default() { hop.destination } else { Mac([a, b, c, d, e, f]) };
        std::iter::repeat_n(
            l2b_core::plan::kernel_route::Hop { ifindex: hop.ifindex, mac: Some(mac), pops: true },
            copies(hop.weight.into()),
        )
    });
    hops.collect()
}

impl Agent {
    pub(super) fn note_kernel_route(
        &mut self,
        label: Label,
        route: Option<l2b_core::plan::kernel_route::Route>,
    ) {
        let is_ours = route
            .as_ref()
            .is_some_and(|route| route.protocol == l2b_core::plan::kernel_route::PROTOCOL);
        let old = match route.clone() {
            Some(route) => self.kernel_routes.insert(label, route),
            None => self.kernel_routes.remove(&label),
        };
        // Most notices only echo what the agent has just done.
        if old != route && (!is_ours || self.plan.route(label).is_some()) {
            self.plan.review([label]);
            self.stale.advertisement = true;
        }
    }

    pub(super) fn list_kernel_routes(&mut self) {
        match mpls::list(&mut self.netlink) {
            Ok(routes) => {
                self.kernel_routes = routes.into_iter().collect();
                self.plan.review_all();
                self.plan.review(self.kernel_routes.keys().copied());
                self.stale.advertisement = true;
            }
            Err(error) => {
                self.stale.listing = true;
                self.report.kernel_error("list the MPLS routes", &error);
            }
        }
    }

    /// Makes the kernel's route for each label agree with the plan. Another's route is never touched.
    pub(super) fn mirror(&mut self, labels: impl Iterator<Item = Label>) {
        let enabled = self.config.kernel_routes() && self.mpls.platform_labels > 0;
        for label in labels {
            self.unmirrored.remove(&label);
            let mut route = self.plan.route(label).filter(|_| enabled);
            if route.take_if(|_| label.get() >= self.mpls.platform_labels).is_some() {
                self.unmirrored.insert(label);
            }
            let wanted = route.map(|route| l2b_core::plan::kernel_route::Route {
                protocol: l2b_core::plan::kernel_route::PROTOCOL,
                hops: kernel_hops(label, route),
            });
            let present = self.kernel_routes.get(&label);
            if present == wanted.as_ref()
                || present
                    .is_some_and(|route| route.protocol != l2b_core::plan::kernel_route::PROTOCOL)
            {
                continue;
            }
            let outcome = match &wanted {
                Some(route) => mpls::add(&mut self.netlink, label, &route.hops, present.is_some()),
                None => mpls::remove(&mut self.netlink, label),
            };
            match (outcome, wanted) {
                (Ok(()), Some(route)) => _ = self.kernel_routes.insert(label, route),
                (Ok(()), None) => _ = self.kernel_routes.remove(&label),
                // Its notice is on the way.
                (Err(error), _) if error.kind() == ErrorKind::AlreadyExists => {}
                (Err(error), _) => {
                    self.unwritten.insert(label);
                    self.report.kernel_error("update an MPLS route", &error);
                }
            }
        }
        let too_high = self.unmirrored.last().map(|highest| {
            let remedy = format!("set net.mpls.platform_labels above {highest}");
            Problem::new(Code::KernelError, format!("some labels work only at the top of the stack, because the kernel's MPLS table is too small: {remedy}"))
        });
        self.report.conditions(Topic::Mirror, too_high);
    }
}
