//! What refuses a start or a reload before anything has been changed.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use l2b_core::config::{Config, XdpMode};
use l2b_core::journal::{Key, Record};
use l2b_core::ports;
use l2b_core::ports::link::Links;

use crate::dataplane::{self, Attachments, Journal, Pins};
use crate::kernel::driver::Survey;
use crate::kernel::link;
use crate::kernel::netlink::Netlink;

pub fn start(config: &Config, links: &Links, pins: &Pins) -> Result<()> {
    if !pins.inherited {
        return check_ports(config, links, &mut Netlink::open()?);
    }
    dataplane::resized(pins, &config.maps)?;
    refuse_misspelling(config, links, pins)
}

pub fn reload(old: &Config, new: &Config, links: &Links) -> Result<()> {
    ports::check(new, links, false)?;
    // An interface that was already missing must not block other changes.
    let missing = ports::unavailable(old, links);
    for (name, fault) in ports::unavailable(new, links) {
        ensure!(missing.iter().any(|(old, _)| *old == name), fault);
    }
    ensure!(new.maps == old.maps, "a change to [maps] needs a restart, which forwarding survives");
    Ok(())
}

/// systemd repeats a start that fails, and each attempt would reset the links that it attached to.
fn check_ports(config: &Config, links: &Links, netlink: &mut Netlink) -> Result<()> {
    let programs = link::xdp_programs(netlink).context("cannot list the XDP programs")?;
    let inventory = ports::Inventory::new(config, links, &Default::default());
    let mut survey = Survey::default();
    for link in inventory.ports.values().map(|port| &port.link) {
        Attachments::foresee(link, &programs, netlink)?;
        if config.xdp_mode == XdpMode::Native
            && let Some(why) = survey.driver(link, None).rules_out_native(link.mtu)
        {
            anyhow::bail!(
                "port {}: xdp-mode = \"native\" cannot be met, though \"auto\" can: {why}",
                link.name
            );
        }
    }
    Ok(())
}

/// Refuses a configuration that gives up an interface of the earlier agent's, and has a new name
/// that cannot be used. The interfaces alone cannot tell that from one that has gone for a while.
fn refuse_misspelling(config: &Config, links: &Links, pins: &Pins) -> Result<()> {
    let faults = ports::unavailable(config, links);
    let Some(journal) = Journal::open(pins)?.filter(|_| !faults.is_empty()) else { return Ok(()) };
    let records = journal.records().context("cannot read the journal")?;
    let listed = (records.iter().filter_map(|record| Record::parse(record)))
        .filter(Record::is_synthetic)
        .find_map(|record| str::from_utf8(record.bytes).ok()?.strip_prefix(Key::INTERFACES));
    let before: BTreeSet<&str> = listed.unwrap_or_default().lines().skip(1).collect();
    let now = config.interface_names();
    let given_up =
        before.difference(&now).find_map(|name| l2b_core::ports::link::named(links, name));
    let new_fault = faults.into_iter().find(|(name, _)| !before.contains(name));
    if let Some((given_up, (_, fault))) = given_up.zip(new_fault) {
        let name = l2b_core::text::escape(&given_up.name);
        return Err(fault).context(format!("nothing is changed, and `{name}` stays attached"));
    }
    Ok(())
}
