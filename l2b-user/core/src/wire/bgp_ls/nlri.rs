//! Node, link and prefix NLRI (RFC 9552 §5.2).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use super::tlv::{self, List, TlvError};
use super::{Protocol, link_attributes};
use crate::model::{Attributes, Domain, Node, NodeId, SystemId};
use crate::wire::Reader;

const NODE: u16 = 1;
const LINK: u16 = 2;
const IPV4_PREFIX: u16 = 3;
const IPV6_PREFIX: u16 = 4;

const LOCAL_NODE: u16 = 256;
const REMOTE_NODE: u16 = 257;
pub const MULTI_TOPOLOGY: u16 = 263;
const OSPF_ROUTE_TYPE: u16 = 264;
const REACHABILITY: u16 = 265;
const AUTONOMOUS_SYSTEM: u16 = 512;
const BGP_LS_IDENTIFIER: u16 = 513;
const OSPF_AREA: u16 = 514;
const IGP_ROUTER_ID: u16 = 515;

pub const MT_ID_MASK: u16 = 0xfff;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Nlri {
    pub protocol: Protocol,
    pub instance_id: u64,
    pub local: Descriptor,
    pub object: Object,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    Node,
    /// `keys` are the addresses and link identifiers that tell parallel links apart.
    Link {
        remote: Descriptor,
        keys: Attributes,
        mt_id: u16,
    },
    Prefix {
        address: IpAddr,
        length: u8,
        mt_id: u16,
        ospf_route_type: Option<u8>,
    },
}

/// A node's descriptors (§5.2.1.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub asn: Option<u32>,
    pub bgp_ls_identifier: Option<u32>,
    pub area: Option<Ipv4Addr>,
    pub node: Node,
    /// The designated router's ID, for an OSPFv2 network only.
    pub designated: Option<Ipv4Addr>,
}

impl Nlri {
    /// Reads one NLRI, type and length included. `None` is one of another type or protocol.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, TlvError> {
        let (kind, value) = tlv::next(&mut Reader(bytes)).ok_or(TlvError::Overrun)?;
        if !(NODE..=IPV6_PREFIX).contains(&kind) {
            return Ok(None);
        }
        let ([id, instance_id @ ..], rest) =
            value.split_first_chunk::<9>().ok_or(TlvError::Overrun)?;
        let Some(protocol) = Protocol::ALL.into_iter().find(|known| known.id() == *id) else {
            return Ok(None);
        };
        let (mut local, mut remote, mut reachability) = (None, None, None);
        let (mut keys, mut mt_id, mut ospf_route_type) = (Vec::new(), 0, None);
        tlv::read_each(rest, |inner, value| {
            match inner {
                LOCAL_NODE => local = Some(tlv::skip(value)),
                REMOTE_NODE => remote = Some(tlv::skip(value)),
                MULTI_TOPOLOGY => mt_id = value.u16()? & MT_ID_MASK,
                OSPF_ROUTE_TYPE => ospf_route_type = Some(value.u8()?),
                REACHABILITY => reachability = Some(prefix(kind, value)?),
                _ => link_attributes::parse(inner, value, &mut keys)?,
            }
            Some(())
        })?;
        let descriptor = |value: Option<&[u8]>, kind| {
            Descriptor::parse(value.ok_or(TlvError::Missing(kind))?, protocol)
        };
        let object = match kind {
            NODE => Object::Node,
            LINK => Object::Link {
                remote: descriptor(remote, REMOTE_NODE)?,
                keys: keys.into_iter().collect(),
                mt_id,
            },
            _ => {
                let (address, length) = reachability.ok_or(TlvError::Missing(REACHABILITY))?;
                Object::Prefix { address, length, mt_id, ospf_route_type }
            }
        };
        let (instance_id, local) =
            (u64::from_be_bytes(*instance_id), descriptor(local, LOCAL_NODE)?);
        Ok(Some(Self { protocol, instance_id, local, object }))
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut tlvs = List::default();
        tlvs.push(LOCAL_NODE, self.local.emit());
        let (kind, mt_id) = match &self.object {
            Object::Node => (NODE, 0),
            Object::Link { remote, keys, mt_id } => {
                tlvs.push(REMOTE_NODE, remote.emit());
                link_attributes::emit(keys, self.protocol, &mut tlvs);
                (LINK, *mt_id)
            }
            Object::Prefix { address, length, mt_id, ospf_route_type } => {
                tlvs.optional(OSPF_ROUTE_TYPE, ospf_route_type.map(|kind| [kind]));
                let (kind, bits) = match address {
                    IpAddr::V4(address) => (IPV4_PREFIX, u128::from(address.to_bits()) << 96),
                    IpAddr::V6(address) => (IPV6_PREFIX, address.to_bits()),
                };
                // §5.2.3.2: the bits past the prefix must be zero.
                let network = bits & !u128::MAX.unbounded_shr((*length).into());
                let octets = network.to_be_bytes().into_iter().take(length.div_ceil(8).into());
                tlvs.push(REACHABILITY, [*length].into_iter().chain(octets).collect::<Vec<_>>());
                (kind, *mt_id)
            }
        };
        tlvs.optional(MULTI_TOPOLOGY, (mt_id != 0).then_some(mt_id.to_be_bytes()));
        let value =
            [&[self.protocol.id()][..], &self.instance_id.to_be_bytes(), &tlvs.emit()].concat();
        let mut out = Vec::with_capacity(4 + value.len());
        tlv::emit(&mut out, kind, &value);
        out
    }

    /// The level or area. What has the scope of a whole OSPF domain counts as the backbone's.
    pub fn domain(&self) -> Domain {
        let area = self.local.area.unwrap_or(Ipv4Addr::UNSPECIFIED);
        match self.protocol {
            Protocol::Isis(level) => Domain::isis(level),
            Protocol::Ospfv2 => Domain::Ospfv2 { area, instance: 0 },
            Protocol::Ospfv3 => Domain::Ospfv3 { area, instance: 0 },
        }
    }
}

