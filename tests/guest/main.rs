//! `l2b` with bonds, VLAN devices, kernel MPLS and FRR. Needs root; runs in both guests.

mod bond;
mod campaign;
mod check;
mod demo;
mod frr;
mod mpls;
mod originate;
mod paths;
