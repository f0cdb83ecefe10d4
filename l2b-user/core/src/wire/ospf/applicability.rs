//! The sub-TLVs that describe a link: their codes, their formats, and which may describe a member.
//!
//! That last is the L2BM column of IANA's registries "OSPFv2 Extended Link TLV Sub-TLVs" and
//! "OSPFv3 Extended-LSA Sub-TLVs", as of August 2026.

use super::Version;

/// Each has code points of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Registry {
    ExtendedLink,
    RouterLink,
    /// The Link TLV of a TE LSA, in either version.
    TrafficEngineering,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// The value is laid out as in this IS-IS sub-TLV.
    Isis(u8),
    /// The same, repeated; the first counts.
    IsisList(u8, usize),
    AdjSid,
    LanAdjSid,
    Applications,
    Srlgs,
    Bits,
    TeMetric,
    Member,
    EndX,
    LanEndX,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Applicability {
    Allowed,
    Forbidden,
    Unassigned,
}

pub(super) const SID_STRUCTURE: u16 = 30;

/// A format, and its code in each [`Registry`]; zero where it has none.
const CODES: &[(Format, [u16; 3])] = &[
    (Format::AdjSid, [2, 5, 0]),
    (Format::LanAdjSid, [3, 6, 0]),
    (Format::Member, [24, 29, 0]),
    (Format::Applications, [10, 11, 0]),
    (Format::Srlgs, [11, 12, 16]),
    (Format::Bits, [21, 10, 0]),
    (Format::TeMetric, [22, 22, 5]),
    (Format::EndX, [0, 31, 0]),
    (Format::LanEndX, [0, 32, 0]),
    (Format::Isis(3), [19, 20, 9]),          // Administrative group
    (Format::Isis(4), [9, 0, 11]),           // Local and remote identifiers
    (Format::Isis(9), [23, 23, 6]),          // Maximum bandwidth
    (Format::Isis(10), [0, 0, 7]),           // Maximum reservable bandwidth
    (Format::Isis(11), [0, 0, 8]),           // Unreserved bandwidth
    (Format::Isis(14), [20, 21, 26]),        // Extended administrative group
    (Format::Isis(15), [6, 9, 0]),           // Link MSD
    (Format::Isis(33), [12, 13, 27]),        // Delay
    (Format::Isis(34), [13, 14, 28]),        // Least and greatest delay
    (Format::Isis(35), [14, 15, 29]),        // Delay variation
    (Format::Isis(36), [15, 16, 30]),        // Loss
    (Format::Isis(37), [16, 17, 31]),        // Residual bandwidth
    (Format::Isis(38), [17, 18, 32]),        // Available bandwidth
    (Format::Isis(39), [18, 19, 33]),        // Utilised bandwidth
    (Format::IsisList(6, 4), [0, 0, 3]),     // Local IPv4 address
    (Format::IsisList(8, 4), [8, 0, 4]),     // Remote IPv4 address
    (Format::IsisList(12, 16), [0, 24, 19]), // Local IPv6 address
    (Format::IsisList(13, 16), [0, 25, 20]), // Remote IPv6 address
];

impl Registry {
    /// The registry that a version's members draw on.
    pub fn of(version: Version) -> Self {
        if version == Version::V2 { Self::ExtendedLink } else { Self::RouterLink }
    }

    pub fn format(self, kind: u16) -> Format {
        let row = CODES.iter().find(|(_, codes)| kind != 0 && codes[self as usize] == kind);
        row.map_or(Format::Unknown, |(format, _)| *format)
    }

    pub fn code(self, wanted: impl Fn(Format) -> bool) -> Option<u16> {
        let row = CODES.iter().find(|(format, _)| wanted(*format));
        row.map(|(_, codes)| codes[self as usize]).filter(|code| *code != 0)
    }

    pub fn in_member(self, kind: u16) -> Applicability {
        match (self, kind) {
            (Self::ExtendedLink, 2 | 3 | 10..=23 | 25)
            | (Self::RouterLink, 5 | 6 | 10..=23 | 30..=32 | 34) => Applicability::Allowed,
            (Self::ExtendedLink, 0..=24) | (Self::RouterLink, 0..=39) => Applicability::Forbidden,
            _ => Applicability::Unassigned,
        }
    }
}

impl Format {
    /// Whether one link or member may have several.
    pub fn repeats(self) -> bool {
        use Format::{AdjSid, Applications, EndX, LanAdjSid, LanEndX, Unknown};
        matches!(self, AdjSid | LanAdjSid | Applications | EndX | LanEndX | Unknown)
    }
}
