//! The system calls that nix has no safe form of.
#![expect(unsafe_code, reason = "the lab's thin system-call layer")]

use std::io;
use std::mem::{size_of, zeroed};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::errno::Errno;

/// Makes the child of `command` join a namespace between fork and exec.
pub fn join_before_exec(command: &mut Command, namespace: crate::namespace::Handles) {
    // SAFETY: `join` only calls setns(2), which allocates nothing and takes no lock.
    unsafe { command.pre_exec(move || Ok(namespace.join()?)) };
}

/// Makes a packet socket receive every frame of one interface, with the tags that the kernel
/// takes out of them.
pub fn bind_packet(socket: &OwnedFd, ifindex: u32) -> io::Result<()> {
    let on: libc::c_int = 1;
    // SAFETY: the option's value is an int that outlives the call.
    Errno::result(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_PACKET,
            libc::PACKET_AUXDATA,
            (&raw const on).cast(),
            size_of::<libc::c_int>() as _,
        )
    })?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as _,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: ifindex as _,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the pointer and the length describe `address`.
    Errno::result(unsafe {
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
    })?;
    Ok(())
}

/// What the kernel says about a frame from a packet socket.
pub struct Received {
    pub length: usize,
    pub outgoing: bool,
    /// The outer VLAN tag, which is no longer in the frame.
    pub tag: Option<[u16; 2]>,
}

/// Takes one waiting frame from a socket that [`bind_packet`] has set up.
pub fn receive_packet(socket: &OwnedFd, buffer: &mut [u8]) -> io::Result<Received> {
    #[repr(C)]
    struct Control(libc::cmsghdr, libc::tpacket_auxdata);

    // SAFETY: these are C structures, for which all zeros is a valid value.
    let (mut source, mut control, mut message): (libc::sockaddr_ll, Control, libc::msghdr) =
        unsafe { zeroed() };
    let mut data = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    message.msg_name = (&raw mut source).cast();
    message.msg_namelen = size_of_val(&source) as _;
    message.msg_iov = &raw mut data;
    message.msg_iovlen = 1;
    message.msg_control = (&raw mut control).cast();
    message.msg_controllen = size_of_val(&control) as _;
    // SAFETY: each pointer in `message` is to a live buffer of the length given beside it.
    let length = unsafe { libc::recvmsg(socket.as_raw_fd(), &raw mut message, libc::MSG_DONTWAIT) };
    let Control(_, details) = control;
    Ok(Received {
        length: Errno::result(length)? as usize,
        outgoing: source.sll_pkttype == libc::PACKET_OUTGOING,
        tag: (details.tp_status & libc::TP_STATUS_VLAN_VALID != 0)
            .then_some([details.tp_vlan_tpid, details.tp_vlan_tci]),
    })
}

/// `ethtool -K NAME gro on`, without the cost of a process in an emulated guest.
pub fn enable_gro(socket: impl AsFd, name: &str) -> io::Result<()> {
    const ETHTOOL_SGRO: u32 = 0x2c;
    let mut setting = [ETHTOOL_SGRO, 1];
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: setting.as_mut_ptr().cast() },
    };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as _;
    }
    // SAFETY: the request is a terminated name and a pointer to a live `struct ethtool_value`.
    Errno::result(unsafe {
        libc::ioctl(socket.as_fd().as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request)
    })?;
    Ok(())
}

/// Makes a tun device, which has carrier while the file is open.
pub fn open_tunnel(name: &str) -> io::Result<std::fs::File> {
    let file = std::fs::File::options().read(true).write(true).open("/dev/net/tun")?;
    // SAFETY: zero is a valid value for every field.
    let mut request: libc::ifreq = unsafe { zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as _);
    request.ifr_ifru.ifru_flags = libc::IFF_TUN as _;
    // SAFETY: the request reads and writes one `ifreq`.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;
    Ok(file)
}
