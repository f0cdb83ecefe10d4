//! What hellos reveal.

mod adjacency;
mod circuits;

pub use adjacency::Adjacency;
pub use circuits::{CircuitId, Circuits, Destination, HelloBody, LastHello, Noted};
