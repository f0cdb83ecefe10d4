//! A router's links: in its router LSAs, Extended Link LSAs (RFC 7684 §3), E-Router-LSAs
//! (RFC 8362 §4.1) and TE LSAs (RFC 3630, RFC 5329).

use std::net::Ipv4Addr;

use super::applicability::{Format, Registry};
use super::lsa::{Kind, Lsa};
use super::tlv::{self, Overrun, Tlvs};
use super::{Version, link_attributes};
use crate::model::topology::Link;
use crate::model::{Attribute, Node, Parent};
use crate::wire::Reader;

const POINT_TO_POINT: u8 = 1;
const TRANSIT: u8 = 2;
pub(super) const STUB: u8 = 3;
/// OSPFv2's Extended Link TLV, and OSPFv3's Router-Link TLV.
const LINK_TLV: u16 = 1;
const TE_LINK_TLV: u16 = 2;
const TE_LINK_TYPE: u16 = 1;
const TE_LINK_ID: u16 = 2;
const TE_NEIGHBOR_ID: u16 = 18;
/// Where FRR gives the neighbour's address, in the experimental range.
const EXPERIMENTAL_REMOTE_ADDRESS: u16 = 32768;

#[derive(Clone, Copy, Debug)]
pub struct RouterLink<'a> {
    /// `None` for a stub or virtual link.
    pub neighbor: Option<Node>,
    pub parent: Option<Parent>,
    pub metric: Option<u32>,
    pub registry: Registry,
    pub sub_tlvs: Tlvs<'a>,
}

/// A link as an OSPFv2 router LSA has it (RFC 2328 §A.4.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub kind: u8,
    pub id: Ipv4Addr,
    pub data: Ipv4Addr,
    pub metric: u16,
}

pub(super) fn entries(body: &[u8]) -> Option<Vec<Entry>> {
    let mut reader = Reader(body);
    let (_, count) = (reader.u16()?, reader.u16()?);
    let entry = |_| {
        let (id, data) = (reader.u32()?.into(), reader.u32()?.into());
        let ([kind, other_metrics], metric) = (reader.array()?, reader.u16()?);
        reader.take(usize::from(other_metrics) * 4)?;
        Some(Entry { kind, id, data, metric })
    };
    (0..count).map(entry).collect()
}

/// The links that an LSA describes, which for many kinds are none. `None` if it is malformed.
pub fn links<'a>(lsa: &Lsa<'a>) -> Option<Vec<RouterLink<'a>>> {
    let tlvs = lsa.tlvs()?;
    match (lsa.kind()?, lsa.version) {
        (Kind::Router { .. }, Version::V2) => {
            let link = |Entry { kind, id, data, metric }| RouterLink {
                metric: Some(metric.into()),
                ..RouterLink::v2(kind, id, data, Tlvs::default())
            };
            Some(entries(lsa.body)?.into_iter().map(link).collect())
        }
        (Kind::Router { extended: false }, _) => {
            lsa.body.get(4..)?.chunks(16).map(RouterLink::v3).collect()
        }
        (Kind::Router { .. }, _) => tlvs.of_type(LINK_TLV).map(RouterLink::v3).collect(),
        (Kind::ExtendedLink, _) => extended_links(tlvs),
        (Kind::TrafficEngineering, version) => {
            let link = |value| RouterLink::engineered(version, Tlvs(value));
            Some(tlvs.of_type(TE_LINK_TLV).map(link).collect())
        }
        _ => Some(Vec::new()),
    }
}

