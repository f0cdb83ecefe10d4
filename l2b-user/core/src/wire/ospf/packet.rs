//! OSPF packets (RFC 2328 Appendix A.3, RFC 5340 Appendix A.3).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::Version;
use super::lsa::{Header, Lsa};
use crate::model::Domain;
use crate::wire::{Reader, ip};

pub const HELLO: u8 = 1;
pub const DESCRIPTION: u8 = 2;
pub const UPDATE: u8 = 4;
/// ESP's security parameters index and sequence number.
const ESP_HEADER: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub kind: u8,
    pub router: Ipv4Addr,
    pub domain: Domain,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// OSPFv2's AuType and Authentication field.
    pub authentication: Option<(u8, [u8; 8])>,
    /// The whole IP payload: the packet, then any digest, signalling block or trailer.
    pub bytes: &'a [u8],
    /// How much of `bytes` is the packet.
    pub length: usize,
    body: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PacketError {
    #[error("it ends inside its header")]
    Short,
    #[error("OSPF has no version {0} over this kind of IP")]
    Version(u8),
    #[error("its length field says {claimed} octets, and {present} are there")]
    Length { claimed: usize, present: usize },
    #[error("LSA {at} of the {count} that it announces is cut short or has an impossible length")]
    Lsa { at: u32, count: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello<'a> {
    /// OSPFv3's interface ID; OSPFv2 has the network mask here.
    pub interface: u32,
    pub dead_interval: u32,
    pub designated: Ipv4Addr,
    pub neighbors: &'a [[u8; 4]],
}

/// A Database Description packet.
#[derive(Clone, Copy, Debug)]
pub struct Description<'a> {
    pub first: bool,
    pub more: bool,
    pub master: bool,
    /// OSPFv2's O bit (RFC 5250 §A.1). OSPFv3 passes on LSAs of any kind.
    pub opaque: bool,
    pub sequence: u32,
    version: Version,
    headers: &'a [[u8; Header::LEN]],
}

/// Whether an address is AllSPFRouters or AllDRouters.
pub fn is_group(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => matches!(address.octets(), [224, 0, 0, 5 | 6]),
        IpAddr::V6(address) => matches!(address.segments(), [0xff02, 0, 0, 0, 0, 0, 0, 5 | 6]),
    }
}

impl<'a> Packet<'a> {
    pub fn parse(ip: &ip::Packet<'a>) -> Result<Self, PacketError> {
        let mut reader = Reader(ip.payload);
        let [version, kind, high, low] = reader.array().ok_or(PacketError::Short)?;
        let mut fields = || {
            let (router, area) = (reader.u32()?.into(), reader.u32()?.into());
            let [_, _, instance, au_type] = reader.array()?;
            // RFC 6549 gives the first octet of OSPFv2's AuType to the instance.
            Some(match version {
                2 => (router, Domain::Ospfv2 { area, instance }, Some((au_type, reader.array()?))),
                _ => (router, Domain::Ospfv3 { area, instance }, None),
            })
        };
        if !matches!((version, ip.source), (2, IpAddr::V4(_)) | (3, _)) {
            return Err(PacketError::Version(version));
        }
        let (router, domain, authentication) = fields().ok_or(PacketError::Short)?;
        let (bytes, length) = (ip.payload, usize::from(u16::from_be_bytes([high, low])));
        let body = bytes.get(bytes.len() - reader.rest().len()..length);
        let body = body.ok_or(PacketError::Length { claimed: length, present: bytes.len() })?;
        let (source, destination) = (ip.source, ip.destination);
        Ok(Self { kind, router, domain, source, destination, authentication, bytes, length, body })
    }

    /// The packet inside ESP with null encryption (RFC 4552 §3), known by its checksum.
    pub fn inside_esp(ip: &ip::Packet<'a>) -> Option<Self> {
        let inner = ip::Packet { payload: ip.payload.get(ESP_HEADER..)?, ..*ip };
        let mut packet = Self::parse(&inner).ok()?;
        packet.bytes = packet.bytes.get(..packet.length)?;
        (packet.sum(packet.bytes) == 0).then_some(packet)
    }

    /// A packet with a digest carries no checksum (RFC 2328 §D.4.3, RFC 7166 §4.2).
    pub fn checksum_holds(&self) -> bool {
        let (packet, after) = self.bytes.split_at(self.length);
        match self.authentication {
            Some((2.., _)) => true,
            Some(_) => self.sum(packet) == 0,
            None if super::auth::trailer(self).is_some() => true,
            // A kernel that fills the checksum in covers the signalling block too.
            None => self.sum(packet) == 0 || (!after.is_empty() && self.sum(self.bytes) == 0),
        }
    }

    /// The Internet checksum, which is zero over an intact packet.
    fn sum(&self, packet: &[u8]) -> u16 {
        let words = |bytes: &[u8]| -> u64 {
            let (pairs, odd) = bytes.as_chunks();
            let last = odd.first().map_or(0, |octet| u64::from(*octet) << 8);
            pairs.iter().map(|pair| u64::from(u16::from_be_bytes(*pair))).sum::<u64>() + last
        };
        let address = |address: IpAddr| match address {
            IpAddr::V4(address) => words(&address.octets()),
            IpAddr::V6(address) => words(&address.octets()),
        };
        let mut sum = match self.authentication {
            Some((_, field)) => words(packet) - words(&field),
            None => {
                let pseudo = address(self.source) + address(self.destination);
                words(packet) + pseudo + packet.len() as u64 + u64::from(ip::OSPF)
            }
        };
        while sum > 0xffff {
            sum = (sum & 0xffff) + (sum >> 16);
        }
        !(sum as u16)
    }

