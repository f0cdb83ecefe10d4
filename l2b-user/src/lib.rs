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
mod config;
mod lsdb;
mod members;
mod model;
mod path;
mod picture;
mod pipeline;
mod problem;
mod replay;
#[cfg(test)]
mod seeded;
mod text;
mod topology;
mod wire;

#[doc(hidden)]
pub use cli::main;
