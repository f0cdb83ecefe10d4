//! Map layouts for micro-BFD and for detours. The rules at the top of [`crate::maps`] apply.

use bytemuck::{Pod, Zeroable};

/// RFC 7130 §2.2 and §2.3.
pub const BFD_PORT: u16 = 6784;
pub const BFD_MAC: [u8; 6] = [0x01, 0x00, 0x5e, 0x90, 0x00, 0x01];
/// A control packet without authentication, and the untagged frames that carry one.
pub const BFD_LENGTH: usize = 24;
pub const BFD_IPV4_FRAME: usize = 14 + 20 + 8 + BFD_LENGTH;
pub const BFD_IPV6_FRAME: usize = 14 + 40 + 8 + BFD_LENGTH;
/// Room for a tag, IPv6 and the longest authentication section.
pub const BFD_KEPT: usize = 128;
pub const BFD_RING_BYTES: usize = 1 << 18;
pub const DETOUR_TARGETS: usize = 64;

/// Value of `bfd`, whose key is a member's ifindex. It tells XDP how to answer for an absent
/// agent, and tells the next agent where this one left off.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct BfdSession {
    /// On the monotonic clock. A live agent sends its next packet before this, and moves it.
    pub answer_from_ns: u64,
    pub answer_until_ns: u64,
    /// The agreed time between this end's packets.
    pub interval_us: u32,
    pub remote_min_tx_us: u32,
    pub remote_min_rx_us: u32,
    pub local_discriminator: u32,
    pub remote_discriminator: u32,
    pub remote_multiplier: u8,
    /// 1 if the session is up.
    pub up: u8,
    /// 0: never up, 1: working, 2: failed, 3: the far end has turned BFD off.
    pub verdict: u8,
    /// Recent failures, for damping.
    pub failures: u8,
    /// 1 if XDP can redirect to this member. Otherwise the tc ingress program sends the answers.
    pub direct: u8,
    pub ipv6: u8,
    /// The UDP checksum of `frame` with the Final bit set.
    pub final_checksum: [u8; 2],
    /// This end's address. An IPv4 address is followed by zeros.
    pub local: [u8; 16],
    /// What this end sends, followed by zeros.
    pub frame: [u8; 92],
}

/// Value of `bfd_heard`, which has the keys of `bfd`. XDP writes it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
pub struct BfdHeard {
    /// Packets that XDP has answered, and when it last did.
    pub answered: u64,
    pub answered_ns: u64,
    pub wrong_ttl: u64,
    /// Packets above the rate limit.
    pub excess: u64,
    /// When the rate limit's window ends, and its packets without and with the right discriminator.
    pub window_ns: u64,
    pub in_window: [u16; 2],
    /// 1 if the far end's last packet said AdminDown.
    pub admin_down: u32,
}

/// A record in `bfd_ring`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct BfdRecord {
    /// On the monotonic clock.
    pub time_ns: u64,
    pub ifindex: u32,
    /// How much of `frame` is in use.
    pub length: u32,
    pub frame: [u8; BFD_KEPT],
}

/// Value of `detours`, whose key is the ifindex of a member that is out of use. The entries count
/// only until the time in `detours_until`, which is zero while there are none.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Detour {
    /// Repeats the key, for the same reason as in `fib`.
    pub ifindex: u32,
    /// How many of `targets` are in use.
    pub count: u32,
    /// The members that take this one's frames.
    pub targets: [u32; DETOUR_TARGETS],
}
