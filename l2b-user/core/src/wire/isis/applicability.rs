//! Which sub-TLVs may appear in TLV 25: the "25" and "MP" columns of IANA's registry
//! "IS-IS Sub-TLVs for TLVs Advertising Neighbor Information", as of August 2026.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Applicability {
    /// One copy describes every member of its descriptor.
    Shared,
    /// Allowed only in a descriptor with one member.
    Unshareable,
    /// Holds one value for each member.
    PerMember,
    Forbidden,
    Unassigned,
}

pub fn in_bundle(kind: u8) -> Applicability {
    match kind {
        3 | 4 | 6 | 8..=14 | 16 | 18..=23 | 27 | 29 | 30 => Applicability::Shared,
        15 | 17 | 33..=39 | 43 | 44 => Applicability::Unshareable,
        41 | 42 => Applicability::PerMember,
        24..=26 | 28 | 31 | 32 | 40 | 45 | 161 => Applicability::Forbidden,
        _ => Applicability::Unassigned,
    }
}

/// Whether the sub-TLV may repeat (RFC 9885).
pub fn is_multi_part(kind: u8) -> bool {
    matches!(kind, 15 | 16 | 21 | 27 | 30 | 41..=44)
}
