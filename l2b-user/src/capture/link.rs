//! Link-layer headers, as tcpdump.org's list of link types defines them.

use l2b_common::ethertype::{IPV4, IPV6, is_vlan};
use l2b_common::isis::{DISCRIMINATOR, ETHERTYPE_JUMBO_LLC, LLC, MAX_802_3_LENGTH};
use pcap_parser::Linktype;

use super::Payload;
use super::juniper::Medium;
use super::order::Order;

/// OSI without an LLC header, on a GRE tunnel.
const GRE_OSI: u16 = 0x00fe;
const HDLC_OSI: u16 = 0xfefe;
const NLPID_SNAP: u8 = 0x80;
const NLPID_IPV6: u8 = 0x8e;
const NLPID_IPV4: u8 = 0xcc;
const NLPID_PPP: u8 = 0xcf;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    CookedV1,
    CookedV2,
    CiscoHdlc,
    FrameRelay,
    Juniper(Medium),
    Loopback,
    Ppp,
    /// An IP packet or an IS-IS PDU, the latter with or without LLC.
    Raw,
}

/// The message for a link type that [`Link::from_type`] does not know.
pub fn unsupported(link_type: u16) -> String {
    let name = Linktype(link_type.into()).to_string();
    let name = if name.contains('(') { String::new() } else { format!(" ({name})") };
    format!(
        "link type {link_type}{name} is not supported; l2b reads Ethernet, Linux cooked, \
         Cisco HDLC, PPP, Frame Relay, Juniper's forms of these, BSD loopback and raw IP"
    )
}

impl Link {
    pub fn from_type(link_type: u16) -> Option<Self> {
        Some(match link_type {
            0 | 108 => Self::Loopback,
            1 => Self::Ethernet,
            9 | 50 => Self::Ppp,
            // 12 and 14 are raw IP in files from before 101 was assigned.
            12 | 14 | 101 | 228 | 229 => Self::Raw,
            104 => Self::CiscoHdlc,
            107 => Self::FrameRelay,
            113 => Self::CookedV1,
            276 => Self::CookedV2,
            _ => Self::Juniper(Medium::from_type(link_type)?),
        })
    }

    #[inline]
    pub fn payload(self, frame: &[u8]) -> Payload<'_> {
        match self {
            Self::Ethernet => Some(Payload::Ethernet(frame)),
            Self::CookedV1 => cooked(frame, 14, 16),
            Self::CookedV2 => cooked(frame, 0, 20),
            Self::CiscoHdlc => cisco_hdlc(frame),
            Self::FrameRelay => frame_relay(frame),
            Self::Juniper(medium) => medium.payload(frame),
            Self::Loopback => frame.get(4..).and_then(raw),
            Self::Ppp => ppp(frame),
            Self::Raw => raw(frame),
        }
        .unwrap_or(Payload::Other(frame))
    }
}

/// The protocol behind a header and up to two VLAN tags, and the bytes that follow it.
pub fn untag(frame: &[u8], protocol_at: usize, header_len: usize) -> Option<(u16, &[u8])> {
    let mut protocol = Order::Big.u16(frame, protocol_at)?;
    let mut rest = frame.get(header_len..)?;
    for _ in 0..2 {
        if is_vlan(protocol) {
            protocol = Order::Big.u16(rest, 2)?;
            rest = rest.get(4..)?;
        }
    }
    Some((protocol, rest))
}

fn osi(bytes: &[u8]) -> Option<Payload<'_>> {
    (bytes.first() == Some(&DISCRIMINATOR)).then_some(Payload::Osi(bytes))
}

pub fn ip(bytes: &[u8]) -> Option<Payload<'_>> {
    matches!(bytes.first()? >> 4, 4 | 6).then_some(Payload::Ip(bytes))
}

pub fn raw(bytes: &[u8]) -> Option<Payload<'_>> {
    osi(bytes.strip_prefix(&LLC).unwrap_or(bytes)).or_else(|| ip(bytes))
}

