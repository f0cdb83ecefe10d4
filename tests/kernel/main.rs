//! `l2b` on veths in a real kernel. Needs root; runs on the host and in both guests.

mod agreement;
mod bgp_ls;
mod api;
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
mod publishing;
mod seen;
