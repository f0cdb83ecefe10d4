//! Follows the kernel's interfaces, keeps the programs on the right ones, and tells the engine.

use std::collections::BTreeSet;
use std::time::Duration;

use l2b_core::config::{Config, XdpMode};
use l2b_core::engine::{Engine, Ports};
use l2b_core::outbox::Topic;
use l2b_core::ports::link::{Kind, Link, Links};
use l2b_core::ports::{self, Inventory, Port};
use l2b_core::problem::{Code, Problem};

use super::attacher::{Attacher, Pass};
use super::events::Events;
use crate::dataplane::{self, Attachments, Pins, StatsMap};
use crate::kernel::netlink::Netlink;
use crate::kernel::{address, isis_interfaces, link, traffic};
use crate::sys::ethtool;

/// Not every change of LACP state raises a notice, and a loss of carrier may be told a second late.
const BOND_POLL: Duration = Duration::from_millis(200);
/// Between attempts on a port that refused the program. Each may reset the NIC's queues.
const ATTACH_RETRY: Duration = Duration::from_secs(10);

pub struct Interfaces {
    netlink: Netlink,
    attachments: Attachments,
    stats: StatsMap,
    /// Why refused redirects are not counted, if they are not.
    uncounted: Option<String>,
    attacher: Attacher,
    links: Links,
    /// Where the IS-IS daemon runs. Looked up only while originating.
    isis: BTreeSet<u32>,
    isis_finder: isis_interfaces::Finder,
    inventory: Inventory,
    news: News,
    next_poll: Duration,
    next_retry: Duration,
}

/// What has happened since the engine was last told.
#[derive(Default)]
struct News {
    links: bool,
    addresses: bool,
    /// Netlink's notices were lost.
    lost: bool,
    must_attach: bool,
    unplugged: Vec<u32>,
    /// Ports whose attachment may have gone without notice.
    suspect: BTreeSet<u32>,
}

