//! OSPFv2 and OSPFv3 packets (RFC 2328, RFC 5340) with bundle members (RFC 9356).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::{Mac, frame};

pub const PROTOCOL: u8 = 89;
pub const MAX_AGE: u16 = 3600;
pub const POINT_TO_POINT: u8 = 1;
pub const TRANSIT: u8 = 2;

/// A TLV or a sub-TLV, with its padding.
pub fn tlv(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut out = [&kind.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat();
    out.resize(out.len().next_multiple_of(4), 0);
    out
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// A member with a label: in an Adj-SID, or in a LAN Adj-SID if `towards` names a router.
pub fn member(version: u8, link: u32, label: u32, towards: Option<Ipv4Addr>) -> Vec<u8> {
    let (member, adj_sid) = if version == 2 { (24, 2) } else { (29, 5) };
    let neighbor = towards.map(|id| id.octets().to_vec()).unwrap_or_default();
    let sid = [&[0x60, 0, 0, 0], &neighbor[..], &label.to_be_bytes()[1..]].concat();
    tlv(member, &[words(&[link]), tlv(adj_sid + u16::from(towards.is_some()), &sid)].concat())
}

#[derive(Clone, Debug)]
pub struct Lsa {
    pub age: u16,
    /// OSPFv2's options and type, or OSPFv3's type.
    pub kind: u16,
    pub id: u32,
    pub router: Ipv4Addr,
    pub sequence: u32,
    pub body: Vec<u8>,
}

impl Lsa {
    fn new(kind: u16, id: u32, router: Ipv4Addr, body: Vec<u8>) -> Self {
        Self { age: 1, kind, id, router, sequence: 0x8000_0001, body }
    }

    /// An Extended Link LSA for the link with this type, Link ID and Link Data.
    pub fn extended_link(
        router: Ipv4Addr,
        opaque: u32,
        (kind, id, data): (u8, Ipv4Addr, Ipv4Addr),
        sub_tlvs: &[Vec<u8>],
    ) -> Self {
        let link =
            [&[kind, 0, 0, 0], &id.octets(), &data.octets(), &sub_tlvs.concat()[..]].concat();
        Self::new(0x420a, 8 << 24 | opaque, router, tlv(1, &link))
    }

    /// An E-Router-LSA with one link: its type, both interface IDs and the neighbour.
    pub fn extended_router(
        router: Ipv4Addr,
        (kind, local, remote, neighbor): (u8, u32, u32, Ipv4Addr),
        sub_tlvs: &[Vec<u8>],
    ) -> Self {
        let fixed = words(&[u32::from(kind) << 24 | 10, local, remote, neighbor.into()]);
        let link = tlv(1, &[fixed, sub_tlvs.concat()].concat());
        Self::new(0xa021, 0, router, [words(&[0x13]), link].concat())
    }

    pub fn flush(&self) -> Self {
        Self { age: MAX_AGE, ..self.clone() }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let (first, length) =
            (u32::from(self.age) << 16 | u32::from(self.kind), self.body.len() + 20);
        let header = words(&[first, self.id, self.router.into(), self.sequence, length as u32]);
        let mut bytes = [header, self.body.clone()].concat();
        // RFC 2328 §12.1.7: all but the age, each octet weighted by its distance from the end.
        let weighted = bytes[2..].iter().rev().zip(1..).map(|(octet, at)| (i64::from(*octet), at));
        let (c0, c1) = weighted.fold((0, 0), |(c0, c1), (octet, at)| (c0 + octet, c1 + octet * at));
        let x = (length as i64 - 17) * c0 - c1;
        let halves = [x, -c0 - x].map(|half| (half - 1).rem_euclid(255) as u8 + 1);
        bytes[16..18].copy_from_slice(&halves);
        bytes
    }
}

/// A router that sends OSPF in area 0. The family of its address sets the version.
#[derive(Clone, Copy, Debug)]
pub struct Speaker {
    pub router: Ipv4Addr,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub mac: Mac,
    pub ttl: u8,
}

impl Speaker {
    /// Router N.N.N.N at 10.0.0.N or fe80::N, speaking to AllSPFRouters.
    pub fn new(version: u8, number: u8) -> Self {
        let (source, destination) = match version {
            2 => ([10, 0, 0, number].into(), [224, 0, 0, 5].into()),
            _ => (
                Ipv6Addr::from(0xfe80 << 112 | u128::from(number)).into(),
                Ipv6Addr::from(0xff02 << 112 | 5).into(),
            ),
        };
        Self { router: [number; 4].into(), source, destination, mac: Mac::local(number), ttl: 1 }
    }

    /// An OSPF packet without authentication.
    pub fn packet(&self, kind: u8, body: &[u8]) -> Vec<u8> {
        let (version, header) = if self.source.is_ipv4() { (2, 24) } else { (3, 16) };
        let length = (header + body.len()) as u32;
        let mut packet =
            words(&[version << 24 | u32::from(kind) << 16 | length, self.router.into()]);
        packet.resize(header, 0);
        packet.extend(body);
        let pseudo = match version {
            2 => Vec::new(),
            _ => [self.addresses(), words(&[length, PROTOCOL.into()])].concat(),
        };
        let sum = frame::checksum(&[&pseudo[..], &packet].concat());
        packet[12..14].copy_from_slice(&sum);
        packet
    }

    pub fn update_packet(&self, lsas: &[Lsa]) -> Vec<u8> {
        let bytes = lsas.iter().flat_map(Lsa::bytes);
        self.packet(4, &words(&[lsas.len() as u32]).into_iter().chain(bytes).collect::<Vec<_>>())
    }

    /// A frame with a Link State Update.
    pub fn update(&self, lsas: &[Lsa]) -> Vec<u8> {
        self.frame(PROTOCOL, &self.update_packet(lsas))
    }

    /// A frame with a hello. In OSPFv3 the interface ID is the last octet of the router ID.
    pub fn hello(&self, designated: Ipv4Addr, neighbors: &[Ipv4Addr]) -> Vec<u8> {
        let fixed = match self.source {
            IpAddr::V4(_) => [0xffff_ff00, 10 << 16 | 0x0201, 40],
            IpAddr::V6(_) => [self.router.octets()[3].into(), 1 << 24 | 0x13, 10 << 16 | 40],
        };
        let routers = [designated, Ipv4Addr::UNSPECIFIED].into_iter().chain(neighbors.to_vec());
        let body: Vec<u32> = fixed.into_iter().chain(routers.map(u32::from)).collect();
        self.frame(PROTOCOL, &self.packet(1, &words(&body)))
    }

    /// The frames of an OSPFv2 database exchange in which this router, the master, lists nothing
    /// and `slave` lists `lsas`. They alternate, beginning with the master's.
    pub fn exchange(&self, slave: &Self, lsas: &[Lsa]) -> [Vec<u8>; 4] {
        let describe = |speaker: &Self, flags: u32, sequence, lsas: &[Lsa]| {
            let mut body = words(&[1500 << 16 | 0x4200 | flags, sequence]);
            lsas.iter().for_each(|lsa| body.extend(&lsa.bytes()[..20]));
            speaker.frame(PROTOCOL, &speaker.packet(2, &body))
        };
        [
            describe(self, 7, 1, &[]),
            describe(slave, 0, 1, lsas),
            describe(self, 1, 2, &[]),
            describe(slave, 0, 2, &[]),
        ]
    }

    pub fn frame(&self, protocol: u8, payload: &[u8]) -> Vec<u8> {
        self.piece(protocol, 0, payload)
    }

    /// An OSPF packet in fragments of `size` octets, a multiple of eight.
    pub fn fragments(&self, packet: &[u8], size: usize) -> Vec<Vec<u8>> {
        let fragment = |(piece, offset): (&[u8], usize)| {
            let (more, offset) = (u32::from(offset + size < packet.len()), offset as u32);
            if self.source.is_ipv4() {
                return self.piece(PROTOCOL, 7 << 16 | more << 13 | offset >> 3, piece);
            }
            let header = words(&[u32::from(PROTOCOL) << 24 | offset | more, 7]);
            self.frame(44, &[&header, piece].concat())
        };
        packet.chunks(size).zip((0..).step_by(size)).map(fragment).collect()
    }

    fn addresses(&self) -> Vec<u8> {
        [octets(self.source), octets(self.destination)].concat()
    }

    /// `place` is the second word of an IPv4 header.
    fn piece(&self, protocol: u8, place: u32, payload: &[u8]) -> Vec<u8> {
        let (ttl, protocol, length) =
            (u32::from(self.ttl), u32::from(protocol), payload.len() as u32);
        if self.source.is_ipv6() {
            let header = words(&[6 << 28, length << 16 | protocol << 8 | ttl]);
            let packet = [&header, &self.addresses(), payload].concat();
            return frame::ethernet(Mac([0x33, 0x33, 0, 0, 0, 5]), self.mac, frame::IPV6, &packet);
        }
        let fixed = words(&[0x45c0 << 16 | (length + 20), place, ttl << 24 | protocol << 16]);
        let mut header = [fixed, self.addresses()].concat();
        let sum = frame::checksum(&header);
        header[10..12].copy_from_slice(&sum);
        let packet = [&header, payload].concat();
        frame::ethernet(Mac([1, 0, 0x5e, 0, 0, 5]), self.mac, frame::IPV4, &packet)
    }
}
