//! Layer 2 names: link identifiers, MAC addresses and VLAN tags.

use std::fmt;
use std::str::FromStr;

use l2b_common::ethertype;
use serde::{Deserialize, Serialize};

use super::ids::six_octets;
use crate::text::{deserialize_from_text, serialize_as_text};

/// A link local identifier (RFC 4202 §2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LinkId(pub u32);

impl LinkId {
    /// A remote identifier, where zero stands for unknown.
    pub fn known(id: u32) -> Option<Self> {
        (id != 0).then_some(Self(id))
    }
}

impl fmt::Display for LinkId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub fn is_unicast(self) -> bool {
        self.0[0] & 1 == 0 && self != Self::default()
    }
}

impl FromStr for Mac {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        six_octets(text).map(Self).ok_or_else(|| {
            format!("{text:?} is not a MAC address: write six octets, as in 02:00:00:00:00:02")
        })
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

serialize_as_text!(Mac);
deserialize_from_text!(Mac);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag {
    pub protocol: u16,
    pub id: u16,
}

impl Tag {
    pub const CUSTOMER: u16 = ethertype::CUSTOMER_VLAN;
}

/// Up to two VLAN tags, outermost first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tags([Option<Tag>; 2]);

impl Tags {
    /// These tags with another inside them. VLAN 0 carries only a priority, so it adds nothing.
    pub fn with(self, protocol: u16, control: u16) -> Option<Self> {
        let tag = Tag { protocol, id: control & 0xfff };
        match self.0 {
            _ if tag.id == 0 => Some(self),
            [None, _] => Some(Self([Some(tag), None])),
            [outer, None] => Some(Self([outer, Some(tag)])),
            _ => None,
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Tag> {
        self.0.into_iter().flatten()
    }

    /// The VLAN IDs, with zero where there is no tag.
    pub fn ids(self) -> [u16; 2] {
        self.0.map(|tag| tag.map_or(0, |tag| tag.id))
    }

    /// What XDP sees of these tags when the NIC strips the outer one.
    pub fn offloaded(self) -> Self {
        Self([self.0[1], None])
    }
}

impl Serialize for Tags {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.iter().map(|tag| tag.id))
    }
}
