//! Advertising this router's members, in LSP fragments that the IGP daemon never sees.

mod allocation;
mod content;
mod contention;
pub mod csnp;
mod damping;
mod flood;
mod purges;
pub mod size;

pub use allocation::{Allocations, Over, Segment};
pub use content::Facts;
pub use contention::{Contention, is_l2b_fragment};
pub use damping::{Damping, Pace};
pub use flood::{Flooder, Issue, purge};
