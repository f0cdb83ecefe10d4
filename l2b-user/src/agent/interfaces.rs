//! Follows the kernel's interfaces, and keeps the programs on the right ones.

use super::Agent;
use super::report::Topic;
use crate::config::XdpMode;
use crate::dataplane::{self, Pins};
use crate::kernel::link::{self, Kind, Link};
use crate::kernel::monitor::{Monitor, Notice};
use crate::kernel::mpls;
use crate::kernel::netlink::Netlink;
use crate::ports::{self, Inventory, Port};
use crate::problem::{Code, Problem};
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
            if self.attach_errors.contains_key(&link.ifindex)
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
            && !self.attach_errors.is_empty()
        {
            self.attach_errors.clear();
            self.stale.attachments = true;
        }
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
            port.xdp =
                self.dataplane.attachments.get(port.link.ifindex).map(|attached| attached.mode);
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
            let state =
                self.inventory.ports.get(&port.link.ifindex).filter(|now| now.trunk == port.trunk);
            if let Some(link_id) = port.link_id.filter(|_| !state.is_some_and(Port::is_usable)) {
                let state = state.map_or("gone", |now| now.state.name());
                self.report.member_failed(&port.link.name, &port.trunk, state);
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
        if old.trunks == self.inventory.trunks {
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
        let (attachments, ports) = (&mut self.dataplane.attachments, &self.inventory.ports);
        if let Err(error) =
            attachments.retain(&mut self.netlink, |ifindex| ports.contains_key(&ifindex))
        {
            self.report.kernel_error("detach from a port", &format!("{error:#}"));
        }
        let suspect = std::mem::take(&mut self.stale.suspect);
        self.attach_errors
            .retain(|ifindex, _| ports.contains_key(ifindex) && !suspect.contains(ifindex));
        for (ifindex, port) in ports {
            if (attachments.get(*ifindex).is_some() && !suspect.contains(ifindex))
                || self.attach_errors.contains_key(ifindex)
            {
                continue;
            }
            // Native XDP resets the link on some NICs, which nobody asked for on a port that l2b found itself.
            let discovered =
                self.inventory.trunks.get(&port.trunk).is_some_and(|trunk| trunk.discovered);
            let mode = match self.config.xdp_mode {
                _ if self.origination.leaving => attachments.pinned_mode(*ifindex),
                XdpMode::Auto if discovered => Some(XdpMode::Generic),
                configured => Some(configured),
            };
            let Some(mode) = mode else { continue };
            if let Err(error) = attachments.attach(&port.link, mode, &mut self.netlink) {
                self.attach_errors.insert(*ifindex, format!("{error:#}"));
            }
        }
        self.take_inventory();
        self.stale.attachments = false;
    }

    fn report_ports(&mut self) {
        let unavailable = ports::unavailable(&self.config, &self.links)
            .into_iter()
            .map(|(_, fault)| fault.to_string());
        let mut problems: Vec<_> = unavailable
            .chain(self.attach_errors.values().cloned())
            .map(|why| Problem::new(Code::PortUnavailable, why))
            .collect();
        for port in self.inventory.ports.values() {
            let (name, Some(attached)) =
                (&port.link.name, self.dataplane.attachments.get(port.link.ifindex))
            else {
                continue;
            };
            if self.inventory.trunks.get(&port.trunk).is_some_and(|trunk| trunk.discovered) {
                let message = format!(
                    "IS-IS runs on {}, so l2b has attached to {name} too: list it in `ports` for native XDP",
                    port.trunk
                );
                problems.push(Problem::new(Code::UncoveredInterface, message));
            } else if attached.mode == XdpMode::Generic {
                let why = attached
                    .fallback
                    .as_ref()
                    .map(|why| format!(", because native mode failed: {why}"))
                    .unwrap_or_default();
                problems.push(Problem::new(
                    Code::GenericXdp,
                    format!("{name} runs generic XDP, which is slower{why}"),
                ));
            }
        }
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
