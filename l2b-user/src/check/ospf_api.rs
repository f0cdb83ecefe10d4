//! Whether ospfd's API is on where l2b needs it, and who can reach it. Nothing here connects to it.

use l2b_core::config::{Config, OspfApi};

use super::Report;
use super::Severity::Warning;
use crate::kernel::sockets;

const CODE: &str = "ospf-api";
const TURN_ON: &str = "Add `-a` to ospfd_options in /etc/frr/daemons (on FRR 10, `-a -l 127.0.0.1`), \
    restart FRR, and put `capability opaque` under `router ospf`";
const OSPF_PROTOCOL: u16 = 89;

pub fn check(report: &mut Report, config: &Config) {
    let ospfd_runs = sockets::list("raw").iter().any(|it| it.address.port() == OSPF_PROTOCOL);
    if config.ospf_api.is_none() && !ospfd_runs {
        return;
    }
    let OspfApi { address } = config.ospf_api.unwrap_or_default();
    let listeners = Vec::from_iter(sockets::listeners(address.port()));
    let is_on = listeners.iter().any(|it| it.accepts(address));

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
    if let Some(open) = listeners.iter().find(|it| !it.address.ip().is_loopback()) {
        let (ip, port) = (open.address.ip(), address.port());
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
