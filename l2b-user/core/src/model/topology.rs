//! Nodes, links and prefixes: the layer 3 picture that members hang from.
//!
//! These are built on demand from a router's stored advertisements, so ingest never pays for them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{AdjSid, Attributes, Domain, LabelRange, Member, Node, Parent, RouterId, Sid, Srgb};

/// A router, or a LAN that a router speaks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeInfo {
    pub domain: Domain,
    pub node: Node,
    /// The router itself, or the LAN's DIS or designated router.
    pub advertiser: RouterId,
    /// As on the wire: escape it before showing it.
    pub hostname: Option<String>,
    /// Not for transit: IS-IS's overload bit, or OSPFv3's cleared R bit.
    pub overload: bool,
    /// IS-IS's fragment zero is missing, so SPF ignores the other fragments (ISO 10589 §7.2.5).
    pub incomplete: bool,
    pub attached: bool,
    pub area_border: bool,
    pub external: bool,
    pub isis_areas: Vec<Vec<u8>>,
    pub ipv4_router_id: Option<Ipv4Addr>,
    pub ipv6_router_id: Option<Ipv6Addr>,
    /// The flags octet of IS-IS's SR-Capabilities sub-TLV.
    pub sr_flags: u8,
    pub srgb: Option<Srgb>,
    pub srlb: Vec<LabelRange>,
    pub algorithms: Vec<u8>,
    /// Type and depth (RFC 8491).
    pub msd: Vec<(u8, u8)>,
    pub links: Vec<Link>,
    pub prefixes: Vec<Prefix>,
}

/// One direction of a layer 3 adjacency.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub neighbor: Node,
    /// IS-IS multi-topology ID (RFC 5120), else zero.
    pub mt_id: u16,
    /// `None` where the link is described but takes no part in SPF: it appears only in
    /// TLV 23, TLV 25 or an Extended Link LSA.
    pub metric: Option<u32>,
    /// Includes the addresses and link identifiers.
    pub attributes: Attributes,
    pub adj_sids: Vec<AdjSid>,
    /// Marked as a LAG by the configured bit or admin group. Its members may still be unknown.
    pub lag: bool,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub address: IpAddr,
    pub length: u8,
    pub mt_id: u16,
    pub metric: u32,
    /// IS-IS's up/down bit.
    pub down: bool,
    /// BGP-LS's OSPF route type (RFC 9552 §5.2.3.1); `None` for IS-IS.
    pub ospf_route_type: Option<u8>,
    pub sids: Vec<PrefixSid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PrefixSid {
    /// As on the wire, so in the protocol's own bit positions.
    pub flags: u8,
    pub algorithm: u8,
    pub sid: Sid,
}

impl NodeInfo {
    pub fn new(domain: Domain, node: Node, advertiser: RouterId) -> Self {
        Self {
            domain,
            node,
            advertiser,
            hostname: None,
            overload: false,
            incomplete: false,
            attached: false,
            area_border: false,
            external: false,
            isis_areas: Vec::new(),
            ipv4_router_id: None,
            ipv6_router_id: None,
            sr_flags: 0,
            srgb: None,
            srlb: Vec::new(),
            algorithms: Vec::new(),
            msd: Vec::new(),
            links: Vec::new(),
            prefixes: Vec::new(),
        }
    }

    /// The host prefixes that the router has itself, and did not take from another level or area.
    pub fn loopbacks(&self) -> impl Iterator<Item = &Prefix> {
        const INTRA_AREA: u8 = 1;
        // RFC 8667 §2.1.
        const READVERTISED: u8 = 0x80;
        self.prefixes.iter().filter(|prefix| {
            let own = match prefix.ospf_route_type {
                Some(kind) => kind == INTRA_AREA,
                None => !prefix.down && prefix.sids.iter().all(|sid| sid.flags & READVERTISED == 0),
            };
            own && prefix.is_host() && prefix.mt_id == 0
        })
    }
}

impl Link {
    pub fn new(neighbor: Node, metric: Option<u32>) -> Self {
        Self {
            neighbor,
            mt_id: 0,
            metric,
            attributes: Attributes::default(),
            adj_sids: Vec::new(),
            lag: false,
            members: Vec::new(),
        }
    }

    /// The key that tells this link from parallel ones, if it has any.
    pub fn parent(&self) -> Option<Parent> {
        self.attributes.parent()
    }
}

impl Attributes {
    /// The key by which a member names the link that has these attributes.
    pub fn parent(&self) -> Option<Parent> {
        let ids = self.link_ids();
        (self.ipv4_address().map(Parent::Ipv4))
            .or(self.ipv6_address().map(Parent::Ipv6))
            .or(ids.map(|(local_id, remote_id)| Parent::LinkIds { local_id, remote_id }))
    }
}

impl Parent {
    /// The same fact as a link attribute.
    pub fn attribute(self) -> super::Attribute {
        match self {
            Self::Ipv4(address) => super::Attribute::Ipv4Address(address),
            Self::Ipv6(address) => super::Attribute::Ipv6Address(address),
            Self::LinkIds { local_id, remote_id } => {
                super::Attribute::LinkIds { local: local_id, remote: remote_id }
            }
        }
    }
}

impl Prefix {
    pub fn is_host(&self) -> bool {
        self.length == if self.address.is_ipv4() { 32 } else { 128 }
    }
}
