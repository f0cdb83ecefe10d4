//! Chains of one-octet type, one-octet length and value, at any depth.

pub use l2b_common::isis::{TLV_BUNDLE_MEMBERS as BUNDLE_MEMBERS, TLV_INSTANCE as INSTANCE};

use crate::wire::Reader;

pub const AREA_ADDRESSES: u8 = 1;
pub const NARROW_NEIGHBORS: u8 = 2;
pub const LAN_NEIGHBORS: u8 = 6;
pub const LSP_ENTRIES: u8 = 9;
pub const AUTHENTICATION: u8 = 10;
pub const PURGE_ORIGINATOR: u8 = 13;
pub const NEIGHBORS: u8 = 22;
pub const NEIGHBOR_ATTRIBUTES: u8 = 23;
pub const NARROW_PREFIXES: u8 = 128;
pub const NARROW_EXTERNAL_PREFIXES: u8 = 130;
pub const IPV4_ADDRESSES: u8 = 132;
pub const IPV4_ROUTER_ID: u8 = 134;
pub const IPV4_PREFIXES: u8 = 135;
pub const HOSTNAME: u8 = 137;
pub const IPV6_ROUTER_ID: u8 = 140;
pub const MT_NEIGHBORS: u8 = 222;
pub const MT_NEIGHBOR_ATTRIBUTES: u8 = 223;
pub const IPV6_ADDRESSES: u8 = 232;
pub const IPV6_GLOBAL_ADDRESSES: u8 = 233;
pub const MT_IPV4_PREFIXES: u8 = 235;
pub const IPV6_PREFIXES: u8 = 236;
pub const MT_IPV6_PREFIXES: u8 = 237;
pub const THREE_WAY: u8 = 240;
pub const CAPABILITY: u8 = 242;

pub const MAX_VALUE: usize = 255;

/// Gives each whole TLV, and stops before one that overruns.
#[derive(Clone, Copy, Debug)]
pub struct Tlvs<'a>(pub &'a [u8]);

impl<'a> Iterator for Tlvs<'a> {
    type Item = (u8, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        let mut reader = Reader(self.0);
        let tlv = (reader.u8()?, reader.counted()?);
        self.0 = reader.rest();
        Some(tlv)
    }
}

impl<'a> Tlvs<'a> {
    /// The type of the TLV that overruns the chain, if one does.
    pub fn overrun(mut self) -> Option<u8> {
        self.by_ref().for_each(drop);
        self.0.first().copied()
    }

    pub fn of_type(self, wanted: u8) -> impl Iterator<Item = &'a [u8]> {
        self.filter_map(move |(kind, value)| (kind == wanted).then_some(value))
    }
}

/// Appends a TLV. Callers size their values; one that is too long is left out, and the chain stays sound.
pub fn emit(out: &mut Vec<u8>, kind: u8, value: &[u8]) {
    debug_assert!(value.len() <= MAX_VALUE);
    if let Ok(len) = u8::try_from(value.len()) {
        out.extend([kind, len]);
        out.extend(value);
    }
}
