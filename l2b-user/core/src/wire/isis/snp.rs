//! Complete and partial sequence number PDUs (ISO 10589 §9.10 to §9.13).

use super::lsp::Summary;
use super::pdu::{Kind, Pdu};
use super::tlv;
use crate::model::{Level, LspId, NodeId, SystemId};
use crate::wire::Reader;

/// The least Ethernet payload, less the LLC header.
const UNPADDED: usize = 46 - 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snp {
    pub level: Level,
    pub source: SystemId,
    /// The first and last ID that a CSNP speaks for; `None` in a PSNP.
    pub range: Option<(LspId, LspId)>,
    pub entries: Vec<Summary>,
}

impl Snp {
    /// So many entries fit in 512 octets, which every link carries, with any digest.
    pub const MAX_ENTRIES: usize = 24;

    pub fn whole_range() -> (LspId, LspId) {
        (LspId::from_octets([0; 8]), LspId::from_octets([0xff; 8]))
    }

    pub fn parse(pdu: Pdu<'_>) -> Option<Self> {
        let mut fixed = pdu.fixed();
        fixed.u16()?;
        let source = NodeId::from_octets(fixed.array()?).system;
        let (level, range) = match pdu.kind {
            Kind::Csnp(level) => (
                level,
                Some((LspId::from_octets(fixed.array()?), LspId::from_octets(fixed.array()?))),
            ),
            Kind::Psnp(level) => (level, None),
            _ => return None,
        };
        let entries =
            pdu.tlvs().of_type(tlv::LSP_ENTRIES).flat_map(|value| value.chunks(Summary::LEN));
        let entries = entries.filter_map(|entry| Summary::parse(&mut Reader(entry))).collect();
        Some(Self { level, source, range, entries })
    }

    /// Whether this is a CSNP that would list the LSP if its sender had it.
    pub fn covers(&self, id: LspId) -> bool {
        self.range.is_some_and(|(first, last)| (first..=last).contains(&id))
    }

    /// Unsigned. [`super::auth::seal`] completes it.
    pub fn emit(&self) -> Vec<u8> {
        let mut tlvs = Vec::new();
        for entries in self.entries.chunks(tlv::MAX_VALUE / Summary::LEN) {
            tlv::emit(
                &mut tlvs,
                tlv::LSP_ENTRIES,
                &entries.iter().flat_map(Summary::emit).collect::<Vec<_>>(),
            );
        }
        // FRR 8.4 aborts on an SNP that fails authentication if the frame has Ethernet padding.
        // Empty lists make the PDU long enough to need none.
        let kind =
            if self.range.is_some() { Kind::Csnp(self.level) } else { Kind::Psnp(self.level) };
        while kind.header_len() + tlvs.len() < UNPADDED {
            tlv::emit(&mut tlvs, tlv::LSP_ENTRIES, &[]);
        }
        let source = NodeId::from(self.source).octets();
        match self.range {
            Some((first, last)) => {
                kind.emit(&[&[0, 0], &source, &first.octets(), &last.octets()], &tlvs)
            }
            None => kind.emit(&[&[0, 0], &source], &tlvs),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn snps_round_trip(complete: bool, entries in prop::collection::vec(any::<[u8; 16]>(), 0..=Snp::MAX_ENTRIES)) {
            let entries = entries.iter().map(|octets| Summary::parse(&mut Reader(octets)).unwrap()).collect();
            let snp = Snp { level: Level::One, source: SystemId([7; 6]), range: complete.then(Snp::whole_range), entries };
            prop_assert!(snp.emit().len() >= UNPADDED);
            prop_assert_eq!(Snp::parse(Pdu::parse(&snp.emit()).unwrap()), Some(snp));
        }
    }
}
