//! Learns which port each member leads to, and tells the far end its own link identifier.

use std::collections::BTreeMap;
use std::time::Duration;

use l2b_core::far_ends::{FarEnd, Heard, Near, Theirs};
use l2b_core::model::{Domain, LinkId, Node, RouterId, RouterKey, Tags};
use l2b_core::ports::{Port, State};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::lacp;
use l2b_core::wire::lldp::{Lldp, NEAREST_BRIDGE};

use super::Agent;
use super::events::Topic;
use crate::dataplane::Record;

/// IEEE 802.1AB's defaults: msgTxInterval, the time to live that follows from it, and txFastInit.
const INTERVAL: Duration = Duration::from_secs(30);
const TIME_TO_LIVE: u16 = 121;
const FAST_FRAMES: u8 = 4;

#[derive(Default)]
pub struct Pairing {
    heard: Heard,
    pub ends: BTreeMap<u32, FarEnd>,
    /// For each port: the identifier last sent, how often, and when.
    sent: BTreeMap<u32, (LinkId, u8, Duration)>,
}

impl Agent {
    pub(super) fn lldp(&mut self, record: Record<'_>, pdu: &[u8]) {
        let ifindex = record.header.ifindex;
        let Some(lldp) = Lldp::parse(pdu).filter(|_| self.inventory.ports.contains_key(&ifindex))
        else {
            return;
        };
        self.dataplane.journal.keep(&format!("lldp {ifindex} {}", lldp.from_l2b), record);
        if self.pairing.heard.lldp(ifindex, lldp, record.time()) {
            self.stale.advertisement = true;
            // A new neighbour has missed what was sent before.
            self.pairing.sent.remove(&ifindex);
        }
    }

    pub(super) fn lacp(&mut self, record: Record<'_>, pdu: &[u8]) {
        let ifindex = record.header.ifindex;
        let Some(port) =
            lacp::actor_port(pdu).filter(|_| self.inventory.ports.contains_key(&ifindex))
        else {
            return;
        };
        self.dataplane.journal.keep(&format!("lacp {ifindex}"), record);
        self.stale.advertisement |= self.pairing.heard.lacp(ifindex, port, record.time());
    }

    pub(super) fn forget_far_end(&mut self, ifindex: u32) {
        self.pairing.sent.remove(&ifindex);
        if self.pairing.heard.forget(ifindex) {
            for name in [
                format!("lldp {ifindex} true"),
                format!("lldp {ifindex} false"),
                format!("lacp {ifindex}"),
            ] {
                self.dataplane.journal.forget(&name);
            }
        }
    }

    pub(super) fn pair_members(&mut self) {
        let (mut ends, mut problems) = (BTreeMap::new(), Vec::new());
        for interface in self.inventory.interfaces.values() {
            let Some(bundle) = interface.bundle.and_then(|at| self.config.bundles.get(at)) else {
                continue;
            };
            let near = |port: &'_ Port| {
                Some((
                    port.link_id?,
                    bundle.settings(&port.link.name).and_then(|member| member.remote_id),
                ))
            };
            let members: Vec<Near<'_>> =
                (self.inventory.ports_of(&interface.name).filter(|port| port.is_usable()))
                    .filter_map(|port| {
                        near(port).map(|(link_id, configured)| Near {
                            name: &port.link.name,
                            ifindex: port.link.ifindex,
                            link_id,
                            configured,
                        })
                    })
                    .collect();
            let judgement = self.pairing.heard.judge(
                &interface.name,
                &members,
                &self.neighbors_members(&interface.name),
                bundle.trust_lacp_ports,
                self.now,
            );
            ends.extend(judgement.ends);
            problems.extend(judgement.problems);
        }
        self.pairing.ends = ends;
        // Nobody has asked for remote identifiers without their code point.
        self.report.conditions(
            Topic::Pairing,
            problems.into_iter().filter(|_| self.config.code_points.isis_remote_id.is_some()),
        );
    }

    /// What the router across a point-to-point interface advertises towards this one.
    fn neighbors_members(&self, interface: &str) -> Theirs {
        let mut theirs = Theirs::new();
        for adjacency in self
            .adjacencies
            .iter()
            .filter(|adjacency| &*adjacency.circuit.interface == interface && !adjacency.lan)
        {
            let key = |system| RouterKey {
                domain: Domain::isis(adjacency.level),
                router: RouterId::Isis(system),
            };
            let Some(router) =
                adjacency.node.and_then(|node| self.database.store.router(&key(node.system)))
            else {
                continue;
            };
            let is_this_link = |parent| {
                self.circuits.neighbor_has_key(&adjacency.circuit, router.key.router, parent)
            };
            let members = router
                .members()
                .into_iter()
                .filter(|member| member.key.neighbor == Node::Isis(adjacency.system.into()));
            theirs.extend(
                members
                    .filter(|member| member.key.parent.is_none_or(is_this_link))
                    .map(|member| (member.key.link_id, member.remote_id)),
            );
        }
        theirs
    }

    fn sends_lldp(&self) -> bool {
        self.config.originate().is_some_and(|settings| {
            settings.send_lldp.unwrap_or(self.config.code_points.isis_remote_id.is_some())
        })
    }

    /// Once a second, so that no neighbour can make it send faster.
    pub(super) fn send_lldp(&mut self) {
        self.pairing.sent.retain(|ifindex, _| self.inventory.ports.contains_key(ifindex));
        // The far end answers only the first frames, so the port must be able to hear it by then.
        let listens = |port: &&Port| {
            port.link.carrier && port.xdp.is_some() && port.state != State::Resetting
        };
        for port in self.inventory.ports.values().filter(listens) {
            let Some(link_id) = port.link_id.filter(|_| self.sends_lldp()) else { continue };
            let (_, count, last) = self
                .pairing
                .sent
                .get(&port.link.ifindex)
                .filter(|(sent, ..)| *sent == link_id)
                .copied()
                .unwrap_or((link_id, 0, self.now));
            if (count < FAST_FRAMES || self.now >= last + INTERVAL)
                && self.send_lldpdu(port, TIME_TO_LIVE)
            {
                self.pairing
                    .sent
                    .insert(port.link.ifindex, (link_id, count.saturating_add(1), self.now));
            }
        }
    }

    pub(super) fn say_goodbye_in_lldp(&self) {
        self.inventory
            .ports
            .values()
            .filter(|_| self.sends_lldp())
            .for_each(|port| _ = self.send_lldpdu(port, 0));
    }

    fn send_lldpdu(&self, port: &Port, time_to_live: u16) -> bool {
        let (Some(link_id), Some(interface)) =
            (port.link_id, self.inventory.interfaces.get(&port.interface))
        else {
            return false;
        };
        let pdu = Lldp::emit(
            interface.local_mac(Tags::default(), port),
            &port.link.name,
            link_id.0,
            time_to_live,
        );
        let frame = Frame {
            destination: NEAREST_BRIDGE,
            source: port.link.permanent_mac,
            tags: Tags::default(),
            content: Content::Lldp(&pdu),
        };
        self.sender.frame(port.link.ifindex, &frame)
    }
}
