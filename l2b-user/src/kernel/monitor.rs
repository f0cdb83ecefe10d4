//! The kernel's notifications of changes to links, addresses and MPLS routes.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};

use l2b_core::model::Label;
use l2b_core::ports::link::Link;
use nix::errno::Errno;
use nix::sys::socket::{self, NetlinkAddr, SockFlag, sockopt};

use super::{link, mpls, netlink};

const RECEIVE_BUFFER: usize = 2 << 20;
/// Datagrams for each call, so that a storm of them cannot starve the agent's other work.
const BATCH: usize = 4096;

pub enum Notice {
    Link(Link),
    LinkGone(u32),
    Route(Label, Option<l2b_core::plan::kernel_route::Route>),
    /// An IP address has come or gone.
    Address,
    /// Notices were lost, so everything has to be listed again.
    Overflow,
}

pub struct Monitor {
    fd: OwnedFd,
    buffer: Vec<u8>,
}

impl Monitor {
    pub fn open() -> io::Result<Self> {
        let groups = [
            libc::RTNLGRP_LINK,
            libc::RTNLGRP_IPV4_IFADDR,
            libc::RTNLGRP_IPV6_IFADDR,
            libc::RTNLGRP_MPLS_ROUTE,
        ];
        let groups = groups.iter().map(|group| 1 << (group - 1)).sum();
        let fd = netlink::open(groups, SockFlag::SOCK_NONBLOCK)?;
        // Without the privilege the default stays, and an overflow is mended anyway.
        let _ = socket::setsockopt(&fd, sockopt::RcvBufForce, &RECEIVE_BUFFER);
        Ok(Self { fd, buffer: vec![0; netlink::BUFFER] })
    }

    /// Gives what has arrived, and whether that was all.
    pub fn read(&mut self) -> (Vec<Notice>, bool) {
        let mut notices = Vec::new();
        for _ in 0..BATCH {
            match socket::recvfrom::<NetlinkAddr>(self.fd.as_raw_fd(), &mut self.buffer) {
                Ok((length, Some(sender))) if sender.pid() == 0 => {
                    notices.extend(netlink::messages(&self.buffer[..length]).filter_map(notice));
                }
                Ok(_) | Err(Errno::EINTR) => {}
                Err(Errno::EAGAIN) => return (notices, true),
                Err(_) => notices.push(Notice::Overflow),
            }
        }
        (notices, false)
    }
}

fn notice(message: netlink::Message<'_>) -> Option<Notice> {
    match message.kind {
        libc::RTM_NEWLINK => link::parse(message.body).map(Notice::Link),
        libc::RTM_DELLINK => link::parse(message.body).map(|link| Notice::LinkGone(link.ifindex)),
        libc::RTM_NEWROUTE => {
            mpls::parse(message.body).map(|(label, route)| Notice::Route(label, Some(route)))
        }
        libc::RTM_DELROUTE => {
            mpls::parse(message.body).map(|(label, _)| Notice::Route(label, None))
        }
        libc::RTM_NEWADDR | libc::RTM_DELADDR => Some(Notice::Address),
        _ => None,
    }
}

impl crate::sys::Watchable for Monitor {}

impl AsRawFd for Monitor {
    fn as_raw_fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }
}
