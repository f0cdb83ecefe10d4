//! Answers the API. Whatever grows with the database is left to the asker's thread.

use std::collections::{BTreeMap, BTreeSet};

use l2b_core::engine::Engine;
use l2b_core::model::{Label, LinkId};
use l2b_core::plan::{Hop, Route};
use l2b_core::ports::Port;
use l2b_core::problem::{Code, History, Listed, Problem};

use super::events::Events;
use super::health;
use super::sentry::Sentry;
use crate::api::handle::{Deferred, Query};
use crate::api::status::{AgentStats, FibRow, NextHopRow, PortRow, Stats, View};
use crate::bgp_ls::Exporter;
use crate::dataplane::{Fib, StatsMap};

fn ready<T: Send + 'static>(value: T) -> Deferred<T> {
    Box::new(|| value)
}

pub(super) fn fib_row(label: Label, route: &Route) -> FibRow {
    let row = |hop: &Hop| NextHopRow {
        port: hop.port.clone(),
        ifindex: hop.ifindex,
        link_id: hop.link_id,
        weight: hop.weight,
        source_mac: hop.source,
        destination_mac: hop.destination,
        vlans: hop.tags,
    };
    let (bundle, rerouted) = (route.bundle.clone(), route.rerouted_until.is_some());
    FibRow {
        label,
        bundle,
        neighbor: route.neighbor,
        rerouted,
        packets: 0,
        bytes: 0,
        next_hops: route.hops.iter().map(row).collect(),
    }
}

/// What the answers are read from.
pub struct Answers<'a> {
    pub engine: &'a Engine,
    pub fib: &'a Fib,
    pub exporter: Option<&'a Exporter>,
    pub xdp_stats: &'a StatsMap,
    pub stats: AgentStats,
    pub sentry: &'a Sentry,
    pub events: &'a mut Events,
}

impl Answers<'_> {
    /// An asker that has gone away needs no answer.
    pub fn answer(&mut self, query: Query) {
        match query {
            Query::View(reply) => _ = reply.send(self.view()),
            Query::Fib(reply) => _ = reply.send(self.fib()),
            Query::Ports(reply) => {
                _ = reply.send(ready(
                    self.engine.inventory().ports.values().map(|port| self.port(port)).collect(),
                ))
            }
            Query::Health(reply) => _ = reply.send(ready(health::rows(self.engine, self.sentry))),
            // It changes something, so the agent itself takes it.
            Query::Drain(..) => {}
            Query::Stats(reply) => _ = reply.send(self.statistics()),
            Query::Problems(reply) => _ = reply.send(self.problems()),
            Query::ProblemTotals(reply) => _ = reply.send(ready(self.events.totals())),
            Query::Peers(reply) => {
                _ = reply
                    .send(ready(self.exporter.map(|exporter| exporter.peers()).unwrap_or_default()))
            }
            Query::Watch(reply) => {
                let (view, fib, events) = (self.view(), self.fib(), self.events.subscribe());
                _ = reply.send(Box::new(|| (view(), fib(), events)));
            }
        }
    }

    fn view(&self) -> Deferred<View> {
        let rules = &self.engine.database().rules;
        let mut view = View {
            routers: self.engine.database().store.snapshot(),
            code_points: rules.code_points,
            own: rules.own.clone(),
            now: crate::sys::now(),
        };
        Box::new(move || {
            view.routers.sort_unstable_by_key(|router| router.key);
            view
        })
    }

    fn fib(&self) -> Deferred<Vec<FibRow>> {
        let written = self.engine.plan.routes().filter(|(label, _)| self.fib.holds(**label));
        let mut routes: Vec<_> = written.map(|(label, route)| (*label, route.clone())).collect();
        let counters = self.fib.counters();
        Box::new(move || {
            routes.sort_unstable_by_key(|(label, _)| *label);
            let row = |(label, route): &(Label, Route)| {
                let traffic = counters.read(*label);
                FibRow { packets: traffic.packets, bytes: traffic.bytes, ..fib_row(*label, route) }
            };
            routes.iter().map(row).collect()
        })
    }

    fn port(&self, port: &Port) -> PortRow {
        let far_end = self.engine.far_ends().ends().get(&port.link.ifindex);
        PortRow {
            name: port.link.name.clone(),
            ifindex: port.link.ifindex,
            bundle: port.link_id.map(|_| port.interface.clone()),
            link_id: port.link_id,
            xdp_mode: port.xdp,
            carrier: port.link.carrier,
            usable: port.is_usable(),
            state: if port.xdp.is_some() { port.state.name() } else { "not-attached" },
            mtu: port.link.mtu,
            speed_bps: port.speed_mbps.map(|mbps| u64::from(mbps) * 1_000_000),
            remote_id: far_end.map(|end| end.id),
            remote_id_source: far_end.map(|end| end.source),
        }
    }

    fn statistics(&self) -> Deferred<Stats> {
        let (size, map) = (self.engine.database().store.size(), self.xdp_stats.clone());
        let (own_fragments, unacknowledged) = self.engine.originator().counts();
        let agent = AgentStats {
            lsps: size.adverts as u64,
            members: size.members as u64,
            database_bytes: size.bytes as u64,
            labels: self.engine.plan.routes().len() as u64,
            originate_configured: self.engine.config().originate().is_some(),
            originating: own_fragments > 0,
            own_fragments: own_fragments as u64,
            unacknowledged_fragments: unacknowledged as u64,
            ..self.stats
        };
        Box::new(move || Stats { xdp: map.read().named().collect(), agent })
    }

    fn problems(&self) -> Deferred<Vec<Listed>> {
        let (mut listed, view) = (self.events.list(), self.view());
        let mut problems = bounded(self.engine.plan.problems());
        problems
            .extend(self.exporter.iter().flat_map(|exporter| bounded(exporter.problems().iter())));
        // An originating router's labels are its own affair, and nobody expects another's to work here.
        let ports = self
            .engine
            .inventory()
            .ports
            .values()
            .filter(|_| self.engine.config().originate().is_none());
        let local_ids: BTreeSet<LinkId> = ports.filter_map(|port| port.link_id).collect();
        Box::new(move || {
            let view = view();
            problems.extend(
                view.routers
                    .iter()
                    .flat_map(|router| router.index_problems())
                    .take(History::KEPT_FOR_EACH_CODE),
            );
            problems.extend(foreign_labels(&view, &local_ids));
            listed.extend(problems.into_iter().map(Listed::from));
            listed.sort_by(|a, b| (b.severity, &a.problem).cmp(&(a.severity, &b.problem)));
            listed
        })
    }
}