fn prefix(kind: u16, value: &mut Reader<'_>) -> Option<(IpAddr, u8)> {
    fn padded<const N: usize>(given: &[u8]) -> Option<[u8; N]> {
        let mut octets = [0; N];
        octets.get_mut(..given.len())?.copy_from_slice(given);
        Some(octets)
    }
    let (length, given) = (value.u8()?, tlv::skip(value));
    let address = match kind {
        IPV6_PREFIX => padded::<16>(given)?.into(),
        _ => padded::<4>(given)?.into(),
    };
    (usize::from(length) <= given.len() * 8).then_some((address, length))
}

impl Descriptor {
    fn parse(bytes: &[u8], protocol: Protocol) -> Result<Self, TlvError> {
        let (mut asn, mut bgp_ls_identifier, mut area, mut name) = (None, None, None, None);
        tlv::read_each(bytes, |kind, value| {
            match kind {
                AUTONOMOUS_SYSTEM => asn = Some(value.u32()?),
                BGP_LS_IDENTIFIER => bgp_ls_identifier = Some(value.u32()?),
                OSPF_AREA => area = Some(value.u32()?.into()),
                IGP_ROUTER_ID => name = Some(igp_router_id(value, protocol)?),
                _ => _ = tlv::skip(value),
            }
            Some(())
        })?;
        let (node, designated) = name.ok_or(TlvError::Missing(IGP_ROUTER_ID))?;
        Ok(Self { asn, bgp_ls_identifier, area, node, designated })
    }

    fn emit(&self) -> Vec<u8> {
        let mut tlvs = List::default();
        tlvs.optional(AUTONOMOUS_SYSTEM, self.asn.map(u32::to_be_bytes));
        tlvs.optional(BGP_LS_IDENTIFIER, self.bgp_ls_identifier.map(u32::to_be_bytes));
        tlvs.optional(OSPF_AREA, self.area.map(|area| area.octets()));
        let name = match self.node {
            Node::Isis(NodeId { system, pseudonode: 0 }) => system.0.to_vec(),
            Node::Isis(lan) => lan.octets().to_vec(),
            Node::OspfRouter(id) => id.octets().to_vec(),
            Node::Ospfv2Network(address) => {
                let designated = self.designated.unwrap_or(Ipv4Addr::UNSPECIFIED);
                [designated.octets(), address.octets()].concat()
            }
            Node::Ospfv3Network { designated, interface } => {
                [designated.octets(), interface.to_be_bytes()].concat()
            }
        };
        tlvs.push(IGP_ROUTER_ID, name);
        tlvs.emit()
    }
}

