//! What hellos reveal: this router's circuits, its neighbours and their MAC addresses.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use crate::model::{Domain, Level, Mac, Node, NodeId, Parent, RouterId, SystemId, Tags};
use crate::ports::Trunk;
use crate::wire::isis::hello::{Hello, Medium};

/// Hellos remembered for each trunk and direction.
const MAX_SPEAKERS: usize = 1024;

/// A VLAN of a trunk, or its untagged traffic.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CircuitId {
    pub trunk: Arc<str>,
    pub tags: Tags,
}

/// Whose hello this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Speaker {
    pub tags: Tags,
    pub router: RouterId,
    pub series: Series,
}

/// One router may send several series of hellos on one circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Series {
    PointToPoint,
    Lan(Level),
    Ospfv2,
    Ospfv3,
}

/// Where a SID leads.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Destination {
    pub domain: Domain,
    pub neighbor: Node,
    pub lan_neighbor: Option<RouterId>,
    pub parent: Option<Parent>,
}

/// The latest hello of a speaker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Greeting {
    pub mac: Mac,
    /// The port that it used.
    pub ifindex: u32,
    pub until: Duration,
    pub says: Says,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Says {
    Isis(Hello),
    /// `link` is how the sender's LSAs name this link: its address, or its OSPFv3 interface ID.
    Ospf {
        link: Parent,
        neighbors: Vec<Ipv4Addr>,
    },
}

#[derive(Default)]
struct Speakers {
    own: BTreeMap<Speaker, Greeting>,
    /// Under the tags that XDP saw, which lack the outer one where the NIC strips it.
    heard: BTreeMap<Speaker, Greeting>,
}

#[derive(Default)]
pub struct Circuits(BTreeMap<Arc<str>, Speakers>);

pub enum Noted {
    /// The table is full of live speakers.
    Refused,
    Same,
    /// With the speaker that had to make room, if any.
    Changed(Option<Speaker>),
}

/// A circuit on which the local daemon has an IS-IS adjacency at one level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Adjacency {
    pub circuit: CircuitId,
    pub level: Level,
    pub system: SystemId,
    pub mac: Mac,
    pub ifindex: u32,
    pub lan: bool,
    /// The neighbour or the LAN's pseudonode, once it is known.
    pub node: Option<NodeId>,
    /// Those whose own hellos confirm the adjacency.
    pub neighbors: Vec<(SystemId, Mac)>,
    /// What could tell this adjacency from a parallel one, best first.
    pub keys: Vec<Parent>,
}

