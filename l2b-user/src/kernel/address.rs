//! The IP addresses that the kernel has on its interfaces.

use std::net::IpAddr;

use l2b_core::ports::link::{self, Links, OwnAddress};
use l2b_core::ports::under_vlans;
use nix::ifaddrs::InterfaceAddress;

/// Empty if they cannot be read. Hellos alone then say which addresses are this router's.
pub fn list(links: &Links) -> Vec<OwnAddress> {
    let all = nix::ifaddrs::getifaddrs().into_iter().flatten();
    all.filter_map(|entry| parse(&entry, links)).collect()
}

fn parse(entry: &InterfaceAddress, links: &Links) -> Option<OwnAddress> {
    let (address, mask) = (entry.address?, entry.netmask?);
    let (address, ones) = match address.as_sockaddr_in() {
        Some(ipv4) => (IpAddr::V4(ipv4.ip()), mask.as_sockaddr_in()?.ip().to_bits().count_ones()),
        None => (
            IpAddr::V6(address.as_sockaddr_in6()?.ip()),
            mask.as_sockaddr_in6()?.ip().to_bits().count_ones(),
        ),
    };
    // An IPv4 address may have a label, as in `bond0:1`.
    let link = link::named(links, entry.interface_name.split(':').next()?);
    let (device, tags) = link.map(|link| under_vlans(link, links)).unzip();
    Some(OwnAddress {
        ifindex: device.map_or(0, |device| device.ifindex),
        tags: tags.flatten().unwrap_or_default(),
        address,
        prefix_length: ones as u8,
    })
}
