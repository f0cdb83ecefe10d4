//! The health of each local member.

pub mod addresses;
pub mod bfd;
pub mod drain;
pub(crate) mod fitness;
pub mod measure;
pub mod roster;
pub mod stamp;
