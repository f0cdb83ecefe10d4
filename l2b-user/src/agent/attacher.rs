//! Keeps the programs on the right ports, by the rules in [`l2b_core::drivers`]. It never waits: a
//! port whose turn has not come is left for a later pass.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use l2b_core::config::XdpMode;
use l2b_core::drivers::{Driver, Limit, Standing, Step, Turns};
use l2b_core::ports::link::{Link, Links};
use l2b_core::ports::{self, Inventory, Port, State};
use l2b_core::problem::{Code, Problem};

use crate::dataplane::Attachments;
use crate::kernel::driver::Survey;
use crate::kernel::netlink::Netlink;
use crate::sys;

/// A driver may take a second over one reset. No pass starts another once it has run this long.
const LONGEST_PASS: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Attacher {
    /// Why a port has no program.
    pub errors: BTreeMap<u32, String>,
    /// Some port has been reset, and then attached.
    pub has_reset: bool,
    survey: Survey,
    drivers: BTreeMap<u32, Driver>,
    turns: Turns,
    /// The first pass is over, which took over an earlier agent's turns.
    has_run: bool,
    /// Ports that wait for their turn, to be attached or detached.
    waiting: BTreeSet<u32>,
    /// Ports that get another attempt at native mode.
    retries: BTreeSet<u32>,
    /// The kernel's lasting error for each port that refuses redirects.
    refusals: BTreeMap<u32, u32>,
    refused_frames: u64,
}

/// What one pass works on.
pub struct Pass<'a> {
    pub attachments: &'a mut Attachments,
    pub netlink: &'a mut Netlink,
    pub links: &'a Links,
    /// The mode for each port that should be attached. `None` leaves the port as it is.
    pub wanted: BTreeMap<u32, Option<XdpMode>>,
    /// Ports to look at again, although they seem to be attached.
    pub suspect: BTreeSet<u32>,
    /// XDP is keeping l2b's fragments from the daemon, which one bare port would undo.
    pub is_hiding: bool,
}

impl Attacher {
    /// Gives the errors of the ports that could not be detached.
    pub fn run(&mut self, mut pass: Pass<'_>) -> Vec<anyhow::Error> {
        let deadline = sys::now() + LONGEST_PASS;
        pass.suspect.append(&mut self.waiting);
        let is_settled =
            |ifindex: &u32| pass.wanted.contains_key(ifindex) && !pass.suspect.contains(ifindex);
        self.errors.retain(|ifindex, _| is_settled(ifindex));
        self.drivers.retain(|ifindex, _| is_settled(ifindex));
        self.refusals.retain(|ifindex, _| pass.wanted.contains_key(ifindex));

        let mut failures = Vec::new();
        let attached = pass.attachments.ports().map_err(|error| failures.push(error));
        let attached = attached.unwrap_or_default();
        if !std::mem::replace(&mut self.has_run, true) {
            let resetting = attached.iter().filter(|it| pass.attachments.is_resetting(**it));
            for port in resetting.filter_map(|it| ports::standing(*it, pass.links)) {
                self.turns.resume(port, sys::now());
            }
        }
        for ifindex in attached {
            if !pass.wanted.contains_key(&ifindex) {
                failures.extend(self.detach(ifindex, &mut pass, deadline).err());
            }
        }
        for (ifindex, mode) in std::mem::take(&mut pass.wanted) {
            let is_done =
                pass.attachments.get(ifindex).is_some() && !pass.suspect.contains(&ifindex);
            if let Some(link) =
                pass.links.get(&ifindex).filter(|_| !is_done && !self.errors.contains_key(&ifindex))
                && let Err(error) = self.attach(link, mode, &mut pass, deadline)
            {
                self.errors.insert(ifindex, format!("{error:#}"));
            }
            // If this fails, only a restart in the next few seconds could reset two ports at once.
            let _ = pass.attachments.set_resetting(ifindex, self.turns.is_recovering(ifindex));
        }
        failures
    }

