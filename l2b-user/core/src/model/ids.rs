//! Names of routers, nodes, LSPs and flooding domains.

use std::fmt;
use std::net::Ipv4Addr;
use std::str::FromStr;

use serde::ser::SerializeMap;
use serde::{Deserialize, Serialize};

use crate::text::{deserialize_from_text, serialize_as_text};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SystemId(pub [u8; 6]);

/// As one integer, which is much faster than octet by octet.
impl Ord for SystemId {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let number = |[a, b, c, d, e, f]: [u8; 6]| u64::from_be_bytes([0, 0, a, b, c, d, e, f]);
        number(self.0).cmp(&number(other.0))
    }
}

impl PartialOrd for SystemId {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

/// A router, or with a non-zero `pseudonode` a LAN whose DIS it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId {
    pub system: SystemId,
    pub pseudonode: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LspId {
    pub node: NodeId,
    pub fragment: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "u8", try_from = "u8")]
pub enum Level {
    One = 1,
    Two = 2,
}

/// One link-state database: an IS-IS level or an OSPF area.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Domain {
    /// `instance` and `topology` come from TLV 7 (RFC 8202), and are zero without it.
    Isis {
        level: Level,
        instance: u16,
        topology: u16,
    },
    Ospfv2 {
        area: Ipv4Addr,
        instance: u8,
    },
    Ospfv3 {
        area: Ipv4Addr,
        instance: u8,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RouterId {
    Isis(SystemId),
    Ospf(Ipv4Addr),
}

impl RouterId {
    pub fn system(self) -> Option<SystemId> {
        if let Self::Isis(system) = self { Some(system) } else { None }
    }
}

/// A router as one database knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RouterKey {
    pub domain: Domain,
    pub router: RouterId,
}

/// A vertex of the topology: a router or a LAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Node {
    Isis(NodeId),
    OspfRouter(Ipv4Addr),
    /// A transit network, named by its designated router's address on it.
    Ospfv2Network(Ipv4Addr),
    Ospfv3Network {
        designated: Ipv4Addr,
        interface: u32,
    },
}

/// Reads six octets from twelve hex digits, however they are grouped, or from six short groups.
pub(super) fn six_octets(text: &str) -> Option<[u8; 6]> {
    let groups: Vec<&str> = text.trim().split(['.', ':', '-', ' ']).collect();
    let digits: String = match groups.len() {
        6 if groups.iter().all(|group| !group.is_empty()) => {
            groups.iter().map(|group| format!("{group:0>2}")).collect()
        }
        _ => groups.concat(),
    };
    if digits.len() != 12 || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    let [_, _, octets @ ..] = u64::from_str_radix(&digits, 16).ok()?.to_be_bytes();
    Some(octets)
}

impl FromStr for SystemId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        six_octets(text).map(Self).ok_or_else(|| {
            format!("{text:?} is not a system ID: write twelve hex digits, as in 0000.0000.0001")
        })
    }
}

impl fmt::Display for SystemId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        // By hand, because a large database prints this millions of times.
        let mut text = *b"0000.0000.0000";
        for (octet, at) in self.0.into_iter().zip([0, 2, 5, 7, 10, 12]) {
            text[at] = b"0123456789abcdef"[usize::from(octet >> 4)];
            text[at + 1] = b"0123456789abcdef"[usize::from(octet & 0xf)];
        }
        out.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
    }
}

impl NodeId {
    pub fn from_octets([system @ .., pseudonode]: [u8; 7]) -> Self {
        Self { system: SystemId(system), pseudonode }
    }

    pub fn octets(self) -> [u8; 7] {
        let [a, b, c, d, e, f] = self.system.0;
        [a, b, c, d, e, f, self.pseudonode]
    }
}

impl From<SystemId> for NodeId {
    fn from(system: SystemId) -> Self {
        Self { system, pseudonode: 0 }
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{:02x}", self.system, self.pseudonode)
    }
}

impl LspId {
    pub fn from_octets([node @ .., fragment]: [u8; 8]) -> Self {
        Self { node: NodeId::from_octets(node), fragment }
    }

    pub fn octets(self) -> [u8; 8] {
        let [a, b, c, d, e, f, g] = self.node.octets();
        [a, b, c, d, e, f, g, self.fragment]
    }
}

impl fmt::Display for LspId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}-{:02x}", self.node, self.fragment)
    }
}

