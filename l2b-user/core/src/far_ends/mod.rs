//! Which port each member leads to.

mod evidence;

pub use evidence::{FarEnd, Heard, Near, Theirs};