    /// Gives whether the port may be reset now. If not, it is tried again in the next pass.
    fn take_turn(&mut self, port: Standing, deadline: Duration) -> bool {
        let now = sys::now();
        let allowed = self.turns.allows(port) && now < deadline;
        if allowed {
            self.turns.reset(port, now);
        } else {
            self.waiting.insert(port.ifindex);
        }
        allowed
    }

    fn attach(
        &mut self,
        link: &Link,
        mode: Option<XdpMode>,
        pass: &mut Pass<'_>,
        deadline: Duration,
    ) -> anyhow::Result<()> {
        let (ifindex, held) = (link.ifindex, pass.attachments.held(link));
        let driver = self.survey.driver(link, None);
        let step = match mode {
            Some(mode) => {
                Step::choose(mode, held, &driver, link.mtu, self.retries.contains(&ifindex))
            }
            None if held.is_some() => Step::Swap,
            None => return Ok(()),
        };
        let reset = ports::standing(ifindex, pass.links).filter(|_| step.resets(held, &driver));
        // An agent that runs only to leave has no need of a swap that would reset the link.
        let may_go = reset.is_none_or(|port| mode.is_some() && self.take_turn(port, deadline));
        let now = if may_go {
            self.retries.remove(&ifindex);
            Some(&step)
        } else if held.is_some() {
            None
        } else if pass.is_hiding {
            Some(&Step::Generic)
        } else {
            return Ok(());
        };
        pass.attachments.attach(link, now, &driver, pass.netlink)?;
        self.has_reset |= may_go && reset.is_some();
        if may_go && step != Step::Swap {
            pass.attachments.forget_refusal(ifindex)?;
        }
        self.read_refusal(ifindex, pass.attachments);
        // A native program changes what the driver claims.
        self.drivers.insert(ifindex, self.survey.driver(link, Some(&driver)));
        Ok(())
    }

    fn detach(
        &mut self,
        ifindex: u32,
        pass: &mut Pass<'_>,
        deadline: Duration,
    ) -> anyhow::Result<()> {
        let resets = pass.links.get(&ifindex).is_some_and(|link| {
            let held = pass.attachments.held(link);
            held.is_some_and(|held| held.resets_on_detach(&self.survey.driver(link, None)))
        });
        let reset = ports::standing(ifindex, pass.links).filter(|_| resets);
        if reset.is_none_or(|port| self.take_turn(port, deadline)) {
            pass.attachments.detach(ifindex, pass.netlink)?;
        }
        Ok(())
    }

