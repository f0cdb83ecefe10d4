//! `l2b` without privileges.

mod lab;
