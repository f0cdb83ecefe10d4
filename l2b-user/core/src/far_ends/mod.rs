//! Learns which port each member leads to, and tells the far end its own link identifier.

mod evidence;

use std::collections::BTreeMap;
use std::time::Duration;

pub use evidence::{FarEnd, Heard, Near, Theirs};

use crate::config::Config;
use crate::database::AdvertStore;
use crate::facts::Facts;
use crate::journal::{Key, Record};
use crate::model::{Domain, LinkId, Node, RouterId, RouterKey, Tags};
use crate::neighbors::Neighbors;
use crate::outbox::{Outbox, Purpose, Topic};
use crate::ports::{Inventory, Port, State};
use crate::timing::{Alarm, Tracked, earliest};
use crate::wire::ethernet::{Content, Frame};
use crate::wire::lacp;
use crate::wire::lldp::{Lldp, NEAREST_BRIDGE};

/// IEEE 802.1AB's defaults: msgTxInterval, the time to live that follows from it, txFastInit and
/// msgFastTx. No neighbour can make l2b send faster than the last.
const INTERVAL: Duration = Duration::from_secs(30);
const TIME_TO_LIVE: u16 = 121;
const FAST_FRAMES: u8 = 4;
const FAST_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct FarEnds {
    heard: Heard,
    ends: Tracked<BTreeMap<u32, FarEnd>>,
    sent: BTreeMap<u32, Sent>,
    judging: Alarm,
    sending: Alarm,
}

/// The LLDP frames that one port has sent since its far end was new.
struct Sent {
    link_id: LinkId,
    count: u8,
    last: Duration,
}

impl FarEnds {
    /// By ifindex.
    pub fn ends(&self) -> &BTreeMap<u32, FarEnd> {
        &self.ends
    }

    pub fn revision(&self) -> u64 {
        self.ends.revision()
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.judging.deadline(), self.sending.deadline()])
    }

    pub fn lldp(&mut self, record: Record<'_>, pdu: &[u8], outbox: &mut Outbox) {
        let (ifindex, Some(lldp)) = (record.header.ifindex, Lldp::parse(pdu)) else { return };
        outbox.keep(Key::Lldp { ifindex, from_l2b: lldp.from_l2b }, record);
        if self.heard.lldp(ifindex, lldp, record.time()) {
            self.start_afresh(ifindex);
        }
    }

    pub fn lacp(&mut self, record: Record<'_>, pdu: &[u8], outbox: &mut Outbox) {
        let (ifindex, Some(port)) = (record.header.ifindex, lacp::actor_port(pdu)) else { return };
        outbox.keep(Key::Lacp { ifindex }, record);
        if self.heard.lacp(ifindex, port, record.time()) {
            self.judging.set_now();
        }
    }

    /// After a loss of carrier the cable may lead elsewhere.
    pub fn unplugged(&mut self, ifindex: u32, outbox: &mut Outbox) {
        self.forget(ifindex, outbox);
        self.start_afresh(ifindex);
    }

    fn forget(&mut self, ifindex: u32, outbox: &mut Outbox) {
        if self.heard.forget(ifindex) {
            outbox.forget(Key::Lldp { ifindex, from_l2b: true });
            outbox.forget(Key::Lldp { ifindex, from_l2b: false });
            outbox.forget(Key::Lacp { ifindex });
        }
    }

    /// A new neighbour has missed what was sent before.
    fn start_afresh(&mut self, ifindex: u32) {
        self.sent.entry(ifindex).and_modify(|sent| sent.count = 0);
        self.judging.set_now();
        self.sending.set_now();
    }

    /// Decides each member's far end. `revision` is that of the members in `store` that face this router.
    pub fn judge(
        &mut self,
        facts: Facts<'_>,
        store: &AdvertStore,
        revision: u64,
        outbox: &mut Outbox,
    ) {
        let (Facts { config, inventory, neighbors, .. }, now) =
            (facts, facts.neighbors.heard_until());
        if !self.judging.rings(facts.revision + revision, now) {
            return;
        }
        // The journal and the ring may hold frames from before the cable was pulled.
        for port in inventory.ports.values().filter(|port| !port.link.carrier) {
            self.forget(port.link.ifindex, outbox);
        }
        self.judging.set(self.heard.next_lapse(now));
        let (mut ends, mut problems) = (BTreeMap::new(), Vec::new());
        for (name, interface) in &inventory.interfaces {
            let Some(bundle) = interface.bundle.and_then(|at| config.bundles.get(at)) else {
                continue;
            };
            let ports = inventory.ports_of(name).filter(|port| port.is_usable());
            let members = ports.filter_map(|Port { link, link_id, .. }| {
                let configured = bundle.settings(&link.name).and_then(|member| member.remote_id);
                Some(Near {
                    name: &link.name,
                    ifindex: link.ifindex,
                    link_id: (*link_id)?,
                    configured,
                })
            });
            let (members, theirs) =
                (Vec::from_iter(members), their_members(name, neighbors, store, now));
            let judgement = self.heard.judge(name, &members, &theirs, bundle.trust_lacp_ports, now);
            ends.extend(judgement.ends);
            problems.extend(judgement.problems);
        }
        self.ends.update(ends);
        // Nobody has asked for remote identifiers without their code point.
        problems.retain(|_| config.code_points.has_remote_id());
        outbox.conditions(Topic::Pairing, problems);
    }

    /// Sends the LLDP frames that are due.
    pub fn announce(&mut self, facts: Facts<'_>, outbox: &mut Outbox) {
        let Facts { config, inventory, revision, now, .. } = facts;
        if !self.sending.rings(revision, now) || !sends_lldp(config) {
            return;
        }
        self.sent.retain(|ifindex, _| inventory.ports.contains_key(ifindex));
        // The far end answers only the first frames, so the port must be able to hear it by then.
        let listens = |port: &&Port| {
            port.link.carrier && port.xdp.is_some() && port.state != State::Resetting
        };
        for port in inventory.ports.values().filter(listens) {
            let Some(link_id) = port.link_id else { continue };
            let known = self.sent.get(&port.link.ifindex);
            let count = known.filter(|sent| sent.link_id == link_id).map_or(0, |sent| sent.count);
            let gap = |count| if count < FAST_FRAMES { FAST_INTERVAL } else { INTERVAL };
            let mut due = known.map_or(now, |sent| sent.last + gap(count));
            if due <= now {
                send_lldp(port, inventory, TIME_TO_LIVE, outbox);
                let count = count.saturating_add(1);
                self.sent.insert(port.link.ifindex, Sent { link_id, count, last: now });
                due = now + gap(count);
            }
            self.sending.set(Some(due));
        }
    }
}

