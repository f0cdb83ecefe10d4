//! UDP (RFC 768) over IPv4 and IPv6, with both checksums.

use std::net::{IpAddr, SocketAddr};

use super::Reader;
use super::ip::Packet;

pub const PROTOCOL: u8 = 17;
const HEADER: usize = 8;
/// Class selector 6, as routing protocols use (RFC 4594 §3.2).
pub const NETWORK_CONTROL: u8 = 0xc0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// Or IPv6's hop limit.
    pub ttl: u8,
    /// The DSCP and the ECN bits.
    pub traffic_class: u8,
    pub payload: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Another protocol, or no IP packet at all.
    NotUdp,
    Fragment,
    /// A length is impossible, or promises more than is there.
    Length,
    Checksum,
}

impl<'a> Datagram<'a> {
    /// Reads an IP packet, which may end in padding.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Fault> {
        let (datagram, whole) = Self::read(bytes)?;
        let (source, destination) = (datagram.source.ip(), datagram.destination.ip());
        let header_is_intact = match bytes {
            [first @ 0x40..=0x4f, ..] => {
                bytes.get(..usize::from(first & 0xf) * 4).is_some_and(|it| checksum(&[it]) == 0)
            }
            _ => true,
        };
        let pseudo_header = pseudo_header(source, destination, whole.len());
        // Only IPv4 allows a datagram without a checksum (RFC 8200 §8.1).
        let is_intact = match whole.get(6..HEADER) {
            Some([0, 0]) => source.is_ipv4(),
            // A socket leaves the rest of the sum to the NIC, and a veth never adds it.
            Some(field) if field == (!checksum(&[&pseudo_header])).to_be_bytes() => true,
            _ => checksum(&[&pseudo_header, whole]) == 0,
        };
        (header_is_intact && is_intact).then_some(datagram).ok_or(Fault::Checksum)
    }

    /// Also gives the UDP header and payload together.
    fn read(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Fault> {
        let ip = Packet::parse(bytes).filter(|ip| ip.protocol == PROTOCOL).ok_or(Fault::NotUdp)?;
        if ip.fragment.is_some() {
            return Err(Fault::Fragment);
        }
        let traffic_class = match *bytes {
            [first, second, ..] if ip.source.is_ipv6() => first << 4 | second >> 4,
            [_, second, ..] => second,
            _ => 0,
        };
        let read = || {
            let mut reader = Reader(ip.payload);
            let (source, destination) = (reader.u16()?, reader.u16()?);
            let whole = ip.payload.get(..reader.u16()?.into()).filter(|_| ip.missing == 0)?;
            let datagram = Self {
                source: SocketAddr::new(ip.source, source),
                destination: SocketAddr::new(ip.destination, destination),
                ttl: ip.ttl,
                traffic_class,
                payload: whole.get(HEADER..)?,
            };
            Some((datagram, whole))
        };
        read().ok_or(Fault::Length)
    }

    /// The IP packet, which is empty if the addresses are of different families.
    pub fn emit(&self) -> Vec<u8> {
        let (source, destination) = (self.source.ip(), self.destination.ip());
        let length = HEADER + self.payload.len();
        let fields = [self.source.port(), self.destination.port(), length as u16];
        let fields = fields.map(u16::to_be_bytes);
        let pseudo_header = pseudo_header(source, destination, length);
        let sum = match checksum(&[&pseudo_header, fields.as_flattened(), self.payload]) {
            0 => 0xffff,
            sum => sum,
        };
        let payload = &[fields.as_flattened(), &sum.to_be_bytes(), self.payload].concat();
        let (ttl, protocol) = (self.ttl, PROTOCOL);
        let mut packet =
            Packet { source, destination, ttl, protocol, fragment: None, payload, missing: 0 }
                .emit();
        match (source, packet.first_chunk_mut::<20>()) {
            (IpAddr::V4(_), Some(header)) => {
                // With Don't Fragment set, the identification may stay zero (RFC 6864 §4.1).
                (header[1], header[6]) = (self.traffic_class, 0x40);
                [header[10], header[11]] = checksum(&[header]).to_be_bytes();
            }
            (IpAddr::V6(_), Some(header)) => {
                header[0] |= self.traffic_class >> 4;
                header[1] = self.traffic_class << 4;
            }
            (_, None) => {}
        }
        packet
    }
}

/// IPv6's has wider fields for the protocol and the length, which add up to the same.
fn pseudo_header(source: IpAddr, destination: IpAddr, length: usize) -> Vec<u8> {
    let mut header = Vec::with_capacity(36);
    for address in [source, destination] {
        match address {
            IpAddr::V4(address) => header.extend(address.octets()),
            IpAddr::V6(address) => header.extend(address.octets()),
        }
    }
    header.extend([PROTOCOL.into(), length as u16].map(u16::to_be_bytes).as_flattened());
    header
}

/// The Internet checksum (RFC 1071). Only the last part may have an odd length.
fn checksum(parts: &[&[u8]]) -> u16 {
    let mut sum = 0u64;
    for part in parts {
        let (words, odd) = part.as_chunks();
        sum += words.iter().map(|word| u64::from(u16::from_be_bytes(*word))).sum::<u64>();
        sum += odd.first().map_or(0, |octet| u64::from(*octet) << 8);
    }
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn datagram(ipv6: bool, payload: &[u8]) -> Datagram<'_> {
        let [source, destination] = match ipv6 {
            true => ["[2001:db8::1]:49152", "[2001:db8::2]:862"],
            false => ["192.0.2.1:49152", "192.0.2.2:862"],
        }
        .map(|address| address.parse().unwrap());
        Datagram { source, destination, ttl: 255, traffic_class: NETWORK_CONTROL, payload }
    }

    #[test]
    fn the_checksum_is_that_of_the_example_in_rfc_1071() {
        assert_eq!(checksum(&[&[0x00, 0x01, 0xf2, 0x03], &[0xf4, 0xf5, 0xf6, 0xf7]]), !0xddf2);
    }

    #[test]
    fn only_ipv4_may_leave_the_checksum_out() {
        for (ipv6, at, outcome) in [(false, 26, None), (true, 46, Some(Fault::Checksum))] {
            let mut bytes = datagram(ipv6, b"odd").emit();
            bytes[at..at + 2].fill(0);
            assert_eq!(Datagram::parse(&bytes).err(), outcome);
        }
    }

    #[test]
    fn each_fault_is_named() {
        for (at, octet, fault) in [
            (9, 6, Fault::NotUdp),
            (6, 0x20, Fault::Fragment),
            (3, 99, Fault::Length),
            (25, 7, Fault::Length),
            (25, 99, Fault::Length),
            (8, 254, Fault::Checksum),
        ] {
            let mut bytes = datagram(false, b"odd").emit();
            bytes[at] = octet;
            assert_eq!(Datagram::parse(&bytes), Err(fault), "octet {at}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn datagrams_round_trip_and_notice_a_flipped_bit(
            ipv6: bool, ttl: u8, traffic_class: u8, flip: prop::sample::Index,
            payload in prop::collection::vec(any::<u8>(), 1..100),
        ) {
            let datagram = Datagram { ttl, traffic_class, ..datagram(ipv6, &payload) };
            let mut bytes = datagram.emit();
            let padded = [&bytes[..], &[0; 9]].concat();
            prop_assert_eq!(Datagram::parse(&padded), Ok(datagram));
            let at = bytes.len() - 1 - flip.index(payload.len());
            bytes[at] ^= 4;
            prop_assert_eq!(Datagram::parse(&bytes), Err(Fault::Checksum));
        }
    }
}
