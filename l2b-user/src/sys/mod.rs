//! The system calls that no dependency wraps safely. All of the agent's `unsafe` is here.
#![expect(unsafe_code, reason = "this is the system-call layer")]

pub mod bpf;
pub mod ethtool;
pub mod interface;
pub mod no_files;
pub mod packet;
pub mod xdp;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// The monotonic clock, which the BPF programs read too. No timer uses the wall clock.
pub fn now() -> std::time::Duration {
    nix::time::ClockId::CLOCK_MONOTONIC.now().map(Into::into).unwrap_or_default()
}

/// Registers the ring or the netlink monitor with the runtime.
pub fn watch<T: Watchable>(source: T) -> std::io::Result<AsyncFd<T>> {
    // SAFETY: each `Watchable` type owns one descriptor, and keeps it for its whole life.
    Ok(unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) }?)
}

/// A type that owns one descriptor, and keeps it for its whole life.
pub trait Watchable: std::os::fd::AsRawFd {}
