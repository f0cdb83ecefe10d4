//! The HTTP/JSON API and the Prometheus endpoint.

mod connection;
mod error;
mod filter;
pub mod handle;
pub mod health;
mod health_metrics;
pub mod json;
pub mod lsdb;
mod member_text;
mod metrics;
mod path;
mod routes;
mod socket;
mod stamp_metrics;
pub mod status;
mod topology;
mod watch;

use std::net::{SocketAddr, TcpListener};
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result};
pub use error::{Error, Parameters};
pub use filter::parse_node;
pub use handle::Handle;
use l2b_core::config::Metrics;
use nix::sys::socket::{Shutdown, shutdown};
use tokio::sync::oneshot;

/// Each listener has its own allowance, so that scrapers cannot lock an operator out.
const SOCKET_CLIENTS: usize = 64;
const METRICS_CLIENTS: usize = 16;

/// Serves on a thread of its own until it is dropped.
pub struct Server {
    agent: Handle,
    runtime: tokio::runtime::Handle,
    metrics: Option<Endpoint>,
    _socket: socket::Bound,
    _stop: oneshot::Sender<()>,
}

/// The Prometheus listener.
struct Endpoint {
    address: SocketAddr,
    listener: TcpListener,
    task: tokio::task::AbortHandle,
}

impl Server {
    pub fn start(socket: &Path, agent: Handle) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (listener, bound) = socket::bind(socket)
            .with_context(|| format!("cannot serve the API on {}", socket.display()))?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        // From here the runtime is its thread's: dropping one inside the agent's own would panic.
        std::thread::Builder::new().name("api".into()).spawn(move || {
            _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        let _inside = handle.enter();
        let listener = tokio::net::UnixListener::from_std(listener)?;
        handle.spawn(connection::accept(listener, routes::api(agent.clone()), SOCKET_CLIENTS));
        Ok(Self { agent, runtime: handle.clone(), metrics: None, _socket: bound, _stop: stop })
    }

    /// Opens, moves or closes the Prometheus listener. On an error the old address stays.
    pub fn set_metrics(&mut self, metrics: Option<&Metrics>) -> Result<()> {
        let old = self.metrics.as_ref().map(|endpoint| endpoint.address);
        let new = metrics.map(|metrics| metrics.listen);
        if old == new {
            return Ok(());
        }
        // A wildcard address and a specific one cannot share a port, even for an instant.
        let displaced = old.filter(|old| new.is_some_and(|new| new.port() == old.port()));
        if displaced.is_some() {
            self.metrics = None;
        }
        match new.map(|address| self.listen(address)).transpose() {
            Ok(endpoint) => self.metrics = endpoint,
            Err(error) => {
                if let Some(old) = displaced {
                    self.metrics = Some(self.listen(old)?);
                }
                return Err(error);
            }
        }
        Ok(())
    }

    fn listen(&self, address: SocketAddr) -> Result<Endpoint> {
        let listener = TcpListener::bind(address)
            .with_context(|| format!("cannot serve metrics on {address} (metrics.listen)"))?;
        listener.set_nonblocking(true)?;
        let _inside = self.runtime.enter();
        let accepting = tokio::net::TcpListener::from_std(listener.try_clone()?)?;
        let routes = routes::prometheus(self.agent.clone());
        let task = self.runtime.spawn(connection::accept(accepting, routes, METRICS_CLIENTS));
        Ok(Endpoint { address, listener, task: task.abort_handle() })
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.task.abort();
        // Frees the port now, without waiting for the other thread to close its descriptor.
        _ = shutdown(self.listener.as_raw_fd(), Shutdown::Both);
    }
}
