//! Wire formats, one to a file. Nothing here does I/O, and no input makes it panic.

pub mod bfd;
pub mod bgp_ls;
pub mod checksum;
pub mod digest;
pub mod ethernet;
pub mod ip;
pub mod isis;
pub mod key;
pub mod lacp;
pub mod lldp;
pub mod ospf;
mod reader;
pub mod stamp;
pub mod udp;

pub use reader::Reader;
