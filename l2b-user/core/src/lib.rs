//! l2b's protocol rules and formats. Nothing here does I/O, and nothing here is a public API.
#![forbid(unsafe_code)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

pub mod config;
pub mod database;
pub mod drivers;
pub mod far_ends;
pub mod isis;
pub mod model;
pub mod neighbors;
pub mod originate;
pub mod path;
pub mod picture;
pub mod plan;
pub mod ports;
pub mod problem;
#[cfg(test)]
mod seeded;
pub mod text;
pub mod topology;
#[deny(clippy::unwrap_used, clippy::expect_used)]
pub mod wire;
