//! The latest hello of each router on each circuit, and the next hops that follow from them.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use crate::model::{Domain, HelloSource, Mac, Node, Parent, RouterId, Tags};
use crate::ports::L3Interface;
use crate::timing::next_after;
use crate::wire::isis::hello::{Hello, Medium};

/// Hellos remembered for each interface and direction.
const MAX_SPEAKERS: usize = 1024;

/// A VLAN of an interface, or its untagged traffic.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CircuitId {
    pub interface: Arc<str>,
    pub tags: Tags,
}

/// Where a SID leads.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Destination {
    pub domain: Domain,
    pub neighbor: Node,
    pub lan_neighbor: Option<RouterId>,
    pub parent: Option<Parent>,
}

/// The latest hello of a sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LastHello {
    pub mac: Mac,
    /// The port that it used.
    pub ifindex: u32,
    pub until: Duration,
    pub body: HelloBody,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HelloBody {
    Isis(Hello),
    /// `link` is how the sender's LSAs name this link: its address, or its OSPFv3 interface ID.
    Ospf {
        link: Parent,
        address: IpAddr,
        domain: Domain,
        /// Its address in OSPFv2, and its router ID in OSPFv3. Zero if there is none.
        designated: Ipv4Addr,
        neighbors: Vec<Ipv4Addr>,
    },
}

#[derive(Default)]
pub(super) struct Hellos {
    pub(super) own: BTreeMap<HelloSource, LastHello>,
    /// Under the tags that XDP saw, which lack the outer one where the NIC strips it.
    heard: BTreeMap<HelloSource, LastHello>,
}

#[derive(Default)]
pub struct Circuits(pub(super) BTreeMap<Arc<str>, Hellos>);

pub enum Noted {
    /// The table is full of live hellos.
    Refused,
    Same,
    /// With the sender that had to make room, if any.
    Changed(Option<HelloSource>),
}

impl HelloBody {
    /// The sender's addresses on this link.
    pub fn addresses(&self) -> Vec<IpAddr> {
        match self {
            Self::Ospf { address, .. } => vec![*address],
            Self::Isis(hello) => {
                let ipv6 = hello.ipv6.iter().chain(&hello.link_local).copied().map(IpAddr::V6);
                hello.ipv4.iter().copied().map(IpAddr::V4).chain(ipv6).collect()
            }
        }
    }

    pub(super) fn keys(&self) -> Vec<Parent> {
        let hello = match self {
            Self::Ospf { link, .. } => return vec![*link],
            Self::Isis(hello) => hello,
        };
        let ids = match hello.medium {
            Medium::PointToPoint { circuit_id, three_way } => {
                let remote_id = three_way.and_then(|state| state.neighbor).map_or(0, |(_, id)| id);
                Some(Parent::LinkIds { local_id: circuit_id, remote_id })
            }
            Medium::Lan { .. } => None,
        };
        hello
            .ipv4
            .iter()
            .copied()
            .map(Parent::Ipv4)
            .chain(hello.ipv6.iter().copied().map(Parent::Ipv6))
            .chain(ids)
            .collect()
    }

    fn has_key(&self, parent: Parent) -> bool {
        self.keys().into_iter().any(|key| match (key, parent) {
            (Parent::LinkIds { local_id, .. }, Parent::LinkIds { local_id: wanted, .. }) => {
                local_id == wanted
            }
            _ => key == parent,
        })
    }

    /// Whether this hello's circuit could be the one to a node: the right level, and the right LAN.
    fn serves(&self, domain: Domain, neighbor: Node) -> bool {
        match (self, domain, neighbor) {
            (Self::Isis(hello), Domain::Isis { level, .. }, Node::Isis(node)) => {
                hello.offers(level)
                    && match hello.medium {
                        Medium::Lan { lan_id, .. } => lan_id == node,
                        Medium::PointToPoint { .. } => node.pseudonode == 0,
                    }
            }
            (Self::Ospf { link, .. }, _, _) => {
                matches!(link, Parent::Ipv4(_)) == matches!(domain, Domain::Ospfv2 { .. })
            }
            _ => false,
        }
    }

    /// Whether this hello names a neighbour, or `None` if it is of a kind that names none.
    pub(super) fn lists(&self, router: RouterId, mac: Mac) -> Option<bool> {
        match (self, router) {
            (Self::Ospf { neighbors, .. }, RouterId::Ospf(id)) => Some(neighbors.contains(&id)),
            (Self::Isis(hello), RouterId::Isis(system)) => match &hello.medium {
                Medium::Lan { neighbors, .. } => Some(neighbors.contains(&mac)),
                Medium::PointToPoint { three_way, .. } => Some((*three_way)?.neighbor?.0 == system),
            },
            _ => Some(false),
        }
    }
}

