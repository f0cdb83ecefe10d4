//! The TCP header (RFC 9293 §3.1).

use l2b_core::wire::Reader;

pub const PROTOCOL: u8 = 6;
pub const FIN: u8 = 0x01;
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'a> {
    /// Source, then destination.
    pub ports: [u16; 2],
    pub sequence: u32,
    pub flags: u8,
    pub payload: &'a [u8],
}

impl<'a> Segment<'a> {
    /// The checksum is not checked: a capture on the sender precedes the NIC that fills it in.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (ports, sequence, _) = ([reader.u16()?, reader.u16()?], reader.u32()?, reader.u32()?);
        let [words, flags] = reader.array()?;
        let header = Some(usize::from(words >> 4) * 4).filter(|header| *header >= 20)?;
        Some(Self { ports, sequence, flags, payload: bytes.get(header..)? })
    }

    #[cfg(test)]
    pub fn emit(&self) -> Vec<u8> {
        let ports = self.ports.map(u16::to_be_bytes).concat();
        let rest = [0, 0, 0, 0, 0x50, self.flags, 0xff, 0xff, 0, 0, 0, 0];
        [&ports[..], &self.sequence.to_be_bytes(), &rest, self.payload].concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(ports: [u16; 2], sequence: u32, flags: u8, payload: Vec<u8>) {
            let segment = Segment { ports, sequence, flags, payload: &payload };
            let bytes = segment.emit();
            prop_assert_eq!(Segment::parse(&bytes), Some(segment));
            prop_assert_eq!(Segment::parse(&bytes[..19]), None);
        }
    }
}
