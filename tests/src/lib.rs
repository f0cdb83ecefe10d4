//! The lab that l2b's end-to-end tests, demo and benchmark share.
//!
//! It drives `l2b`, `ip`, `bpftool` and FRR as an operator would, and builds its frames without
//! any of the product's code, so that the two cannot share a mistake. Everything lives in
//! namespaces of its own and goes when it is dropped, so tests can run in parallel.
//!
//! Start from [`Rig`] (veths, any kernel) or [`BondedPair`] (a real bond, in a guest).

mod agent;
pub mod bfd;
mod bonded;
pub mod bpftool;
pub mod campaign;
pub mod cases;
pub mod check;
pub mod demo;
mod exchange;
mod frr;
pub mod guest;
pub mod host;
mod lan;
pub mod mpls;
mod namespace;
pub mod nics;
pub mod ospf;
mod peering;
mod process;
mod rig;
pub mod router;
mod socket;
mod startup;
pub mod stream;
mod sys;
pub mod tools;
pub mod wait;
pub mod wire;
mod witness;

pub use agent::Agent;
pub use bonded::{Bond, BondedPair};
pub use frr::{Frr, Release};
pub use lan::Lan;
pub use namespace::Namespace;
pub use nix::sys::signal::Signal;
pub use peering::Peering;
pub use process::{Process, hide_logs};
pub use rig::Rig;
pub use socket::{PacketSocket, Wires};
pub use witness::Witness;
