//! The header that all IS-IS PDUs share (ISO 10589 §9).

use l2b_common::isis::{
    DISCRIMINATOR, L1_CSNP, L1_LSP, L2_CSNP, L2_LSP, LSP_HEADER_LEN, PDU_TYPE_MASK,
};

use super::tlv::{self, Tlvs};
use crate::model::{Domain, Level};
use crate::wire::Reader;

const COMMON_HEADER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    LanHello(Level),
    PointToPointHello,
    Lsp(Level),
    Csnp(Level),
    Psnp(Level),
}

const KINDS: [(u8, Kind); 9] = [
    (15, Kind::LanHello(Level::One)),
    (16, Kind::LanHello(Level::Two)),
    (17, Kind::PointToPointHello),
    (L1_LSP, Kind::Lsp(Level::One)),
    (L2_LSP, Kind::Lsp(Level::Two)),
    (L1_CSNP, Kind::Csnp(Level::One)),
    (L2_CSNP, Kind::Csnp(Level::Two)),
    (26, Kind::Psnp(Level::One)),
    (27, Kind::Psnp(Level::Two)),
];

impl Kind {
    /// The kind that these bytes claim to be, however damaged the rest is.
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let [DISCRIMINATOR, _, _, _, code, ..] = bytes else {
            return None;
        };
        KINDS.iter().find(|(known, _)| *known == code & PDU_TYPE_MASK).map(|(_, kind)| *kind)
    }

    pub fn header_len(self) -> usize {
        match self {
            Self::LanHello(_) => 27,
            Self::PointToPointHello => 20,
            Self::Lsp(_) => LSP_HEADER_LEN,
            Self::Csnp(_) => 33,
            Self::Psnp(_) => 17,
        }
    }

    fn length_at(self) -> usize {
        match self {
            Self::LanHello(_) | Self::PointToPointHello => 17,
            _ => COMMON_HEADER,
        }
    }

    /// Builds a PDU from the rest of its fixed header, whose length field this fills, and its TLVs.
    pub fn emit(self, fixed: &[&[u8]], tlvs: &[u8]) -> Vec<u8> {
        let code = KINDS.iter().find(|(_, kind)| *kind == self).map_or(0, |(code, _)| *code);
        let mut pdu = vec![DISCRIMINATOR, self.header_len() as u8, 1, 0, code, 1, 0, 0];
        pdu.extend(fixed.concat());
        pdu.extend(tlvs);
        self.set_length(&mut pdu);
        pdu
    }

    pub(super) fn set_length(self, pdu: &mut [u8]) {
        let length = (pdu.len() as u16).to_be_bytes();
        pdu[self.length_at()..][..2].copy_from_slice(&length);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PduError {
    #[error("it is not an IS-IS PDU of a known type")]
    Unknown,
    #[error("it needs {needed} octets and the frame holds {present}")]
    Truncated { needed: usize, present: usize },
    #[error("its {field} is {found}, which ISO 10589 §9 does not allow here")]
    Field { field: &'static str, found: usize },
    #[error("TLV {0} runs past the end of the PDU (ISO 10589 §9)")]
    Overrun(u8),
}

/// A PDU whose header is sound, cut to its stated length.
#[derive(Clone, Copy, Debug)]
pub struct Pdu<'a> {
    pub kind: Kind,
    pub bytes: &'a [u8],
}

impl<'a> Pdu<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, PduError> {
        let kind = Kind::of(bytes).ok_or(PduError::Unknown)?;
        let prefix = |needed| {
            bytes.get(..needed).ok_or(PduError::Truncated { needed, present: bytes.len() })
        };
        let header = prefix(kind.header_len())?;
        let length = usize::from(u16::from_be_bytes([
            header[kind.length_at()],
            header[kind.length_at() + 1],
        ]));
        let fields = [
            ("header length", header[1].into(), usize::from(header[1]) == header.len()),
            ("protocol ID extension", header[2].into(), header[2] == 1),
            ("ID length", header[3].into(), matches!(header[3], 0 | 6)),
            ("version", header[5].into(), header[5] == 1),
            ("PDU length", length, length >= header.len()),
        ];
        match fields.into_iter().find(|(_, _, sound)| !sound) {
            Some((field, found, _)) => Err(PduError::Field { field, found }),
            None => Ok(Self { kind, bytes: prefix(length)? }),
        }
    }

    /// The fixed header after the part that all PDUs share.
    pub fn fixed(&self) -> Reader<'a> {
        Reader(&self.bytes[COMMON_HEADER..self.kind.header_len()])
    }

    pub fn tlvs(&self) -> Tlvs<'a> {
        Tlvs(&self.bytes[self.kind.header_len()..])
    }

    pub fn check_tlvs(&self) -> Result<(), PduError> {
        self.tlvs().overrun().map_or(Ok(()), |kind| Err(PduError::Overrun(kind)))
    }

    /// The database that the PDU belongs to at this level (RFC 8202 §3.1).
    pub fn domain(&self, level: Level) -> Domain {
        let mut value = Reader(self.tlvs().of_type(tlv::INSTANCE).next().unwrap_or_default());
        let instance = value.u16().unwrap_or(0);
        let topology = value.u16().filter(|_| instance != 0).unwrap_or(0);
        Domain::Isis { level, instance, topology }
    }

    pub fn is_sound_and_standard(&self) -> bool {
        self.check_tlvs().is_ok() && self.in_standard_instance()
    }

    pub fn in_standard_instance(&self) -> bool {
        self.domain(Level::One) == Domain::isis(Level::One)
    }
}
