//! Sends whole Ethernet frames. The socket receives nothing.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use l2b_common::maps::AGENT_MARK;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt};

/// `TC_PRIO_CONTROL`, as routing daemons use.
const PRIORITY: i32 = 7;

pub struct Sender(OwnedFd);

impl Sender {
    pub fn open() -> io::Result<Self> {
        let fd = socket(
            AddressFamily::Packet,
            SockType::Raw,
            SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC,
            None,
        )?;
        setsockopt(&fd, sockopt::Mark, &AGENT_MARK)?;
        setsockopt(&fd, sockopt::Priority, &PRIORITY)?;
        Ok(Self(fd))
    }

    /// Lets this many octets wait in the ports' queues.
    pub fn with_room(self, octets: usize) -> io::Result<Self> {
        setsockopt(&self.0, sockopt::SndBufForce, &octets)?;
        Ok(self)
    }

    pub fn send(&self, ifindex: u32, frame: &[u8]) -> io::Result<()> {
        // With protocol zero, the kernel reads the protocol from the frame.
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: ifindex as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (to, to_len) = ((&raw const address).cast(), size_of_val(&address) as u32);
        // SAFETY: both buffers are live, and their true lengths are given.
        match unsafe {
            libc::sendto(self.0.as_raw_fd(), frame.as_ptr().cast(), frame.len(), 0, to, to_len)
        } {
            ..0 => Err(io::Error::last_os_error()),
            _ => Ok(()),
        }
    }
}
