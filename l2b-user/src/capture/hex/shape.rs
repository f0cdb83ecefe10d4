//! Tells from its first bytes what a frame is, and how long it says it is.

use l2b_common::ethertype::{IPV4, IPV6};
use l2b_common::isis::{DISCRIMINATOR, ETHERTYPE_JUMBO_LLC, LLC, MAX_802_3_LENGTH};

use super::super::Payload;
use super::super::juniper::{self, Medium};
use super::super::link::{self, Link};
use super::super::order::Order;

pub const ETHERNET_HEADER_LEN: usize = 14;
/// ARP, slow protocols, MPLS, LLDP and Ethernet loopback: the rest of a router link's traffic.
const OTHER_ETHERTYPES: [u16; 6] = [0x0806, 0x8809, 0x8847, 0x8848, 0x88cc, 0x9000];

pub struct Shape {
    pub link: Link,
    /// Bytes before the frame proper.
    pub padding: usize,
    /// The link headers' length.
    pub header_len: usize,
    /// The whole frame's length, where a header gives it.
    pub len: Option<usize>,
    /// Unlike the other signs, those of IS-IS are too many to occur by chance.
    pub isis: bool,
}

/// `bytes` may stop short of the frame's end, or run past it.
pub fn of(bytes: &[u8]) -> Option<Shape> {
    let through = |link: Link| shape(link, bytes, link.payload(bytes));
    let bare = through(Link::Raw);
    if bare.as_ref().is_some_and(|shape| shape.isis) {
        return bare;
    }
    // The headers overlap, so the reading with the most signs in its favour wins.
    let shapes = links(bytes).filter_map(through);
    let best = shapes.min_by_key(|shape| (!shape.isis, shape.len.is_none()));
    best.or_else(|| after_hdlc_padding(bytes)).or(bare).or_else(|| {
        // Two address bits are all that marks Frame Relay, so its payload must vouch for it.
        through(Link::FrameRelay).filter(|shape| shape.len.is_some())
    })
}

/// The link types whose header the bytes could start with, the likeliest first.
fn links(bytes: &[u8]) -> impl Iterator<Item = Link> {
    let is_juniper = bytes.starts_with(juniper::MAGIC);
    let candidates = [
        (Link::Ethernet, true),
        (Link::Juniper(Medium::Ethernet), is_juniper),
        (Link::Juniper(Medium::Ppp), is_juniper),
        (Link::Juniper(Medium::FrameRelay), is_juniper),
        (Link::CiscoHdlc, matches!(bytes, [0x0f | 0x8f, 0, ..])),
        (Link::Ppp, matches!(bytes, [0xff, 0x03, ..])),
        // The packet type and the address length are small numbers.
        (Link::CookedV1, matches!(bytes, [0, 0..=7, _, _, 0, 0..=32, ..])),
        (Link::CookedV2, matches!(bytes, [_, _, 0, 0, 0, _, _, _, _, _, 0..=7, 0..=32, ..])),
        (Link::Loopback, matches!(bytes, [2 | 24 | 28 | 30, 0, 0, 0, ..])),
    ];
    candidates.into_iter().filter_map(|(link, possible)| possible.then_some(link))
}

/// `tcpdump -x` leaves out Cisco HDLC's header, but not the byte that pads it.
fn after_hdlc_padding(bytes: &[u8]) -> Option<Shape> {
    let pdu = bytes.get(1..)?;
    Some(Shape { padding: 1, ..shape(Link::Raw, bytes, Payload::Osi(pdu))? })
}

/// `payload` is a tail of `frame`.
fn shape(link: Link, frame: &[u8], payload: Payload<'_>) -> Option<Shape> {
    let (rest, len, isis) = match payload {
        Payload::Osi(pdu @ [DISCRIMINATOR, _, 1, _, _, 1, ..]) => (pdu, isis_len(pdu), true),
        Payload::Ip(packet) => (packet, Some(ip_len(packet)?), false),
        Payload::Ethernet(ethernet) => match link::untag(ethernet, 12, ETHERNET_HEADER_LEN)? {
            (IPV4 | IPV6, packet) => return shape(link, frame, Payload::Ip(packet)),
            (0..=MAX_802_3_LENGTH | ETHERTYPE_JUMBO_LLC, llc) if llc.starts_with(&LLC) => {
                let pdu = llc.strip_prefix(&LLC)?;
                (pdu, isis_len(pdu), pdu.first() == Some(&DISCRIMINATOR))
            }
            // SNAP and spanning tree.
            (len @ 0..=MAX_802_3_LENGTH, llc @ ([0xaa, 0xaa, 3, ..] | [0x42, 0x42, 3, ..])) => {
                (llc, Some(len.into()), false)
            }
            (ethertype, rest) if OTHER_ETHERTYPES.contains(&ethertype) => (rest, None, false),
            _ => return None,
        },
        Payload::Typed(ethertype, rest) if OTHER_ETHERTYPES.contains(&ethertype) => {
            (rest, None, false)
        }
        Payload::Typed(..=MAX_802_3_LENGTH, llc @ ([0xaa, 0xaa, 3, ..] | [0x42, 0x42, 3, ..])) => {
            (llc, None, false)
        }
        _ => return None,
    };
    let header_len = frame.len() - rest.len();
    Some(Shape { link, padding: 0, header_len, len: len.map(|len| header_len + len), isis })
}

/// ISO 10589 §9: hellos have their PDU length further in than LSPs and SNPs do.
fn isis_len(pdu: &[u8]) -> Option<usize> {
    let at = if matches!(pdu.get(4)? & 0x1f, 15..=17) { 17 } else { 8 };
    Order::Big.u16(pdu, at).map(usize::from)
}

fn ip_len(packet: &[u8]) -> Option<usize> {
    let field = |at| Order::Big.u16(packet, at).map(usize::from);
    match packet {
        [0x45..=0x4f, ..] => field(2).filter(|&len| len >= 20),
        // The next header is hop-by-hop, IP, TCP, UDP, routing, fragment, GRE, IPsec, ICMPv6,
        // destination options or OSPF.
        [
            0x60..=0x6f,
            _,
            _,
            _,
            _,
            _,
            0 | 4 | 6 | 17 | 41 | 43 | 44 | 47 | 50 | 51 | 58 | 60 | 89,
            ..,
        ] => Some(40 + field(4)?),
        _ => None,
    }
}