/// What follows a protocol number, as Linux and GRE give it.
pub fn typed(protocol: u16, rest: &[u8]) -> Payload<'_> {
    match (protocol, rest) {
        (IPV4 | IPV6, _) => ip(rest),
        (GRE_OSI, [DISCRIMINATOR, ..]) => osi(rest),
        // A received LLC frame has protocol 4. A sent one has what its sender gave, which for
        // FRR's isisd is the 802.3 length.
        (0..=MAX_802_3_LENGTH | ETHERTYPE_JUMBO_LLC, _) => rest.strip_prefix(&LLC).and_then(osi),
        _ => None,
    }
    .unwrap_or(Payload::Typed(protocol, rest))
}

fn cooked(frame: &[u8], protocol_at: usize, header_len: usize) -> Option<Payload<'_>> {
    untag(frame, protocol_at, header_len).map(|(protocol, rest)| typed(protocol, rest))
}

fn cisco_hdlc(frame: &[u8]) -> Option<Payload<'_>> {
    cisco_type(frame.get(2..)?)
}

/// The type that ends Cisco's HDLC and Frame Relay headers, and what follows it.
fn cisco_type(bytes: &[u8]) -> Option<Payload<'_>> {
    match (Order::Big.u16(bytes, 0)?, bytes.get(2..)?) {
        // Most routers put a byte of padding, of any value, before the PDU.
        (HDLC_OSI, rest) => osi(rest.get(1..)?).or_else(|| osi(rest)),
        (ethertype, rest) => (ethertype > MAX_802_3_LENGTH).then(|| typed(ethertype, rest)),
    }
}

/// RFC 2427 §3, or Cisco's encapsulation.
fn frame_relay(frame: &[u8]) -> Option<Payload<'_>> {
    // A Q.922 address has two to four octets, and only its last has the low bit set.
    let last = frame.iter().take(4).position(|octet| octet & 1 != 0).filter(|last| *last > 0)?;
    match frame.get(last + 1..)? {
        [0x03, rest @ ..] => nlpid(rest),
        rest => cisco_type(rest),
    }
}

/// An optional octet of padding, a network layer protocol ID, and what that names.
pub fn nlpid(bytes: &[u8]) -> Option<Payload<'_>> {
    match bytes.strip_prefix(&[0]).unwrap_or(bytes) {
        [NLPID_IPV4 | NLPID_IPV6, rest @ ..] => ip(rest),
        [NLPID_SNAP, rest @ ..] => snap(rest),
        [NLPID_PPP, rest @ ..] => ppp(rest),
        // An OSI PDU's first octet is its own ID.
        pdu => osi(pdu),
    }
}

/// From the organisation's identifier: a routed packet, or a bridged Ethernet frame.
pub fn snap(bytes: &[u8]) -> Option<Payload<'_>> {
    match bytes {
        [0, 0, 0, high, low, rest @ ..] => Some(typed(u16::from_be_bytes([*high, *low]), rest)),
        [0, 0x80, 0xc2, 0, 1 | 7, frame @ ..] => Some(Payload::Ethernet(frame)),
        _ => None,
    }
}

pub fn ppp(frame: &[u8]) -> Option<Payload<'_>> {
    if let [0x0f | 0x8f, 0, ..] = frame {
        return cisco_hdlc(frame);
    }
    // RFC 1661 §6.5 and §6.6: the address, the control and a protocol's zero byte are optional.
    let frame = frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame);
    match frame.strip_prefix(&[0]).unwrap_or(frame) {
        [0x21 | 0x57, rest @ ..] => ip(rest),
        [0x23, rest @ ..] => osi(rest),
        [0x02, 0x81, rest @ ..] => Some(Payload::Typed(l2b_common::mpls::ETHERTYPE, rest)),
        _ => None,
    }
}
