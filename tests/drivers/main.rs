//! `l2b` on the kernel's real drivers. Needs the guest that has emulated NICs.

mod attaching;
mod main_job;
mod site;
