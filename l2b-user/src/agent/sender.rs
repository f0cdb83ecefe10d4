//! The only way that the agent puts a frame on the wire.

use anyhow::{Context, Result};
use l2b_core::config::Config;
use l2b_core::outbox::Transmit;

use crate::sys::packet;

/// A passive agent has no socket at all.
pub struct Sender(Option<packet::Sender>);

impl Sender {
    pub fn open(config: &Config) -> Result<Self> {
        let socket = (!config.passive).then(packet::Sender::open).transpose();
        socket
            .map(Self)
            .context("cannot open a packet socket, which needs CAP_NET_RAW and CAP_NET_ADMIN")
    }

    /// Gives whether the frame left. A lost one is made up for by retransmission.
    pub fn send(&self, Transmit { ifindex, bytes, .. }: &Transmit) -> bool {
        let Some(socket) = &self.0 else { return false };
        let sent = socket.send(*ifindex, bytes);
        sent.inspect_err(|error| log::debug!("cannot send on ifindex {ifindex}: {error}")).is_ok()
    }
}
