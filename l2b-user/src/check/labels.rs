//! The labels that l2b would hand out, against the kernel's MPLS table.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use l2b_core::config::Config;
use l2b_core::model::{Label, LabelRange};

use super::Report;
use super::Severity::{Error, Warning};
use crate::kernel::mpls;
use crate::kernel::netlink::Netlink;

pub fn check(
    report: &mut Report,
    config: &Config,
    range: LabelRange,
    netlink: &mut Netlink,
) -> Result<()> {
    const CODE: &str = "label-conflict";
    let routes = mpls::list(netlink).context("cannot list the kernel's MPLS routes")?;
    let foreign = routes
        .into_iter()
        .filter(|(_, route)| route.protocol != l2b_core::plan::kernel_route::PROTOCOL);
    let taken: BTreeSet<Label> = foreign.map(|(label, _)| label).collect();
    for (port, label) in config.fixed_labels().filter(|(_, label)| taken.contains(label)) {
        let port = port.as_str();
        let message =
            format!("the kernel's MPLS table gives {port}'s label {label} to another route");
        let remedy =
            format!("Give {port} another label, or remove what `ip -M route` shows for it");
        report.add(Error, CODE, message, remedy);
    }
    let in_range: Vec<_> = taken.iter().filter(|label| range.contains(**label)).collect();
    if let Some(first) = in_range.first() {
        let count = in_range.len();
        report.add(
            if count < range.size as usize { Warning } else { Error },
            CODE,
            format!("other routes hold {count} of the labels {range}, starting with {first}"),
            "Give [originate] `labels` that nothing else uses; `ip -M route` lists those in use",
        );
    }

    let size = mpls::Settings::read().platform_labels;
    let labels = config.fixed_labels().map(|(_, label)| label).chain(range.labels());
    if let Some(highest) = labels.map(Label::get).max().filter(|it| *it >= size)
        && config.kernel_routes()
    {
        let raise = format!("`sysctl -w net.mpls.platform_labels={}`", highest + 1);
        let (cause, remedy) = match size {
            0 => ("MPLS routing is off".to_owned(), format!("`modprobe mpls_router` and {raise}")),
            _ => (format!("net.mpls.platform_labels is {size}"), raise),
        };
        report.add(
            Warning,
            "platform-labels",
            format!("{cause}, so label {highest} would not work under this router's node SID"),
            format!("Run {remedy}, or set kernel-routes = false"),
        );
    }
    Ok(())
}