    /// Gives whether another pass is due.
    pub fn observe(&mut self, links: &Links, now: Duration) -> bool {
        self.turns.observe(now, |ifindex| ports::standing(ifindex, links))
            || !self.waiting.is_empty()
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Gives native mode and redirects another chance on every port.
    pub fn retry(&mut self, attachments: &Attachments) {
        self.retries = self.drivers.keys().copied().collect();
        Vec::from_iter(self.refusals.keys().copied())
            .into_iter()
            .for_each(|it| self.pardon(it, attachments));
    }

    /// Notes which members have begun to refuse redirects, and gives whether anything changed.
    /// `refused_frames` is the count in `stats`.
    pub fn poll_refusals(
        &mut self,
        refused_frames: u64,
        links: &Links,
        attachments: &Attachments,
    ) -> bool {
        let before = self.refusals.clone();
        if std::mem::replace(&mut self.refused_frames, refused_frames) != refused_frames {
            for ifindex in Vec::from_iter(self.drivers.keys().copied()) {
                self.read_refusal(ifindex, attachments);
            }
        }
        // A port that is going down refuses frames too, which says nothing about its driver.
        let is_up = |ifindex: &u32| ports::standing(*ifindex, links).is_some_and(|port| port.up);
        for ifindex in Vec::from_iter(self.refusals.keys().copied().filter(|it| !is_up(it))) {
            self.pardon(ifindex, attachments);
        }
        self.refusals != before
    }

    /// Asks the drivers again, because their features change without notice. Gives whether any has.
    pub fn poll_drivers(&mut self, links: &Links, attachments: &Attachments) -> bool {
        let mut changed = Vec::new();
        for (ifindex, known) in &mut self.drivers {
            let Some(link) = links.get(ifindex) else { continue };
            let driver = self.survey.driver(link, Some(known));
            if driver != *known {
                *known = driver;
                changed.push(*ifindex);
            }
        }
        changed.iter().for_each(|ifindex| self.pardon(*ifindex, attachments));
        !changed.is_empty()
    }

    fn read_refusal(&mut self, ifindex: u32, attachments: &Attachments) {
        match attachments.refusal(ifindex) {
            Some(error) => self.refusals.insert(ifindex, error),
            None => self.refusals.remove(&ifindex),
        };
    }

    fn pardon(&mut self, ifindex: u32, attachments: &Attachments) {
        // If the map cannot be written, the port merely stays on the slower way.
        if attachments.forget_refusal(ifindex).is_ok() {
            self.refusals.remove(&ifindex);
        }
    }

    fn limit(&self, ifindex: u32) -> Option<Limit> {
        let refusal = self.refusals.get(&ifindex).copied();
        self.drivers.get(&ifindex).map_or(Some(Limit::Unproven), |driver| driver.limit(refusal))
    }

    /// Fills in what follows from a port's attachment.
    pub fn describe(&self, port: &mut Port, attachments: &Attachments) {
        let ifindex = port.link.ifindex;
        port.xdp = attachments.get(ifindex).map(|attached| attached.mode);
        if port.xdp == Some(XdpMode::Native) {
            port.redirects = self.drivers.get(&ifindex).is_some_and(Driver::redirects);
            port.reach = Limit::reach(self.limit(ifindex));
        }
        if self.turns.is_recovering(ifindex) {
            port.state = State::Resetting;
        }
    }

    /// `pairs` is whether far ends are to be learnt.
    pub fn problems(
        &self,
        inventory: &Inventory,
        attachments: &Attachments,
        pairs: bool,
    ) -> Vec<Problem> {
        let unavailable = self.errors.values().map(|why| Problem::new(Code::PortUnavailable, why));
        let mut problems: Vec<_> = unavailable.collect();
        for (ifindex, port) in &inventory.ports {
            let (name, mtu) = (&port.link.name, port.link.mtu);
            if self.waiting.contains(ifindex) {
                let message = format!(
                    "attaching resets {name}'s link, so it waits until the port before it is back"
                );
                problems.push(Problem::new(Code::AttachPending, message));
            }
            let Some((attached, driver)) = attachments.get(*ifindex).zip(self.drivers.get(ifindex))
            else {
                continue;
            };
            let is_member = port.link_id.is_some();
            problems.extend(
                driver.firmware_lldp(name).filter(|_| is_member && pairs).map(Problem::from),
            );
            if inventory.is_discovered(port) {
                let message = format!(
                    "IS-IS runs on {}, so l2b has attached to {name} too: list it in `ports` for native XDP",
                    port.interface
                );
                problems.push(Problem::new(Code::UncoveredInterface, message));
            } else if attached.mode == XdpMode::Generic {
                let refusal =
                    || attached.fallback.map(|it| driver.explain(it.error as i32, it.mtu));
                let why = driver.rules_out_native(mtu).or_else(refusal);
                let why = why.map(|why| format!(", because {why}")).unwrap_or_default();
                let message = format!("{name} runs generic XDP, which is slower{why}");
                problems.push(Problem::new(Code::GenericXdp, message));
            } else {
                let limit = self.limit(*ifindex).filter(|_| is_member && port.is_usable());
                let egress = limit.and_then(|limit| driver.slow_egress(name, mtu, limit));
                problems.extend(
                    driver.slow_ingress(name, mtu).into_iter().chain(egress).map(Problem::from),
                );
            }
        }
        problems
    }
}
