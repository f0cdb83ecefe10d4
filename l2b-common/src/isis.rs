//! The parts of the IS-IS wire format that both the kernel and the agent read.

pub const DISCRIMINATOR: u8 = 0x83;
/// DSAP, SSAP and control of an OSI network-layer PDU.
pub const LLC: [u8; 3] = [0xfe, 0xfe, 0x03];
/// Carries LLC frames too long for an 802.3 length field.
pub const ETHERTYPE_JUMBO_LLC: u16 = 0x8870;
pub const MAX_802_3_LENGTH: u16 = 1500;

/// The three high bits of the PDU type are reserved (ISO 10589 §9.5).
pub const PDU_TYPE_MASK: u8 = 0x1f;
pub const L1_LSP: u8 = 18;
pub const L2_LSP: u8 = 20;
pub const L1_CSNP: u8 = 24;
pub const L2_CSNP: u8 = 25;
pub const LSP_HEADER_LEN: usize = 27;

pub const TLV_INSTANCE: u8 = 7;
pub const TLV_BUNDLE_MEMBERS: u8 = 25;

/// The P flag of TLV 25: a sub-TLV that names the parent adjacency follows (RFC 8668 §3.1).
pub const PARENT_KEY_FLAG: u8 = 0x80;
pub const SUB_LINK_IDS: u8 = 4;
pub const SUB_IPV4_ADDRESS: u8 = 6;
pub const SUB_IPV6_ADDRESS: u8 = 12;
pub const SUB_MEMBER_SID: u8 = 41;
pub const SUB_MEMBER_LAN_SID: u8 = 42;

pub const SID_IPV6: u8 = 0x80;
pub const SID_BACKUP: u8 = 0x40;
pub const SID_VALUE: u8 = 0x20;
pub const SID_LOCAL: u8 = 0x10;
pub const SID_SET: u8 = 0x08;
pub const SID_PERSISTENT: u8 = 0x04;
/// The flags that sub-TLVs 41 and 42 define. Receivers ignore the rest.
pub const MEMBER_SID_FLAGS: u8 = SID_IPV6 | SID_VALUE | SID_LOCAL | SID_SET | SID_PERSISTENT;

/// Whether a sub-TLV of this type and length can name a parent adjacency.
#[inline(always)]
pub const fn is_parent_key(kind: u8, len: usize) -> bool {
    matches!((kind, len), (SUB_LINK_IDS, 8) | (SUB_IPV4_ADDRESS, 4) | (SUB_IPV6_ADDRESS, 16))
}

/// Octets in each SID: 3 for a label, 4 for an index. V and L must agree (RFC 8668 §4.1).
#[inline(always)]
pub const fn sid_width(flags: u8) -> Option<usize> {
    const LABEL: u8 = SID_VALUE | SID_LOCAL;
    match flags & LABEL {
        LABEL => Some(3),
        0 => Some(4),
        _ => None,
    }
}
