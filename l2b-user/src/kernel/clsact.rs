//! The clsact qdisc and l2b's filters on it, for kernels before 6.6, which lack tcx.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use super::netlink::{Netlink, attribute};

const QDISC_PARENT: u32 = 0xffff_fff1;
const QDISC_HANDLE: u32 = 0xffff_0000;
/// Fixed, so that a later agent finds the filter. It comes before tc's automatic priorities.
const PRIORITY: u32 = 8668;
const FILTER_HANDLE: u32 = 25;
// From linux/pkt_cls.h.
const BPF_FD: u16 = 6;
const BPF_NAME: u16 = 7;
const BPF_FLAGS: u16 = 8;
const DIRECT_ACTION: u32 = 1;

/// The values are the parents that filters have.
#[derive(Clone, Copy)]
#[repr(u32)]
pub enum Side {
    Ingress = 0xffff_fff2,
    Egress = 0xffff_fff3,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Ingress, Self::Egress];

    /// The name of l2b's program for this side.
    pub fn program(self) -> &'static str {
        match self {
            Self::Ingress => "l2b_ingress",
            Self::Egress => "l2b_egress",
        }
    }
}

/// A `struct tcmsg`, and the kind of qdisc or filter.
fn message(ifindex: u32, handle: u32, parent: u32, info: u32, kind: Option<&[u8]>) -> Vec<u8> {
    let mut out = [0, ifindex, handle, parent, info].map(u32::to_ne_bytes).concat();
    if let Some(kind) = kind {
        attribute(&mut out, libc::TCA_KIND, kind);
    }
    out
}

fn qdisc(ifindex: u32) -> Vec<u8> {
    message(ifindex, QDISC_HANDLE, QDISC_PARENT, 0, Some(b"clsact\0"))
}

fn filter(ifindex: u32, side: Side) -> Vec<u8> {
    let every_protocol = u32::from((libc::ETH_P_ALL as u16).to_be());
    message(ifindex, FILTER_HANDLE, side as u32, PRIORITY << 16 | every_protocol, Some(b"bpf\0"))
}

/// The ingress qdisc sits in the same place but has no egress side, and does not count.
pub fn has_qdisc(netlink: &mut Netlink, ifindex: u32) -> bool {
    netlink.request(libc::RTM_GETQDISC, 0, &qdisc(ifindex)).is_ok()
}

/// Whether the ingress qdisc has taken its place.
pub fn is_displaced(netlink: &mut Netlink, ifindex: u32) -> bool {
    let ingress = message(ifindex, QDISC_HANDLE, QDISC_PARENT, 0, Some(b"ingress\0"));
    netlink.request(libc::RTM_GETQDISC, 0, &ingress).is_ok()
}

pub fn add_qdisc(netlink: &mut Netlink, ifindex: u32) -> io::Result<()> {
    netlink.request(libc::RTM_NEWQDISC, libc::NLM_F_CREATE | libc::NLM_F_EXCL, &qdisc(ifindex))
}

/// Adds the filter, or swaps its program atomically.
pub fn set_filter(
    netlink: &mut Netlink,
    ifindex: u32,
    side: Side,
    program: BorrowedFd<'_>,
) -> io::Result<()> {
    let mut options = Vec::new();
    attribute(&mut options, BPF_FD, &program.as_raw_fd().to_ne_bytes());
    attribute(&mut options, BPF_NAME, &[side.program().as_bytes(), &[0]].concat());
    attribute(&mut options, BPF_FLAGS, &DIRECT_ACTION.to_ne_bytes());
    let mut request = filter(ifindex, side);
    attribute(&mut request, libc::TCA_OPTIONS, &options);
    netlink.request(libc::RTM_NEWTFILTER, libc::NLM_F_CREATE, &request)
}

pub fn remove_filter(netlink: &mut Netlink, ifindex: u32, side: Side) -> io::Result<()> {
    netlink.request(libc::RTM_DELTFILTER, 0, &filter(ifindex, side))
}

/// Removes the qdisc unless someone else has put a filter on it.
pub fn remove_qdisc_if_empty(netlink: &mut Netlink, ifindex: u32) -> io::Result<()> {
    for side in Side::BOTH {
        if !netlink
            .dump(libc::RTM_GETTFILTER, &message(ifindex, 0, side as u32, 0, None), |_| Some(()))?
            .is_empty()
        {
            return Ok(());
        }
    }
    netlink.request(libc::RTM_DELQDISC, 0, &qdisc(ifindex))
}