impl Hellos {
    /// The hellos heard on a VLAN, whether or not the NIC stripped its tag.
    pub(super) fn heard_on(&self, tags: Tags) -> impl Iterator<Item = (&HelloSource, &LastHello)> {
        self.heard
            .iter()
            .filter(move |(sender, _)| sender.tags == tags || sender.tags == tags.offloaded())
    }
}

impl Circuits {
    pub fn note(
        &mut self,
        interface: &Arc<str>,
        own: bool,
        sender: HelloSource,
        last: LastHello,
        now: Duration,
    ) -> Noted {
        let hellos = self.0.entry(interface.clone()).or_default();
        let table = if own { &mut hellos.own } else { &mut hellos.heard };
        let mut evicted = None;
        if table.len() >= MAX_SPEAKERS && !table.contains_key(&sender) {
            let oldest = table
                .iter()
                .min_by_key(|(_, last)| last.until)
                .filter(|(_, last)| last.until <= now);
            let Some(oldest) = oldest.map(|(sender, _)| *sender) else { return Noted::Refused };
            table.remove(&oldest);
            evicted = Some(oldest);
        }
        let same = table.get(&sender).is_some_and(|old| {
            old.until > now
                && (old.mac, old.ifindex, &old.body) == (last.mac, last.ifindex, &last.body)
        });
        table.insert(sender, last);
        if same { Noted::Same } else { Noted::Changed(evicted) }
    }

    /// The IDs that this router has sent hellos with, each with when its latest one lapses.
    pub fn own_ids(&self) -> BTreeMap<RouterId, Duration> {
        let mut ids = BTreeMap::new();
        for (sender, last) in self.0.values().flat_map(|hellos| &hellos.own) {
            let until = ids.entry(sender.router).or_insert(last.until);
            *until = last.until.max(*until);
        }
        ids
    }

    /// When the next hello outlives its hold time.
    pub fn next_lapse(&self, now: Duration) -> Option<Duration> {
        next_after(now, self.all().map(|last| last.until))
    }

    fn all(&self) -> impl Iterator<Item = &LastHello> {
        self.0.values().flat_map(|hellos| hellos.own.values().chain(hellos.heard.values()))
    }

