//! The header of a link state PDU (ISO 10589 §9.8).

use std::cmp::Ordering;

use super::pdu::{Kind, Pdu};
use crate::model::{Level, LspId};
use crate::wire::{Reader, checksum};

pub(super) const LIFETIME_AT: usize = 10;
const ID_AT: usize = 12;
pub(super) const CHECKSUM_AT: usize = 24;

pub const ATTACHED: u8 = 0x78;
pub const OVERLOAD: u8 = 0x04;

/// What names one version of an LSP, in its header or in a sequence number PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub lifetime: u16,
    pub id: LspId,
    pub sequence: u32,
    pub checksum: u16,
}

impl Summary {
    pub const LEN: usize = 16;

    /// An entry with sequence number zero is older than any version, so it asks for the LSP.
    pub fn request(id: LspId) -> Self {
        Self { lifetime: 0, id, sequence: 0, checksum: 0 }
    }

    pub fn parse(reader: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            lifetime: reader.u16()?,
            id: LspId::from_octets(reader.array()?),
            sequence: reader.u32()?,
            checksum: reader.u16()?,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let (lifetime, sequence) = (self.lifetime.to_be_bytes(), self.sequence.to_be_bytes());
        [&lifetime[..], &self.id.octets(), &sequence, &self.checksum.to_be_bytes()].concat()
    }

    pub fn is_purge(&self) -> bool {
        self.lifetime == 0
    }

    /// Which is newer. A purge beats a live LSP with its sequence number (ISO 10589 §7.3.16.4).
    pub fn compare(&self, other: &Self) -> Ordering {
        (self.sequence, self.is_purge()).cmp(&(other.sequence, other.is_purge()))
    }

    /// Two live LSPs with one sequence number and different contents (ISO 10589 §7.3.16.2).
    pub fn is_confused_with(&self, other: &Self) -> bool {
        self.compare(other).is_eq() && !self.is_purge() && self.checksum != other.checksum
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Lsp<'a> {
    pub pdu: Pdu<'a>,
    pub level: Level,
    pub summary: Summary,
    pub flags: u8,
}

impl<'a> Lsp<'a> {
    pub fn parse(pdu: Pdu<'a>) -> Option<Self> {
        let Kind::Lsp(level) = pdu.kind else {
            return None;
        };
        let mut fixed = pdu.fixed();
        fixed.u16()?;
        Some(Self { pdu, level, summary: Summary::parse(&mut fixed)?, flags: fixed.u8()? })
    }

    /// The ID of an LSP that may be too damaged to parse.
    pub fn claimed_id(bytes: &[u8]) -> Option<LspId> {
        Reader(bytes.get(ID_AT..)?).array().map(LspId::from_octets)
    }

    /// A purge's checksum is not examined, and zero is never right in a live LSP (RFC 3719 §7).
    pub fn checksum_holds(&self) -> bool {
        self.summary.is_purge()
            || (self.summary.checksum != 0 && checksum::verify(&self.pdu.bytes[ID_AT..]))
    }

    /// An LSP without a checksum. [`super::auth::seal`] completes it.
    pub fn emit(level: Level, summary: &Summary, flags: u8, tlvs: &[u8]) -> Vec<u8> {
        Kind::Lsp(level).emit(&[&[0, 0], &summary.emit(), &[flags]], tlvs)
    }

    pub(super) fn fill_checksum(bytes: &mut [u8]) {
        checksum::fill(&mut bytes[ID_AT..], CHECKSUM_AT - ID_AT);
    }

    /// Neither the checksum nor a digest covers the lifetime.
    pub fn set_lifetime(bytes: &mut [u8], lifetime: u16) {
        bytes[LIFETIME_AT..ID_AT].copy_from_slice(&lifetime.to_be_bytes());
    }
}
