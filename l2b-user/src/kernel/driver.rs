//! Asks the kernel about a port's driver. Nothing here touches the port.

use l2b_core::drivers::{Driver, Features, Quirks};
use l2b_core::ports::link::Link;
use nix::sys::socket::{AddressFamily, SockFlag, SockProtocol, SockType, socket};

use super::netlink::{Attributes, Netlink, attribute};
use crate::sys::{ethtool, xdp};

// From linux/netdev.h.
const DEVICE_GET: u8 = 1;
const IFINDEX: u16 = 1;
const XDP_FEATURES: u16 = 3;
const BASIC: u64 = 1;
const REDIRECT: u64 = 2;
const SEND: u64 = 4;
const RECEIVE_FRAGMENTS: u64 = 32;
const SEND_FRAGMENTS: u64 = 64;
/// The size of `struct genlmsghdr`.
const HEADER: usize = 4;

pub struct Survey {
    /// The `netdev` family of generic netlink, which came with Linux 6.3, and its number.
    netdev: Option<(Netlink, u16)>,
    cpus: u32,
}

impl Default for Survey {
    fn default() -> Self {
        let last = aya::util::online_cpus().ok().and_then(|cpus| cpus.into_iter().max());
        Self { netdev: netdev_family(), cpus: last.unwrap_or(0) + 1 }
    }
}

impl Survey {
    /// What cannot change is taken from `known`, an earlier answer for the same port.
    pub fn driver(&mut self, link: &Link, known: Option<&Driver>) -> Driver {
        let port = &*link.name;
        let ask = || ethtool::driver(port).unwrap_or("an unnamed driver".to_owned()).into();
        let name = known.map_or_else(ask, |known| known.name.clone());
        let (quirks, bits) = (Quirks::of(&name), self.feature_bits(link.ifindex));
        let flags = quirks.has_private_flags().then(|| ethtool::private_flags(port));
        Driver {
            name,
            has_native: bits.map(|bits| bits & BASIC != 0).or_else(|| {
                known.map_or_else(|| xdp::has_native_hook(link.ifindex), |known| known.has_native)
            }),
            features: bits.map(|bits| Features {
                redirects: bits & REDIRECT != 0,
                receives_multi_buffer: bits & RECEIVE_FRAGMENTS != 0,
                sends: bits & SEND != 0,
                sends_multi_buffer: bits & SEND_FRAGMENTS != 0,
            }),
            queues: quirks.needs_a_queue_for_each_cpu.then(|| ethtool::queues(port)).flatten(),
            private_flags: flags.flatten().unwrap_or_default(),
            cpus: self.cpus,
            lro: ethtool::has_lro(port),
        }
    }

    fn feature_bits(&mut self, ifindex: u32) -> Option<u64> {
        let (netlink, family) = self.netdev.as_mut()?;
        let mut request = vec![DEVICE_GET, 1, 0, 0];
        attribute(&mut request, IFINDEX, &ifindex.to_ne_bytes());
        netlink
            .get(*family, &request, |body| Attributes(body.get(HEADER..)?).value(XDP_FEATURES))
            .ok()?
    }
}

fn netdev_family() -> Option<(Netlink, u16)> {
    let (domain, flags) = (AddressFamily::Netlink, SockFlag::SOCK_CLOEXEC);
    let fd = socket(domain, SockType::Raw, flags, SockProtocol::NetlinkGeneric).ok()?;
    let mut netlink = Netlink::over(fd).ok()?;
    // Listed, because asking for a missing family by name makes the kernel look for a module.
    let family = |body: &[u8]| {
        let attributes = Attributes(body.get(HEADER..)?);
        attributes.text(libc::CTRL_ATTR_FAMILY_NAME as u16).filter(|name| name == "netdev")?;
        attributes.value::<u16>(libc::CTRL_ATTR_FAMILY_ID as u16)
    };
    let request = [libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0];
    let family = netlink.dump(libc::GENL_ID_CTRL as u16, &request, family).ok()?.pop()?;
    Some((netlink, family))
}
