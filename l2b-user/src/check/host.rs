//! The kernel's version, and this process's privileges.

use std::fs;

use super::Report;
use super::Severity::{Error, Unchecked, Warning};

/// For `bpf_loop` and multi-buffer XDP.
const NEEDED: [u32; 2] = [5, 18];
const OLDEST_TESTED: [u32; 2] = [6, 1];

// From linux/capability.h.
const NET_ADMIN: u64 = 1 << 12;
const NET_RAW: u64 = 1 << 13;
const SYS_ADMIN: u64 = 1 << 21;
const PERFMON: u64 = 1 << 38;
const BPF: u64 = 1 << 39;

pub fn kernel(report: &mut Report) {
    let Ok(system) = nix::sys::utsname::uname() else { return };
    let release = system.release().to_string_lossy();
    let mut numbers = release.split(|it: char| !it.is_ascii_digit());
    let version = [(); 2].map(|()| numbers.next().and_then(|it| it.parse().ok()).unwrap_or(0));
    let (severity, why) = match version {
        _ if version < NEEDED => (Error, "lacks BPF features that came with 5.18"),
        _ if version < OLDEST_TESTED => (Warning, "is older than any that l2b is tested on"),
        _ => return,
    };
    report.add(severity, "old-kernel", format!("Linux {release} {why}"), "Boot Linux 6.1 or later");
}

pub fn capabilities(report: &mut Report, passive: bool) {
    const CODE: &str = "missing-capabilities";
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let Some(held) = field.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok()) else {
        return report.add(Unchecked, CODE, "cannot read /proc/self/status", "Mount /proc");
    };
    let needed = [
        ("CAP_BPF", BPF | SYS_ADMIN),
        ("CAP_PERFMON", PERFMON | SYS_ADMIN),
        ("CAP_NET_ADMIN", NET_ADMIN),
    ];
    let needed = needed.into_iter().chain((!passive).then_some(("CAP_NET_RAW", NET_RAW)));
    let missing: Vec<_> = needed.filter(|(_, any)| held & any == 0).map(|(name, _)| name).collect();
    let users = fs::read_to_string("/proc/self/uid_map");
    if !missing.is_empty() {
        let remedy = "Run l2b as root or from its systemd unit; in a container, add them";
        report.add(Error, CODE, format!("this process lacks {}", missing.join(", ")), remedy);
    } else if users.is_ok_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"])) {
        let message =
            "this process is in a user namespace, whose capabilities do not count for BPF";
        report.add(Error, CODE, message, "Run l2b on the host, or in a privileged container");
    }
}
