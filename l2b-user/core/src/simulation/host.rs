//! What surrounds the engine on r1: the BPF programs, the pins, the state file and the agent's
//! loop. It checks the engine's promises about order as it carries out the tasks.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use l2b_common::maps::{LspVersion, RecordHeader};

use super::daemon::mac;
use crate::config::{Config, XdpMode};
use crate::database::isis::LspKey;
use crate::engine::{Engine, Ports, Task};
use crate::journal::{Key, Record};
use crate::model::{Domain, Label, LspId, Mac, Member, RouterId, RouterKey};
use crate::originate::Allocations;
use crate::outbox::{Hiding, KeptRecord, Notice, Purpose, Topic, Version};
use crate::ports::Inventory;
use crate::ports::link::{Link, Links};
use crate::problem::{Code, Problem};
use crate::wire::ethernet::{Content, Frame};
use crate::wire::isis::bundle::BundleTlv;
use crate::wire::isis::lsp::Lsp;
use crate::wire::isis::pdu::{Kind, Pdu};
use crate::wire::isis::tlv;

/// The member that IS-IS runs on. A member's ifindex is its link identifier too.
pub const FIRST_MEMBER: u32 = 2;
const RING_RECORDS: usize = 4096;
const MOST_TASKS: usize = 16;

/// What a reboot loses.
#[derive(Default)]
struct Pins {
    journal: Vec<(Key, KeptRecord)>,
    ring: VecDeque<KeptRecord>,
    hiding: Option<Hiding>,
    accepted: BTreeMap<LspKey, LspVersion>,
    fib: BTreeMap<Label, u32>,
}

/// Another interface that the daemon runs on.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Other {
    #[default]
    None,
    Attachable,
    Tunnel,
}

#[derive(Default)]
pub struct Host {
    pub config: String,
    pub members: u32,
    pub down: BTreeSet<u32>,
    pub other: Other,
    pub fib_fails: bool,
    pub disk_fails: bool,
    pub last_purges: u32,
    /// IS-IS PDUs that the agent has sent, and why.
    pub sent: Vec<(Purpose, Vec<u8>)>,
    engine: Option<Engine>,
    pins: Option<Pins>,
    state_file: Allocations,
    conditions: BTreeMap<Topic, Vec<Problem>>,
}

pub fn members_in(lsp: &Lsp<'_>) -> Vec<Member> {
    let router = RouterId::Isis(lsp.summary.id.node.system);
    let (key, mut members) = (RouterKey { domain: Domain::isis(lsp.level), router }, Vec::new());
    for value in lsp.pdu.tlvs().of_type(tlv::BUNDLE_MEMBERS) {
        BundleTlv::parse(value)
            .unwrap()
            .members(key, None, &mut members, |error| panic!("{error}"));
    }
    members
}

impl Host {
    pub fn is_running(&self) -> bool {
        self.engine.is_some()
    }

    pub fn fib(&self) -> BTreeMap<Label, u32> {
        self.pins.as_ref().map(|pins| pins.fib.clone()).unwrap_or_default()
    }

    pub fn problem(&self, code: Code) -> Option<&str> {
        let mut problems = self.conditions.values().flatten();
        problems.find(|problem| problem.code == code).map(|problem| problem.message.as_str())
    }

    pub fn hides(&self, id: LspId, now: Duration) -> bool {
        self.hiding().is_some_and(|it| {
            now < it.until && id.node == it.system.into() && it.fragments.contains(&id.fragment)
        })
    }

    fn hiding(&self) -> Option<&Hiding> {
        self.pins.as_ref()?.hiding.as_ref()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.engine.as_ref()?.deadline()
    }

    pub fn start(&mut self, now: Duration) {
        self.take_over(Engine::new(self.configuration(), now), now);
    }

    fn take_over(&mut self, mut engine: Engine, now: Duration) {
        engine.restore(self.state_file.clone());
        engine.set_ports(self.ports(true), false, now);
        let pins = self.pins.get_or_insert_default();
        pins.accepted.clear();
        pins.journal.sort_by_key(|(_, (header, _))| header.time_ns);
        let journal = std::mem::take(&mut pins.journal);
        engine.replay(
            journal.iter().map(|(_, (header, bytes))| Record { header: *header, bytes }),
            now,
        );
        engine.plan.review(pins.fib.keys().copied());
        self.engine = Some(engine);
        self.settle(now);
    }

