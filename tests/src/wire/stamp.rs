//! STAMP's unauthenticated packets (RFC 8762, RFC 8972, RFC 9534), and the frames around them.

use std::net::{IpAddr, SocketAddr};

use super::{Mac, frame};

pub const PORT: u16 = 862;
/// The first 14 octets of the probes that [`probe`] makes are its number, and then these.
pub const TIME_AND_ESTIMATE: [u8; 10] = [0xee, 1, 2, 3, 4, 5, 6, 7, 0x80, 0x01];

/// A probe with the Micro-session ID TLV, whose `ids` are the sender's and the reflector's.
pub fn probe(sequence: u32, ssid: u16, ids: [u16; 2]) -> Vec<u8> {
    let ids = ids.map(u16::to_be_bytes);
    let base = [&sequence.to_be_bytes()[..], &TIME_AND_ESTIMATE, &ssid.to_be_bytes(), &[0; 28]];
    [&base.concat()[..], &[0x80, 11, 0, 4], ids.as_flattened()].concat()
}

/// The reply to a probe of 52 octets, from a reflector whose clock stands still.
pub fn reply(probe: &[u8], sequence: u32, member: u16) -> Vec<u8> {
    let (time, estimate) = TIME_AND_ESTIMATE.split_at(8);
    let own = [&sequence.to_be_bytes()[..], time, estimate, &probe[14..16], time].concat();
    let tlv = [&[0, 11, 0, 4][..], &probe[48..50], &member.to_be_bytes()].concat();
    [&own[..], &probe[..14], &[0, 0, 255, 0, 0, 0], &tlv].concat()
}

/// Both pairs are the source and then the destination.
pub fn frame(macs: [Mac; 2], ends: [SocketAddr; 2], ttl: u8, payload: &[u8]) -> Vec<u8> {
    let octets = |end: SocketAddr| match end.ip() {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (addresses, length) = (ends.map(octets).concat(), 8 + payload.len() as u16);
    let header = [ends[0].port(), ends[1].port(), length, 0].map(u16::to_be_bytes);
    let mut udp = [header.as_flattened(), payload].concat();
    let sum = frame::checksum(&[&addresses[..], &[0, 17], &header[2], &udp].concat());
    udp[6..8].copy_from_slice(&if sum == [0; 2] { [0xff; 2] } else { sum });
    let (kind, ip) = if ends[0].is_ipv4() {
        let [high, low] = (20 + length).to_be_bytes();
        let mut ip = [&[0x45, 0, high, low, 0, 0, 0, 0, ttl, 17, 0, 0][..], &addresses].concat();
        let sum = frame::checksum(&ip);
        ip[10..12].copy_from_slice(&sum);
        (frame::IPV4, ip)
    } else {
        (frame::IPV6, [&[0x60, 0, 0, 0][..], &header[2], &[17, ttl], &addresses].concat())
    };
    frame::ethernet(macs[1], macs[0], kind, &[ip, udp].concat())
}

/// The source port, the destination port and the payload of a frame's UDP datagram.
pub fn datagram(frame: &[u8]) -> Option<(u16, u16, &[u8])> {
    let udp = match frame.get(12..)? {
        [0x81, 0, ..] => return datagram(&frame[4..]),
        [0x08, 0, ip @ ..] if ip.get(9) == Some(&17) => ip.get(20..)?,
        [0x86, 0xdd, ip @ ..] if ip.get(6) == Some(&17) => ip.get(40..)?,
        _ => return None,
    };
    let field = |at: usize| Some(u16::from_be_bytes(*udp.get(at..)?.first_chunk()?));
    Some((field(0)?, field(2)?, udp.get(8..field(4)?.into())?))
}

pub fn is_probe(frame: &[u8]) -> bool {
    datagram(frame).is_some_and(|(from, to, _)| from != PORT && to == PORT)
}

pub fn is_reply(frame: &[u8]) -> bool {
    datagram(frame).is_some_and(|(from, ..)| from == PORT)
}
