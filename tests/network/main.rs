//! Origination, flooding and pairing among real FRR routers, on veths.

mod campaign;
mod content;
mod flooding;
mod harmless;
mod kills;
mod lan;
mod late_start;
mod limits;
mod pairing;
mod secrets;
mod state_file;
mod withdrawal;
