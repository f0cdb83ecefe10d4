//! Tells OSPF between this router and a neighbour from OSPF that is only passing through.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use foldhash::HashMap;

use crate::wire::ip::Packet;
use crate::wire::ospf::packet::is_group;

const MAX_SPEAKERS: usize = 16_384;

#[derive(Default)]
pub struct Neighborhood {
    /// The sources of multicast hellos, whether this router sent them, and when they lapse.
    speakers: HashMap<(Ipv4Addr, bool), Duration>,
    /// This router's addresses with their masks.
    pub addresses: Vec<(Ipv4Addr, Ipv4Addr)>,
    /// When the lapsed speakers were last removed.
    pruned: Duration,
}

impl Neighborhood {
    pub fn greeted(&mut self, source: Ipv4Addr, sent: bool, now: Duration, until: Duration) {
        if now >= self.pruned + Duration::from_secs(1) {
            self.speakers.retain(|_, until| *until > now);
            self.pruned = now;
        }
        if self.speakers.len() < MAX_SPEAKERS || self.speakers.contains_key(&(source, sent)) {
            self.speakers.insert((source, sent), until);
        }
    }

    /// No router forwards OSPF's groups or link-local addresses. The TTL proves nothing about
    /// IPv4 unicast, because a packet from afar may arrive with 1 left.
    pub fn admits(&self, packet: &Packet<'_>, sent: bool, now: Duration) -> bool {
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
    fn joins(&self, near: Ipv4Addr, far: Ipv4Addr, now: Duration) -> bool {
        let speaks = |key| self.speakers.get(&key).is_some_and(|until| *until > now);
        let greeted = speaks((far, false));
        if greeted && speaks((near, true)) {
            return true;
        }
        self.addresses
            .iter()
            .any(|&(own, mask)| own == near && (greeted || own & mask == far & mask))
    }
}
