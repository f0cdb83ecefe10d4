//! Whether ospfd's API is on where l2b needs it, and who can reach it. Nothing here connects to it.

use std::fs;
use std::net::Ipv4Addr;

use l2b_core::config::{Config, OspfApi};

use super::Report;
use super::Severity::Warning;

const CODE: &str = "ospf-api";
const TURN_ON: &str = "Add `-a` to ospfd_options in /etc/frr/daemons (on FRR 10, `-a -l 127.0.0.1`), \
    restart FRR, and put `capability opaque` under `router ospf`";
const OSPF_PROTOCOL: u16 = 89;
const LISTENING: &str = "0A";

/// The local address, the port and the state of each socket in a table of `/proc/net`.
fn sockets(table: &str) -> Vec<(Ipv4Addr, u16, String)> {
    let socket = |line: &str| {
        let mut fields = line.split_whitespace().skip(1);
        let ((address, port), state) = (fields.next()?.split_once(':')?, fields.nth(1)?);
        let address = u32::from_str_radix(address, 16).ok()?.to_ne_bytes().into();
        Some((address, u16::from_str_radix(port, 16).ok()?, state.to_owned()))
    };
    let text = fs::read_to_string(format!("/proc/net/{table}")).unwrap_or_default();
    text.lines().filter_map(socket).collect()
}

pub fn check(report: &mut Report, config: &Config) {
    // A raw socket shows its protocol in place of a port.
    let ospfd_runs = sockets("raw").iter().any(|(_, protocol, _)| *protocol == OSPF_PROTOCOL);
    if config.ospf_api.is_none() && !ospfd_runs {
        return;
    }
    let OspfApi { address } = config.ospf_api.unwrap_or_default();
    let mut listeners = sockets("tcp");
    listeners.retain(|(_, port, state)| *port == address.port() && state == LISTENING);
    let is_on = listeners.iter().any(|(ip, ..)| ip.is_unspecified() || ip == address.ip());

    if config.ospf_api.is_some() && !is_on {
        report.add(
            Warning,
            CODE,
            format!("nothing listens at {address}, so ospfd's API is off"),
            TURN_ON,
        );
    }
    if config.flooding().is_some()
        && (config.ospf_api.is_none() || config.code_points.ospfv2_opaque_type.is_none())
    {
        let message = "OSPFv2 members are flooded only with [ospf-api] and `ospfv2-opaque-type`";
        let remedy = "Add that table and that code point, or set flood = false";
        let remedy = if is_on { remedy.to_owned() } else { format!("{remedy}. {TURN_ON}") };
        report.add(Warning, "not-flooded", message, remedy);
    }
    if let Some((ip, port, _)) = listeners.iter().find(|(ip, ..)| !ip.is_loopback()) {
        report.add(
            Warning,
            "ospf-api-exposed",
            format!(
                "ospfd's API listens at {ip}:{port} without authentication, so any host that \
                 reaches it can read the database and flood LSAs"
            ),
            format!(
                "On FRR 10, add `-l 127.0.0.1` to ospfd_options. Otherwise make sure that the \
                 firewall drops TCP to port {port} from every interface but lo"
            ),
        );
    }
}
