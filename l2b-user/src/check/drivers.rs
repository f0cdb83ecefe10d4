//! What each port's driver can do with XDP. Trying it would reset the link on many NICs, so this
//! asks the `netdev` family of generic netlink, which came with Linux 6.3.

use std::collections::BTreeMap;
use std::io;

use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

use crate::kernel::netlink::{Attributes, Netlink};

// From linux/netdev.h.
const DEVICE_GET: u8 = 1;
const IFINDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const REDIRECT: u64 = 2;
const RECEIVE_FRAGMENTS: u64 = 32;
/// The size of `struct genlmsghdr`.
const HEADER: usize = 4;

#[derive(Clone, Copy)]
pub struct Features {
    pub native: bool,
    pub redirect: bool,
    pub multi_buffer: bool,
}

/// By ifindex.
pub fn features() -> io::Result<BTreeMap<u32, Features>> {
    let (domain, flags) = (AddressFamily::Netlink, SockFlag::SOCK_CLOEXEC);
    let mut netlink =
        Netlink::over(socket(domain, SockType::Raw, flags, SockProtocol::NetlinkGeneric)?)?;
    let family = |body: &[u8]| {
        let attributes = Attributes(body.get(HEADER..)?);
        attributes.text(libc::CTRL_ATTR_FAMILY_NAME as u16).filter(|name| name == "netdev")?;
        attributes.value::<u16>(libc::CTRL_ATTR_FAMILY_ID as u16)
    };
    let request = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
    let family = netlink.dump(libc::GENL_ID_CTRL as u16, &request, family)?.pop();
    let family = family.ok_or_else(|| io::Error::other("only Linux 6.3 and later tell"))?;
    let device = |body: &[u8]| {
        let attributes = Attributes(body.get(HEADER..)?);
        let bits = attributes.value::<u64>(XDP_FEATURES)?;
        let [native, redirect, multi_buffer] =
            [!0, REDIRECT, RECEIVE_FRAGMENTS].map(|bit| bits & bit != 0);
        Some((attributes.value(IFINDEX)?, Features { native, redirect, multi_buffer }))
    };
    Ok(netlink.dump(family, &[DEVICE_GET, 1, 0, 0], device)?.into_iter().collect())
}
