//! Juniper's link types, which put a header of their own before the link's.

use super::Payload;
use super::link::{self, Link};
use super::order::Order;

pub const MAGIC: &[u8] = b"MGC";
const NO_L2: u8 = 0x02;
const EXTENSIONS: u8 = 0x80;
/// The first octet of the cookies of link services and adaptive services cards.
const LINK_SERVICES: u8 = 0x54;
const ADAPTIVE_SERVICES: u8 = 0x47;
/// FRF.16's flags for the beginning and the end of a frame.
const WHOLE_FRAGMENT: u8 = 0xc0;

/// What follows Juniper's header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    Ethernet,
    Ppp,
    FrameRelay,
    CiscoHdlc,
    MultilinkPpp,
    MultilinkFrameRelay,
    /// An interface card's cookie, of this length on most cards, and then the packet.
    Cookie(usize),
}

impl Medium {
    pub fn from_type(link_type: u16) -> Option<Self> {
        Some(match link_type {
            130 => Self::MultilinkPpp,
            // Multilink Frame Relay from end to end (FRF.15).
            131 => Self::Cookie(2),
            134 => Self::MultilinkFrameRelay,
            // ATM1.
            137 => Self::Cookie(4),
            // GGSN, ATM2, services and monitoring cards.
            133 | 135 | 136 | 164 => Self::Cookie(8),
            167 | 178 => Self::Ethernet,
            179 => Self::Ppp,
            180 => Self::FrameRelay,
            181 => Self::CiscoHdlc,
            _ => return None,
        })
    }

    pub fn payload(self, frame: &[u8]) -> Option<Payload<'_>> {
        let (flags, mut rest) = frame.strip_prefix(MAGIC)?.split_first()?;
        if flags & EXTENSIONS != 0 {
            rest = rest.get(2 + usize::from(Order::Big.u16(rest, 0)?)..)?;
        }
        if flags & NO_L2 != 0 {
            // A protocol word stands in for the header that the forwarding engine took off.
            return link::raw(rest.get(4..)?);
        }
        match (self, rest) {
            (Self::Ethernet, _) => Some(Payload::Ethernet(rest)),
            // A bundle's child links have no cookie.
            (Self::Ppp, _) | (Self::MultilinkPpp, [0xff, 0x03, ..] | [0, 0x23, ..]) => {
                Some(Link::Ppp.payload(rest))
            }
            (Self::MultilinkFrameRelay, [WHOLE_FRAGMENT..=0xff, _, frame @ ..])
            | (Self::FrameRelay, frame) => Some(Link::FrameRelay.payload(frame)),
            (Self::CiscoHdlc, _) => Some(Link::CiscoHdlc.payload(rest)),
            (Self::MultilinkPpp, _) => after_cookie(rest, 2),
            (Self::MultilinkFrameRelay, _) => after_cookie(rest, 4),
            (Self::Cookie(len), _) => after_cookie(rest, len),
        }
    }
}

/// No field says how the packet is wrapped, but each of the ways starts differently.
fn after_cookie(bytes: &[u8], usual_len: usize) -> Option<Payload<'_>> {
    let len = match *bytes.first()? {
        LINK_SERVICES => usual_len + 2,
        ADAPTIVE_SERVICES => 8,
        _ => usual_len,
    };
    match bytes.get(len..)? {
        [0xaa, 0xaa, 0x03, rest @ ..] => link::snap(rest),
        [0x03, rest @ ..] | [0, 0x03, rest @ ..] => link::nlpid(rest),
        rest => link::raw(rest).or_else(|| link::ppp(rest)),
    }
}
