//! The HTTP/JSON API and the Prometheus endpoint.

use std::path::Path;

use crate::agent::Handle;
use crate::config::Metrics;

pub struct Server {}

impl Server {
    pub fn start(_socket: &Path, _handle: Handle) -> anyhow::Result<Self> {
        anyhow::bail!("the API is not built yet")
    }

    pub fn set_metrics(&mut self, _metrics: Option<&Metrics>) -> anyhow::Result<()> {
        Ok(())
    }
}