/// The Extended Link TLVs in a chain, whichever LSA holds it. `None` if one is cut short.
pub fn extended_links(tlvs: Tlvs<'_>) -> Option<Vec<RouterLink<'_>>> {
    tlvs.of_type(LINK_TLV).map(RouterLink::extended).collect()
}

/// An Extended Link TLV (RFC 7684 §3.1), or `None` for a link that OSPFv2 cannot name.
pub fn emit_extended(neighbor: Node, parent: Parent, sub_tlvs: &[u8]) -> Option<Vec<u8>> {
    let (kind, id) = match neighbor {
        Node::OspfRouter(id) => (POINT_TO_POINT, id),
        Node::Ospfv2Network(address) => (TRANSIT, address),
        _ => return None,
    };
    let data = match parent {
        Parent::Ipv4(address) => address.octets(),
        Parent::LinkIds { local_id, .. } => local_id.to_be_bytes(),
        Parent::Ipv6(_) => return None,
    };
    Some(tlv::emit(LINK_TLV, &[&[kind, 0, 0, 0], &id.octets(), &data, sub_tlvs].concat()))
}

impl<'a> RouterLink<'a> {
    fn v2(kind: u8, id: Ipv4Addr, data: Ipv4Addr, sub_tlvs: Tlvs<'a>) -> Self {
        let neighbor = match kind {
            POINT_TO_POINT => Some(Node::OspfRouter(id)),
            TRANSIT => Some(Node::Ospfv2Network(id)),
            _ => None,
        };
        // An unnumbered link gives its interface index, and no address begins with zero.
        let parent = match data.octets() {
            [0, ..] => Parent::LinkIds { local_id: data.into(), remote_id: 0 },
            _ => Parent::Ipv4(data),
        };
        let registry = Registry::ExtendedLink;
        Self { neighbor, parent: Some(parent), metric: None, registry, sub_tlvs }
    }

    fn extended(value: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let ([kind, ..], id, data) = (reader.array::<4>()?, reader.u32()?, reader.u32()?);
        Some(Self::v2(kind, id.into(), data.into(), Tlvs(reader.rest())))
    }

    fn v3(value: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let ([kind, _], metric) = (reader.array()?, reader.u16()?);
        let (local_id, remote_id, router) = (reader.u32()?, reader.u32()?, reader.u32()?);
        Some(Self {
            neighbor: v3_neighbor(kind, remote_id, router.into()),
            parent: Some(Parent::LinkIds { local_id, remote_id }),
            metric: Some(metric.into()),
            registry: Registry::RouterLink,
            sub_tlvs: Tlvs(reader.rest()),
        })
    }

    /// The parent of an OSPFv3 TE link holds only the neighbour's interface ID.
    fn engineered(version: Version, sub_tlvs: Tlvs<'a>) -> Self {
        let ends = || {
            let kind = *sub_tlvs.first(TE_LINK_TYPE)?.first()?;
            if version == Version::V2 {
                let id = Reader(sub_tlvs.first(TE_LINK_ID)?).u32()?.into();
                return Some((Self::v2(kind, id, id, sub_tlvs).neighbor, None));
            }
            let mut reader = Reader(sub_tlvs.first(TE_NEIGHBOR_ID)?);
            let (remote_id, router) = (reader.u32()?, reader.u32()?.into());
            let parent = Parent::LinkIds { local_id: 0, remote_id };
            Some((v3_neighbor(kind, remote_id, router), Some(parent)))
        };
        let (neighbor, parent) = ends().unwrap_or_default();
        Self { neighbor, parent, metric: None, registry: Registry::TrafficEngineering, sub_tlvs }
    }

    pub fn member_tlvs(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let registry = self.registry;
        let members =
            self.sub_tlvs.filter(move |(kind, _)| registry.format(*kind) == Format::Member);
        members.map(|(_, value)| value)
    }

    /// Checks the framing of the sub-TLVs, and of those inside members and ASLAs.
    pub fn check(&self) -> Result<(), Overrun> {
        let members = self.member_tlvs().filter_map(|value| value.get(4..)).map(Tlvs);
        members.chain([self.sub_tlvs]).try_for_each(|chain| {
            chain.check()?;
            chain
                .filter(|(kind, _)| self.registry.format(*kind) == Format::Applications)
                .filter_map(|(_, value)| link_attributes::split_applications(value))
                .try_for_each(|(_, _, inner)| inner.check())
        })
    }

    /// The link without its members. A sub-TLV that cannot be read is left out.
    pub fn describe(&self) -> Option<Link> {
        let mut link = Link::new(self.neighbor?, self.metric);
        let mut attributes = Vec::new();
        for tlv @ (kind, value) in self.sub_tlvs {
            match (self.registry.format(kind), self.registry) {
                (Format::AdjSid | Format::LanAdjSid, _) => {
                    link.adj_sids.extend(link_attributes::adj_sid(self.registry, tlv));
                }
                (Format::Member, _) | (Format::Unknown, Registry::TrafficEngineering) => {}
                (_, Registry::ExtendedLink) if kind == EXPERIMENTAL_REMOTE_ADDRESS => {
                    let address = <[u8; 4]>::try_from(value).ok();
                    attributes.extend(address.map(|octets| Attribute::Ipv4Neighbor(octets.into())));
                }
                _ => _ = link_attributes::parse(self.registry, tlv, &mut attributes, &mut |_| true),
            }
        }
        // RFC 3630 §2.5.4: a LAN's remote address is zero.
        attributes.retain(|attribute| *attribute != Attribute::Ipv4Neighbor(Ipv4Addr::UNSPECIFIED));
        link.attributes =
            attributes.into_iter().chain(self.parent.map(Parent::attribute)).collect();
        Some(link)
    }
}

fn v3_neighbor(kind: u8, interface: u32, router: Ipv4Addr) -> Option<Node> {
    match kind {
        POINT_TO_POINT => Some(Node::OspfRouter(router)),
        TRANSIT => Some(Node::Ospfv3Network { designated: router, interface }),
        _ => None,
    }
}
