//! `l2b` on veths in a real kernel. Needs root; runs on the host and in both guests.

mod agreement;
mod api;
mod bgp_ls;
mod check;
mod conformance;
mod datapath;
mod forwarding;
mod ingest;
mod lab;
mod labels;
mod metrics;
mod openapi;
mod ospf;
mod ospf_frr;
mod paths;
mod pins;
mod publishing;
mod reload;
mod removal;
mod restarts;
mod seen;
mod unit;
