//! What this router offers to advertise.

mod allocation;
mod content;
mod damping;

pub use allocation::{Allocations, Over, Segment};
pub use content::Facts;
pub use damping::{Damping, Pace};
