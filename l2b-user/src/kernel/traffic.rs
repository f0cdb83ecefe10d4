//! An interface's counters.

use super::netlink::{Attributes, Netlink, field};

// From linux/if_link.h.
const STATS_LINK_64: u16 = 1;
/// The size of `struct if_stats_msg`.
const HEADER: usize = 12;
/// The offset of `tx_bytes` in `struct rtnl_link_stats64`.
const TX_BYTES: usize = 24;

/// The octets that a port has sent. `None` if it has gone.
pub fn sent(netlink: &mut Netlink, ifindex: u32) -> Option<u64> {
    let request = [0, ifindex, 1 << (STATS_LINK_64 - 1)].map(u32::to_ne_bytes);
    let parse = |body: &[u8]| field(Attributes(body.get(HEADER..)?).get(STATS_LINK_64)?, TX_BYTES);
    netlink.get(libc::RTM_GETSTATS, request.as_flattened(), parse).ok()?
}