    pub fn kill(&mut self) {
        self.engine = None;
        self.conditions.clear();
    }

    pub fn reboot(&mut self) {
        self.kill();
        self.pins = None;
    }

    /// After a dead agent, one is started only to purge.
    pub fn detach(&mut self, now: Duration) {
        if !self.is_running() {
            let mut engine = Engine::new(self.configuration(), now);
            engine.leave(now);
            self.take_over(engine, now);
        }
        self.engine.as_mut().unwrap().say_goodbye(now);
        self.empty_outbox();
        self.reboot();
    }

    pub fn reload(&mut self, now: Duration) {
        let config = self.configuration();
        self.engine.as_mut().unwrap().reconfigure(config, now);
        self.ports_changed(now);
    }

    pub fn ports_changed(&mut self, now: Duration) {
        let ports = self.ports(false);
        if let Some(engine) = &mut self.engine {
            engine.set_ports(ports, true, now);
        }
        self.settle(now);
    }

    /// What XDP does with an arriving frame, or tc with a leaving one. Gives whether it goes on.
    pub fn filter(&mut self, frame: &Frame<'_>, leaving: bool, now: Duration) -> bool {
        let Content::Isis(pdu) = frame.content else { return true };
        let lsp = Pdu::parse(pdu).ok().and_then(Lsp::parse);
        let is_reserved = lsp.is_some_and(|lsp| {
            self.hides(lsp.summary.id, if leaving { Duration::ZERO } else { now })
        });
        let holds_csnps = self.hiding().is_some_and(|it| now < it.csnps_until);
        let Some(pins) = &mut self.pins else { return true };
        let is_repeat = lsp.is_some_and(|Lsp { summary, level, .. }| {
            let accepted =
                pins.accepted.get(&LspKey { domain: Domain::isis(level), id: summary.id });
            accepted.is_some_and(|it| {
                (it.sequence, it.checksum, it.length == 0)
                    == (summary.sequence, summary.checksum, summary.is_purge())
            })
        });
        let held = if leaving {
            holds_csnps && matches!(Kind::of(pdu), Some(Kind::Csnp(_)))
        } else {
            is_reserved
        };
        if (is_reserved || !is_repeat) && pins.ring.len() < RING_RECORDS {
            let bytes = frame.emit();
            let header = Record::synthetic(now, &bytes).header;
            let (egress, hidden) = (leaving.into(), held.into());
            pins.ring.push_back((
                RecordHeader { ifindex: FIRST_MEMBER, egress, hidden, ..header },
                bytes,
            ));
        }
        !held
    }

    /// Reads the ring, and does what the engine asks.
    pub fn settle(&mut self, now: Duration) {
        let (Some(engine), Some(pins)) = (&mut self.engine, &mut self.pins) else { return };
        for (header, bytes) in pins.ring.drain(..) {
            engine.receive(Record { header, bytes: &bytes }, now);
        }
        engine.caught_up(now);
        for _ in 0..MOST_TASKS {
            let task = self.engine.as_mut().unwrap().next_task(now);
            self.empty_outbox();
            let Some(task) = task else {
                return assert!(self.deadline().is_none_or(|at| at > now), "the engine would spin");
            };
            self.carry_out(task, now);
        }
        panic!("the engine never settles");
    }

    fn carry_out(&mut self, task: Task, now: Duration) {
        let attached = matches!(task, Task::Attach).then(|| self.ports(true));
        let (engine, fib) = (self.engine.as_mut().unwrap(), &mut self.pins.as_mut().unwrap().fib);
        if matches!(task, Task::Attach | Task::Store) {
            assert!(fib.values().all(|port| !self.down.contains(port)), "a failed member waits");
        }
        match task {
            Task::Abandon(ports) => {
                engine
                    .plan
                    .review(fib.extract_if(.., |_, port| ports.contains(port)).map(|it| it.0));
            }
            Task::Program(decisions) => {
                for label in decisions.iter().map(|decision| decision.label) {
                    fib.remove(&label);
                    match engine.plan.route(label).map(|route| route.hops[0].ifindex) {
                        Some(_) if self.fib_fails => engine.plan.failed(label, true, now),
                        port => fib.extend(port.map(|port| (label, port))),
                    }
                }
            }
            Task::Attach => engine.set_ports(attached.unwrap(), false, now),
            Task::Store if self.disk_fails => {
                engine.stored(Err(Problem::new(Code::StateUnwritable, "the disk is full")), now);
            }
            Task::Store => {
                self.state_file = engine.allocations().clone();
                engine.stored(Ok(()), now);
            }
            _ => {}
        }
    }

