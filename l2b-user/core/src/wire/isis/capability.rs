//! The Router Capability TLV (RFC 7981) and its segment routing sub-TLVs (RFC 8667 §3, RFC 8491).

use std::net::Ipv4Addr;

use super::bundle;
use super::tlv::Tlvs;
use crate::model::{LabelRange, Srgb};
use crate::wire::Reader;

const SR_CAPABILITIES: u8 = 2;
const SR_ALGORITHMS: u8 = 19;
const SR_LOCAL_BLOCK: u8 = 22;
const NODE_MSD: u8 = 23;
const SID_LABEL: u8 = 1;
const DOMAIN_WIDE: u8 = 0x01;
const LEAKED_DOWN: u8 = 0x02;

pub struct Capability<'a>(Tlvs<'a>);

impl<'a> Capability<'a> {
    /// `None` too for a TLV leaked from level 2, which describes another router.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(value);
        let [.., flags] = reader.array::<5>()?;
        (flags & LEAKED_DOWN == 0).then_some(Self(Tlvs(reader.rest())))
    }

    /// The router that a TLV names, if it may have been leaked from level 1. No flag marks that
    /// (RFC 7981 §2).
    pub fn origin_if_leakable(value: &[u8]) -> Option<Ipv4Addr> {
        let [router @ .., flags] = Reader(value).array::<5>()?;
        (flags & DOMAIN_WIDE != 0).then_some(router.into())
    }

    /// The flags and the SRGB.
    pub fn global_block(&self) -> Option<(u8, Srgb)> {
        self.block(SR_CAPABILITIES).map(|(flags, ranges)| (flags, Srgb(ranges)))
    }

    pub fn local_block(&self) -> Vec<LabelRange> {
        self.block(SR_LOCAL_BLOCK).unwrap_or_default().1
    }

    pub fn algorithms(&self) -> &'a [u8] {
        self.0.of_type(SR_ALGORITHMS).next().unwrap_or_default()
    }

    pub fn msd(&self) -> impl Iterator<Item = (u8, u8)> {
        self.0
            .of_type(NODE_MSD)
            .flat_map(|value| value.as_chunks().0)
            .map(|[kind, depth]| (*kind, *depth))
    }

    fn block(&self, kind: u8) -> Option<(u8, Vec<LabelRange>)> {
        let mut reader = Reader(self.0.of_type(kind).next()?);
        let flags = reader.u8()?;
        let mut ranges = Vec::new();
        while !reader.is_empty() {
            let size = reader.u24()?;
            reader.u8().filter(|kind| *kind == SID_LABEL)?;
            ranges.push(LabelRange { first: bundle::sid(reader.counted()?)?.label()?, size });
        }
        Some((flags, ranges))
    }
}
