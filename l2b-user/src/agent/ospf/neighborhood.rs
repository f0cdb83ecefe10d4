//! Tells OSPF between this router and a neighbour from OSPF that is only passing through.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use foldhash::HashMap;
use l2b_core::wire::ip::Packet;
use l2b_core::wire::ospf::packet::is_group;

const MAX_SPEAKERS: usize = 16_384;
/// How old the list of addresses may be. Strangers' packets cannot have it read more often.
const REREAD_AFTER: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Neighborhood {
    /// The sources of multicast hellos, whether this router sent them, and when they lapse.
    speakers: HashMap<(Ipv4Addr, bool), Duration>,
    /// This router's addresses with their masks, and when they were read.
    addresses: Vec<(Ipv4Addr, Ipv4Addr)>,
    read: Option<Duration>,
}

impl Neighborhood {
    pub fn greeted(&mut self, source: Ipv4Addr, sent: bool, until: Duration) {
        if self.speakers.len() < MAX_SPEAKERS || self.speakers.contains_key(&(source, sent)) {
            self.speakers.insert((source, sent), until);
        }
    }

    pub fn expire(&mut self, now: Duration) {
        self.speakers.retain(|_, until| *until > now);
    }

    /// No router forwards OSPF's groups or link-local addresses. The TTL proves nothing about
    /// IPv4 unicast, because a packet from afar may arrive with 1 left.
    pub fn admits(&mut self, packet: &Packet<'_>, sent: bool, now: Duration) -> bool {
        match (packet.source, packet.destination) {
            (_, group) if is_group(group) => true,
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let (near, far) = if sent { (source, destination) } else { (destination, source) };
                self.joins(near, far, now)
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                source.is_unicast_link_local() && destination.is_unicast_link_local()
            }
            _ => false,
        }
    }

    /// Whether `near` is this router's address and `far` a neighbour's.
    fn joins(&mut self, near: Ipv4Addr, far: Ipv4Addr, now: Duration) -> bool {
        let greeted = self.speakers.contains_key(&(far, false));
        if greeted && self.speakers.contains_key(&(near, true)) {
            return true;
        }
        if self.read.is_none_or(|read| now >= read + REREAD_AFTER) {
            (self.addresses, self.read) = (own_addresses(), Some(now));
        }
        self.addresses
            .iter()
            .any(|&(own, mask)| own == near && (greeted || own & mask == far & mask))
    }
}

/// If they cannot be read, hellos alone decide.
fn own_addresses() -> Vec<(Ipv4Addr, Ipv4Addr)> {
    let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
    interfaces
        .filter_map(|interface| {
            let (address, mask) = (interface.address?, interface.netmask?);
            Some((address.as_sockaddr_in()?.ip(), mask.as_sockaddr_in()?.ip()))
        })
        .collect()
}
