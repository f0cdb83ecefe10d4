//! Labels and segment identifiers.

use std::fmt;
use std::str::FromStr;

use l2b_common::{isis, mpls};
use serde::{Deserialize, Serialize};

use super::RouterId;
use crate::text::deserialize_from_text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "u32")]
pub struct Label(u32);

impl Label {
    /// The label in the 20 low bits of a field.
    pub fn from_field(field: u32) -> Self {
        Self(field & mpls::MAX_LABEL)
    }

    pub fn get(self) -> u32 {
        self.0
    }

    pub fn is_reserved(self) -> bool {
        self.0 < mpls::FIRST_UNRESERVED
    }
}

impl TryFrom<u32> for Label {
    type Error = String;

    fn try_from(value: u32) -> Result<Self, String> {
        if value > mpls::MAX_LABEL {
            return Err(format!("{value} is not a label: the highest is {}", mpls::MAX_LABEL));
        }
        Ok(Self(value))
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct LabelRange {
    pub first: Label,
    pub size: u32,
}

impl LabelRange {
    pub fn contains(self, label: Label) -> bool {
        label.0.checked_sub(self.first.0).is_some_and(|offset| offset < self.size)
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other.first) || other.contains(self.first)
    }

    pub fn labels(self) -> impl Iterator<Item = Label> {
        (self.first.0..=mpls::MAX_LABEL).take(self.size as usize).map(Label)
    }
}

impl FromStr for LabelRange {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unreadable = || format!("{text:?} is not a label range: write it as \"24000-24999\"");
        let (first, last) = text.split_once('-').ok_or_else(unreadable)?;
        let label =
            |end: &str| Label::try_from(end.trim().parse::<u32>().map_err(|_| unreadable())?);
        let (first, last) = (label(first)?, label(last)?);
        let span = last.0.checked_sub(first.0).ok_or_else(unreadable)?;
        Ok(Self { first, size: span + 1 })
    }
}

impl fmt::Display for LabelRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let last = self.first.0.saturating_add(self.size.saturating_sub(1));
        write!(out, "{}-{last}", self.first)
    }
}

deserialize_from_text!(LabelRange);

/// A Segment Routing Global Block: its ranges, in the order advertised.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Srgb(pub Vec<LabelRange>);

impl Srgb {
    /// RFC 8667 §3.1: an index counts through the ranges as if they were one.
    pub fn label(&self, mut index: u32) -> Option<Label> {
        for range in &self.0 {
            match index.checked_sub(range.size) {
                Some(rest) => index = rest,
                None => return range.first.0.checked_add(index)?.try_into().ok(),
            }
        }
        None
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sid {
    Label(Label),
    /// `label` is set once the router's SRGB has resolved the index.
    Index {
        index: u32,
        label: Option<Label>,
    },
}

impl Sid {
    pub fn unresolved(index: u32) -> Self {
        Self::Index { index, label: None }
    }

    pub fn label(self) -> Option<Label> {
        match self {
            Self::Label(label) => Some(label),
            Self::Index { label, .. } => label,
        }
    }

    pub fn index(self) -> Option<u32> {
        match self {
            Self::Label(_) => None,
            Self::Index { index, .. } => Some(index),
        }
    }

    pub fn resolve(&mut self, srgb: Option<&Srgb>) {
        if let Self::Index { index, label } = self {
            *label = srgb.and_then(|srgb| srgb.label(*index));
        }
    }
}

/// Adj-SID flags, in IS-IS's bit positions whatever the protocol. OSPF's G flag is `SET`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct SidFlags(pub u8);

impl SidFlags {
    pub const IPV6: Self = Self(isis::SID_IPV6);
    pub const BACKUP: Self = Self(isis::SID_BACKUP);
    pub const VALUE: Self = Self(isis::SID_VALUE);
    pub const LOCAL: Self = Self(isis::SID_LOCAL);
    pub const SET: Self = Self(isis::SID_SET);
    pub const PERSISTENT: Self = Self(isis::SID_PERSISTENT);

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    /// The letters of the flags that are set, as RFC 8667 names them.
    pub fn letters(self) -> impl Iterator<Item = &'static str> {
        let names = [
            (Self::IPV6, "F"),
            (Self::BACKUP, "B"),
            (Self::VALUE, "V"),
            (Self::LOCAL, "L"),
            (Self::SET, "S"),
            (Self::PERSISTENT, "P"),
        ];
        names.into_iter().filter(move |(flag, _)| self.has(*flag)).map(|(_, letter)| letter)
    }
}

impl std::ops::BitOr for SidFlags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Serialize for SidFlags {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.letters())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AdjSid {
    pub sid: Sid,
    pub weight: u8,
    pub flags: SidFlags,
    pub lan_neighbor: Option<RouterId>,
}

impl AdjSid {
    /// Whether both describe one segment, so that a member keeps only the first.
    pub fn same_segment(&self, other: &Self) -> bool {
        let identity = |sid: &Self| (sid.sid, sid.lan_neighbor, sid.flags.has(SidFlags::IPV6));
        identity(self) == identity(other)
    }
}

impl Serialize for AdjSid {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut fields = out.serialize_struct("AdjSid", 5)?;
        fields.serialize_field("label", &self.sid.label())?;
        fields.serialize_field("index", &self.sid.index())?;
        fields.serialize_field("weight", &self.weight)?;
        fields.serialize_field("flags", &self.flags)?;
        fields.serialize_field("lan_neighbor", &self.lan_neighbor)?;
        fields.end()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_index_counts_through_the_ranges() {
        let srgb =
            Srgb(vec!["100-109".parse().unwrap(), LabelRange { first: Label(0xf_fffe), size: 9 }]);
        let labels = [0, 9, 10, 11, 12, u32::MAX].map(|index| srgb.label(index).map(Label::get));
        assert_eq!(labels, [Some(100), Some(109), Some(0xf_fffe), Some(0xf_ffff), None, None]);
    }
}
