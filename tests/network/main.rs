//! Origination, flooding and pairing among real FRR routers, on veths.

mod content;
mod flooding;
mod harmless;
mod lan;
mod late_start;
mod pairing;