/// The first problems of each code, and a count of the rest.
fn bounded<'a>(problems: impl Iterator<Item = &'a Problem>) -> Vec<Problem> {
    let (mut kept, mut counts) = (Vec::new(), BTreeMap::<Code, usize>::new());
    for problem in problems {
        let count = counts.entry(problem.code).or_default();
        *count += 1;
        if *count <= History::KEPT_FOR_EACH_CODE {
            kept.push(problem.clone());
        }
    }
    let rest = counts.into_iter().filter_map(|(code, count)| {
        Some((code, count.checked_sub(History::KEPT_FOR_EACH_CODE).filter(|rest| *rest > 0)?))
    });
    kept.extend(rest.map(|(code, rest)| {
        Problem::new(code, format!("{rest} more of this kind are not listed"))
    }));
    kept
}

/// Explains why a label on a link identifier that this router also has is not programmed.
fn foreign_labels(view: &View, local_ids: &BTreeSet<LinkId>) -> Option<Problem> {
    let others = view.routers.iter().filter(|router| !view.own.contains(&router.key.router));
    let mut found = others.flat_map(|router| {
        let members = router
            .adverts()
            .flat_map(|advert| &advert.members)
            .filter(|member| local_ids.contains(&member.key.link_id));
        members.flat_map(|member| {
            member.adj_sids.iter().filter_map(|sid| Some((router.key.router, sid.sid.label()?)))
        })
    });
    let (router, label) = found.next()?;
    let rest = Some(found.count())
        .filter(|rest| *rest > 0)
        .map(|rest| format!(" (and {rest} more like it)"))
        .unwrap_or_default();
    let this = match view.own.first() {
        Some(own) => format!("this router is {own}"),
        None => {
            "this router's ID is not known yet: no hello has left it, and `system-id` is not set"
                .to_owned()
        }
    };
    Some(Problem::new(
        Code::ForeignLabel,
        format!("label {label}{rest} is not programmed: it is local to {router}, and {this}"),
    ))
}
