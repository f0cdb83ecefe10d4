//! What each port's driver can do with XDP, found out without touching the port.

use l2b_core::config::XdpMode;
use l2b_core::drivers::{Driver, Features, SINGLE_BUFFER_MTU};
use l2b_core::ports::Port;
use l2b_core::ports::link::Link;

use super::Report;
use super::Severity::{Error, Unchecked, Warning};

/// How l2b would use a port.
pub struct Usage {
    pub mode: XdpMode,
    /// l2b's program runs natively on it already.
    pub is_native: bool,
    /// The error with which the kernel has refused redirects to it.
    pub refusal: Option<u32>,
    /// Far ends are to be learnt.
    pub pairs: bool,
}

pub fn check(report: &mut Report, port: &Port, driver: &Driver, usage: &Usage) {
    let (name, mtu, is_member) = (&port.link.name, port.link.mtu, port.link_id.is_some());
    report.warn(driver.firmware_lldp(name).filter(|_| is_member && usage.pairs));
    let native = usage.mode != XdpMode::Generic
        && (usage.is_native || may_be_native(report, &port.link, driver, usage.mode));
    if !native {
        if driver.lro {
            report.add(
                Warning,
                "lro-off",
                format!("generic XDP turns LRO off on {name}, and it stays off after `l2b detach`"),
                format!("A router should not use LRO: run `ethtool -K {name} lro off`, now and at each boot"),
            );
        }
        return;
    }
    let mut driver = driver.clone();
    // All but veth claim to send redirected frames only once they have a program.
    if let Some(features) =
        driver.features.as_mut().filter(|_| !usage.is_native && &*driver.name != "veth")
    {
        (features.sends, features.sends_multi_buffer) = (true, true);
    }
    if let Some(caveat) = driver.slow_ingress(name, mtu) {
        let code = if driver.redirects() { caveat.code.name() } else { "no-redirect" };
        report.add(Warning, code, caveat.message, caveat.remedy);
    }
    let limit = driver.limit(usage.refusal).filter(|_| is_member);
    report.warn(limit.and_then(|limit| driver.slow_egress(name, mtu, limit)));
}

/// Reports what stands in the way of native mode, and gives whether nothing is known to.
fn may_be_native(
    report: &mut Report,
    Link { name, mtu, .. }: &Link,
    driver: &Driver,
    mode: XdpMode,
) -> bool {
    let (severity, outcome) = match mode {
        XdpMode::Native => (Error, "which xdp-mode = \"native\" demands"),
        _ => (Warning, "which leaves the slower generic mode"),
    };
    let single_buffer =
        matches!(driver.features, Some(Features { receives_multi_buffer: false, .. }));
    let highest = driver.quirks().highest_mtu.or(single_buffer.then_some(SINGLE_BUFFER_MTU));
    let driver_name = &driver.name;
    if driver.has_native == Some(false) {
        report.add(
            severity,
            "generic-xdp",
            format!("{name}'s driver, {driver_name}, has no native XDP, {outcome}"),
            "Use a NIC whose driver has it, or accept xdp-mode = \"generic\"",
        );
        return false;
    }
    if let Some(highest) = highest.filter(|highest| mtu > highest) {
        report.add(
            severity,
            "mtu-too-large",
            format!(
                "{name} has an MTU of {mtu} and {driver_name} has no multi-buffer XDP, so l2b may be \
                 refused native mode, {outcome}"
            ),
            format!("Lower the MTU to {highest}, or accept xdp-mode = \"generic\""),
        );
        return false;
    }
    if driver.features.is_none() && highest.is_none() && *mtu > SINGLE_BUFFER_MTU {
        report.add(
            Unchecked,
            "mtu-too-large",
            format!("{name}'s driver may have no native XDP at an MTU of {mtu}: only Linux 6.3 and later tell"),
            "Once l2b runs, `l2b show ports` gives each port's mode",
        );
    }
    true
}
