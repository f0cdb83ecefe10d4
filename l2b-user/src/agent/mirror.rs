//! Mirrors member labels in the kernel's MPLS table, for frames that reach them through the kernel:
//! under this router's node SID, or on a port without XDP.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};

use foldhash::HashMap;
use l2b_core::model::Label;
use l2b_core::outbox::Topic;
use l2b_core::plan::Plan;
use l2b_core::plan::kernel_route::{self, PROTOCOL, Route};
use l2b_core::problem::{Code, Problem};

use super::events::Events;
use crate::kernel::mpls;
use crate::kernel::netlink::Netlink;

pub struct Mirror {
    netlink: Netlink,
    pub settings: mpls::Settings,
    /// The whole table, l2b's routes and others'.
    routes: HashMap<Label, Route>,
    must_list: bool,
    /// Labels that lie beyond the end of the table.
    too_high: BTreeSet<Label>,
}

impl Mirror {
    pub fn open() -> io::Result<Self> {
        let (netlink, settings) = (Netlink::open()?, mpls::Settings::default());
        Ok(Self {
            netlink,
            settings,
            routes: HashMap::default(),
            must_list: true,
            too_high: BTreeSet::new(),
        })
    }

    pub fn note(&mut self, label: Label, route: Option<Route>, plan: &mut Plan) {
        let is_ours = route.as_ref().is_some_and(|route| route.protocol == PROTOCOL);
        // Most notices only echo what the agent has just done.
        if self.routes.get(&label) != route.as_ref()
            && (!is_ours || plan.route(label).is_some() || !plan.is_free(label))
        {
            plan.kernel_route(label, route.as_ref());
        }
        match route {
            Some(route) => self.routes.insert(label, route),
            None => self.routes.remove(&label),
        };
    }

    /// Gives whether the kernel's settings have changed. They raise no notice.
    pub fn poll(&mut self, lost: bool, plan: &mut Plan, events: &mut Events) -> bool {
        let before = std::mem::replace(&mut self.settings, mpls::Settings::read());
        self.must_list |= lost || before != self.settings;
        if self.must_list {
            match mpls::list(&mut self.netlink) {
                Ok(routes) => {
                    let old = std::mem::replace(&mut self.routes, routes.into_iter().collect());
                    for label in old.keys().chain(self.routes.keys()) {
                        plan.kernel_route(*label, self.routes.get(label));
                    }
                    plan.review_all();
                    self.must_list = false;
                }
                Err(error) => events.kernel_error("list the MPLS routes", &error),
            }
        }
        before != self.settings
    }

    /// Makes the kernel's route for each label agree with the plan. Another's route is never touched.
    pub fn update(
        &mut self,
        labels: impl Iterator<Item = Label>,
        enabled: bool,
        plan: &mut Plan,
        events: &mut Events,
    ) {
        let enabled = enabled && self.settings.platform_labels > 0;
        for label in labels {
            self.too_high.remove(&label);
            let mut route = plan.route(label).filter(|_| enabled);
            if route.take_if(|_| label.get() >= self.settings.platform_labels).is_some() {
                self.too_high.insert(label);
            }
            let wanted = route
                .map(|route| Route { protocol: PROTOCOL, hops: kernel_route::hops(label, route) });
            let present = self.routes.get(&label);
            if present == wanted.as_ref() || present.is_some_and(|route| route.protocol != PROTOCOL)
            {
                continue;
            }
            let outcome = match &wanted {
                Some(route) => mpls::add(&mut self.netlink, label, &route.hops, present.is_some()),
                None => mpls::remove(&mut self.netlink, label),
            };
            match (outcome, wanted) {
                (Ok(()), Some(route)) => _ = self.routes.insert(label, route),
                (Ok(()), None) => _ = self.routes.remove(&label),
                // Its notice is on the way.
                (Err(error), _) if error.kind() == ErrorKind::AlreadyExists => {}
                (Err(error), _) => {
                    plan.failed(label, false, crate::sys::now());
                    events.kernel_error("update an MPLS route", &error);
                }
            }
        }
        let too_high = self.too_high.last().map(|highest| {
            let remedy = format!("set net.mpls.platform_labels above {highest}");
            Problem::new(Code::KernelError, format!("some labels work only at the top of the stack, because the kernel's MPLS table is too small: {remedy}"))
        });
        events.conditions(Topic::Mirror, too_high);
    }
}
