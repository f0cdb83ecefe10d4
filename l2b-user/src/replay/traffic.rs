//! Names the traffic that l2b does not read, and looks for routing packets inside it.

use std::fmt;

use l2b_common::ethertype::{LLDP, SLOW_PROTOCOLS};
use l2b_common::isis::{DISCRIMINATOR, MAX_802_3_LENGTH};
use l2b_core::wire::ip::{ESP, OSPF, Packet};

use crate::capture::tunnel::{GRE, UDP};

/// How far into a wrapping a routing packet may start.
const SEARCHED: usize = 256;
const ARP: u16 = 0x0806;
const ICMP: u8 = 1;
const TCP: u8 = 6;
const ICMPV6: u8 = 58;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Traffic {
    /// A link header that is cut short, of an unknown type, or names no protocol that l2b knows.
    Link,
    Llc,
    Ethertype(u16),
    DamagedIp,
    Protocol(u8),
    UdpPort(u16),
    /// Part of a packet that may be a tunnel's, and that never became whole.
    Fragment,
    /// More tunnels inside each other than l2b opens.
    Nested,
}

impl Traffic {
    pub fn of_ethertype(ethertype: u16) -> Self {
        if ethertype <= MAX_802_3_LENGTH { Self::Llc } else { Self::Ethertype(ethertype) }
    }

    pub fn of_packet(packet: &Packet<'_>) -> Self {
        match (packet.protocol, packet.payload) {
            (UDP, [_, _, high, low, ..]) => Self::UdpPort(u16::from_be_bytes([*high, *low])),
            (protocol, _) => Self::Protocol(protocol),
        }
    }

    /// The same, without a port that has no name, so that ordinary UDP is counted as one kind.
    pub fn roughly(self) -> Self {
        match self {
            Self::UdpPort(_) if self.wrapping().is_none() => Self::Protocol(UDP),
            _ => self,
        }
    }

    /// The name of a protocol that carries other packets.
    pub fn wrapping(self) -> Option<&'static str> {
        Some(match self {
            Self::Ethertype(0x8847 | 0x8848) => "MPLS",
            Self::Ethertype(0x8864) => "PPPoE",
            Self::Ethertype(0x88e5) => "MACsec",
            Self::Ethertype(0x88e7) => "PBB",
            Self::Ethertype(0x8100 | 0x88a8 | 0x9100) => "more than two VLAN tags",
            Self::Protocol(GRE) | Self::UdpPort(4754) => "GRE of an unknown form",
            Self::Protocol(ESP) | Self::UdpPort(4500) => "IPsec",
            Self::Protocol(97) => "EtherIP",
            Self::Protocol(115) | Self::UdpPort(1701) => "L2TP",
            Self::Protocol(137) | Self::UdpPort(6635) => "MPLS over IP",
            Self::Protocol(143) => "Ethernet over SRv6",
            Self::UdpPort(2152) => "GTP",
            Self::UdpPort(4789 | 4790 | 8472) => "VXLAN of an unknown form",
            Self::UdpPort(6081) => "Geneve",
            Self::UdpPort(37008) => "TZSP",
            Self::UdpPort(51820) => "WireGuard",
            Self::Nested => "tunnels nested too deeply",
            _ => return None,
        })
    }

    /// Whether it is known to carry no other packets, not even encrypted ones.
    pub fn is_plain(self) -> bool {
        matches!(
            self,
            Self::Llc
                | Self::Ethertype(ARP | SLOW_PROTOCOLS | LLDP)
                | Self::Protocol(ICMP | ICMPV6)
        )
    }

    /// Whether `bytes`, which are of this kind, hold a routing packet.
    pub fn hides_routing(self, bytes: &[u8]) -> bool {
        // TCP goes to the BGP-LS decoder, and ICMP only quotes packets.
        !matches!(self, Self::Protocol(TCP | ICMP | ICMPV6)) && holds_routing(bytes)
    }
}

impl fmt::Display for Traffic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = self.wrapping() {
            return out.write_str(name);
        }
        out.write_str(match *self {
            Self::Link | Self::Nested => "an unknown link protocol",
            Self::Llc => "LLC",
            Self::DamagedIp => "IP with a damaged or cut-off header",
            Self::Fragment => "incomplete IP fragments",
            Self::Ethertype(ARP) => "ARP",
            Self::Ethertype(SLOW_PROTOCOLS) => "LACP",
            Self::Ethertype(LLDP) => "LLDP",
            Self::Protocol(ICMP | ICMPV6) => "ICMP",
            Self::Protocol(TCP) => "TCP",
            Self::Protocol(UDP) => "UDP",
            Self::Ethertype(ethertype) => return write!(out, "EtherType {ethertype:#06x}"),
            Self::Protocol(protocol) => return write!(out, "IP protocol {protocol}"),
            Self::UdpPort(port) => return write!(out, "UDP port {port}"),
        })
    }
}

/// Looks for the start of an IS-IS PDU, an OSPF packet or a BGP message. Each sign fixes about
/// six octets, so that other traffic does not show it by chance.
pub fn holds_routing(bytes: &[u8]) -> bool {
    let from = |at| bytes.get(at..).unwrap_or_default();
    bytes.iter().take(SEARCHED).enumerate().any(|(at, first)| match *first {
        DISCRIMINATOR => {
            matches!(from(at), [_, 17 | 20 | 27 | 33, 1, 0 | 6, 15..=18 | 20 | 24..=27, 1, 0, ..])
        }
        0x45 | 0x60..=0x6f => Packet::parse(from(at)).is_some_and(|ip| is_routing(&ip)),
        _ => false,
    })
}

fn is_routing(ip: &Packet<'_>) -> bool {
    /// The longest digest, with the header of its trailer, and link-local signalling.
    const MOST_AFTER_OSPF: usize = 256;
    match (ip.protocol, ip.payload) {
        (OSPF, &[version, 1..=5, high, low, ..]) => {
            let len = usize::from(u16::from_be_bytes([high, low]));
            let after = (ip.payload.len() + ip.missing).checked_sub(len);
            version == if ip.source.is_ipv4() { 2 } else { 3 }
                && after.is_some_and(|after| after <= MOST_AFTER_OSPF)
        }
        (TCP, segment) => {
            let data = segment.get(12).and_then(|words| segment.get(usize::from(words >> 4) * 4..));
            data.is_some_and(|data| data.starts_with(&[0xff; 16]))
        }
        _ => false,
    }
}