fn igp_router_id(value: &mut Reader<'_>, protocol: Protocol) -> Option<(Node, Option<Ipv4Addr>)> {
    if protocol.is_isis() {
        let (system, pseudonode) = (SystemId(value.array()?), value.u8().unwrap_or(0));
        return Some((Node::Isis(NodeId { system, pseudonode }), None));
    }
    let router = value.u32()?.into();
    Some(match (value.u32(), protocol) {
        (None, _) => (Node::OspfRouter(router), None),
        (Some(address), Protocol::Ospfv2) => (Node::Ospfv2Network(address.into()), Some(router)),
        (Some(interface), _) => (Node::Ospfv3Network { designated: router, interface }, None),
    })
}

impl fmt::Display for Nlri {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (domain, local) = (self.domain(), self.local.node);
        let mt_id = match &self.object {
            Object::Node => return write!(out, "{domain} node {local}"),
            Object::Link { remote, keys, mt_id } => {
                write!(out, "{domain} link {local} to {}", remote.node)?;
                keys.parent().map_or(Ok(()), |key| write!(out, " ({key})"))?;
                *mt_id
            }
            Object::Prefix { address, length, mt_id, .. } => {
                write!(out, "{domain} prefix {address}/{length} of {local}")?;
                *mt_id
            }
        };
        if mt_id == 0 { Ok(()) } else { write!(out, " in topology {mt_id}") }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::{octets, protocols};
    use super::*;
    use crate::model::Attribute;

    #[test]
    fn descriptors_are_emitted_in_ascending_order() {
        let end = |node, designated| Descriptor {
            asn: Some(64512),
            bgp_ls_identifier: None,
            area: Some(1.into()),
            node,
            designated,
        };
        let keys = [Attribute::Ipv4Neighbor(7.into()), Attribute::Ipv4Address(6.into())];
        let remote = end(Node::Ospfv2Network(4.into()), Some(3.into()));
        let nlri = Nlri {
            protocol: Protocol::Ospfv2,
            instance_id: 9,
            local: end(Node::OspfRouter(2.into()), None),
            object: Object::Link { remote, keys: keys.into_iter().collect(), mt_id: 2 },
        };
        let expected = "0002 005b 03 0000000000000009
            0100 0018  0200 0004 0000fc00  0202 0004 00000001  0203 0004 00000002
            0101 001c  0200 0004 0000fc00  0202 0004 00000001  0203 0008 00000003 00000004
            0103 0004 00000006  0104 0004 00000007  0107 0002 0002";
        assert_eq!(nlri.emit(), octets(expected));
    }

    type Seed = ([Option<u32>; 3], [u8; 7], bool);

    fn descriptor(protocol: Protocol, seed: Seed) -> Descriptor {
        let ([asn, bgp_ls_identifier, area], id @ [a, b, c, d, e, f, g], lan) = seed;
        let (router, other) = (Ipv4Addr::new(a, b, c, d), Ipv4Addr::new(d, e, f, g));
        let (node, designated) = match (protocol, lan) {
            (Protocol::Isis(_), true) => (Node::Isis(NodeId::from_octets(id)), None),
            (Protocol::Isis(_), false) => (Node::Isis(SystemId([a, b, c, d, e, f]).into()), None),
            (_, false) => (Node::OspfRouter(router), None),
            (Protocol::Ospfv2, _) => (Node::Ospfv2Network(other), Some(router)),
            _ => (Node::Ospfv3Network { designated: router, interface: other.into() }, None),
        };
        Descriptor { asn, bgp_ls_identifier, area: area.map(Into::into), node, designated }
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(
            protocol in protocols(), ends in any::<[Seed; 2]>(), instance_id in any::<u64>(),
            bits in any::<u128>(), length in 0..=128u8, mt_id in 0..3u16,
            ospf_route_type in any::<Option<u8>>(),
        ) {
            let [local, remote] = ends.map(|seed| descriptor(protocol, seed));
            let network = |length: u8| bits & !u128::MAX.unbounded_shr(length.into());
            let keys = [Attribute::LinkIds { local: 1, remote: 2 }, Attribute::Ipv6Address(bits.into())];
            let prefix = |address, length| Object::Prefix { address, length, mt_id, ospf_route_type };
            for object in [
                Object::Node,
                Object::Link { remote, keys: keys.into_iter().collect(), mt_id },
                prefix(IpAddr::V6(network(length).into()), length),
                prefix(IpAddr::V4(((network(length / 4) >> 96) as u32).into()), length / 4),
            ] {
                let nlri = Nlri { protocol, instance_id, local, object };
                prop_assert_eq!(Nlri::parse(&nlri.emit()), Ok(Some(nlri)));
            }
        }
    }
}
