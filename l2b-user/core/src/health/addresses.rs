//! The two addresses that a bundle's probes run between: configured, or else learnt.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::facts::Facts;
use crate::model::{Mac, Tags};
use crate::neighbors::{Circuits, LastHello};
use crate::ports::Inventory;
use crate::ports::link::OwnAddress;

/// Both addresses are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Addresses {
    pub local: IpAddr,
    pub peer: IpAddr,
    /// From `neighbor-mac`, or else from the peer's hellos.
    pub peer_mac: Option<Mac>,
    /// The VLAN that the addresses are on.
    pub tags: Tags,
}

/// Why a bundle has no addresses. It prints as a cause and its remedy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    Local,
    Peer,
    SeveralPeers,
}

/// What addresses are learnt from.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub inventory: &'a Inventory,
    pub circuits: &'a Circuits,
    pub kernel: &'a [OwnAddress],
    pub now: Duration,
}

impl fmt::Display for Missing {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Local => "it has no address of the right family: give it one, or set `local`",
            Self::Peer => "no hello has named the far end's address: start the IGP, or set `peer`",
            Self::SeveralPeers => "several routers send hellos on it: set `peer`",
        })
    }
}

impl OwnAddress {
    /// An address whose subnet is not known.
    fn alone(address: IpAddr, tags: Tags) -> Self {
        Self { ifindex: 0, tags, address, prefix_length: if address.is_ipv4() { 32 } else { 128 } }
    }

    fn is_on_link(&self, other: IpAddr) -> bool {
        let common = match (self.address, other) {
            (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
            _ => return false,
        };
        common >= self.prefix_length.into()
    }

    /// The only other host that a /30, /31 or /127 has room for.
    fn only_peer(&self) -> Option<IpAddr> {
        match (self.address, self.prefix_length) {
            (IpAddr::V4(own), 30) => Some(Ipv4Addr::from(own.to_bits() ^ 3).into()),
            (IpAddr::V4(own), 31) => Some(Ipv4Addr::from(own.to_bits() ^ 1).into()),
            (IpAddr::V6(own), 127) => Some(Ipv6Addr::from(own.to_bits() ^ 1).into()),
            _ => None,
        }
    }
}

impl<'a> Evidence<'a> {
    pub fn of(Facts { inventory, neighbors, addresses, now, .. }: Facts<'a>) -> Self {
        Self { inventory, circuits: neighbors.circuits(), kernel: addresses, now }
    }

    /// The addresses of a bundle, given those that are configured.
    ///
    /// The order of preference is the same seen from either end, so that both choose one pair:
    /// a peer that a hello names; IPv4, global IPv6, link-local IPv6; then a shared subnet, the
    /// lowest VLAN and the lowest addresses. A learnt address outlives its hello's hold time.
    pub fn addresses(
        &self,
        bundle: &str,
        local: Option<IpAddr>,
        peer: Option<IpAddr>,
    ) -> Result<Addresses, Missing> {
        let mut locals = self.locals(bundle);
        let interface = self.inventory.interfaces.get(bundle);
        let configured_tags = interface.and_then(|it| it.configured_tags);
        locals.retain(|own| configured_tags.is_none_or(|tags| tags == own.tags));
        if let Some(local) = local {
            locals.retain(|own| own.address == local);
            if locals.is_empty() {
                let igp_tags = || self.circuits.vlans(bundle).into_iter().min();
                let tags = configured_tags.or_else(igp_tags).unwrap_or_default();
                locals.push(OwnAddress::alone(local, tags));
            }
        }
        locals.retain(|own| peer.is_none_or(|peer| peer.is_ipv4() == own.address.is_ipv4()));

        let mut pairs = Vec::new();
        for own in &locals {
            let heard =
                self.hellos(bundle, false, |tags| [own.tags, own.tags.offloaded()].contains(&tags));
            let mut peers = Vec::from_iter(peer.or(own.only_peer()));
            if peers.is_empty() {
                peers.extend(heard.iter().flat_map(|(_, hello)| hello.body.addresses()));
                peers.retain(|peer| scope(*peer) == scope(own.address) && *peer != own.address);
            }
            for peer in peers {
                let speaker = heard.iter().find(|(_, it)| it.body.addresses().contains(&peer));
                let alone =
                    heard.first().filter(|(_, a)| heard.iter().all(|(_, b)| a.mac == b.mac));
                let peer_mac = speaker.or(alone).map(|(_, hello)| hello.mac);
                let scopes = (scope(own.address) != scope(peer), scope(peer));
                let rank = (speaker.is_none(), scopes, !own.is_on_link(peer), own.tags);
                let ends = (own.address.min(peer), own.address.max(peer));
                pairs.push((
                    rank,
                    ends,
                    Addresses { local: own.address, peer, peer_mac, tags: own.tags },
                ));
            }
        }
        let missing = if locals.is_empty() { Missing::Local } else { Missing::Peer };
        let &(rank, _, best) = pairs.iter().min_by_key(|it| (it.0, it.1)).ok_or(missing)?;
        let is_rival =
            |other: &Addresses| other.local == best.local && other.peer_mac != best.peer_mac;
        if pairs.iter().any(|(other_rank, _, other)| *other_rank == rank && is_rival(other)) {
            return Err(Missing::SeveralPeers);
        }
        let configured_mac = interface.and_then(|it| it.neighbor_mac);
        Ok(Addresses { peer_mac: configured_mac.or(best.peer_mac), ..best })
    }

