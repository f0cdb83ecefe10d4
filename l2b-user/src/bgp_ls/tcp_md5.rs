//! The TCP MD5 signature option (RFC 2385).

use std::net::IpAddr;
use std::os::fd::AsFd;

use l2b_core::config::MAX_TCP_MD5_SECRET;
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::SetStruct;

/// Linux's `struct tcp_md5sig`.
#[repr(C)]
struct Signature {
    family: u16,
    /// The rest of a `sockaddr_storage`.
    address: [u8; 126],
    flags: u8,
    prefix_length: u8,
    key_length: u16,
    ifindex: i32,
    key: [u8; MAX_TCP_MD5_SECRET],
}

#[derive(Clone)]
struct TcpMd5;

nix::setsockopt_impl!(TcpMd5, libc::IPPROTO_TCP, libc::TCP_MD5SIG, Signature, SetStruct<Signature>);

/// Has a socket that is not yet connected sign and check every segment shared with `peer`.
pub fn sign(socket: &impl AsFd, peer: IpAddr, secret: &[u8]) -> nix::Result<()> {
    let mut key = [0; MAX_TCP_MD5_SECRET];
    key.get_mut(..secret.len()).ok_or(nix::Error::EINVAL)?.copy_from_slice(secret);
    // The address follows the port and, for IPv6, the flow label.
    let mut address = [0; 126];
    let family = match peer {
        IpAddr::V4(peer) => {
            address[2..6].copy_from_slice(&peer.octets());
            libc::AF_INET
        }
        IpAddr::V6(peer) => {
            address[6..22].copy_from_slice(&peer.octets());
            libc::AF_INET6
        }
    };
    let (family, key_length) = (family as u16, secret.len() as u16);
    let signature =
        Signature { family, address, flags: 0, prefix_length: 0, key_length, ifindex: 0, key };
    setsockopt(socket, TcpMd5, &signature)
}