    fn empty_outbox(&mut self) {
        let outbox = std::mem::take(&mut self.engine.as_mut().unwrap().outbox);
        let pins = self.pins.as_mut().unwrap();
        for (key, record) in outbox.journal {
            pins.journal.retain(|(old, _)| *old != key);
            pins.journal.extend(record.map(|record| (key, record)));
        }
        if let Some(hiding) = outbox.hiding {
            pins.hiding = hiding;
        }
        for (key, version) in outbox.versions {
            match version {
                Version::Accepted(version) => _ = pins.accepted.insert(key, version),
                Version::Gone => _ = pins.accepted.remove(&key),
                Version::Ignored(_) => {}
            }
        }
        for notice in outbox.notices {
            match notice {
                Notice::Conditions(topic, problems) => _ = self.conditions.insert(topic, problems),
                Notice::LastPurge => self.last_purges += 1,
                _ => {}
            }
        }
        for transmit in outbox.frames {
            let frame = Frame::parse(&transmit.bytes, Default::default());
            let Some(Content::Isis(pdu)) = frame.map(|frame| frame.content) else { continue };
            let pdu = Pdu::parse(pdu).unwrap();
            Lsp::parse(pdu).inspect(|lsp| self.check_advertisement(lsp));
            self.sent.push((transmit.purpose, pdu.bytes.to_vec()));
        }
    }

    /// A label is stored, then forwards, and only then is advertised.
    fn check_advertisement(&self, lsp: &Lsp<'_>) {
        let (fib, stored) = (self.fib(), serde_json::to_string(&self.state_file).unwrap());
        for member in members_in(lsp).iter().filter(|it| !self.down.contains(&it.key.link_id.0)) {
            for sid in &member.adj_sids {
                let (label, is_persistent) =
                    (sid.sid.label().unwrap(), sid.flags.has(crate::model::SidFlags::PERSISTENT));
                assert_eq!(
                    fib.get(&label),
                    Some(&member.key.link_id.0),
                    "{label} does not forward"
                );
                assert!(
                    !is_persistent || stored.contains(&format!("\"label\":{label},")),
                    "{label} is not stored"
                );
            }
        }
    }

    fn ifindexes(&self) -> std::ops::Range<u32> {
        FIRST_MEMBER..FIRST_MEMBER + self.members
    }

    /// [`Self::config`] follows the bundle, inside `[originate]`. A line that starts with `^` goes at the top.
    fn configuration(&self) -> Config {
        let members = self.ifindexes().map(|it| format!("{{ port = 'm{it}', delay-us = {it} }},"));
        let (top, rest): (Vec<_>, Vec<_>) = self.config.lines().partition(|it| it.starts_with('^'));
        let text = format!(
            "{}\n[[bundle]]\nname = 'lag'\nmembers = [{}]\n[originate]\nlabels = '24000-24999'\n{}",
            top.join("\n").replace('^', ""),
            String::from_iter(members),
            rest.join("\n")
        );
        Config::parse(&text).unwrap()
    }

    /// `attached` is whether the programs have had their chance to cover the other interface.
    fn ports(&self, attached: bool) -> Ports {
        let link = |ifindex: u32| Link {
            ifindex,
            name: format!("m{ifindex}").into(),
            ethernet: true,
            up: true,
            carrier: !self.down.contains(&ifindex),
            mtu: 1500,
            mac: mac(1),
            permanent_mac: Mac([2, 0, 0, 0, 1, ifindex as u8]),
            ..Link::default()
        };
        let links = Links::from_iter(self.ifindexes().map(|ifindex| (ifindex, link(ifindex))));
        let mut inventory = Inventory::new(&self.configuration(), &links, &BTreeSet::new());
        inventory.ports.values_mut().for_each(|port| port.xdp = Some(XdpMode::Native));
        let is_bare = self.other == Other::Tunnel || (self.other == Other::Attachable && !attached);
        Ports { inventory, uncovered: is_bare.then(|| "other0".into()) }
    }
}
