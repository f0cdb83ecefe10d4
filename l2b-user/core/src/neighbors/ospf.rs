//! The local daemon's OSPF links, as hellos show them.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::circuits::{CircuitId, Circuits, HelloBody, Hellos, LastHello};
use crate::model::{Domain, HelloSource, Node, Parent, RouterId};

/// A circuit on which the local daemon has spoken OSPF, and a neighbour still does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OspfLink {
    pub circuit: CircuitId,
    /// The port that the daemon's last hello used.
    pub ifindex: u32,
    pub domain: Domain,
    pub router: RouterId,
    /// The neighbour, or the transit network.
    pub node: Node,
    pub parent: Parent,
    /// The neighbours whose hellos arrive, whether or not the local daemon is running.
    pub heard: Vec<RouterId>,
    /// Those that list the local daemon, and that it lists (RFC 2328 §10.1).
    pub two_way: Vec<RouterId>,
}

/// The fields of a hello that name its link.
#[derive(Clone, Copy)]
struct Speaker<'a> {
    source: &'a HelloSource,
    last: &'a LastHello,
    domain: Domain,
    link: Parent,
    designated: Option<Ipv4Addr>,
}

impl<'a> Speaker<'a> {
    fn new((source, last): (&'a HelloSource, &'a LastHello)) -> Option<Self> {
        let HelloBody::Ospf { link, domain, designated, .. } = last.body else { return None };
        let designated = Some(designated).filter(|id| !id.is_unspecified());
        Some(Self { source, last, domain, link, designated })
    }

    fn lists(&self, other: &Self) -> bool {
        self.last.body.lists(other.source.router, other.last.mac) == Some(true)
    }

    fn interface_id(&self) -> Option<u32> {
        if let Parent::LinkIds { local_id, .. } = self.link { Some(local_id) } else { None }
    }
}

impl Circuits {
    pub fn ospf_links(&self, now: Duration) -> Vec<OspfLink> {
        let mut links = Vec::new();
        for (interface, hellos) in &self.0 {
            for own in hellos.own.iter().filter_map(Speaker::new) {
                let circuit = CircuitId { interface: interface.clone(), tags: own.source.tags };
                links.extend(link(circuit, own, hellos, now));
            }
        }
        links
    }

    /// The area and the link's name in each OSPF hello that this router last sent on an interface.
    pub fn own_ospf_hellos(&self) -> impl Iterator<Item = (&str, Domain, Parent)> {
        self.0.iter().flat_map(|(interface, hellos)| {
            let speakers = hellos.own.iter().filter_map(Speaker::new);
            speakers.map(move |own| (&**interface, own.domain, own.link))
        })
    }
}

fn link(circuit: CircuitId, own: Speaker<'_>, hellos: &Hellos, now: Duration) -> Option<OspfLink> {
    // Without its tag, a neighbour's hello on one VLAN stands for those on all, in any area.
    let is_certain = |other: &Speaker<'_>| other.source.tags == own.source.tags;
    let mut heard: Vec<_> = hellos.heard_on(own.source.tags).filter_map(Speaker::new).collect();
    heard.retain(|other| {
        other.last.until > now
            && other.source.kind == own.source.kind
            && other.source.router != own.source.router
            && (other.domain == own.domain || !is_certain(other))
    });
    heard.sort_by_key(|other| (other.source.router, !is_certain(other)));
    heard.dedup_by_key(|other| other.source.router);
    let mut two_way = heard.clone();
    two_way.retain(|other| own.last.until > now && own.lists(other) && other.lists(&own));

    // A daemon that has just started names no designated router, but its neighbours do.
    let theirs = || heard.iter().filter(|it| is_certain(it)).find_map(|other| other.designated);
    let (node, far) = match (own.designated.or_else(theirs), own.link) {
        (Some(address), Parent::Ipv4(_)) => (Node::Ospfv2Network(address), None),
        (Some(designated), _) => {
            let mut speakers = heard.iter().chain([&own]);
            // A label must not wait for the election that follows the designated router's death.
            let speaker = speakers.find(|it| it.source.router == RouterId::Ospf(designated));
            let interface = speaker.and_then(Speaker::interface_id).unwrap_or(0);
            (Node::Ospfv3Network { designated, interface }, Some(interface))
        }
        (None, _) => {
            // The last hello of a daemon that has died still tells whose circuit this is.
            let listed = Vec::from_iter(heard.iter().copied().filter(|other| own.lists(other)));
            let [only] = [&two_way, &listed, &heard].into_iter().find(|it| !it.is_empty())?[..]
            else {
                return None;
            };
            (only.source.router.into(), only.interface_id())
        }
    };
    let parent = match (own.interface_id(), far) {
        (Some(local_id), Some(remote_id)) => Parent::LinkIds { local_id, remote_id },
        _ => own.link,
    };
    let ids = |speakers: &[Speaker<'_>]| speakers.iter().map(|it| it.source.router).collect();
    (!heard.is_empty()).then(|| OspfLink {
        circuit,
        ifindex: own.last.ifindex,
        domain: own.domain,
        router: own.source.router,
        node,
        parent,
        heard: ids(&heard),
        two_way: ids(&two_way),
    })
}
