//! The health of each local member.

pub mod addresses;
