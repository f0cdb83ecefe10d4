//! What l2b asks of the kernel's network stack, and tells it.

pub mod address;
pub mod btf;
pub mod clsact;
pub mod driver;
pub mod isis_interfaces;
pub mod link;
pub mod monitor;
pub mod mpls;
pub mod multicast;
pub mod netlink;
pub mod sockets;
pub mod traffic;
