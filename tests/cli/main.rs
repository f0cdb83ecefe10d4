//! `l2b` without privileges.

mod attributes;
mod authentication;
mod commands;
mod conformance;
mod decode;
mod field;
mod formats;
mod lab;
mod lifecycle;
mod ospf;
mod paths;
mod tunnels;
