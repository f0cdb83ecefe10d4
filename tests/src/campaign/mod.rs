//! Seeded faults on a [`Peering`], under traffic.
//!
//! The campaign keeps its own account of which members should be in use. After every change the
//! router must come to agree with that, and after every pass through the faults with a fresh start.

mod expectation;
pub mod faults;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::{PacketSocket, Peering, Signal, stream, wait};

/// A member that keeps failing is held back for up to a minute.
const PATIENCE: Duration = Duration::from_secs(wait::PATIENCE.as_secs() + 60);

/// Something that goes wrong and is put right again, with its name.
pub type Fault<'a> = (&'a str, &'a dyn Fn(&mut Campaign) -> Result<()>);

pub struct Campaign {
    pub net: Peering,
    pub random: Rng,
    pub members: Vec<Member>,
    /// Whether the labels should have the P flag.
    pub persistent: bool,
    set_label: u32,
    ingress: PacketSocket,
    turn: usize,
    probes: u32,
}

pub struct Member {
    /// The router's name for it, which may change.
    pub name: String,
    /// The neighbour's.
    pub far_name: String,
    pub in_use: bool,
    pub link_id: u32,
    label: u32,
    wire: PacketSocket,
}

/// The number in an environment variable, if it is set.
fn setting(name: &str) -> Result<Option<u64>> {
    let value = std::env::var(name).ok().map(|text| text.parse()).transpose();
    value.with_context(|| format!("{name} must be a number"))
}

/// `L2B_SEED`, or a fixed seed.
pub fn seed() -> Result<u64> {
    Ok(setting("L2B_SEED")?.unwrap_or(8668))
}

