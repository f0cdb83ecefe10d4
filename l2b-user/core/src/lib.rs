//! l2b's protocol rules and formats. Nothing here does I/O, and nothing here is a public API.
//!
//! Each job is a type that owns its state, takes an input and the time, puts its effects in an
//! [`outbox::Outbox`], and names its next deadline. [`engine::Engine`] joins the jobs. Times are
//! [`std::time::Duration`]s on a monotonic clock that the caller reads.
#![forbid(unsafe_code)]
#![deny(clippy::print_stdout, clippy::print_stderr)]

pub mod config;
pub mod database;
pub mod drivers;
pub mod engine;
mod facts;
pub mod far_ends;
pub mod health;
pub mod isis;
pub mod journal;
pub mod model;
pub mod neighbors;
pub mod originate;
mod ospf;
pub mod outbox;
pub mod path;
pub mod picture;
pub mod plan;
pub mod ports;
pub mod problem;
#[cfg(test)]
mod seeded;
#[cfg(test)]
mod simulation;
pub mod text;
mod timing;
pub mod topology;
#[deny(clippy::unwrap_used, clippy::expect_used)]
pub mod wire;
