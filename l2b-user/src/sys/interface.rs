//! Requests that name an interface, and the network namespace that they are made in.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use l2b_core::model::Mac;

/// From asm-generic/socket.h.
const SO_NETNS_COOKIE: i32 = 71;

/// # Safety
/// An address in `data` must be valid for what `command` reads or writes there.
pub(super) unsafe fn ioctl(
    name: &str,
    command: libc::c_ulong,
    data: libc::__c_anonymous_ifr_ifru,
) -> io::Result<()> {
    let socket = UnixDatagram::unbound()?;
    let mut request = libc::ifreq { ifr_name: [0; _], ifr_ifru: data };
    for (to, from) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
        *to = from as libc::c_char;
    }
    // SAFETY: `request` is live, and the caller vouches for any address in it.
    match unsafe { libc::ioctl(socket.as_raw_fd(), command as _, &raw mut request) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// As `ip maddress add` or `del`. Unlike a socket's membership, this outlives the agent.
pub fn set_membership(name: &str, group: Mac, member: bool) -> io::Result<()> {
    let mut address = libc::sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; _] };
    address.sa_data.iter_mut().zip(group.0).for_each(|(to, from)| *to = from as libc::c_char);
    let command = if member { libc::SIOCADDMULTI } else { libc::SIOCDELMULTI };
    // SAFETY: the request holds no address of memory.
    unsafe { ioctl(name, command, libc::__c_anonymous_ifr_ifru { ifru_hwaddr: address }) }
}

/// The number by which the kernel knows this thread's network namespace.
pub fn namespace_cookie() -> io::Result<u64> {
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0u64, size_of::<u64>() as libc::socklen_t);
    let value = (&raw mut cookie).cast();
    // SAFETY: the call writes at most `length` octets to `cookie`.
    match unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            SO_NETNS_COOKIE,
            value,
            &raw mut length,
        )
    } {
        0 => Ok(cookie),
        _ => Err(io::Error::last_os_error()),
    }
}
