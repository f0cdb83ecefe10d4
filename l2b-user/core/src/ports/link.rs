//! The kernel's interfaces, as plain values.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use crate::model::{Mac, Tag, Tags};

/// By ifindex.
pub type Links = BTreeMap<u32, Link>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Link {
    pub ifindex: u32,
    pub name: Arc<str>,
    pub ethernet: bool,
    pub up: bool,
    pub carrier: bool,
    /// It has carrier, but waits for something such as 802.1X, or is under test (RFC 2863).
    pub dormant: bool,
    pub mtu: u32,
    pub mac: Mac,
    /// The address that the port had before a bond gave it its own.
    pub permanent_mac: Mac,
    pub kind: Kind,
    pub bond_port: Option<BondPort>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Bond {
        lacp: bool,
    },
    Vlan {
        parent: u32,
        tag: Tag,
    },
    #[default]
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BondPort {
    pub bond: u32,
    /// The bond's own link monitor finds it up.
    pub monitored_up: bool,
    /// Not a backup, and in the active aggregator.
    pub active: bool,
    pub distributing: bool,
}

/// An address that the kernel has on an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnAddress {
    /// The device under any VLAN devices, and their tags.
    pub ifindex: u32,
    pub tags: Tags,
    pub address: IpAddr,
    pub prefix_length: u8,
}

impl OwnAddress {
    /// An IPv4 address and its mask.
    pub fn ipv4(&self) -> Option<(Ipv4Addr, Ipv4Addr)> {
        let IpAddr::V4(address) = self.address else { return None };
        Some((address, (!u32::MAX.unbounded_shr(self.prefix_length.into())).into()))
    }
}

pub fn named<'a>(links: &'a Links, name: &str) -> Option<&'a Link> {
    links.values().find(|link| &*link.name == name)
}
