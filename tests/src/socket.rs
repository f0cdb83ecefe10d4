//! Sending and capturing whole frames.

use std::io::ErrorKind;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockType, sockopt};

use crate::wait::PATIENCE;
use crate::{Namespace, sys};

/// A packet socket on one port. It captures what arrives, after XDP, from when it is opened.
pub struct PacketSocket {
    socket: OwnedFd,
    port: String,
    outgoing: bool,
}

impl PacketSocket {
    pub(crate) fn open(port: &str) -> Result<Self> {
        let ifindex =
            nix::net::if_::if_nametoindex(port).with_context(|| format!("no port {port}"))?;
        let socket =
            socket::socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        socket::setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;
        sys::bind_packet(&socket, ifindex)?;
        Ok(Self { socket, port: port.to_owned(), outgoing: false })
    }

    /// Also captures what the kernel sends on the port.
    pub fn both_ways(self) -> Self {
        Self { outgoing: true, ..self }
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        let send = || socket::send(self.socket.as_raw_fd(), frame, MsgFlags::empty());
        // A port that has been down leaves one error on its sockets.
        send()
            .or_else(|error| if error == nix::Error::ENETDOWN { send() } else { Err(error) })
            .with_context(|| format!("cannot send {} bytes on {}", frame.len(), self.port))?;
        Ok(())
    }

    /// The next frame that has already arrived, as it was on the wire, VLAN tags included.
    fn try_receive(&self) -> Result<Option<Vec<u8>>> {
        let mut buffer = [0; 16384];
        loop {
            match sys::receive_packet(&self.socket, &mut buffer) {
                Ok(received) if received.outgoing && !self.outgoing => {}
                Ok(received) => {
                    let mut frame = buffer[..received.length].to_vec();
                    let tag = received.tag.into_iter().flatten();
                    frame.splice(12..12, tag.flat_map(u16::to_be_bytes));
                    return Ok(Some(frame));
                }
                Err(error) if error.kind() == ErrorKind::NetworkDown => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Every frame that has arrived so far.
    pub fn drain(&self) -> Result<Vec<Vec<u8>>> {
        std::iter::from_fn(|| self.try_receive().transpose()).collect()
    }

    /// Waits for a frame that is `wanted`, and discards those before it.
    pub fn receive(&self, wanted: impl Fn(&[u8]) -> bool) -> Result<Vec<u8>> {
        Ok(first_of(std::slice::from_ref(self), wanted)?.1)
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn first_of(sockets: &[PacketSocket], wanted: impl Fn(&[u8]) -> bool) -> Result<(usize, Vec<u8>)> {
    let deadline = Instant::now() + PATIENCE;
    let mut others = 0;
    loop {
        for (index, socket) in sockets.iter().enumerate() {
            while let Some(frame) = socket.try_receive()? {
                if wanted(&frame) {
                    return Ok((index, frame));
                }
                others += 1;
            }
        }
        let left = deadline.saturating_duration_since(Instant::now());
        ensure!(
            left > Duration::ZERO,
            "waited {PATIENCE:?} for a frame on {:?}; {others} others arrived",
            sockets.iter().map(|socket| &socket.port).collect::<Vec<_>>()
        );
        let mut ready: Vec<_> =
            sockets.iter().map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
        match poll(&mut ready, PollTimeout::try_from(left)?) {
            Ok(_) | Err(nix::Error::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
    }
}

/// Captures on the far ends of several members at once.
pub struct Wires(Vec<PacketSocket>);

impl Wires {
    pub fn open(namespace: &Namespace, ports: &[impl AsRef<str>]) -> Result<Self> {
        let sockets = ports.iter().map(|port| namespace.socket(port.as_ref()));
        Ok(Self(sockets.collect::<Result<_>>()?))
    }

    /// The socket on one of the ports.
    pub fn port(&self, name: &str) -> Result<&PacketSocket> {
        self.0
            .iter()
            .find(|socket| socket.port == name)
            .with_context(|| format!("no capture on {name}"))
    }

    /// Waits for a frame that is `wanted` on any port, and returns that port's name with it.
    pub fn receive(&self, wanted: impl Fn(&[u8]) -> bool) -> Result<(&str, Vec<u8>)> {
        let (index, frame) = first_of(&self.0, wanted)?;
        Ok((&self.0[index].port, frame))
    }

    /// Every frame that has arrived so far and is `wanted`, with its port.
    pub fn drain(&self, wanted: impl Fn(&[u8]) -> bool) -> Result<Vec<(&str, Vec<u8>)>> {
        let mut frames = Vec::new();
        for socket in &self.0 {
            let arrived = socket.drain()?.into_iter().filter(|frame| wanted(frame));
            frames.extend(arrived.map(|frame| (socket.port.as_str(), frame)));
        }
        Ok(frames)
    }
}