    /// This router's addresses on a bundle: the kernel's, and any more that its hellos name.
    pub fn locals(&self, bundle: &str) -> Vec<OwnAddress> {
        let is_on_bundle = |own: &&OwnAddress| {
            self.inventory.ports_of(bundle).any(|port| port.sending_interface() == own.ifindex)
        };
        let mut locals = Vec::from_iter(self.kernel.iter().filter(is_on_bundle).copied());
        for (tags, hello) in self.hellos(bundle, true, |_| true) {
            for address in hello.body.addresses() {
                if !locals.iter().any(|own| (own.address, own.tags) == (address, tags)) {
                    locals.push(OwnAddress::alone(address, tags));
                }
            }
        }
        locals
    }

    /// The live hellos in one direction, or failing those the one that lapsed last.
    fn hellos(
        &self,
        bundle: &str,
        own: bool,
        wanted: impl Fn(Tags) -> bool,
    ) -> Vec<(Tags, &LastHello)> {
        let mut hellos =
            Vec::from_iter(self.circuits.hellos(bundle, own).filter(|it| wanted(it.0)));
        let last = hellos.iter().map(|(_, hello)| hello.until).max();
        hellos.retain(|(_, hello)| hello.until > self.now || Some(hello.until) == last);
        hellos
    }
}

/// The lower, the more an address is preferred.
fn scope(address: IpAddr) -> u8 {
    match address {
        IpAddr::V4(_) => 0,
        IpAddr::V6(address) => 1 + u8::from(address.is_unicast_link_local()),
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::config::Config;
    use crate::model::{HelloKind, HelloSource, Parent, RouterId};
    use crate::neighbors::HelloBody;
    use crate::ports::link::{Link, Links};

    /// `hellos` are each a sender, which is zero for this router, an address and a hold time.
    fn learn(
        kernel: &[(&str, u8)],
        hellos: &[(u8, &str, u64)],
        configured: [Option<&str>; 2],
    ) -> Result<String, Missing> {
        let config = Config::parse("[[bundle]]\nname = 'lag'\nmembers = [{ port = 'eth0' }]");
        let link = Link { ifindex: 2, name: "eth0".into(), ethernet: true, ..Link::default() };
        let inventory =
            Inventory::new(&config.unwrap(), &Links::from([(2, link)]), &BTreeSet::new());
        let (tags, mut circuits) = (Tags::default(), Circuits::default());
        for &(sender, address, hold) in hellos {
            let address: IpAddr = address.parse().unwrap();
            let kind = if address.is_ipv4() { HelloKind::Ospfv2 } else { HelloKind::Ospfv3 };
            let source = HelloSource { tags, router: RouterId::Ospf([sender; 4].into()), kind };
            let link = Parent::LinkIds { local_id: 1, remote_id: 0 };
            let (area, designated) = (0.into(), 0.into());
            let domain = crate::model::Domain::Ospfv2 { area, instance: 0 };
            let body = HelloBody::Ospf { link, address, domain, designated, neighbors: Vec::new() };
            let (mac, until) = (Mac([sender; 6]), Duration::from_secs(hold));
            let hello = LastHello { mac, ifindex: 2, until, body };
            circuits.note(&"lag".into(), sender == 0, source, hello, Duration::ZERO);
        }
        let kernel = Vec::from_iter(kernel.iter().map(|&(address, prefix_length)| OwnAddress {
            ifindex: 2,
            tags,
            address: address.parse().unwrap(),
            prefix_length,
        }));
        let now = Duration::from_secs(10);
        let evidence =
            Evidence { inventory: &inventory, circuits: &circuits, kernel: &kernel, now };
        let [local, peer] = configured.map(|it| it.map(|address| address.parse().unwrap()));
        let found = evidence.addresses("lag", local, peer)?;
        Ok(format!("{} {} {}", found.local, found.peer, found.peer_mac.unwrap_or_default().0[0]))
    }

    #[test]
    fn addresses_are_configured_or_come_from_hellos_and_the_kernel() {
        let dual = [("fe80::1", 64), ("198.51.100.1", 24), ("192.0.2.1", 24)];
        let far = [(2, "fe80::2", 30), (2, "192.0.2.2", 30)];
        let lan = [(2, "192.0.2.2", 30), (4, "192.0.2.4", 30)];
        let unnumbered = [(0, "203.0.113.1", 30), (2, "203.0.113.2", 30)];
        let replaced = [(2, "192.0.2.2", 5), (4, "192.0.2.4", 6)];
        let unset = [None; 2];
        for (found, wanted) in [
            (learn(&dual, &far, unset), Ok("192.0.2.1 192.0.2.2 2")),
            (learn(&dual, &far, [Some("fe80::1"), None]), Ok("fe80::1 fe80::2 2")),
            (learn(&dual, &far, [None, Some("198.51.100.9")]), Ok("198.51.100.1 198.51.100.9 2")),
            (learn(&[], &[], [Some("::1:1"), Some("::1:2")]), Ok("::1:1 ::1:2 0")),
            (learn(&[("192.0.2.1", 31)], &[], unset), Ok("192.0.2.1 192.0.2.0 0")),
            (learn(&[("192.0.2.1", 30)], &far, unset), Ok("192.0.2.1 192.0.2.2 2")),
            (learn(&[("10.0.0.0", 31), dual[2]], &far, unset), Ok("192.0.2.1 192.0.2.2 2")),
            (learn(&[], &unnumbered, unset), Ok("203.0.113.1 203.0.113.2 2")),
            (learn(&dual, &replaced, unset), Ok("192.0.2.1 192.0.2.4 4")),
            (learn(&dual, &lan, [None, Some("192.0.2.4")]), Ok("192.0.2.1 192.0.2.4 4")),
            (learn(&dual, &lan, unset), Err(Missing::SeveralPeers)),
            (learn(&dual, &[], unset), Err(Missing::Peer)),
            (learn(&[], &far, unset), Err(Missing::Local)),
        ] {
            assert_eq!(found, wanted.map(str::to_owned));
        }
    }
}