    /// This router's hellos on an interface, or else its neighbours', each with its VLAN.
    pub fn hellos(
        &self,
        interface: &str,
        own: bool,
    ) -> impl Iterator<Item = (Tags, &LastHello)> + use<'_> {
        let table = self.0.get(interface).map(|it| if own { &it.own } else { &it.heard });
        table.into_iter().flatten().map(|(sender, last)| (sender.tags, last))
    }

    /// Whether no hello that is remembered has outlived its hold time.
    pub fn all_fresh(&self, now: Duration) -> bool {
        self.all().all(|last| last.until > now)
    }

    /// Whether a neighbour's hellos on a circuit carry a parent key.
    pub fn neighbor_has_key(&self, circuit: &CircuitId, router: RouterId, parent: Parent) -> bool {
        let mut heard = self
            .0
            .get(&circuit.interface)
            .into_iter()
            .flat_map(|hellos| hellos.heard_on(circuit.tags));
        heard.any(|(sender, last)| sender.router == router && last.body.has_key(parent))
    }

    /// The VLANs of an interface that carry the IGP. What neighbours use counts only while this router is silent.
    pub fn vlans(&self, interface: &str) -> Vec<Tags> {
        let table = self
            .0
            .get(interface)
            .map(|hellos| if hellos.own.is_empty() { &hellos.heard } else { &hellos.own });
        table.into_iter().flatten().map(|(sender, _)| sender.tags).collect()
    }

    /// The tags and MAC address that reach a SID's neighbour over an interface.
    ///
    /// An address outlives its hello's hold time: it is the IGP's job to withdraw the record.
    pub fn next_hop(
        &self,
        interface: &L3Interface,
        Destination { domain, neighbor, lan_neighbor, parent }: Destination,
    ) -> Option<(Tags, Mac)> {
        let none = Hellos::default();
        let hellos = self.0.get(&interface.name).unwrap_or(&none);
        // A plain SID on a LAN leads to its DIS or designated router.
        let is_wanted = |sender: &HelloSource, last: &LastHello| match (lan_neighbor, neighbor) {
            (Some(router), _) => sender.router == router,
            (None, Node::Isis(node)) => sender.router == RouterId::Isis(node.system),
            (None, Node::OspfRouter(id) | Node::Ospfv3Network { designated: id, .. }) => {
                sender.router == RouterId::Ospf(id)
            }
            (None, Node::Ospfv2Network(address)) => {
                matches!(last.body, HelloBody::Ospf { link: Parent::Ipv4(own), .. } if own == address)
            }
        };
        let mut candidates = Vec::new();
        for (sender, last) in hellos.heard.iter().filter(|(sender, last)| is_wanted(sender, last)) {
            let on_its_vlan = |(own, _): &(&HelloSource, &LastHello)| {
                sender.tags == own.tags || sender.tags == own.tags.offloaded()
            };
            for (own, ours) in hellos.own.iter().filter(on_its_vlan) {
                // Without its tag, a neighbour's hello on one VLAN stands for those on all.
                let fits = ours.body.serves(domain, neighbor)
                    && (own.tags != sender.tags || last.body.serves(domain, neighbor));
                let keyed = (fits, parent.is_some_and(|parent| ours.body.has_key(parent)));
                let listed = ours.body.lists(sender.router, last.mac) != Some(false);
                candidates.push((
                    (keyed, listed, own.tags == sender.tags, last.until, ours.until),
                    own.tags,
                    last.mac,
                ));
            }
            candidates.push((
                ((false, false), false, false, last.until, Duration::ZERO),
                sender.tags,
                last.mac,
            ));
        }
        candidates.retain(|(_, tags, _)| {
            interface
                .configured_tags
                .is_none_or(|wanted| *tags == wanted || *tags == wanted.offloaded())
        });
        let learnt = candidates.into_iter().max().map(|(_, tags, mac)| (tags, mac));
        // On a LAN one configured address cannot stand for every neighbour.
        let configured = interface.neighbor_mac.filter(|_| lan_neighbor.is_none());
        let own_tags = || {
            hellos.own.iter().max_by_key(|(_, ours)| {
                (parent.is_some_and(|key| ours.body.has_key(key)), ours.until)
            })
        };
        let tags = interface
            .configured_tags
            .or(learnt.map(|(tags, _)| tags))
            .or_else(|| own_tags().map(|(own, _)| own.tags));
        Some((tags.unwrap_or_default(), configured.or(learnt.map(|(_, mac)| mac))?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{HelloKind, Level, NodeId, SystemId, Tag};

    #[test]
    fn two_lans_to_one_neighbour_keep_their_own_vlans_when_the_nic_strips_tags() {
        let (own, far) = (SystemId([1; 6]), SystemId([2; 6]));
        let vlan = |id: u8| Tags::default().with(Tag::CUSTOMER, id.into()).unwrap();
        let lan = |pseudonode| NodeId { system: own, pseudonode };
        let (name, mut circuits): (Arc<str>, _) = ("bond0".into(), Circuits::default());
        for (id, source) in [(10, own), (10, far), (20, own), (20, far)] {
            let medium =
                Medium::Lan { level: Level::Two, lan_id: lan(id), neighbors: vec![Mac([2; 6])] };
            let hello = Hello {
                source,
                circuit_type: 2,
                hold_time: 30,
                areas: vec![],
                ipv4: vec![],
                ipv6: vec![],
                link_local: vec![],
                medium,
            };
            let tags = if source == own { vlan(id) } else { Tags::default() };
            let sender = HelloSource {
                tags,
                router: RouterId::Isis(source),
                kind: HelloKind::Lan(Level::Two),
            };
            let last = LastHello {
                mac: Mac(source.0),
                ifindex: 2,
                until: Duration::from_secs(id.into()),
                body: HelloBody::Isis(hello),
            };
            circuits.note(&name, source == own, sender, last, Duration::ZERO);
        }
        let interface = L3Interface {
            name,
            bundle: None,
            discovered: false,
            mac: None,
            vlans: BTreeMap::new(),
            configured_tags: None,
            neighbor_mac: None,
        };
        for id in [10, 20] {
            let (domain, lan_neighbor) = (Domain::isis(Level::Two), Some(RouterId::Isis(far)));
            let destination =
                Destination { domain, neighbor: Node::Isis(lan(id)), lan_neighbor, parent: None };
            assert_eq!(circuits.next_hop(&interface, destination), Some((vlan(id), Mac([2; 6]))));
        }
    }
}
