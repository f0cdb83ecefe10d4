//! `l2b` on veths in a real kernel. Needs root; runs on the host and in both guests.

mod lab;
