//! What the agent and the programs of one build agree on, beside the maps. Most of it marks the
//! instructions that the agent rewrites before it loads the programs.

/// The upper half of a 64-bit constant that becomes the address of a map's only value. The lower
/// half is the map's place in [`DIRECT_MAPS`].
pub const ADDRESS: u32 = 0x6c32_6261;
pub const DIRECT_MAPS: [&str; 3] = ["fast_state", "control", "seen_lock"];

/// The factor in the last of three instructions that leave zero if a frame has only one buffer.
/// It is odd, so it makes nothing else zero.
pub const BUFFERS: u32 = 0x6c32_6263;

/// The constant in a jump that is always taken, and that becomes `may_goto`.
pub const REPEAT: u32 = 0x6c32_6272;

/// The map that the program `l2b_insert` is to write.
#[derive(Clone, Copy)]
pub enum Table {
    Members,
    Accepted,
    Recent,
}
