//! The kernel's interfaces, as plain values.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::model::{Mac, Tag};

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

pub fn named<'a>(links: &'a Links, name: &str) -> Option<&'a Link> {
    links.values().find(|link| &*link.name == name)
}