impl Campaign {
    /// Goes through the faults in random order: once, or for `L2B_ROUNDS` faults in all.
    pub fn run(net: Peering, faults: &[Fault<'_>]) -> Result<()> {
        let seed = seed()?;
        let rounds = setting("L2B_ROUNDS")?.map_or(faults.len(), |rounds| rounds as usize);
        let mut campaign = Self::new(net, seed)?;
        let (mut deck, start) = (Vec::new(), Instant::now());
        for round in 1..=rounds {
            if deck.is_empty() {
                deck = faults.to_vec();
                campaign.random.shuffle(&mut deck);
            }
            let Some((name, fault)) = deck.pop() else { break };
            eprintln!("{:.1?}, round {round}: {name}", start.elapsed());
            let replay = || format!("L2B_SEED={seed} L2B_ROUNDS={round} fails at `{name}`");
            fault(&mut campaign).with_context(replay)?;
            if deck.is_empty() || round == rounds {
                campaign.compare_with_a_fresh_start().with_context(replay)?;
            }
        }
        campaign.net.witness.check_recovered()
    }

    fn new(net: Peering, seed: u64) -> Result<Self> {
        let member = |(name, (label, link_id)): (&String, _)| {
            let wire = net.neighbor.socket(name)?;
            Ok(Member {
                name: name.clone(),
                far_name: name.clone(),
                in_use: true,
                link_id,
                label,
                wire,
            })
        };
        let members: Vec<Member> =
            net.members.iter().zip(net.labels()?).map(member).collect::<Result<_>>()?;
        let mut labels = net.agent.labels()?.into_iter();
        let set_label = labels.find(|label| members.iter().all(|member| member.label != *label));
        let mut campaign = Self {
            set_label: set_label.context("there is no label for the whole bundle")?,
            ingress: net.outside.socket("in0")?,
            random: Rng::with_seed(seed),
            persistent: true,
            turn: 0,
            probes: 0,
            members,
            net,
        };
        campaign.converge()?;
        Ok(campaign)
    }

    /// The next member to suffer. They take turns, which keeps their damping short, and the one
    /// that carries IS-IS without a bond is spared.
    pub fn victim(&mut self) -> usize {
        let spared = usize::from(self.net.circuit != Peering::BOND);
        self.turn += 1;
        spared + self.turn % (self.members.len() - spared)
    }

    /// Makes a change under traffic, and waits for the router to agree with it.
    pub fn step(&mut self, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.under_traffic(|campaign| change(campaign).and_then(|()| campaign.converge()))
    }

    /// [`Self::step`], by chance with the agent running, frozen or dead during the change.
    pub fn step_at_any_time(&mut self, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.step(|campaign| match campaign.random.u8(..4) {
            0 => campaign.while_frozen(change),
            1 => {
                eprintln!("  with the agent dead");
                campaign.net.agent.stop(Signal::SIGKILL)?;
                change(campaign)?;
                campaign.net.agent.launch()
            }
            _ => change(campaign),
        })
    }

    /// Takes members out of use and brings them back, by chance too quickly for the agent to follow.
    pub fn outage(
        &mut self,
        victims: &[usize],
        begin: impl FnOnce(&mut Self) -> Result<()>,
        end: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        if self.random.u8(..3) == 0 {
            return self.step_at_any_time(|campaign| begin(campaign).and_then(|()| end(campaign)));
        }
        victims.iter().for_each(|at| self.members[*at].in_use = false);
        self.step_at_any_time(begin)?;
        victims.iter().for_each(|at| self.members[*at].in_use = true);
        self.step_at_any_time(end)
    }

    pub fn while_frozen(&mut self, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        eprintln!("  with the agent frozen");
        self.net.agent.signal(Signal::SIGSTOP)?;
        change(self)?;
        self.net.agent.signal(Signal::SIGCONT)
    }

    /// Makes a member's veth pair again, after it has been deleted.
    pub fn reconnect(&mut self, at: usize) -> Result<()> {
        self.audit()?;
        let (net, member) = (&self.net, &mut self.members[at]);
        net.router.connect(&net.neighbor, &[&member.far_name], 1500)?;
        member.wire = net.neighbor.socket(&member.far_name)?;
        Ok(())
    }

    /// Runs `job` while frames arrive with every label. None may leave on the wrong member.
    pub fn under_traffic(&mut self, job: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let (ingress, mac) = (self.net.outside.socket("in0")?, self.net.router.mac("in0")?);
        let labels: Vec<_> =
            self.members.iter().map(|member| member.label).chain([self.set_label]).collect();
        let send = |number| {
            // A busy machine may refuse a frame, and here only those that leave matter.
            labels
                .iter()
                .for_each(|label| _ = ingress.send(&stream::numbered(mac, *label, number)));
            Ok(())
        };
        stream::beside(Duration::from_millis(10), send, || job(self))?;
        self.audit().map(drop)
    }

    /// Checks the frames that have left since the last call, and gives their labels and numbers.
    fn audit(&self) -> Result<Vec<(u32, u32)>> {
        let mut frames = Vec::new();
        for member in &self.members {
            for (label, number) in
                member.wire.drain()?.iter().filter_map(|frame| stream::read(frame))
            {
                let wire = &member.far_name;
                ensure!(
                    [member.label, self.set_label].contains(&label),
                    "label {label} left on {wire}"
                );
                frames.push((label, number));
            }
        }
        Ok(frames)
    }

    fn converge(&mut self) -> Result<()> {
        let problems =
            |net: &Peering| format!("problems: {}", net.agent.show("problems").unwrap_or_default());
        // A stray frame ends the wait, since no patience would mend it.
        wait::within(PATIENCE, "the router to converge", || {
            self.check_tables()?;
            self.probes += 1;
            let (mac, number) = (self.net.router.mac("in0")?, u32::MAX - self.probes);
            let mut missing: Vec<_> = self.routes().into_keys().collect();
            missing
                .iter()
                .try_for_each(|label| self.ingress.send(&stream::numbered(mac, *label, number)))?;
            wait::within(Duration::from_secs(1), "a frame with each label", || {
                let frames = match self.audit() {
                    Ok(frames) => frames,
                    Err(stray) => return Ok(Err(stray)),
                };
                missing.retain(|label| !frames.contains(&(*label, number)));
                ensure!(missing.is_empty(), "{missing:?} are lost");
                Ok(Ok(()))
            })
        })
        .with_context(|| problems(&self.net))?
    }

    fn compare_with_a_fresh_start(&mut self) -> Result<()> {
        // The tables can look right just before the agent has reacted to the last fault.
        let before = wait::within(PATIENCE, "the router to rest", || {
            let snapshot = self.snapshot()?;
            self.check_tables()?;
            ensure!(snapshot == self.snapshot()?, "its state still changes");
            Ok(snapshot)
        })?;
        ensure!(self.net.agent.stop(Signal::SIGINT)?.success(), "Ctrl-C failed");
        self.net.observer.wait_rows("members", "the purge", <[_]>::is_empty)?;
        self.net.agent.launch()?;
        self.converge()?;
        wait::until_equal("a fresh start to give the same", before, || self.snapshot())
    }
}
