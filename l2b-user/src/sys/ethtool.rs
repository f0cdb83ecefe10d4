//! A port's speed and offloads, from `SIOCETHTOOL`. Unlike sysfs, it follows the network namespace.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

const GET_SETTINGS: u32 = 0x1;
const GET_FLAGS: u32 = 0x25;
const FLAG_RX_VLAN: u32 = 1 << 8;

/// Runs a command whose answer fits in 16 words, the first of which is the command.
fn query(name: &str, command: u32) -> Option<[u32; 16]> {
    let socket = UnixDatagram::unbound().ok()?;
    let mut words = [0; 16];
    words[0] = command;
    let mut request = libc::ifreq {
        ifr_name: [0; _],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (to, from) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
        *to = from as libc::c_char;
    }
    // SAFETY: `request` points at `words`, which is larger than the answer to any command used here.
    let result =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (result == 0).then_some(words)
}

pub fn speed_mbps(name: &str) -> Option<u32> {
    // struct ethtool_cmd has the low half of the speed at offset 12, and the high half at 28.
    let halves: [u16; 32] = bytemuck::cast(query(name, GET_SETTINGS)?);
    let speed = u32::from(halves[14]) << 16 | u32::from(halves[6]);
    (!matches!(speed, 0 | 0xffff | u32::MAX)).then_some(speed)
}

/// Whether `rx-vlan-offload` is on.
pub fn strips_vlan_tags(name: &str) -> Option<bool> {
    Some(query(name, GET_FLAGS)?[1] & FLAG_RX_VLAN != 0)
}
