//! Follows the kernel's interfaces, and keeps the programs on the right ones.

use l2b_core::config::XdpMode;
use l2b_core::ports::link::{Kind, Link};
use l2b_core::ports::{self, Inventory, Port};
use l2b_core::problem::{Code, Problem};

use super::Agent;
use super::attacher::Pass;
use super::events::Topic;
use crate::dataplane::{self, Pins};
use crate::kernel::monitor::{Monitor, Notice};
use crate::kernel::netlink::Netlink;
use crate::kernel::{link, mpls};
use crate::sys::ethtool;

/// Seconds between attempts on a port that refused the program. Each may reset the NIC's queues.
const ATTACH_RETRY: u64 = 10;

impl Agent {
    /// Gives whether the socket is drained.
    pub(super) fn read_notices(&mut self, monitor: &mut Monitor) -> bool {
        let (notices, drained) = monitor.read();
        for notice in notices {
            match notice {
                Notice::Link(link) => self.note_link(link),
                Notice::LinkGone(ifindex) => self.forget_link(ifindex),
                Notice::Route(label, route) => self.note_kernel_route(label, route),
                Notice::Overflow => self.stale.listing = true,
            }
        }
        // Only now, or notices older than the listing would follow it.
        if self.stale.listing && drained {
            self.list_again();
        }
        drained
    }

    fn note_link(&mut self, link: Link) {
        if !link.carrier {
            self.forget_far_end(link.ifindex);
        }
        let old = self.links.get(&link.ifindex);
        if old != Some(&link) {
            // Not after a change of carrier, which a failed attempt may itself cause.
            let obstacles =
                |link: &Link| (link.name.clone(), link.mtu, link.bond_port.map(|port| port.bond));
            let attached = self.dataplane.attachments.get(link.ifindex);
            if (self.attacher.errors.contains_key(&link.ifindex)
                || attached.is_some_and(|attached| attached.mode == XdpMode::Generic))
                && old.map(obstacles) != Some(obstacles(&link))
            {
                self.stale.suspect.insert(link.ifindex);
            }
            self.links.insert(link.ifindex, link);
            self.stale.inventory = true;
        }
    }

    /// The ifindex may come back, as when a port returns from another namespace.
    fn forget_link(&mut self, ifindex: u32) {
        self.stale.inventory |= self.links.remove(&ifindex).is_some();
        self.stale.suspect.insert(ifindex);
        self.forget_far_end(ifindex);
    }

    fn list_again(&mut self) {
        match link::list(&mut self.netlink, None) {
            Ok(links) => {
                let known = self.links.keys().copied();
                let gone: Vec<_> = known.filter(|ifindex| !links.contains_key(ifindex)).collect();
                gone.into_iter().for_each(|ifindex| self.forget_link(ifindex));
                links.into_values().for_each(|link| self.note_link(link));
                self.stale.suspect.extend(self.inventory.ports.keys());
                (self.stale.inventory, self.stale.listing) = (true, false);
                self.list_kernel_routes();
            }
            Err(error) => self.report.kernel_error("list the interfaces", &error),
        }
    }

    /// Not every change of LACP state raises a notice, and a loss of carrier may be told a second late.
    pub(super) fn poll_bonds(&mut self) {
        let mut bonds: Vec<u32> = self
            .inventory
            .ports
            .values()
            .filter_map(|port| Some(port.link.bond_port?.bond))
            .collect();
        bonds.sort_unstable();
        bonds.dedup();
        for bond in bonds {
            // The bond may just have gone, which its own notice will say.
            let members = link::list(&mut self.netlink, Some(bond)).unwrap_or_default();
            members.into_values().for_each(|link| self.note_link(link));
        }
    }

    /// Lets the next port have its turn, and takes members that refuse redirects off XDP's way.
    pub(super) fn poll_attachments(&mut self) {
        self.stale.attachments |= self.attacher.observe(&self.links, self.now);
        let (refused, attachments) =
            (self.dataplane.stats.read().drop_refused, &self.dataplane.attachments);
        self.stale.inventory |= self.attacher.poll_refusals(refused, &self.links, attachments);
    }

    /// Looks at what raises no notice at all.
    pub(super) fn poll_host(&mut self) {
        let found = if self.config.originate().is_some() {
            // The daemon leaves an interface that is down, and is back before the next look.
            let known = self.isis_interfaces.iter().filter_map(|ifindex| self.links.get(ifindex));
            let down =
                known.filter(|link| !link.carrier && self.inventory.covers(link, &self.links));
            down.map(|link| link.ifindex).chain(self.isis_finder.find(&self.links)).collect()
        } else {
            Default::default()
        };
        if found != self.isis_interfaces {
            self.isis_interfaces = found;
            self.stale.inventory = true;
        }
        let settings = mpls::Settings::read();
        if settings != self.mpls {
            self.mpls = settings;
            self.list_kernel_routes();
        }
        if (self.now - self.started).as_secs() % ATTACH_RETRY == ATTACH_RETRY - 1
            && !self.attacher.errors.is_empty()
        {
            self.attacher.errors.clear();
            self.stale.attachments = true;
        }
        self.stale.inventory |=
            self.attacher.poll_drivers(&self.links, &self.dataplane.attachments);
    }

