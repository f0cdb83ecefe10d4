//! A send-only BGP-LS speaker.

use std::net::IpAddr;
use std::sync::Arc;

use crate::config::{BgpLs, CodePoints};
use crate::members::Router;
use crate::model::RouterKey;
use crate::problem::Problem;

#[derive(Clone, Debug, serde::Serialize)]
pub struct PeerStatus {
    pub address: IpAddr,
    pub port: u16,
    pub asn: u32,
    pub state: &'static str,
    pub nlri_sent: u64,
    pub updates_sent: u64,
    pub last_error: Option<String>,
}

pub struct Exporter {}

impl Exporter {
    pub fn start(_config: &BgpLs, _code_points: CodePoints) -> anyhow::Result<Self> {
        anyhow::bail!("BGP-LS is not built yet")
    }

    pub fn update(&self, _key: RouterKey, _router: Option<Arc<Router>>) {}

    pub fn synchronised(&self) {}

    pub fn peers(&self) -> Vec<PeerStatus> {
        Vec::new()
    }

    pub fn problems(&self) -> Vec<Problem> {
        Vec::new()
    }
}
