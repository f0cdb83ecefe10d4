//! Link-layer headers, as tcpdump.org's list of link types defines them.

use l2b_common::ethertype::{IPV4, IPV6, is_vlan};
use l2b_common::isis::{DISCRIMINATOR, ETHERTYPE_JUMBO_LLC, LLC, MAX_802_3_LENGTH};
use pcap_parser::Linktype;

use super::Payload;
use super::order::Order;

pub const JUNIPER_MAGIC: &[u8] = b"MGC";
/// OSI without an LLC header, on a GRE tunnel.
const GRE_OSI: u16 = 0x00fe;
const HDLC_OSI: u16 = 0xfefe;
const JUNIPER_NO_L2: u8 = 0x02;
const JUNIPER_EXTENSIONS: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Ethernet,
    CookedV1,
    CookedV2,
    CiscoHdlc,
    Juniper,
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
         Cisco HDLC, Juniper Ethernet, PPP, BSD loopback and raw IP"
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
            113 => Self::CookedV1,
            178 => Self::Juniper,
            276 => Self::CookedV2,
            _ => return None,
        })
    }

    #[inline]
    pub fn payload(self, frame: &[u8]) -> Payload<'_> {
        match self {
            Self::Ethernet => Some(Payload::Ethernet(frame)),
            Self::CookedV1 => cooked(frame, 14, 16),
            Self::CookedV2 => cooked(frame, 0, 20),
            Self::CiscoHdlc => cisco_hdlc(frame),
            Self::Juniper => juniper(frame),
            Self::Loopback => frame.get(4..).and_then(raw),
            Self::Ppp => ppp(frame),
            Self::Raw => raw(frame),
        }
        .unwrap_or(Payload::Other)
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

fn ip(bytes: &[u8]) -> Option<Payload<'_>> {
    matches!(bytes.first()? >> 4, 4 | 6).then_some(Payload::Ip(bytes))
}

fn raw(bytes: &[u8]) -> Option<Payload<'_>> {
    osi(bytes.strip_prefix(&LLC).unwrap_or(bytes)).or_else(|| ip(bytes))
}

fn cooked(frame: &[u8], protocol_at: usize, header_len: usize) -> Option<Payload<'_>> {
    match untag(frame, protocol_at, header_len)? {
        (IPV4 | IPV6, rest) => ip(rest),
        (GRE_OSI, rest @ [DISCRIMINATOR, ..]) => osi(rest),
        // A received LLC frame has protocol 4. A sent one has what its sender gave, which for
        // FRR's isisd is the 802.3 length.
        (0..=MAX_802_3_LENGTH | ETHERTYPE_JUMBO_LLC, rest) => osi(rest.strip_prefix(&LLC)?),
        _ => None,
    }
}

fn cisco_hdlc(frame: &[u8]) -> Option<Payload<'_>> {
    match (Order::Big.u16(frame, 2)?, frame.get(4..)?) {
        (IPV4 | IPV6, rest) => ip(rest),
        // Most routers put a byte of padding, of any value, before the PDU.
        (HDLC_OSI, rest) => osi(rest.get(1..)?).or_else(|| osi(rest)),
        _ => None,
    }
}

fn ppp(frame: &[u8]) -> Option<Payload<'_>> {
    if let [0x0f | 0x8f, 0, ..] = frame {
        return cisco_hdlc(frame);
    }
    // RFC 1661 §6.5 and §6.6: the address, the control and a protocol's zero byte are optional.
    let frame = frame.strip_prefix(&[0xff, 0x03]).unwrap_or(frame);
    match frame.strip_prefix(&[0]).unwrap_or(frame) {
        [0x21 | 0x57, rest @ ..] => ip(rest),
        [0x23, rest @ ..] => osi(rest),
        _ => None,
    }
}

fn juniper(frame: &[u8]) -> Option<Payload<'_>> {
    let (flags, mut rest) = frame.strip_prefix(JUNIPER_MAGIC)?.split_first()?;
    if flags & JUNIPER_EXTENSIONS != 0 {
        rest = rest.get(2 + usize::from(Order::Big.u16(rest, 0)?)..)?;
    }
    if flags & JUNIPER_NO_L2 != 0 {
        // A protocol word stands in for the header that the forwarding engine took off.
        return raw(rest.get(4..)?);
    }
    Some(Payload::Ethernet(rest))
}
