//! Which members are out of use although their links are up, because of BFD or a drain.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use l2b_common::maps::Reach;

use super::addresses::Evidence;
use super::drain::Drains;
use super::roster::{Entry, Roster, Sender, Wish};
use crate::facts::Facts;
use crate::outbox::{Outbox, Topic};
use crate::ports::{Inventory, Port, State};
use crate::problem::{Code, Problem};
use crate::timing::Alarm;

/// In seconds, for a router without `[originate]`, whose `hold-time` it otherwise is.
const HOLD_TIME: u32 = 30;

#[derive(Default)]
pub struct Fitness {
    drains: Drains,
    /// The members that BFD keeps out, by ifindex.
    failed: BTreeSet<u32>,
    roster: Option<Roster>,
    /// Bundles whose addresses have been known, with the `local` and `peer` that were configured
    /// then. Their sessions keep the addresses.
    addressed: BTreeMap<String, Option<[Option<IpAddr>; 2]>>,
    alarm: Alarm,
}

impl Fitness {
    pub fn drains(&self) -> &Drains {
        &self.drains
    }

    pub fn set_drains(&mut self, drains: Drains) {
        self.drains = drains;
        self.alarm.set_now();
    }

    /// Gives whether this is news.
    pub fn set_failed(&mut self, failed: BTreeSet<u32>) -> bool {
        std::mem::replace(&mut self.failed, failed) != self.failed
    }

    /// Gives each member whose link is up its state. It undoes an earlier marking.
    pub fn mark(&self, inventory: &mut Inventory) {
        for (ifindex, port) in &mut inventory.ports {
            if port.link_id.is_some() && port.state.is_linked() {
                port.state = match () {
                    () if self.failed.contains(ifindex) => State::BfdDown,
                    () if self.drains.contains(&port.link.name) => State::Drained,
                    () => State::Up,
                };
            }
        }
    }

    /// The roster, if it has changed.
    pub(crate) fn review(&mut self, facts: Facts<'_>, outbox: &mut Outbox) -> Option<Roster> {
        if !self.alarm.rings(facts.revision + facts.neighbors.circuits_revision(), facts.now) {
            return None;
        }
        let hold_time = facts.config.originate().map_or(HOLD_TIME, |it| it.hold_time);
        let mut roster =
            Roster { hold_time: Duration::from_secs(hold_time.into()), ..Roster::default() };
        let mut problems = Vec::new();
        for bundle in &facts.config.bundles {
            let name = bundle.name.as_str();
            let ports = Vec::from_iter(facts.inventory.ports_of(name));
            let found = bundle.bfd.map(|it| Evidence::of(facts).addresses(name, it.local, it.peer));
            let configured = bundle.bfd.map(|it| [it.local, it.peer]);
            match found {
                Some(Ok(_)) => _ = self.addressed.insert(name.to_owned(), configured),
                Some(Err(why)) if self.addressed.get(name) != Some(&configured) => {
                    let message = format!("BFD on {name} lacks its addresses, because {why}");
                    problems.push(Problem::new(Code::BfdWaiting, message));
                }
                Some(Err(_)) => {}
                None => _ = self.addressed.remove(name),
            }
            let addresses = found.and_then(Result::ok).map(|it| (it.local, it.peer));
            for port in &ports {
                let bond = port.link.bond_port.map(|it| Sender::Bond(it.bond));
                let entry = Entry {
                    bundle: port.interface.clone(),
                    sender: bond.unwrap_or(Sender::Address(port.link.mac)),
                    is_linked: port.is_linked(),
                    is_drained: self.drains.contains(&port.link.name),
                    bfd: bundle.bfd.map(|settings| Wish {
                        settings,
                        addresses,
                        mac: port.link.mac,
                        may_run: port.is_linked()
                            || (port.state == State::Backup && port.xdp.is_some()),
                        is_direct: port.redirects && port.reach != Reach::None,
                    }),
                };
                roster.members.insert(port.link.ifindex, entry);
            }
            problems.extend(failures(name, &ports));
        }
        outbox.conditions(Topic::Health, problems);
        (self.roster.as_ref() != Some(&roster)).then(|| self.roster.insert(roster).clone())
    }
}

fn failures(bundle: &str, ports: &[&Port]) -> Vec<Problem> {
    let failed = ports.iter().filter(|port| port.state == State::BfdDown);
    let mut problems = Vec::from_iter(failed.map(|port| {
        let message = format!("BFD keeps member {} of {bundle} out of use", port.link.name);
        Problem::new(Code::BfdDown, message)
    }));
    if !problems.is_empty() && !ports.iter().any(|port| port.is_usable()) {
        let message = format!(
            "no member of {bundle} works, so none has a label, and the IGP's hellos decide whether \
             the link is used"
        );
        problems.push(Problem::new(Code::NoWorkingMember, message));
    }
    problems
}
