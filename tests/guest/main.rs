//! `l2b` with bonds, VLAN devices, kernel MPLS and FRR. Needs root; runs in both guests.

mod bond;
mod campaign;
mod check;
mod demo;
mod frr;
mod health;
mod measuring;
mod mpls;
mod originate;
mod paths;

/// The wall clock is the whole guest's, and FRR stalls if it jumps. A test that moves it takes
/// this for writing, and any other that runs FRR takes it for reading.
static WALL_CLOCK: std::sync::RwLock<()> = std::sync::RwLock::new(());
