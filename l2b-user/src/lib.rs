//! l2b makes the members of a Linux LAG visible and steerable (RFC 8668).
//!
//! The stable interfaces are the command, its API and the pinned maps. This library exists only so
//! that the fuzz targets can reach the parsers.

mod agent;
mod api;
mod bgp_ls;
mod capture;
mod check;
mod circuits;
mod cli;
mod config;
mod dataplane;
mod drivers;
mod far_end;
#[cfg(fuzzing)]
pub mod fuzz;
mod kernel;
mod log_limit;
mod lsdb;
mod members;
mod model;
mod originate;
mod path;
mod picture;
mod pipeline;
mod plan;
mod ports;
mod problem;
mod replay;
mod resync;
#[cfg(test)]
mod seeded;
mod state;
mod sys;
mod text;
mod topology;
mod wire;

#[doc(hidden)]
pub use cli::main;
