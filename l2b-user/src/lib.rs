//! l2b makes the members of a Linux LAG visible and steerable (RFC 8668).
//!
//! The stable interfaces are the command, its API and the pinned maps. This library exists only so
//! that the fuzz targets can reach the parsers.

mod agent;
mod api;
mod bgp_ls;
mod capture;
mod check;
mod cli;
mod config_file;
mod dataplane;
mod drain_file;
#[cfg(feature = "fuzzing")]
pub mod fuzz;
mod kernel;
mod log_limit;
mod replay;
#[cfg(test)]
#[path = "../core/src/seeded.rs"]
mod seeded;
mod state_file;
mod sys;

#[doc(hidden)]
pub use cli::main;
