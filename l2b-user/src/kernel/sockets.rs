//! The IPv4 sockets of this network namespace.

use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4};

pub struct Socket {
    /// A raw socket has its protocol in place of a port.
    pub address: SocketAddrV4,
    pub inode: u64,
    is_listening: bool,
}

impl Socket {
    /// Whether a connection to `address` would reach it.
    pub fn accepts(&self, address: SocketAddrV4) -> bool {
        [Ipv4Addr::UNSPECIFIED, *address.ip()].contains(self.address.ip())
            && self.address.port() == address.port()
    }
}

/// Reads a table in `/proc/net`.
pub fn list(table: &str) -> Vec<Socket> {
    let socket = |line: &str| {
        let mut fields = line.split_whitespace().skip(1);
        let ((ip, port), state) = (fields.next()?.split_once(':')?, fields.nth(1)?);
        let ip = u32::from_str_radix(ip, 16).ok()?.to_ne_bytes().into();
        let address = SocketAddrV4::new(ip, u16::from_str_radix(port, 16).ok()?);
        Some(Socket { address, inode: fields.nth(5)?.parse().ok()?, is_listening: state == "0A" })
    };
    let text = fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default();
    text.lines().filter_map(socket).collect()
}

/// The TCP sockets that listen on a port.
pub fn listeners(port: u16) -> impl Iterator<Item = Socket> {
    list("tcp").into_iter().filter(move |it| it.is_listening && it.address.port() == port)
}
