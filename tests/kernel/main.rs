//! `l2b` on veths in a real kernel. Needs root; runs on the host and in both guests.

mod agreement;
mod burst;
mod check;
mod conformance;
mod datapath;
mod fast;
mod forwarding;
mod growth;
mod ingest;
mod lab;
mod labels;
mod ospf;
mod pins;
mod ports;
mod publishing;
mod reload;
mod removal;
mod restarts;
mod seen;
mod slow_path;
mod unit;
