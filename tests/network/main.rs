//! `l2b` among FRR routers, BGP peers and API clients. The kernel's version does not matter here,
//! so the guests do not repeat it. Needs root.

mod api;
mod bfd;
mod bgp_ls;
mod campaign;
mod content;
mod csnps;
mod drain;
mod flooding;
mod fragment_size;
mod harmless;
mod kills;
mod lan;
mod late_start;
mod limits;
mod metrics;
mod openapi;
mod ospf_client;
mod ospf_frr;
mod ospf_members;
mod pairing;
mod paths;
mod secrets;
mod stamp;
mod state_file;
mod te_database;
mod tunnel;
mod unflooded;
mod withdrawal;
