//! The constants that mark the instructions which the agent rewrites before it loads the programs.

/// The upper half of a 64-bit constant that becomes the address of a map's only value. The lower
/// half is the map's place in [`DIRECT_MAPS`].
pub const ADDRESS: u32 = 0x6c32_6261;
pub const DIRECT_MAPS: [&str; 3] = ["fast_state", "control", "seen_lock"];

/// The factor in the last of three instructions that leave zero if a frame has only one buffer.
/// It is odd, so it makes nothing else zero.
pub const BUFFERS: u32 = 0x6c32_6263;
