//! Ethernet, MPLS and the IP packets that tests send through a router.

use super::Mac;

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
pub const DOT1Q: u16 = 0x8100;
pub const DOT1AD: u16 = 0x88a8;

/// Starts the data of every packet built here, to tell it from the routers' own traffic.
const PROBE: &[u8] = b"l2b-lab";
const UDP: u8 = 17;

pub fn ethernet(destination: Mac, source: Mac, ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&destination.0[..], &source.0, &ether_type.to_be_bytes(), payload].concat()
}

/// `frame` with one more VLAN tag, outermost.
pub fn tagged(tpid: u16, vlan: u16, frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &tpid.to_be_bytes(), &vlan.to_be_bytes(), &frame[12..]].concat()
}

/// A label stack over `payload`, with the same TTL in every entry (RFC 3032 §2.1).
pub fn stack(labels: &[u32], ttl: u8, payload: &[u8]) -> Vec<u8> {
    let entries = labels.iter().enumerate().flat_map(|(index, label)| {
        let bottom = u32::from(index + 1 == labels.len());
        (label << 12 | bottom << 8 | u32::from(ttl)).to_be_bytes()
    });
    entries.chain(payload.iter().copied()).collect()
}

/// An MPLS frame for `destination`.
pub fn labelled(destination: Mac, labels: &[u32], ttl: u8, payload: &[u8]) -> Vec<u8> {
    ethernet(destination, Mac::local(9), MPLS, &stack(labels, ttl, payload))
}

/// The Internet checksum (RFC 1071).
pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words =
        bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0)));
    let mut sum: u64 = words.sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    (!(sum as u16)).to_be_bytes()
}

/// Flows differ in their source port alone.
fn udp(addresses: &[u8], flow: u16, length: usize) -> Vec<u8> {
    let size = (length as u16).to_be_bytes();
    let mut datagram = [&flow.to_be_bytes()[..], &[0, 9], &size, &[0, 0], PROBE].concat();
    assert!(length >= datagram.len(), "too short for a probe");
    datagram.extend((datagram.len()..length).map(|offset| offset as u8));
    let sum = checksum(&[addresses, &[0, UDP], &size, &datagram].concat());
    datagram[6..8].copy_from_slice(&sum);
    datagram
}

/// A UDP packet of `length` bytes in all, from 198.51.100.1 to 203.0.113.1.
pub fn ipv4(flow: u16, ttl: u8, length: usize) -> Vec<u8> {
    let addresses = [198, 51, 100, 1, 203, 0, 113, 1];
    let [high, low] = (length as u16).to_be_bytes();
    let mut header = [&[0x45, 0, high, low, 0, 0, 0, 0, ttl, UDP, 0, 0][..], &addresses].concat();
    let sum = checksum(&header);
    header[10..12].copy_from_slice(&sum);
    [header, udp(&addresses, flow, length - 20)].concat()
}

/// A UDP packet of `length` bytes in all, from 2001:db8::1 to 2001:db8::2.
pub fn ipv6(flow: u16, hop_limit: u8, length: usize) -> Vec<u8> {
    let addresses = [1, 2].map(|host| (0x2001_0db8_u128 << 96 | host).to_be_bytes()).concat();
    let [high, low] = (length as u16 - 40).to_be_bytes();
    let header = [0x60, 0, 0, 0, high, low, UDP, hop_limit];
    [&header[..], &addresses, &udp(&addresses, flow, length - 40)].concat()
}

/// The flow of a frame that carries a packet from [`ipv4`] or [`ipv6`].
pub fn flow(frame: &[u8]) -> Option<u16> {
    let datagram = frame.windows(8 + PROBE.len()).find(|window| window.ends_with(PROBE))?;
    Some(u16::from_be_bytes([datagram[0], datagram[1]]))
}

pub fn is_probe(frame: &[u8]) -> bool {
    flow(frame).is_some()
}
