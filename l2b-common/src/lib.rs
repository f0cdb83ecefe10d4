//! What the BPF programs and the agent share: map layouts and wire arithmetic.
//!
//! This crate is internal to l2b. The stable interface is the pinned maps themselves.
#![no_std]
#![doc(hidden)]

pub mod ethertype;
pub mod health;
pub mod isis;
pub mod maps;
pub mod marks;
pub mod mpls;
pub mod stamp;
