//! Takes over the interfaces, link identifiers and labels that the earlier agent had in use. The
//! state file may lack them, if it is damaged or could not be written, and other routers still send
//! to them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};
use l2b_core::config::Config;
use l2b_core::model::{RouterId, SidFlags};
use l2b_core::originate::{Over, Segment};
use l2b_core::ports;
use l2b_core::ports::link::Links;

use super::Agent;
use crate::dataplane::{Journal, Pins, Record};

/// The first line of a record in the journal, whose other lines are interfaces' names. It is no
/// frame that l2b reads, so a replay passes over it.
const INTERFACES: &str = "the configured interfaces";

/// The names that have to be interfaces.
fn interfaces(config: &Config) -> BTreeSet<&str> {
    let bonds = config.bundles.iter().filter(|bundle| bundle.members.is_empty());
    let members = config.bundles.iter().flat_map(|bundle| &bundle.members);
    let names = bonds.map(|bond| &bond.name).chain(members.map(|member| &member.port));
    names.chain(&config.ports).map(|name| name.as_str()).collect()
}

/// Refuses a configuration that gives up an interface of the earlier agent's, and has a new name
/// that cannot be used. The interfaces alone cannot tell that from one that has gone for a while.
pub(super) fn refuse_misspelling(config: &Config, links: &Links, pins: &Pins) -> Result<()> {
    let faults = ports::unavailable(config, links);
    let Some(journal) = Journal::open(pins)?.filter(|_| !faults.is_empty()) else { return Ok(()) };
    let records = journal.records().context("cannot read the journal")?;
    let listed = (records.iter().filter_map(|record| Record::parse(record)))
        .filter(Record::is_synthetic)
        .find_map(|record| str::from_utf8(record.bytes).ok()?.strip_prefix(INTERFACES));
    let before: BTreeSet<&str> = listed.unwrap_or_default().lines().skip(1).collect();
    let now = interfaces(config);
    let given_up =
        before.difference(&now).find_map(|name| l2b_core::ports::link::named(links, name));
    let new_fault = faults.into_iter().find(|(name, _)| !before.contains(name));
    if let Some((given_up, (_, fault))) = given_up.zip(new_fault) {
        let name = l2b_core::text::escape(&given_up.name);
        return Err(fault).context(format!("nothing is changed, and `{name}` stays attached"));
    }
    Ok(())
}

impl Agent {
    pub(super) fn bequeath_interfaces(&mut self) {
        let lines: Vec<_> = [INTERFACES].into_iter().chain(interfaces(&self.config)).collect();
        let text = lines.join("\n");
        self.dataplane.journal.keep(INTERFACES, Record::synthetic(self.now, text.as_bytes()));
    }

    /// Before the first inventory, which would give the identifiers out afresh.
    pub(super) fn inherit_link_ids(&mut self) {
        let Some(store) = &mut self.origination.store else { return };
        for (ifindex, link_id) in self.dataplane.fib.members().collect::<BTreeMap<_, _>>() {
            if let Some(link) = self.links.get(&ifindex) {
                store.allocations.adopt_port(link, link_id);
            }
        }
    }

    /// Once the journal's LSPs are in the plan, and before the first advertisement.
    pub(super) fn inherit_labels(&mut self) {
        let mut in_use = BTreeMap::new();
        for router in self.own_routers() {
            let RouterId::Isis(_) = router.key.router else { continue };
            for member in router.members() {
                in_use.extend(member.adj_sids.iter().filter_map(|sid| {
                    let label = sid.sid.label()?;
                    let route = self.plan.route(label)?;
                    let segment = Segment {
                        over: match sid.flags.has(SidFlags::SET) {
                            true => Over::Set(route.bundle.to_string()),
                            false => Over::Member(member.key.link_id),
                        },
                        vlans: route.hops.first()?.tags.ids(),
                        lan_neighbor: match sid.lan_neighbor {
                            Some(RouterId::Isis(system)) => Some(system),
                            _ => None,
                        },
                        ipv6: sid.flags.has(SidFlags::IPV6),
                    };
                    Some((label, segment))
                }));
            }
        }
        if let Some((store, settings)) =
            self.origination.store.as_mut().zip(self.config.originate())
        {
            in_use.retain(|label, _| settings.labels.contains(*label));
            store.allocations.adopt_labels(in_use);
        }
    }
}
