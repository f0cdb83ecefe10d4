//! What l2b reads from hellos (ISO 10589 §9.5 to §9.7, RFC 5303). It never sends one.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::pdu::{Kind, Pdu};
use super::tlv;
use crate::model::{Level, Mac, NodeId, SystemId};
use crate::wire::Reader;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub source: SystemId,
    /// Bit 0 for level 1, bit 1 for level 2.
    pub circuit_type: u8,
    pub hold_time: u16,
    pub areas: Vec<Vec<u8>>,
    pub ipv4: Vec<Ipv4Addr>,
    pub ipv6: Vec<Ipv6Addr>,
    pub link_local: Vec<Ipv6Addr>,
    pub medium: Medium,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Medium {
    PointToPoint { circuit_id: u32, three_way: Option<ThreeWay> },
    Lan { level: Level, lan_id: NodeId, neighbors: Vec<Mac> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ThreeWay {
    pub up: bool,
    /// The neighbour's system ID and extended circuit ID.
    pub neighbor: Option<(SystemId, u32)>,
}

impl Hello {
    pub fn parse(pdu: Pdu<'_>) -> Option<Self> {
        let mut fixed = pdu.fixed();
        let (circuit_type, source, hold_time) =
            (fixed.u8()? & 3, SystemId(fixed.array()?), fixed.u16()?);
        fixed.u16()?;
        let medium = match pdu.kind {
            Kind::PointToPointHello => {
                let mut value =
                    Reader(pdu.tlvs().of_type(tlv::THREE_WAY).next().unwrap_or_default());
                let state = value.u8();
                let circuit_id = value.u32().unwrap_or(fixed.u8()?.into());
                let neighbor = value.array().map(|id| (SystemId(id), value.u32().unwrap_or(0)));
                Medium::PointToPoint {
                    circuit_id,
                    three_way: state.map(|state| ThreeWay { up: state == 0, neighbor }),
                }
            }
            Kind::LanHello(level) => {
                let [_priority, lan_id @ ..] = fixed.array::<8>()?;
                Medium::Lan {
                    level,
                    lan_id: NodeId::from_octets(lan_id),
                    neighbors: list(pdu, tlv::LAN_NEIGHBORS, Mac),
                }
            }
            _ => return None,
        };
        Some(Self {
            source,
            circuit_type,
            hold_time,
            areas: pdu.tlvs().of_type(tlv::AREA_ADDRESSES).flat_map(areas).collect(),
            ipv4: list(pdu, tlv::IPV4_ADDRESSES, Ipv4Addr::from),
            ipv6: list(pdu, tlv::IPV6_GLOBAL_ADDRESSES, Ipv6Addr::from),
            link_local: list(pdu, tlv::IPV6_ADDRESSES, Ipv6Addr::from),
            medium,
        })
    }

    pub fn offers(&self, level: Level) -> bool {
        match self.medium {
            Medium::Lan { level: own, .. } => own == level,
            Medium::PointToPoint { .. } => self.circuit_type & level as u8 != 0,
        }
    }
}

/// The addresses in a TLV 1.
pub fn areas(value: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let mut reader = Reader(value);
    std::iter::from_fn(move || reader.counted().map(<[u8]>::to_vec))
}

fn list<const N: usize, T>(pdu: Pdu<'_>, kind: u8, item: impl Fn([u8; N]) -> T) -> Vec<T> {
    pdu.tlvs()
        .of_type(kind)
        .flat_map(|value| value.as_chunks().0)
        .map(|octets| item(*octets))
        .collect()
}
