//! The ports that l2b would attach to, and the IS-IS interfaces that it would not.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use l2b_core::config::{Config, XdpMode};
use l2b_core::ports::link::{Link, Links};
use l2b_core::ports::{Inventory, Port, under_vlans};

use super::Severity::{Error, Unchecked, Warning};
use super::drivers::{self, Usage};
use super::storage::Attached;
use super::{AS_ROOT, Report};
use crate::kernel::driver::Survey;
use crate::kernel::link::XdpProgram;
use crate::kernel::netlink::Netlink;
use crate::kernel::{isis_interfaces, link};
use crate::sys::ethtool;

pub fn check(
    report: &mut Report,
    config: &Config,
    links: &Links,
    own: Option<&Attached>,
    netlink: &mut Netlink,
) -> Result<()> {
    let (isis, none) = (isis_interfaces::Finder::default().find(links), BTreeSet::new());
    // An agent that originates attaches wherever IS-IS runs.
    let inventory = Inventory::new(config, links, config.flooding().map_or(&none, |_| &isis));
    let programs = link::xdp_programs(netlink).context("cannot list the XDP programs")?;
    let mut survey = Survey::default();
    let mut devices = BTreeSet::new();
    for interface in inventory.interfaces.values() {
        let ports: Vec<_> = inventory.ports_of(&interface.name).collect();
        if ports.is_empty() && interface.mac.is_some() {
            let message = format!("{} has no members", interface.name);
            report.add(Warning, "empty-bundle", message, "Add ports to the bond");
        }
        for whole @ Port { link: port, .. } in ports {
            report.ports.push(port.name.to_string());
            devices.extend(port.bond_port.map(|port| port.bond).into_iter().chain([port.ifindex]));
            if !interface.vlans.is_empty() || interface.configured_tags.is_some() {
                vlan_offload(report, &port.name);
            }
            let is_native = programs.get(&port.ifindex).is_some_and(|program| {
                program.native && own.is_some_and(|own| own.has(port.ifindex, program.id))
            });
            let usage = Usage {
                mode: match config.xdp_mode {
                    XdpMode::Auto if interface.discovered => XdpMode::Generic,
                    configured => configured,
                },
                is_native,
                refusal: own.and_then(|own| own.refusals.get(&port.ifindex).copied()),
                pairs: config.code_points.isis_remote_id.is_some(),
            };
            drivers::check(report, whole, &survey.driver(port, None), &usage);
        }
    }
    for device in devices.iter().filter_map(|ifindex| links.get(ifindex)) {
        if let Some(program) = programs.get(&device.ifindex) {
            other_program(report, device, *program, own);
        }
    }
    uncovered(report, config, links, &isis);
    Ok(())
}

fn other_program(report: &mut Report, device: &Link, program: XdpProgram, own: Option<&Attached>) {
    const CODE: &str = "other-xdp-program";
    let (name, XdpProgram { id, native }) = (&device.name, program);
    match own {
        Some(own) if own.has(device.ifindex, id) => {}
        Some(_) => report.add(
            Error,
            CODE,
            format!("{name} has another XDP program (ID {id}), which l2b never displaces"),
            format!(
                "Find its owner with `bpftool prog show id {id}` and stop that, or run \
                 `ip link set dev {name} {} off`. If it is l2b's, give that agent's --pin-dir",
                if native { "xdpdrv" } else { "xdpgeneric" }
            ),
        ),
        None => {
            let message = format!("{name} has an XDP program (ID {id}), which may not be l2b's");
            report.add(Unchecked, CODE, message, format!("{AS_ROOT}, on pins that it can read"));
        }
    }
}

fn vlan_offload(report: &mut Report, name: &str) {
    if ethtool::strips_vlan_tags(name) == Some(true) {
        report.add(
            Warning,
            "vlan-offload",
            format!("{name} strips VLAN tags before XDP, so l2b cannot tell its VLANs apart"),
            format!("Run `ethtool -K {name} rxvlan off`, now and at each boot"),
        );
    }
}

fn uncovered(report: &mut Report, config: &Config, links: &Links, isis: &BTreeSet<u32>) {
    const CODE: &str = "uncovered-interface";
    let configured = Inventory::new(config, links, &BTreeSet::new());
    // A bond passes its multicast groups down, so its members look like IS-IS interfaces too.
    let interfaces = isis.iter().filter_map(|ifindex| links.get(ifindex));
    let devices = interfaces.filter(|it| it.bond_port.is_none()).map(|it| under_vlans(it, links).0);
    for device in devices.map(|it| (it.ifindex, it)).collect::<BTreeMap<_, _>>().into_values() {
        let (name, ports) = (&device.name, l2b_core::ports::ports_under(device, links));
        if ports.iter().all(|port| configured.ports.contains_key(&port.ifindex)) {
            continue;
        }
        let effect = match (device.ethernet, config.flooding()) {
            (true, Some(_)) => "so l2b would attach to it in the slower generic mode",
            (true, None) => "so l2b would not see the LSPs and labels that arrive there",
            (false, None) => continue,
            (false, Some(_)) => {
                let message =
                    format!("IS-IS runs on {name}, which is not Ethernet, so l2b cannot originate");
                report.add(
                    Error,
                    CODE,
                    message,
                    "Take IS-IS off it, or set flood = false in [originate]",
                );
                continue;
            }
        };
        let message = format!("IS-IS runs on {name}, which is not configured, {effect}");
        report.add(Warning, CODE, message, format!("Add \"{name}\" to `ports`"));
    }
}
