//! IPv4 and IPv6 packets, read as far as the upper-layer protocol.

use std::net::IpAddr;

use super::Reader;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
pub const ESP: u8 = 50;
pub const AH: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
pub const OSPF: u8 = 89;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// Or IPv6's hop limit.
    pub ttl: u8,
    /// What follows the extension headers and AH. In a fragment, what the whole starts with.
    pub protocol: u8,
    /// `None` for a packet that is whole.
    pub fragment: Option<Fragment>,
    /// Without the link's padding.
    pub payload: &'a [u8],
    /// Octets that the header promises and the bytes lack, as after a short snap length.
    pub missing: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    /// In octets.
    pub offset: usize,
    pub more: bool,
}

impl Fragment {
    /// RFC 6946: a fragment that is both first and last is a whole packet.
    fn new(id: u32, offset: u16, more: bool) -> Option<Self> {
        (more || offset != 0).then_some(Self { id, offset: offset.into(), more })
    }
}

impl<'a> Packet<'a> {
    /// `None` if the headers are impossible or cut short. IPv4's header checksum is not checked,
    /// because a capture on the sender may show it before the NIC fills it in.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        match bytes.first()? >> 4 {
            4 => Self::ipv4(bytes),
            6 => Self::ipv6(bytes),
            _ => None,
        }?
        .skip_extensions()
    }

    /// The whole packet that this is a fragment of, given all the fragments' payloads joined.
    pub fn reassembled<'b>(&self, payload: &'b [u8]) -> Option<Packet<'b>> {
        Packet { fragment: None, payload, missing: 0, ..*self }.skip_extensions()
    }

    fn ipv4(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let [first, _] = reader.array()?;
        let (total, id, place) = (reader.u16()?, reader.u16()?, reader.u16()?);
        let [ttl, protocol, _, _] = reader.array()?;
        let (source, destination) = (reader.array::<4>()?.into(), reader.array::<4>()?.into());
        let header = usize::from(first & 0xf) * 4;
        reader.take(header.checked_sub(20)?)?;
        // Segmentation offload leaves the length at zero.
        let length = if total == 0 { bytes.len() } else { total.into() }.checked_sub(header)?;
        let (payload, missing) = cut(reader.rest(), length);
        let fragment = Fragment::new(id.into(), place << 3, place & 0x2000 != 0);
        Some(Self { source, destination, ttl, protocol, fragment, payload, missing })
    }

    fn ipv6(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (_, length, [protocol, ttl]) = (reader.u32()?, reader.u16()?, reader.array()?);
        let (source, destination) = (reader.array::<16>()?.into(), reader.array::<16>()?.into());
        let length = if length == 0 { reader.rest().len() } else { length.into() };
        let (payload, missing) = cut(reader.rest(), length);
        Some(Self { source, destination, ttl, protocol, fragment: None, payload, missing })
    }

    fn skip_extensions(mut self) -> Option<Self> {
        let mut reader = Reader(self.payload);
        while self.fragment.is_none() {
            match (self.protocol, self.source.is_ipv6()) {
                (AH, _) => {
                    self.protocol = reader.u8()?;
                    let words = usize::from(reader.u8()?);
                    reader.take(words * 4 + 6)?;
                }
                (HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS, true) => {
                    self.protocol = reader.u8()?;
                    let blocks = usize::from(reader.u8()?);
                    reader.take(blocks * 8 + 6)?;
                }
                (FRAGMENT, true) => {
                    [self.protocol, _] = reader.array()?;
                    let place = reader.u16()?;
                    self.fragment = Fragment::new(reader.u32()?, place & !7, place & 1 != 0);
                }
                _ => break,
            }
        }
        Some(Self { payload: reader.rest(), ..self })
    }

    /// The packet in fragments of `size` octets, a multiple of eight.
    pub fn split(self, id: u32, size: usize) -> impl Iterator<Item = Self> {
        self.payload.chunks(size).zip((0..).step_by(size)).map(move |(payload, offset)| {
            let more = offset + size < self.payload.len();
            Self { fragment: Fragment::new(id, offset as u16, more), payload, ..self }
        })
    }

    /// The packet with no options, no header checksum, and no extension header but a fragment's.
    pub fn emit(&self) -> Vec<u8> {
        let Fragment { id, offset, more } =
            self.fragment.unwrap_or(Fragment { id: 0, offset: 0, more: false });
        let (offset, more) = (offset as u16, u16::from(more));
        let length = |headers: usize| ((headers + self.payload.len()) as u16).to_be_bytes();
        match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => [
                &[0x45, 0][..],
                &length(20),
                &(id as u16).to_be_bytes(),
                &(offset >> 3 | more << 13).to_be_bytes(),
                &[self.ttl, self.protocol, 0, 0],
                &source.octets(),
                &destination.octets(),
                self.payload,
            ]
            .concat(),
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let place = (offset | more).to_be_bytes();
                let (next, extension) = match self.fragment {
                    Some(_) => {
                        (FRAGMENT, [&[self.protocol, 0][..], &place, &id.to_be_bytes()].concat())
                    }
                    None => (self.protocol, Vec::new()),
                };
                [
                    &[0x60, 0, 0, 0][..],
                    &length(extension.len()),
                    &[next, self.ttl],
                    &source.octets(),
                    &destination.octets(),
                    &extension,
                    self.payload,
                ]
                .concat()
            }
            _ => Vec::new(),
        }
    }
}

/// The first `length` octets, and how many of those are not there.
fn cut(bytes: &[u8], length: usize) -> (&[u8], usize) {
    (bytes.get(..length).unwrap_or(bytes), length.saturating_sub(bytes.len()))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn packet(ipv6: bool, protocol: u8, payload: &[u8]) -> Packet<'_> {
        let [source, destination] =
            if ipv6 { ["fe80::1", "ff02::5"] } else { ["192.0.2.1", "224.0.0.5"] }
                .map(|address| address.parse().unwrap());
        Packet { source, destination, ttl: 1, protocol, fragment: None, payload, missing: 0 }
    }

    #[test]
    fn extension_headers_and_ah_are_skipped() {
        let chain = [&[AH, 0][..], &[0; 6], &[OSPF, 4], &[0; 22], b"upper"].concat();
        let bytes = packet(true, HOP_BY_HOP, &chain).emit();
        assert_eq!(Packet::parse(&bytes), Some(packet(true, OSPF, b"upper")));
        assert_eq!(Packet::parse(&bytes[..bytes.len() - 2]).unwrap().missing, 2);
        assert_eq!(Packet::parse(&bytes[..60]), None);
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn packets_round_trip_without_their_padding(
            ipv6: bool, id: u16, blocks in 0..8192u16, more: bool,
            payload in prop::collection::vec(any::<u8>(), 1..100),
        ) {
            let fragment = Fragment::new(id.into(), blocks * 8, more);
            let packet = Packet { fragment, ..packet(ipv6, OSPF, &payload) };
            let padded = [packet.emit(), vec![0; 9]].concat();
            prop_assert_eq!(Packet::parse(&padded), Some(packet));
        }
    }
}
