//! RFC 2328's rules for LSAs, for OSPFv2 and OSPFv3.

use std::time::Duration;

use super::Context;
use crate::members::AdvertId;
use crate::model::RouterKey;

#[derive(Default)]
pub struct Lsdb {}

impl Lsdb {
    /// Takes any IP packet, and ignores those that are not OSPF.
    pub fn receive(&mut self, _packet: &[u8], _context: &mut Context<'_>) {}

    pub fn next_deadline(&self) -> Option<Duration> {
        None
    }

    pub fn expire(&mut self, _context: &mut Context<'_>) {}
}

pub fn lsa_name(key: RouterKey, id: AdvertId) -> String {
    format!(
        "{} LSA type {} ID {} of {}",
        key.domain,
        id.kind,
        std::net::Ipv4Addr::from(id.number),
        key.router
    )
}
