//! Label stack entries (RFC 3032 §2.1).

pub const ETHERTYPE: u16 = 0x8847;
pub const MAX_LABEL: u32 = 0xf_ffff;
/// Labels below this one are special-purpose.
pub const FIRST_UNRESERVED: u32 = 16;

#[derive(Clone, Copy)]
pub struct StackEntry(pub u32);

impl StackEntry {
    #[inline(always)]
    pub const fn label(self) -> u32 {
        self.0 >> 12
    }

    #[inline(always)]
    pub const fn is_bottom(self) -> bool {
        self.0 & 0x100 != 0
    }

    #[inline(always)]
    pub const fn ttl(self) -> u8 {
        self.0 as u8
    }
}
