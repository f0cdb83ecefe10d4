//! Routes in the kernel's MPLS table.

use crate::model::Mac;

/// The routing protocol number that marks a route as l2b's: 100 and the TLV's type.
pub const PROTOCOL: u8 = 125;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub protocol: u8,
    pub hops: Vec<Hop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub ifindex: u32,
    /// Set where the route names a MAC address, as l2b's do, and not an IP next hop.
    pub mac: Option<Mac>,
    pub pops: bool,
}