impl Says {
    fn keys(&self) -> Vec<Parent> {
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
    fn lists(&self, router: RouterId, mac: Mac) -> Option<bool> {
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

impl Speakers {
    /// The hellos heard on a VLAN, whether or not the NIC stripped its tag.
    fn heard_on(&self, tags: Tags) -> impl Iterator<Item = (&Speaker, &Greeting)> {
        self.heard
            .iter()
            .filter(move |(speaker, _)| speaker.tags == tags || speaker.tags == tags.offloaded())
    }
}

impl Circuits {
    pub fn note(
        &mut self,
        trunk: &Arc<str>,
        own: bool,
        speaker: Speaker,
        greeting: Greeting,
        now: Duration,
    ) -> Noted {
        let speakers = self.0.entry(trunk.clone()).or_default();
        let table = if own { &mut speakers.own } else { &mut speakers.heard };
        let mut evicted = None;
        if table.len() >= MAX_SPEAKERS && !table.contains_key(&speaker) {
            let oldest = table
                .iter()
                .min_by_key(|(_, greeting)| greeting.until)
                .filter(|(_, greeting)| greeting.until <= now);
            let Some(oldest) = oldest.map(|(speaker, _)| *speaker) else { return Noted::Refused };
            table.remove(&oldest);
            evicted = Some(oldest);
        }
        let same = table.get(&speaker).is_some_and(|old| {
            old.until > now
                && (old.mac, old.ifindex, &old.says)
                    == (greeting.mac, greeting.ifindex, &greeting.says)
        });
        table.insert(speaker, greeting);
        if same { Noted::Same } else { Noted::Changed(evicted) }
    }

    /// The IDs that this router has sent hellos with, each with when its latest one lapses.
    pub fn own_ids(&self) -> BTreeMap<RouterId, Duration> {
        let mut ids = BTreeMap::new();
        for (speaker, greeting) in self.0.values().flat_map(|speakers| &speakers.own) {
            let until = ids.entry(speaker.router).or_insert(greeting.until);
            *until = greeting.until.max(*until);
        }
        ids
    }

    /// Whether no hello that is remembered has outlived its hold time.
    pub fn all_fresh(&self, now: Duration) -> bool {
        self.0
            .values()
            .flat_map(|speakers| speakers.own.values().chain(speakers.heard.values()))
            .all(|greeting| greeting.until > now)
    }

    /// Whether a neighbour's hellos on a circuit carry a parent key.
    pub fn neighbor_has_key(&self, circuit: &CircuitId, router: RouterId, parent: Parent) -> bool {
        let mut heard = self
            .0
            .get(&circuit.trunk)
            .into_iter()
            .flat_map(|speakers| speakers.heard_on(circuit.tags));
        heard.any(|(speaker, greeting)| speaker.router == router && greeting.says.has_key(parent))
    }

    /// The VLANs of a trunk that carry the IGP. What neighbours use counts only while this router is silent.
    pub fn vlans(&self, trunk: &str) -> Vec<Tags> {
        let table = self
            .0
            .get(trunk)
            .map(|speakers| if speakers.own.is_empty() { &speakers.heard } else { &speakers.own });
        table.into_iter().flatten().map(|(speaker, _)| speaker.tags).collect()
    }

    /// The tags and MAC address that reach a SID's neighbour over a trunk.
    ///
    /// An address outlives its hello's hold time: it is the IGP's job to withdraw the record.
    pub fn next_hop(
        &self,
        trunk: &Trunk,
        Destination { domain, neighbor, lan_neighbor, parent }: Destination,
    ) -> Option<(Tags, Mac)> {
        let none = Speakers::default();
        let speakers = self.0.get(&trunk.name).unwrap_or(&none);
        // A plain SID on a LAN leads to its DIS or designated router.
        let is_wanted = |speaker: &Speaker, greeting: &Greeting| match (lan_neighbor, neighbor) {
            (Some(router), _) => speaker.router == router,
            (None, Node::Isis(node)) => speaker.router == RouterId::Isis(node.system),
            (None, Node::OspfRouter(id) | Node::Ospfv3Network { designated: id, .. }) => {
                speaker.router == RouterId::Ospf(id)
            }
            (None, Node::Ospfv2Network(address)) => {
                matches!(greeting.says, Says::Ospf { link: Parent::Ipv4(own), .. } if own == address)
            }
        };
        let mut candidates = Vec::new();
        for (speaker, greeting) in
            speakers.heard.iter().filter(|(speaker, greeting)| is_wanted(speaker, greeting))
        {
            let on_its_vlan = |(own, _): &(&Speaker, &Greeting)| {
                speaker.tags == own.tags || speaker.tags == own.tags.offloaded()
            };
            for (own, ours) in speakers.own.iter().filter(on_its_vlan) {
                // Without its tag, a neighbour's hello on one VLAN stands for those on all.
                let fits = ours.says.serves(domain, neighbor)
                    && (own.tags != speaker.tags || greeting.says.serves(domain, neighbor));
                let keyed = (fits, parent.is_some_and(|parent| ours.says.has_key(parent)));
                let listed = ours.says.lists(speaker.router, greeting.mac) != Some(false);
                candidates.push((
                    (keyed, listed, own.tags == speaker.tags, greeting.until, ours.until),
                    own.tags,
                    greeting.mac,
                ));
            }
            candidates.push((
                ((false, false), false, false, greeting.until, Duration::ZERO),
                speaker.tags,
                greeting.mac,
            ));
        }
        candidates.retain(|(_, tags, _)| {
            trunk
                .configured_tags
                .is_none_or(|wanted| *tags == wanted || *tags == wanted.offloaded())
        });
        let learnt = candidates.into_iter().max().map(|(_, tags, mac)| (tags, mac));
        // On a LAN one configured address cannot stand for every neighbour.
        let configured = trunk.neighbor_mac.filter(|_| lan_neighbor.is_none());
        let own_tags = || {
            speakers.own.iter().max_by_key(|(_, ours)| {
                (parent.is_some_and(|key| ours.says.has_key(key)), ours.until)
            })
        };
        let tags = trunk
            .configured_tags
            .or(learnt.map(|(tags, _)| tags))
            .or_else(|| own_tags().map(|(own, _)| own.tags));
        Some((tags.unwrap_or_default(), configured.or(learnt.map(|(_, mac)| mac))?))
    }

    /// The local daemon's IS-IS adjacencies, as its hellos and its neighbours' show them now.
    pub fn adjacencies(&self, now: Duration) -> Vec<Adjacency> {
        let mut found = Vec::new();
        for (trunk, speakers) in &self.0 {
            for (own, ours) in speakers.own.iter().filter(|(_, ours)| ours.until > now) {
                let Says::Isis(hello) = &ours.says else { continue };
                for level in Level::BOTH.into_iter().filter(|level| hello.offers(*level)) {
                    let circuit = CircuitId { trunk: trunk.clone(), tags: own.tags };
                    found.extend(adjacency(circuit, level, (own, ours, hello), speakers, now));
                }
            }
        }
        found
    }
}

fn adjacency(
    circuit: CircuitId,
    level: Level,
    (own, ours, hello): (&Speaker, &Greeting, &Hello),
    speakers: &Speakers,
    now: Duration,
) -> Option<Adjacency> {
    let mut neighbors = Vec::new();
    let mut refused = false;
    for (speaker, theirs) in speakers
        .heard_on(own.tags)
        .filter(|(speaker, theirs)| theirs.until > now && speaker.series == own.series)
    {
        let Says::Isis(other) = &theirs.says else { continue };
        if speaker.router == own.router
            || ours.says.lists(speaker.router, theirs.mac) == Some(false)
        {
            continue;
        }
        let same_area =
            level == Level::Two || other.areas.iter().any(|area| hello.areas.contains(area));
        if !(other.offers(level) && same_area) {
            refused = true;
        } else if theirs.says.lists(own.router, ours.mac) != Some(false) {
            neighbors.push((other.source, theirs.mac));
        }
    }
    neighbors.sort_unstable();
    neighbors.dedup_by_key(|(system, _)| *system);
    // The daemon's own hello is enough to ask for the database, before a neighbour's has been heard.
    let (up, node) = match &hello.medium {
        Medium::Lan { lan_id, neighbors: listed, .. } => {
            (!listed.is_empty(), Some(*lan_id).filter(|id| id.pseudonode != 0))
        }
        Medium::PointToPoint { three_way, .. } => {
            let up = three_way.map_or(!neighbors.is_empty(), |state| {
                state.up && !(refused && neighbors.is_empty())
            });
            (up, neighbors.first().map(|(system, _)| NodeId::from(*system)))
        }
    };
    up.then(|| Adjacency {
        circuit,
        level,
        system: hello.source,
        mac: ours.mac,
        ifindex: ours.ifindex,
        lan: matches!(own.series, Series::Lan(_)),
        node: node.filter(|_| !neighbors.is_empty()),
        neighbors,
        keys: ours.says.keys(),
    })
}

impl Adjacency {
    /// Whether this router is the LAN's designated IS.
    pub fn is_dis(&self) -> bool {
        self.lan && self.node.is_some_and(|node| node.system == self.system)
    }

    /// Whether a frame that XDP saw came over this adjacency.
    pub fn carried(&self, trunk: &str, tags: Tags, source: Mac, level: Level) -> bool {
        let on_circuit = &*self.circuit.trunk == trunk
            && (tags == self.circuit.tags || tags == self.circuit.tags.offloaded());
        on_circuit
            && level == self.level
            && (self.neighbors.is_empty() || self.neighbors.iter().any(|(_, mac)| *mac == source))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Tag;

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
                medium,
            };
            let tags = if source == own { vlan(id) } else { Tags::default() };
            let speaker =
                Speaker { tags, router: RouterId::Isis(source), series: Series::Lan(Level::Two) };
            let greeting = Greeting {
                mac: Mac(source.0),
                ifindex: 2,
                until: Duration::from_secs(id.into()),
                says: Says::Isis(hello),
            };
            circuits.note(&name, source == own, speaker, greeting, Duration::ZERO);
        }
        let trunk = Trunk {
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
            assert_eq!(circuits.next_hop(&trunk, destination), Some((vlan(id), Mac([2; 6]))));
        }
    }
}
