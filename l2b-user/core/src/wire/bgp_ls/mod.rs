//! BGP's and BGP-LS's wire formats, one to a file. Nothing here does I/O, and no input makes it
//! panic.

pub mod adj_sid;
#[cfg(test)]
mod hex;
pub mod link;
pub mod link_attributes;
pub mod member;
pub mod message;
pub mod nlri;
pub mod node;
pub mod notification;
pub mod open;
pub mod prefix;
pub mod tlv;
pub mod update;

#[cfg(test)]
use hex::octets;

use crate::model::{Domain, Level};

/// AFI 16388 and SAFI 71 (RFC 9552 §5.2).
pub const FAMILY: [u8; 3] = [0x40, 0x04, 71];
/// The same, as capabilities and ROUTE-REFRESH have it.
pub const PADDED_FAMILY: [u8; 4] = [FAMILY[0], FAMILY[1], 0, FAMILY[2]];

/// The IGP behind an NLRI, which decides how its identifiers and flags are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Isis(Level),
    Ospfv2,
    Ospfv3,
}

impl Protocol {
    pub const ALL: [Self; 4] =
        [Self::Isis(Level::One), Self::Isis(Level::Two), Self::Ospfv2, Self::Ospfv3];

    /// The Protocol-ID (RFC 9552 Table 2).
    pub fn id(self) -> u8 {
        match self {
            Self::Isis(level) => level.into(),
            Self::Ospfv2 => 3,
            Self::Ospfv3 => 6,
        }
    }

    pub fn is_isis(self) -> bool {
        matches!(self, Self::Isis(_))
    }
}

impl From<Domain> for Protocol {
    fn from(domain: Domain) -> Self {
        match domain {
            Domain::Isis { level, .. } => Self::Isis(level),
            Domain::Ospfv2 { .. } => Self::Ospfv2,
            Domain::Ospfv3 { .. } => Self::Ospfv3,
        }
    }
}

#[cfg(test)]
pub fn protocols() -> impl proptest::strategy::Strategy<Value = Protocol> {
    proptest::sample::select(Protocol::ALL.to_vec())
}
