//! IS-IS beside the local daemon.

mod contention;
pub mod csnp;
mod flooder;
mod purges;
pub mod resync;
pub mod size;

pub use contention::{Contention, is_l2b_fragment};
pub use flooder::{Flooder, Issue, purge};
pub use resync::Resync;