impl Interfaces {
    pub fn new(
        netlink: Netlink,
        links: Links,
        attachments: Attachments,
        stats: StatsMap,
        uncounted: Option<String>,
    ) -> Self {
        Self {
            netlink,
            attachments,
            stats,
            uncounted,
            attacher: Attacher::default(),
            links,
            isis: BTreeSet::new(),
            isis_finder: isis_interfaces::Finder::default(),
            inventory: Inventory::default(),
            news: News { links: true, addresses: true, ..News::default() },
            next_poll: Duration::ZERO,
            next_retry: Duration::ZERO,
        }
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    pub fn deadline(&self) -> Duration {
        self.next_poll
    }

    pub fn has_news(&self) -> bool {
        self.news.links
    }

    pub fn note_link(&mut self, link: Link) {
        let old = self.links.get(&link.ifindex);
        if old == Some(&link) {
            return;
        }
        self.news.unplugged.extend((!link.carrier).then_some(link.ifindex));
        // Not after a change of carrier, which a failed attempt may itself cause.
        let obstacles =
            |link: &Link| (link.name.clone(), link.mtu, link.bond_port.map(|port| port.bond));
        let attached = self.attachments.get(link.ifindex);
        if (self.attacher.errors.contains_key(&link.ifindex)
            || attached.is_some_and(|attached| attached.mode == XdpMode::Generic))
            && old.map(obstacles) != Some(obstacles(&link))
        {
            self.news.suspect.insert(link.ifindex);
        }
        self.links.insert(link.ifindex, link);
        self.news.links = true;
    }

    /// The ifindex may come back, as when a port returns from another namespace.
    pub fn forget_link(&mut self, ifindex: u32) {
        self.news.links |= self.links.remove(&ifindex).is_some();
        self.news.suspect.insert(ifindex);
        self.news.unplugged.push(ifindex);
    }

    pub fn note_address(&mut self) {
        self.news.addresses = true;
    }

    pub fn note_lost_notices(&mut self) {
        self.news.lost = true;
    }

    /// Lists everything again if notices were lost, and gives whether it has.
    pub fn mend(&mut self, events: &mut Events) -> bool {
        if !self.news.lost {
            return false;
        }
        let listed = link::list(&mut self.netlink, None);
        let Ok(links) =
            listed.inspect_err(|error| events.kernel_error("list the interfaces", error))
        else {
            return false;
        };
        let gone = Vec::from_iter(self.links.keys().copied().filter(|it| !links.contains_key(it)));
        gone.into_iter().for_each(|ifindex| self.forget_link(ifindex));
        links.into_values().for_each(|link| self.note_link(link));
        self.news.suspect.extend(self.inventory.ports.keys());
        (self.news.links, self.news.addresses, self.news.lost) = (true, true, false);
        true
    }

    /// Looks at the bonds, at whose turn it is to be attached, and at refused redirects.
    pub fn poll_ports(&mut self, now: Duration) {
        if now < self.next_poll {
            return;
        }
        self.next_poll = now + BOND_POLL;
        let ports = self.inventory.ports.values();
        for bond in BTreeSet::from_iter(ports.filter_map(|port| Some(port.link.bond_port?.bond))) {
            // The bond may just have gone, which its own notice will say.
            let members = link::list(&mut self.netlink, Some(bond)).unwrap_or_default();
            members.into_values().for_each(|link| self.note_link(link));
        }
        self.news.must_attach |= self.attacher.observe(&self.links, now);
        let refused = self.stats.read().drop_refused;
        self.news.links |= self.attacher.poll_refusals(refused, &self.links, &self.attachments);
    }

    /// Looks for the IS-IS daemon's interfaces and at the drivers, which raise no notice at all.
    pub fn poll_host(&mut self, config: &Config, now: Duration) {
        let mut found = BTreeSet::new();
        if config.flooding().is_some() {
            found = self.isis_finder.find(&self.links);
            // The daemon leaves an interface that is down, and is back before the next look.
            let known = self.isis.iter().filter_map(|ifindex| self.links.get(ifindex));
            let down =
                known.filter(|link| !link.carrier && self.inventory.covers(link, &self.links));
            found.extend(down.map(|link| link.ifindex));
        }
        self.news.links |= std::mem::replace(&mut self.isis, found) != self.isis;
        if self.attacher.errors.is_empty() {
            self.next_retry = now + ATTACH_RETRY;
        } else if now >= self.next_retry {
            self.attacher.errors.clear();
            (self.news.must_attach, self.next_retry) = (true, now + ATTACH_RETRY);
        }
        self.news.links |= self.attacher.poll_drivers(&self.links, &self.attachments);
    }

    /// Reads the counters of the members that are measured.
    pub fn poll_traffic(&mut self, engine: &mut Engine) {
        for ifindex in engine.measurements.ports() {
            if let Some(octets) = traffic::sent(&mut self.netlink, ifindex) {
                engine.measurements.note_octets(ifindex, octets, crate::sys::now());
            }
        }
    }

    /// A port's mode may have changed, or someone may have detached a program, which raises no notice.
    pub fn reconfigure(&mut self, config: &Config, now: Duration) {
        self.news.suspect.extend(self.inventory.ports.keys());
        self.attacher.retry(&self.attachments);
        self.poll_host(config, now);
        self.news.must_attach = true;
    }

    /// Tells the engine the news. It attaches nothing, so it is quick.
    pub fn report(&mut self, engine: &mut Engine, events: &mut Events, now: Duration) {
        self.news.unplugged.drain(..).for_each(|ifindex| engine.unplugged(ifindex));
        if std::mem::take(&mut self.news.addresses) {
            engine.set_addresses(address::list(&self.links));
        }
        if !(std::mem::take(&mut self.news.links) || self.news.must_attach) {
            return;
        }
        let mut next = Inventory::new(engine.config(), &self.links, &self.isis);
        for port in next.ports.values_mut() {
            self.attacher.describe(port, &self.attachments);
            let known = self.inventory.ports.get(&port.link.ifindex);
            let known = known.filter(|old| old.link == port.link && !self.news.must_attach);
            let ask = || port.link.carrier.then(|| ethtool::speed_mbps(&port.link.name)).flatten();
            port.speed_mbps =
                port.speed_mbps.or_else(|| known.map_or_else(ask, |old| old.speed_mbps));
        }
        let must_attach = std::mem::take(&mut self.news.must_attach)
            || !self.news.suspect.is_empty()
            || !next.ports.keys().eq(self.inventory.ports.keys());
        self.inventory = next;
        events.conditions(Topic::Ports, self.problems(engine.config()));
        let mut isis = self.isis.iter().filter_map(|ifindex| self.links.get(ifindex));
        let uncovered = isis.find(|link| !self.inventory.covers(link, &self.links));
        let uncovered = uncovered.map(|link| link.name.clone());
        engine.set_ports(Ports { inventory: self.inventory.clone(), uncovered }, must_attach, now);
    }

    /// With `as_they_are`, no port changes its mode, and none is attached that was not.
    pub fn attach(&mut self, as_they_are: bool, engine: &mut Engine, events: &mut Events) {
        let mode = |port: &Port| match engine.config().xdp_mode {
            _ if as_they_are => None,
            // Native XDP resets the link on some NICs, which nobody asked for on a port that l2b found itself.
            XdpMode::Auto if self.inventory.is_discovered(port) => Some(XdpMode::Generic),
            configured => Some(configured),
        };
        let was_waiting = self.attacher.is_waiting();
        let failures = self.attacher.run(Pass {
            wanted: self
                .inventory
                .ports
                .iter()
                .map(|(ifindex, port)| (*ifindex, mode(port)))
                .collect(),
            suspect: std::mem::take(&mut self.news.suspect),
            is_hiding: engine.originator().is_hiding(),
            attachments: &mut self.attachments,
            netlink: &mut self.netlink,
            links: &self.links,
        });
        for error in failures {
            events.kernel_error("detach from a port", &format!("{error:#}"));
        }
        if !as_they_are {
            self.set_bfd_groups(engine.config(), events);
        }
        let now = crate::sys::now();
        if was_waiting && !self.attacher.is_waiting() {
            engine.missed_lsps(now);
        }
        self.news.links = true;
        self.report(engine, events, now);
    }

    fn set_bfd_groups(&self, config: &Config, events: &mut Events) {
        let ports = self.inventory.ports.values();
        for port in ports.filter(|port| self.attachments.get(port.link.ifindex).is_some()) {
            let mut bundles = config.bundles.iter().filter(|bundle| bundle.bfd.is_some());
            let is_wanted = bundles.any(|bundle| bundle.name.as_str() == &*port.interface);
            if let Err(error) = self.attachments.set_bfd_group(&port.link, is_wanted) {
                events.kernel_error("join or leave micro-BFD's multicast group", &error);
            }
        }
    }

    /// Why a configured port has no program. Once a link has been reset there is no such error,
    /// because a failure would reset it again, and so would each new start.
    pub fn fatal_error(&self) -> Option<&String> {
        let is_configured = |ifindex: &u32| {
            self.inventory
                .ports
                .get(ifindex)
                .is_some_and(|port| !self.inventory.is_discovered(port))
        };
        let mut errors = self.attacher.errors.iter().filter(|_| !self.attacher.has_reset);
        errors.find(|(ifindex, _)| is_configured(ifindex)).map(|(_, error)| error)
    }

    fn problems(&self, config: &Config) -> Vec<Problem> {
        let unavailable = ports::unavailable(config, &self.links).into_iter();
        let mut problems: Vec<_> = unavailable
            .map(|(_, fault)| Problem::new(Code::PortUnavailable, fault.to_string()))
            .collect();
        problems.extend(ports::bond_mismatches(config, &self.links).into_iter().map(Problem::from));
        let pairs = config.code_points.isis_remote_id.is_some();
        problems.extend(self.attacher.problems(&self.inventory, &self.attachments, pairs));
        problems.extend(self.uncounted.as_ref().map(|why| {
            let message = format!("l2b cannot see redirects that the kernel refuses: {why}");
            Problem::new(Code::UncountedDrops, message)
        }));
        problems
    }
}

/// The bonds whose members the pins say are attached.
pub fn attached_bonds(pins: &Pins) -> anyhow::Result<Vec<String>> {
    let links = link::list(&mut Netlink::open()?, None)?;
    let bonds = dataplane::attached_ports(pins)?
        .into_iter()
        .filter_map(|ifindex| links.get(&links.get(&ifindex)?.bond_port?.bond));
    Ok(bonds
        .filter(|bond| matches!(bond.kind, Kind::Bond { .. }))
        .map(|bond| bond.name.to_string())
        .collect())
}
