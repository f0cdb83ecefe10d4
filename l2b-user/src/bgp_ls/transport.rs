//! The TCP connection to a peer. l2b only dials: it never listens.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use l2b_core::config::BgpPeer;
use nix::sys::socket::{setsockopt, sockopt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use super::tcp_md5;

const CONNECT_TIME: Duration = Duration::from_secs(15);
/// Modest, so that a slow peer's changes wait where they can still be merged.
const SEND_BUFFER: u32 = 128 << 10;
/// A peer that checks the TTL (RFC 5082) needs this, and a distant one is reached.
const TTL: u8 = 255;
/// How long a NOTIFICATION may take to leave.
const FAREWELL: Duration = Duration::from_millis(200);

pub async fn connect(peer: &BgpPeer) -> Result<TcpStream> {
    let endpoint = peer.endpoint();
    let socket = open(peer).context("cannot open a socket")?;
    if let Some(secret) = &peer.secret {
        tcp_md5::sign(&socket, endpoint.ip(), secret.octets())
            .context("cannot turn on TCP MD5, which needs a kernel with CONFIG_TCP_MD5SIG")?;
    }
    if let Some(source) = peer.source_address {
        socket
            .bind(SocketAddr::new(source, 0))
            .with_context(|| format!("cannot send from `source-address` {source}"))?;
    }
    let connected = timeout(CONNECT_TIME, socket.connect(endpoint)).await.ok().context(
        "no answer: check the route, any firewall, and that both ends have the same TCP MD5 secret or none",
    )?;
    connected.context("cannot connect")
}

fn open(peer: &BgpPeer) -> io::Result<TcpSocket> {
    let socket;
    if peer.endpoint().is_ipv4() {
        socket = TcpSocket::new_v4()?;
        setsockopt(&socket, sockopt::Ipv4Ttl, &TTL.into())?;
    } else {
        socket = TcpSocket::new_v6()?;
        setsockopt(&socket, sockopt::Ipv6Ttl, &TTL.into())?;
    }
    socket.set_nodelay(true)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    // The session's send hold timer cannot see octets that are stuck in the socket's buffer.
    let patience = peer.send_hold_time() + CONNECT_TIME;
    setsockopt(&socket, sockopt::TcpUserTimeout, &patience.as_millis().try_into().unwrap_or(0))?;
    Ok(socket)
}

/// Sends the last octets and closes. A peer that does not take them gets a reset.
pub async fn close(mut stream: TcpStream, last: &[u8]) {
    let sent = timeout(FAREWELL, stream.write_all(last)).await;
    if !matches!(sent, Ok(Ok(()))) {
        stream.set_zero_linger().ok();
        return;
    }
    // Closing with input unread would reset the connection, and might cost the peer those octets.
    let drain = async {
        stream.shutdown().await?;
        while stream.read(&mut [0; 4096]).await? > 0 {}
        io::Result::Ok(())
    };
    timeout(FAREWELL, drain).await.ok();
}
