//! A port's permanent multicast groups. A real NIC drops frames for a group that nobody has joined.

use std::io;

use l2b_core::model::Mac;

use crate::sys::interface::set_membership;

/// Whether the port has the group as `ip maddress add` would give it, and not only for a socket.
pub fn is_permanent(ifindex: u32, group: Mac) -> bool {
    let table = std::fs::read_to_string("/proc/thread-self/net/dev_mcast").unwrap_or_default();
    let (ifindex, group) = (ifindex.to_string(), group.to_string().replace(':', ""));
    table.lines().any(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [port, _, _, permanent, address] => port == ifindex && permanent != "0" && address == group,
        _ => false,
    })
}

pub fn join(port: &str, group: Mac) -> io::Result<()> {
    match set_membership(port, group, true) {
        // The driver has no filter.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        other => other,
    }
}

pub fn leave(ifindex: u32, group: Mac) -> io::Result<()> {
    let gone = |_| io::Error::from_raw_os_error(libc::ENODEV);
    let port = nix::net::if_::if_indextoname(ifindex).map_err(gone)?;
    set_membership(&port.to_string_lossy(), group, false)
}
