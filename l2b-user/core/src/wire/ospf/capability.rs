//! What a router says of itself: its flags, its TE address and Router Information (RFC 7770).

use std::net::IpAddr;

use super::Version;
use super::lsa::Lsa;
use super::tlv::Tlvs;
use crate::model::{Label, LabelRange, Srgb};
use crate::wire::Reader;

const HOSTNAME: u16 = 7;
const ALGORITHMS: u16 = 8;
const GLOBAL_RANGE: u16 = 9;
const NODE_MSD: u16 = 12;
const LOCAL_RANGE: u16 = 14;
/// The SID/Label sub-TLV. OSPFv3 routers use either version's code.
const FIRST_LABEL: [u16; 2] = [1, 7];
const TE_IPV4_ADDRESS: u16 = 1;
const TE_IPV6_ADDRESS: u16 = 3;

/// The body of a Router Information LSA.
#[derive(Clone, Copy, Debug)]
pub struct Information<'a>(pub Tlvs<'a>);

impl<'a> Information<'a> {
    /// RFC 5642. Some routers count the padding in its length.
    pub fn hostname(self) -> Option<Box<str>> {
        let name = String::from_utf8_lossy(self.0.first(HOSTNAME)?);
        Some(name.trim_end_matches('\0')).filter(|name| !name.is_empty()).map(Box::from)
    }

    pub fn algorithms(self) -> &'a [u8] {
        self.0.first(ALGORITHMS).unwrap_or_default()
    }

    pub fn global_block(self) -> Option<Srgb> {
        Some(self.ranges(GLOBAL_RANGE)).filter(|ranges| !ranges.is_empty()).map(Srgb)
    }

    pub fn local_block(self) -> Vec<LabelRange> {
        self.ranges(LOCAL_RANGE)
    }

    /// Type and depth (RFC 8476 §2). FRR gives type 1, the MPLS depth, as the reserved type 0.
    pub fn msd(self) -> impl Iterator<Item = (u8, u8)> {
        let pairs = self.0.first(NODE_MSD).unwrap_or_default().as_chunks().0;
        pairs.iter().filter(|pair| **pair != [0, 0]).map(|[kind, depth]| (1.max(*kind), *depth))
    }

    /// RFC 8665 §3.2: a range has exactly one first label, or is ignored.
    fn ranges(self, kind: u16) -> Vec<LabelRange> {
        let range = |value| {
            let mut reader = Reader(value);
            let (size, _) = (reader.u24().filter(|size| *size > 0)?, reader.u8()?);
            let mut labels = Tlvs(reader.rest()).filter(|(kind, _)| FIRST_LABEL.contains(kind));
            let first = match labels.next().filter(|_| labels.next().is_none())? {
                (_, field @ [_, _, _]) => Label::from_field(Reader(field).u24()?),
                (_, field) => u32::from_be_bytes(field.try_into().ok()?).try_into().ok()?,
            };
            Some(LabelRange { first, size })
        };
        self.0.of_type(kind).filter_map(range).collect()
    }
}

/// The flags of a router LSA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Role {
    pub area_border: bool,
    pub external: bool,
    /// Not for transit: OSPFv2's H bit (RFC 8770), or OSPFv3's cleared R bit.
    pub host: bool,
}

impl Role {
    pub fn of(lsa: &Lsa<'_>) -> Option<Self> {
        let [flags, _, _, options] = *lsa.body.first_chunk()?;
        let host = if lsa.version == Version::V2 { flags & 0x80 != 0 } else { options & 0x10 == 0 };
        Some(Self { area_border: flags & 1 != 0, external: flags & 2 != 0, host })
    }
}

/// The router's address in a TE LSA (RFC 3630 §2.4.1, RFC 5329 §3).
pub fn te_address(tlvs: Tlvs<'_>) -> Option<IpAddr> {
    let ipv4 = || Some(<[u8; 4]>::try_from(tlvs.first(TE_IPV4_ADDRESS)?).ok()?.into());
    ipv4().or_else(|| Some(<[u8; 16]>::try_from(tlvs.first(TE_IPV6_ADDRESS)?).ok()?.into()))
}
