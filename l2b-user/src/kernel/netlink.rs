//! Requests over rtnetlink.
//!
//! Attributes are read only when asked for. A decoder of whole messages fails when a newer kernel
//! changes any attribute, and l2b would then miss a link going down.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use bytemuck::Pod;
use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, sockopt,
};
use nix::sys::time::TimeVal;

const HEADER: usize = 16;
/// Above the largest message that the kernel sends.
pub const BUFFER: usize = 64 << 10;
const DUMP_ATTEMPTS: usize = 8;

/// The native-endian field at an offset.
pub fn field<T: Pod>(bytes: &[u8], at: usize) -> Option<T> {
    bytes.get(at..at + size_of::<T>()).map(bytemuck::pod_read_unaligned)
}

/// Takes one record whose length counts its own header, and the padding after it.
pub fn take<'a>(bytes: &mut &'a [u8], length: usize, header: usize) -> Option<&'a [u8]> {
    let body = bytes.get(header..length)?;
    *bytes = bytes.get(length.next_multiple_of(4)..).unwrap_or_default();
    Some(body)
}

#[derive(Clone, Copy, Default)]
pub struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    pub fn get(mut self, wanted: u16) -> Option<&'a [u8]> {
        loop {
            let [length, kind] = field::<[u16; 2]>(self.0, 0)?;
            let value = take(&mut self.0, length.into(), 4)?;
            if kind & libc::NLA_TYPE_MASK as u16 == wanted {
                return Some(value);
            }
        }
    }

    pub fn value<T: Pod>(self, kind: u16) -> Option<T> {
        field(self.get(kind)?, 0)
    }

    pub fn text(self, kind: u16) -> Option<String> {
        Some(
            String::from_utf8_lossy(self.get(kind)?.split(|octet| *octet == 0).next()?)
                .into_owned(),
        )
    }

    pub fn nested(self, kind: u16) -> Self {
        Self(self.get(kind).unwrap_or_default())
    }
}

pub fn attribute(out: &mut Vec<u8>, kind: u16, value: &[u8]) {
    out.extend([4 + value.len() as u16, kind].map(u16::to_ne_bytes).as_flattened());
    out.extend(value);
    out.resize(out.len().next_multiple_of(4), 0);
}

pub struct Message<'a> {
    pub kind: u16,
    flags: u16,
    sequence: u32,
    pub body: &'a [u8],
}

pub fn messages(mut datagram: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let (length, [kind, flags], sequence) =
            (field::<u32>(datagram, 0)?, field(datagram, 4)?, field(datagram, 8)?);
        Some(Message { kind, flags, sequence, body: take(&mut datagram, length as usize, HEADER)? })
    })
}

/// `groups` is a mask of the notifications to receive.
pub fn open(groups: u32, flags: SockFlag) -> io::Result<OwnedFd> {
    let fd = socket::socket(
        AddressFamily::Netlink,
        SockType::Raw,
        flags | SockFlag::SOCK_CLOEXEC,
        SockProtocol::NetlinkRoute,
    )?;
    socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups))?;
    Ok(fd)
}

pub struct Netlink {
    fd: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        Self::over(open(0, SockFlag::empty())?)
    }

    /// On a socket of any netlink protocol.
    pub fn over(fd: OwnedFd) -> io::Result<Self> {
        socket::setsockopt(&fd, sockopt::ReceiveTimeout, &TimeVal::new(5, 0))?;
        Ok(Self { fd, sequence: 0, buffer: vec![0; BUFFER] })
    }

    pub fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> io::Result<()> {
        self.exchange(kind, flags | libc::NLM_F_ACK, body, |_| {}).map(drop)
    }

    /// Asks for one object.
    pub fn get<T>(
        &mut self,
        kind: u16,
        body: &[u8],
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Option<T>> {
        let mut found = None;
        self.exchange(kind, libc::NLM_F_ACK, body, |body| found = parse(body))?;
        Ok(found)
    }

    /// Lists a table, starting again if it changes meanwhile.
    pub fn dump<T>(
        &mut self,
        kind: u16,
        body: &[u8],
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        for _ in 0..DUMP_ATTEMPTS {
            let mut items = Vec::new();
            if self.exchange(kind, libc::NLM_F_DUMP, body, |body| items.extend(parse(body)))? {
                return Ok(items);
            }
        }
        Err(io::Error::other("the kernel's table kept changing while it was read"))
    }

    /// Gives whether the answer was consistent.
    fn exchange(
        &mut self,
        kind: u16,
        flags: i32,
        body: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<bool> {
        self.sequence = self.sequence.wrapping_add(1);
        let (length, flags) = ((HEADER + body.len()) as u32, (flags | libc::NLM_F_REQUEST) as u16);
        let request = [
            &length.to_ne_bytes()[..],
            &kind.to_ne_bytes(),
            &flags.to_ne_bytes(),
            &self.sequence.to_ne_bytes(),
            &[0; 4],
            body,
        ];
        socket::send(self.fd.as_raw_fd(), &request.concat(), MsgFlags::empty())?;
        let mut consistent = true;
        loop {
            let length =
                match socket::recv(self.fd.as_raw_fd(), &mut self.buffer, MsgFlags::empty()) {
                    Err(Errno::EINTR) => continue,
                    other => other?,
                };
            for message in
                messages(&self.buffer[..length]).filter(|message| message.sequence == self.sequence)
            {
                consistent &= i32::from(message.flags) & libc::NLM_F_DUMP_INTR == 0;
                if !matches!(message.kind.into(), libc::NLMSG_ERROR | libc::NLMSG_DONE) {
                    each(message.body);
                    continue;
                }
                return match field::<i32>(message.body, 0) {
                    Some(error @ ..0) => Err(io::Error::from_raw_os_error(-error)),
                    _ => Ok(consistent),
                };
            }
        }
    }
}
