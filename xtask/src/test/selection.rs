//! What runs where without `--full`. Each entry is part of a test's name.

/// The `kernel` suite's tests that depend on the kernel's version: the verifier, the helpers, XDP,
/// tc with and without tcx, the map types and the capabilities. The host runs the whole suite.
pub const KERNEL_DEPENDENT: &[&str] = &[
    "check::a_sound_host",
    "datapath::",
    "forwarding::a_jumbo",
    "forwarding::a_set",
    "forwarding::each_label",
    "ingest::generic_mode",
    "ingest::the_routers_own",
    "pins::format_2",
    "removal::detach_after_a_kill",
    "restarts::an_upgrade",
    "seen::records",
    "slow_path::a_member",
    "slow_path::refused",
    "unit::the_units",
];

/// Those of them that also run on Linux 6.12, in case the host's kernel is as old as 6.1.
pub const WITH_TCX: &[&str] = &["datapath::", "pins::format_2", "removal::detach_after_a_kill"];

/// The `guest` suite's tests that run on Linux 6.1. The 6.12 guest runs the others.
pub const ON_THE_OLDEST_KERNEL: &[&str] =
    &["bond::labels", "mpls::the_pop", "originate::on_a_vlan", "paths::"];

/// The `network` suite's tests that wait for a purge to be forgotten. They start first.
pub const SLOWEST: &str = "te_database::";

/// The `network` suite's tests that run beside FRR 10.3 too.
pub const ON_FRR_10: &[&str] = &[
    "bfd::a_silent",
    "csnps::a_full",
    "fragment_size::a_narrow",
    "lan::the_te_database_stays_whole_when_this",
    "ospf_client::a_late",
    "ospf_client::an_ospfd",
    "ospf_frr::the_database_agrees",
    "ospf_members::figure_1_on_ospfv2",
    "te_database::an_agent_that_starts_after",
];

/// The `network` suite's modules that have no FRR in them. `--full` repeats the rest beside 10.3.
pub const WITHOUT_FRR: &[&str] = &[
    "api::",
    "bgp_ls::",
    "limits::",
    "metrics::",
    "openapi::",
    "secrets::",
    "stamp::reflector",
    "stamp::sender",
    "stamp::stamp_suite",
];

/// The `network` suite's tests that use a real bond if the kernel has them. `--full` repeats them in
/// the 6.12 guest, beside both releases of FRR.
pub const ON_A_BOND: &str = "ospf_members::figure_1";

/// The `drivers` suite's one scenario, on Linux 6.12.
pub const DRIVERS: &[&str] = &["turns_native"];

/// How many faults the campaign in a guest inflicts.
pub const GUEST_FAULTS: &str = "3";
