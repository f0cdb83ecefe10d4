//! The router under test: the real agent, originating, with 10,000 labels in `fib`.

use anyhow::{Context, Result, ensure};
use l2b_lab::wire::{Lsp, Mac, SystemId, backbone, tlv25};
use l2b_lab::{Agent, Rig, bpftool, wait};

use crate::sys::{self, Object};

pub const MEMBERS: u32 = 4;
pub const LABELS: u32 = 10_000;
pub const FIRST_LABEL: u32 = 100_000;
pub const SENDER: Mac = Mac::local(9);

/// The large network has this many routers, with 20 members each.
pub const ROUTERS: u32 = 10_000;
pub const BUNDLE_SIZE: u32 = 5;

/// LLDP is off, so that the members carry only the frames that the benchmark counts.
const ORIGINATE: &str = "[originate]\nlabels = \"24000-24999\"\nsend-lldp = false\n";

pub struct Router {
    pub agent: Agent,
    pub rig: Rig,
    pub process: u32,
}

/// The labels that leave on a member, numbered from 1.
pub fn labels_of(member: u32) -> impl DoubleEndedIterator<Item = u32> + Clone {
    (0..LABELS / MEMBERS).map(move |index| FIRST_LABEL + MEMBERS * index + member - 1)
}

/// One version of the LSP of each router in a network, in the scattered order of a flood.
pub fn flood(routers: u32, sequence: u32) -> Vec<Vec<u8>> {
    const PRIME: u32 = 7919;
    let frame = |turn| backbone::lsp(turn * PRIME % routers, sequence, BUNDLE_SIZE).frame(SENDER);
    (0..routers).map(frame).collect()
}

impl Router {
    pub fn start() -> Result<Self> {
        Self::start_with("")
    }

    /// `settings` are keys of the bundle, and then any tables.
    pub fn start_with(settings: &str) -> Result<Self> {
        let rig = Rig::new(MEMBERS)?;
        let mut agent = Agent::start(&rig.router, &(rig.config() + settings + ORIGINATE))?;
        let bundle = |index| {
            let member = |link| (link, FIRST_LABEL + MEMBERS * index + link - 1);
            let members: Vec<_> = (1..=MEMBERS).map(member).collect();
            tlv25::labelled(SystemId((1 << 32) + u64::from(index)), &members)
        };
        let bundles: Vec<_> = (0..LABELS / MEMBERS).map(bundle).collect();
        for (tlvs, fragment) in bundles.chunks(32).zip(0..) {
            rig.inject(&Lsp::new(Rig::ROUTER, 1).fragment(fragment).with(tlvs.concat()))?;
        }
        agent.wait_counter("agent", "labels", LABELS.into())?;
        wait::until("XDP to hide the reserved fragments", || {
            let control = bpftool::dump(&agent, "control")?;
            ensure!(control[0]["value"]["hide_until_ns"].as_u64() > Some(0), "{}", control[0]);
            Ok(())
        })?;
        Ok(Self { process: agent.process()?.pid(), agent, rig })
    }

    pub fn pin(&self, name: &str) -> Result<Object> {
        let path = format!("{}/{name}", Agent::PIN_DIR);
        self.rig.router.enter(|| Object::pinned(&path).with_context(|| path.clone()))
    }

    /// Runs `job`, and fails unless it raises each counter of `show stats` by exactly that much.
    pub fn counting<T>(
        &self,
        rises: &[(&str, &str, u64)],
        job: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let before = self.agent.show("stats")?;
        let result = job()?;
        for (group, name, rise) in rises {
            let before = before[group][name].as_u64().with_context(|| format!("no {name}"))?;
            self.agent.wait_counter(group, name, before + rise)?;
        }
        Ok(result)
    }

    /// Sends new LSPs at full speed, and waits until the agent has accepted them all.
    pub fn learn(&self, frames: &[Vec<u8>]) -> Result<()> {
        let rises = [("xdp", "ring_full", 0), ("agent", "lsps_accepted", frames.len() as u64)];
        self.counting(&rises, || Ok(sys::send_all(&self.rig.ingress, frames)?))
    }
}