/// Tells the far ends to forget this router's link identifiers.
pub fn say_goodbye(config: &Config, inventory: &Inventory, outbox: &mut Outbox) {
    for port in inventory.ports.values().filter(|_| sends_lldp(config)) {
        send_lldp(port, inventory, 0, outbox);
    }
}

fn sends_lldp(config: &Config) -> bool {
    let by_default = config.code_points.has_remote_id();
    config.originate().is_some_and(|settings| settings.send_lldp.unwrap_or(by_default))
}

fn send_lldp(port: &Port, inventory: &Inventory, time_to_live: u16, outbox: &mut Outbox) {
    let Some((link_id, interface)) = port.link_id.zip(inventory.interfaces.get(&port.interface))
    else {
        return;
    };
    let tags = Tags::default();
    let pdu = Lldp::emit(interface.local_mac(tags, port), &port.link.name, link_id.0, time_to_live);
    let (destination, source) = (NEAREST_BRIDGE, port.link.permanent_mac);
    let frame = Frame { destination, source, tags, content: Content::Lldp(&pdu) };
    outbox.send(port.link.ifindex, &frame, Purpose::Lldp);
}

/// What the router across a point-to-point interface advertises towards this one.
fn their_members(
    interface: &str,
    neighbors: &Neighbors,
    store: &AdvertStore,
    now: Duration,
) -> Theirs {
    let mut theirs = Theirs::new();
    for adjacency in neighbors.adjacencies().iter().filter(|adjacency| !adjacency.lan) {
        let node = adjacency.node.filter(|_| &*adjacency.circuit.interface == interface);
        let key = node.map(|node| RouterKey {
            domain: Domain::isis(adjacency.level),
            router: RouterId::Isis(node.system),
        });
        let Some(router) = key.and_then(|key| store.router(&key)) else { continue };
        let is_this_link = |parent| {
            neighbors.circuits().neighbor_has_key(&adjacency.circuit, router.key.router, parent)
        };
        let members = router.members().into_iter().filter(|member| {
            member.key.neighbor == Node::Isis(adjacency.system.into())
                && member.key.parent.is_none_or(is_this_link)
        });
        theirs.extend(members.map(|member| (member.key.link_id, member.remote_id)));
    }
    for link in neighbors.circuits().ospf_links(now) {
        let far = link.node.router().filter(|_| &*link.circuit.interface == interface);
        let key = far.map(|router| RouterKey { domain: link.domain, router });
        let Some(router) = key.and_then(|key| store.router(&key)) else { continue };
        let is_this_link = |parent| {
            neighbors.circuits().neighbor_has_key(&link.circuit, router.key.router, parent)
        };
        let members = router.members().into_iter().filter(|member| {
            member.key.neighbor == link.router.into() && member.key.parent.is_some_and(is_this_link)
        });
        theirs.extend(members.map(|member| (member.key.link_id, member.remote_id)));
    }
    theirs
}
