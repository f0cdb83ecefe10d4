//! LSAs: the header, which instance is newer, and what kind of body follows.

use std::cmp::Ordering;
use std::net::Ipv4Addr;

use super::Version;
use super::tlv::Tlvs;
use crate::wire::{Reader, checksum};

pub const MAX_AGE: u16 = 3600;
const MAX_AGE_DIFF: u16 = 900;
/// RFC 1793 §2.2.
const DO_NOT_AGE: u16 = 0x8000;
pub const INITIAL_SEQUENCE: i32 = i32::MIN + 1;
pub const MAX_SEQUENCE: i32 = i32::MAX;
const ATTACHED_ROUTERS: u16 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// As on the wire, with the DoNotAge bit.
    pub age: u16,
    /// The LS type. OSPFv3's includes the flooding scope.
    pub kind: u16,
    pub id: u32,
    pub router: Ipv4Addr,
    pub sequence: i32,
    pub checksum: u16,
}

#[derive(Clone, Copy, Debug)]
pub struct Lsa<'a> {
    pub version: Version,
    pub header: Header,
    pub body: &'a [u8],
    pub bytes: &'a [u8],
}

/// The LSAs that l2b keeps. `extended` marks RFC 8362's, whose bodies are TLVs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Router {
        extended: bool,
    },
    Network {
        extended: bool,
    },
    InterAreaPrefix {
        extended: bool,
    },
    IntraAreaPrefix {
        extended: bool,
    },
    TrafficEngineering,
    RouterInformation,
    ExtendedPrefix,
    ExtendedLink,
    /// Any other of area scope: listed, and not read.
    Other,
}

impl Header {
    pub const LEN: usize = 20;

    pub fn parse(version: Version, bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let (age, kind) = (reader.u16()?, reader.u16()?);
        let kind = if version == Version::V2 { kind & 0xff } else { kind };
        let (id, router) = (reader.u32()?, reader.u32()?.into());
        let (sequence, checksum) = (reader.u32()?.cast_signed(), reader.u16()?);
        Some(Self { age, kind, id, router, sequence, checksum })
    }

    /// The age in seconds.
    pub fn seconds(&self) -> u16 {
        (self.age & !DO_NOT_AGE).min(MAX_AGE)
    }

    pub fn ages(&self) -> bool {
        self.age & DO_NOT_AGE == 0
    }

    pub fn is_flush(&self) -> bool {
        self.seconds() == MAX_AGE
    }

    /// RFC 2328 §13.1: the more recent instance is the greater.
    pub fn compare(&self, other: &Self) -> Ordering {
        let rank = |header: &Self| (header.sequence, header.checksum, header.is_flush());
        let apart = self.seconds().abs_diff(other.seconds()) > MAX_AGE_DIFF;
        let younger = if apart { other.seconds().cmp(&self.seconds()) } else { Ordering::Equal };
        rank(self).cmp(&rank(other)).then(younger)
    }

    /// `None` for external routes and link scope, which say nothing about the area's links.
    pub fn classify(&self, version: Version) -> Option<Kind> {
        let [opaque, ..] = self.id.to_be_bytes();
        if version == Version::V2 {
            return Some(match (self.kind, opaque) {
                (1, _) => Kind::Router { extended: false },
                (2, _) => Kind::Network { extended: false },
                (3, _) => Kind::InterAreaPrefix { extended: false },
                (10, 1) => Kind::TrafficEngineering,
                (10 | 11, 4) => Kind::RouterInformation,
                (10, 7) => Kind::ExtendedPrefix,
                (10, 8) => Kind::ExtendedLink,
                (4 | 10, _) => Kind::Other,
                _ => return None,
            });
        }
        let (scope, function) = (self.kind >> 13 & 3, self.kind & 0x1fff);
        let extended = function > 32;
        Some(match (scope, function) {
            (1, 1 | 33) => Kind::Router { extended },
            (1, 2 | 34) => Kind::Network { extended },
            (1, 3 | 35) => Kind::InterAreaPrefix { extended },
            (1, 9 | 41) => Kind::IntraAreaPrefix { extended },
            (1, 10) => Kind::TrafficEngineering,
            (1 | 2, 12) => Kind::RouterInformation,
            (1, 7 | 39) => return None,
            (1, _) => Kind::Other,
            _ => return None,
        })
    }

    /// The LSA with this header, its length and checksum filled in.
    pub fn emit(&self, body: &[u8]) -> Vec<u8> {
        let mut out = [self.age, self.kind].map(u16::to_be_bytes).concat();
        let words = [self.id, self.router.into(), self.sequence.cast_unsigned()];
        out.extend(words.map(u32::to_be_bytes).as_flattened());
        out.extend(((Self::LEN + body.len()) as u32).to_be_bytes().iter().chain(body));
        checksum::fill(&mut out[2..], 14);
        out
    }
}

impl<'a> Lsa<'a> {
    /// Takes one LSA from the reader.
    pub fn read(version: Version, reader: &mut Reader<'a>) -> Option<Self> {
        let length = Reader(reader.rest().get(Header::LEN - 2..)?).u16()?;
        let bytes = reader.take(length.into())?;
        let (header, body) = (Header::parse(version, bytes)?, bytes.get(Header::LEN..)?);
        Some(Self { version, header, body, bytes })
    }

    pub fn kind(&self) -> Option<Kind> {
        self.header.classify(self.version)
    }

    /// The opaque type of an OSPFv2 LSA of area scope (RFC 5250 §3).
    pub fn opaque_type(&self) -> Option<u8> {
        let [opaque, ..] = self.header.id.to_be_bytes();
        (self.version == Version::V2 && self.header.kind == 10).then_some(opaque)
    }

    pub fn has_as_scope(&self) -> bool {
        match self.version {
            Version::V2 => matches!(self.header.kind, 5 | 11),
            Version::V3 => self.header.kind >> 13 & 3 == 2,
        }
    }

    /// RFC 2328 §12.1.7: it covers all but the age, and is never zero.
    pub fn checksum_holds(&self) -> bool {
        self.header.checksum != 0 && self.bytes.get(2..).is_some_and(checksum::verify)
    }

    /// The TLVs in the body, which for many kinds are none. `None` if the body ends before them.
    pub fn tlvs(&self) -> Option<Tlvs<'a>> {
        let fixed = match self.kind()? {
            Kind::Router { extended: true } | Kind::Network { extended: true } => 4,
            Kind::IntraAreaPrefix { extended: true } => 12,
            Kind::InterAreaPrefix { extended: true }
            | Kind::TrafficEngineering
            | Kind::RouterInformation
            | Kind::ExtendedPrefix
            | Kind::ExtendedLink => 0,
            _ => self.body.len(),
        };
        self.body.get(fixed..).map(Tlvs)
    }

    /// The routers that a network LSA lists. `None` if it is malformed.
    pub fn attached_routers(&self) -> Option<impl Iterator<Item = Ipv4Addr>> {
        let list = match self.kind()? {
            Kind::Network { extended: true } => self.tlvs()?.first(ATTACHED_ROUTERS)?,
            _ => self.body.get(4..)?,
        };
        let (routers, rest) = list.as_chunks::<4>();
        rest.is_empty().then(|| routers.iter().map(|id| Ipv4Addr::from(*id)))
    }
}