impl Level {
    pub const BOTH: [Self; 2] = [Self::One, Self::Two];
}

impl From<Level> for u8 {
    fn from(level: Level) -> Self {
        level as Self
    }
}

impl TryFrom<u8> for Level {
    type Error = String;

    fn try_from(level: u8) -> Result<Self, String> {
        match level {
            1 => Ok(Self::One),
            2 => Ok(Self::Two),
            _ => Err(format!("IS-IS has no level {level}: write 1 or 2")),
        }
    }
}

impl Domain {
    /// A level of the standard IS-IS instance.
    pub fn isis(level: Level) -> Self {
        Self::Isis { level, instance: 0, topology: 0 }
    }

    pub fn protocol(self) -> &'static str {
        match self {
            Self::Isis { .. } => "isis",
            Self::Ospfv2 { .. } => "ospfv2",
            Self::Ospfv3 { .. } => "ospfv3",
        }
    }

    /// Writes `level` or `area`, and the instance where it is not the standard one.
    pub fn serialize_scope<M: SerializeMap>(self, map: &mut M) -> Result<(), M::Error> {
        let (instance, topology) = match self {
            Self::Isis { level, instance, topology } => {
                map.serialize_entry("level", &level)?;
                (instance, topology)
            }
            Self::Ospfv2 { area, instance } | Self::Ospfv3 { area, instance } => {
                map.serialize_entry("area", &area)?;
                (instance.into(), 0)
            }
        };
        if instance != 0 {
            map.serialize_entry("instance", &instance)?;
        }
        if topology != 0 {
            map.serialize_entry("topology", &topology)?;
        }
        Ok(())
    }
}

/// `protocol` and the scope, for use with `#[serde(flatten)]`.
impl Serialize for Domain {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        map.serialize_entry("protocol", self.protocol())?;
        self.serialize_scope(&mut map)?;
        map.end()
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Isis { level, instance: 0, .. } => write!(out, "L{}", level as u8),
            Self::Isis { level, instance, topology } => {
                write!(out, "L{} instance {instance}/{topology}", level as u8)
            }
            Self::Ospfv2 { area, instance: 0 } | Self::Ospfv3 { area, instance: 0 } => {
                write!(out, "{} area {area}", self.protocol())
            }
            Self::Ospfv2 { area, instance } | Self::Ospfv3 { area, instance } => {
                write!(out, "{} area {area} instance {instance}", self.protocol())
            }
        }
    }
}

impl fmt::Display for RouterId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Isis(system) => system.fmt(out),
            Self::Ospf(id) => id.fmt(out),
        }
    }
}

impl FromStr for RouterId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let ospf = text.parse().map(Self::Ospf);
        ospf.or_else(|_| text.parse().map(Self::Isis))
    }
}

impl Node {
    /// The router that this node is, or `None` for a LAN.
    pub fn router(self) -> Option<RouterId> {
        match self {
            Self::Isis(NodeId { system, pseudonode: 0 }) => Some(RouterId::Isis(system)),
            Self::OspfRouter(id) => Some(RouterId::Ospf(id)),
            _ => None,
        }
    }
}

impl From<RouterId> for Node {
    fn from(router: RouterId) -> Self {
        match router {
            RouterId::Isis(system) => Self::Isis(system.into()),
            RouterId::Ospf(id) => Self::OspfRouter(id),
        }
    }
}

impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Isis(node) => node.fmt(out),
            Self::OspfRouter(id) | Self::Ospfv2Network(id) => id.fmt(out),
            Self::Ospfv3Network { designated, interface } => {
                write!(out, "{designated}:{interface}")
            }
        }
    }
}

serialize_as_text!(SystemId, LspId, RouterId, Node);
deserialize_from_text!(SystemId, RouterId);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn system_ids_are_read_in_the_usual_spellings() {
        for text in ["0a00.00bc.0001", "0A0000BC0001", "0a:00:00:BC:00:01", "a-0-0-bc-0-1"] {
            assert_eq!(text.parse::<SystemId>().unwrap().to_string(), "0a00.00bc.0001");
        }
        for text in
            ["", ":::::", "0000.0000.001", "+000.0000.0001", "0000.0000.0001.00", "é000.0000.001"]
        {
            assert!(text.parse::<SystemId>().is_err(), "{text}");
        }
    }
}