    /// Works out the ports from the links. It attaches nothing, so it is quick.
    pub(super) fn take_inventory(&mut self) {
        let mut next = Inventory::new(&self.config, &self.links, &self.isis_interfaces);
        if let Some(store) =
            self.origination.store.as_mut().filter(|_| self.config.originate().is_some())
        {
            store.allocations.identify(&mut next, &self.config);
        }
        for port in next.ports.values_mut() {
            self.attacher.describe(port, &self.dataplane.attachments);
            let unchanged =
                self.inventory.ports.get(&port.link.ifindex).filter(|old| old.link == port.link);
            let ask =
                || if port.link.carrier { ethtool::speed_mbps(&port.link.name) } else { None };
            port.speed_mbps = port.speed_mbps.or_else(|| {
                unchanged.filter(|_| !self.stale.attachments).map_or_else(ask, |old| old.speed_mbps)
            });
        }
        let old = std::mem::replace(&mut self.inventory, next);
        for port in old.ports.values().filter(|port| port.is_usable()) {
            let state = self
                .inventory
                .ports
                .get(&port.link.ifindex)
                .filter(|now| now.interface == port.interface);
            if let Some(link_id) = port.link_id.filter(|_| !state.is_some_and(Port::is_usable)) {
                let state = state.map_or("gone", |now| now.state.name());
                self.report.member_failed(&port.link.name, &port.interface, state);
                self.origination.damping.failed(link_id, self.now);
            }
            // A port that only moved to another bundle keeps its labels until the plan decides.
            if !self.inventory.ports.get(&port.link.ifindex).is_some_and(Port::is_usable) {
                self.abandon_port(port.link.ifindex);
            }
        }
        let differs =
            |port: &&Port, other: &Inventory| other.ports.get(&port.link.ifindex) != Some(*port);
        let before = old.ports.values().filter(|port| differs(port, &self.inventory));
        let changed: Vec<_> = before
            .chain(self.inventory.ports.values().filter(|port| differs(port, &old)))
            .filter_map(|port| port.link_id)
            .collect();
        if old.interfaces == self.inventory.interfaces {
            self.plan.review_links(&changed);
        } else {
            self.plan.review_all();
        }
        self.stale.attachments |=
            !old.ports.keys().eq(self.inventory.ports.keys()) || !self.stale.suspect.is_empty();
        (self.stale.inventory, self.stale.addresses, self.stale.advertisement) =
            (false, true, true);
        self.report_ports();
    }

    pub(super) fn attach_ports(&mut self) {
        let mode = |port: &Port| match self.config.xdp_mode {
            _ if self.origination.leaving => None,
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
            suspect: std::mem::take(&mut self.stale.suspect),
            is_hiding: self.origination.hiding.is_some(),
            attachments: &mut self.dataplane.attachments,
            netlink: &mut self.netlink,
            links: &self.links,
        });
        for error in failures {
            self.report.kernel_error("detach from a port", &format!("{error:#}"));
        }
        // LSPs went unseen on the ports that had to wait.
        if was_waiting && !self.attacher.is_waiting() {
            self.resync.lost_frames(self.now);
        }
        self.take_inventory();
        self.stale.attachments = false;
    }

    fn report_ports(&mut self) {
        let unavailable = ports::unavailable(&self.config, &self.links).into_iter();
        let mut problems: Vec<_> = unavailable
            .map(|(_, fault)| Problem::new(Code::PortUnavailable, fault.to_string()))
            .collect();
        problems.extend(
            ports::bond_mismatches(&self.config, &self.links).into_iter().map(Problem::from),
        );
        let pairs = self.config.code_points.isis_remote_id.is_some();
        problems.extend(self.attacher.problems(
            &self.inventory,
            &self.dataplane.attachments,
            pairs,
        ));
        problems.extend(self.dataplane.uncounted.as_ref().map(|why| {
            Problem::new(
                Code::UncountedDrops,
                format!("l2b cannot see redirects that the kernel refuses: {why}"),
            )
        }));
        let mut ids: Vec<_> = self
            .inventory
            .ports
            .values()
            .filter_map(|port| Some((port.link_id?, &port.link.name)))
            .collect();
        ids.sort();
        for pair in ids.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
            let message = format!(
                "{} and {} both have link identifier {}: give each a `link-id`",
                pair[0].1, pair[1].1, pair[0].0
            );
            problems.push(Problem::new(Code::UnknownMember, message));
        }
        self.report.conditions(Topic::Ports, problems);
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