    /// The LSAs of a Link State Update. Nothing follows an error.
    pub fn lsas(&self) -> impl Iterator<Item = Result<Lsa<'a>, PacketError>> + use<'a> {
        let (version, mut reader) = (Version::of(self.domain), Reader(self.body));
        let count = reader.u32();
        let mut numbers = 1..=count.unwrap_or(1);
        let mut sound = true;
        std::iter::from_fn(move || {
            let at = numbers.next().filter(|_| sound)?;
            let lsa = count.ok_or(PacketError::Short).and_then(|count| {
                Lsa::read(version, &mut reader).ok_or(PacketError::Lsa { at, count })
            });
            sound = lsa.is_ok();
            Some(lsa)
        })
    }

    pub fn hello(&self) -> Option<Hello<'a>> {
        let mut reader = Reader(self.body);
        let (interface, _) = (reader.u32().filter(|_| self.kind == HELLO)?, reader.u32()?);
        let dead_interval = match Version::of(self.domain) {
            Version::V2 => reader.u32()?,
            Version::V3 => reader.u32()? & 0xffff,
        };
        // The designated router and its backup.
        let (designated, _) = (reader.u32()?.into(), reader.u32()?);
        Some(Hello { interface, dead_interval, designated, neighbors: reader.rest().as_chunks().0 })
    }

    pub fn description(&self) -> Option<Description<'a>> {
        let (version, mut reader) = (Version::of(self.domain), Reader(self.body));
        reader.take(if version == Version::V2 { 2 } else { 6 })?;
        let ([options, flags], sequence) = (reader.array()?, reader.u32()?);
        (self.kind == DESCRIPTION).then_some(Description {
            first: flags & 4 != 0,
            more: flags & 2 != 0,
            master: flags & 1 != 0,
            opaque: version == Version::V3 || options & 0x40 != 0,
            sequence,
            version,
            headers: reader.rest().as_chunks().0,
        })
    }

    /// Whether an OSPFv3 packet announces a link-local signalling block (RFC 5613 §2.1).
    pub(super) fn has_signalling(&self) -> bool {
        let options = match self.kind {
            HELLO => self.body.get(6),
            DESCRIPTION => self.body.get(2),
            _ => None,
        };
        options.is_some_and(|middle| middle & 2 != 0)
    }
}

impl Description<'_> {
    pub fn headers(&self) -> impl Iterator<Item = Header> {
        self.headers.iter().filter_map(|header| Header::parse(self.version, header))
    }
}

/// An IP packet with an unauthenticated Link State Update from nobody, for AllSPFRouters.
pub fn emit_update(domain: Domain, lsas: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let (version, area, instance, source, destination) = match domain {
        Domain::Ospfv2 { area, instance } => {
            (2, area, instance, Ipv4Addr::UNSPECIFIED.into(), [224, 0, 0, 5].into())
        }
        Domain::Ospfv3 { area, instance } => {
            (3, area, instance, Ipv6Addr::UNSPECIFIED.into(), [0xff02, 0, 0, 0, 0, 0, 0, 5].into())
        }
        Domain::Isis { .. } => return Vec::new(),
    };
    let mut payload =
        [[version, UPDATE, 0, 0], [0; 4], area.octets(), [0, 0, instance, 0]].concat();
    payload.resize(if version == 2 { 24 } else { 16 }, 0);
    payload.extend((lsas.len() as u32).to_be_bytes());
    payload.extend(lsas.iter().flat_map(AsRef::as_ref));
    let length = payload.len() as u16;
    payload[2..4].copy_from_slice(&length.to_be_bytes());
    let (ttl, protocol, fragment, missing) = (1, ip::OSPF, None, 0);
    let ip = ip::Packet { source, destination, ttl, protocol, fragment, payload: &[], missing };
    let packet = Packet::parse(&ip::Packet { payload: &payload, ..ip });
    let sum = packet.map_or(0, |packet| packet.sum(&payload));
    payload[12..14].copy_from_slice(&sum.to_be_bytes());
    ip::Packet { payload: &payload, ..ip }.emit()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn updates_round_trip_and_a_flipped_bit_is_noticed(
            v3: bool, area: u32, instance: u8, flip: prop::sample::Index,
            lsas in prop::collection::vec((any::<(u8, u32, i32)>(), prop::collection::vec(any::<[u8; 4]>(), 0..9)), 1..5),
        ) {
            let area = area.into();
            let domain = if v3 { Domain::Ospfv3 { area, instance } } else { Domain::Ospfv2 { area, instance } };
            let header = |(kind, id, sequence): (u8, u32, i32)| {
                Header { age: 7, kind: kind.into(), id, router: area, sequence, checksum: 0 }
            };
            let sent: Vec<_> = lsas.iter().map(|(fields, body)| header(*fields).emit(body.as_flattened())).collect();
            let mut bytes = emit_update(domain, &sent);
            let packet = Packet::parse(&ip::Packet::parse(&bytes).unwrap()).unwrap();
            prop_assert!(packet.checksum_holds() && packet.domain == domain);
            let read: Vec<_> = packet.lsas().map(Result::unwrap).collect();
            prop_assert_eq!(read.len(), lsas.len());
            for (lsa, (fields, body)) in read.iter().zip(&lsas) {
                prop_assert!(lsa.checksum_holds());
                prop_assert_eq!((Header { checksum: 0, ..lsa.header }, lsa.body), (header(*fields), body.as_flattened()));
            }
            let start = bytes.len() - packet.body.len();
            *flip.get_mut(&mut bytes[start..]) ^= 1;
            prop_assert!(!Packet::parse(&ip::Packet::parse(&bytes).unwrap()).unwrap().checksum_holds());
        }
    }
}
