//! The running agent.

mod handle;
pub mod status;

pub use handle::Handle;
