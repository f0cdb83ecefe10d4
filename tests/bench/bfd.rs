//! Micro-BFD: the time to move traffic off a silent member, and what the feature costs.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use l2b_lab::wait::PATIENCE;
use l2b_lab::wire::{Mac, frame};
use l2b_lab::{Agent, BondedPair, Namespace, PacketSocket, Rig, Signal, Wires, bfd};

use crate::figures::{Figures, alternate, quantile};
use crate::router::flood;
use crate::sys::{self, Object};
use crate::{floors, usage};

const DETECTION_MS: u32 = 150;
const ROUNDS: usize = 21;

fn probe(flow: u16) -> Vec<u8> {
    frame::ethernet(Rig::NEIGHBOR_MAC, Mac::local(1), frame::IPV4, &frame::ipv4(flow, 64, 50))
}

/// Starts an agent at each end. `config` ends inside `[[bundle]]`.
fn start(ends: [&Namespace; 2], config: &str) -> Result<[Agent; 2]> {
    let start = |end: usize| {
        let addresses = format!("local = '192.0.2.{end}', peer = '192.0.2.{}'", 1 - end);
        Agent::start(ends[end], &format!("{config}bfd = {{ {addresses}, interval-ms = 50 }}\n"))
    };
    let agents = [start(0)?, start(1)?];
    agents.iter().try_for_each(|agent| bfd::wait_sessions(agent, DETECTION_MS))?;
    Ok(agents)
}

/// Silences a member while a flow that uses it sends a frame every millisecond. Gives the
/// milliseconds from the last frame that arrives on it to the first that arrives on another.
fn gap(ends: [&Namespace; 2], sender: &PacketSocket, member: &str, flow: u16) -> Result<f64> {
    let members = ["m1", "m2", "m3", "m4", member];
    let wires = Wires::open(ends[1], &Vec::from_iter(std::collections::BTreeSet::from(members)))?;
    let watch = || {
        sys::run_first()?;
        let (start, frame) = (Instant::now(), probe(flow));
        let mut last = start;
        while start.elapsed() < PATIENCE {
            // The silent member refuses the frame.
            let _ = sender.send(&frame);
            sleep(Duration::from_millis(1));
            for (port, _) in wires.drain(frame::is_probe)? {
                if port != member {
                    return Ok(last.elapsed().as_secs_f64() * 1e3);
                }
                last = Instant::now();
            }
        }
        Err(anyhow!("the flow stayed on {member}"))
    };
    thread::scope(|scope| {
        let watcher = scope.spawn(watch);
        // One way only, so the far end must notice and say so. That is the slower case.
        bfd::silence(ends[0], member)?;
        watcher.join().map_err(|_| anyhow!("the watcher panicked"))?
    })
}

/// Fails each member in turn, so that damping holds none for long.
fn fail_each(
    ends: [&Namespace; 2],
    agents: &[Agent; 2],
    rounds: usize,
    sender: impl Fn(&str) -> Result<(PacketSocket, u16)>,
) -> Result<Vec<f64>> {
    let once = |round: usize| {
        let member = format!("m{}", 1 + round % 4);
        let (socket, flow) = sender(&member)?;
        let time = gap(ends, &socket, &member, flow)?;
        bfd::mend(ends[0], &member)?;
        agents.iter().try_for_each(|agent| bfd::wait_sessions(agent, DETECTION_MS))?;
        Ok(time)
    };
    let times = (0..rounds).map(once).collect::<Result<Vec<_>>>()?;
    let rows = bfd::health(&agents[0])?;
    let failures: u64 = rows.iter().filter_map(|row| row["bfd"]["failures"].as_u64()).sum();
    ensure!(failures == rounds as u64, "{failures} sessions failed in {rounds} rounds");
    Ok(times)
}

fn keep_flooding(rig: &Rig, stop: &AtomicBool) -> Result<()> {
    for sequence in (1..u32::MAX).take_while(|_| !stop.load(Ordering::Relaxed)) {
        flood(1000, sequence).chunks(100).try_for_each(|it| sys::send_all(&rig.ingress, it))?;
    }
    Ok(())
}

/// On 64 veths, during a flood of LSPs. The first four share an address, as a bond's members do.
pub fn failover(figures: &mut Figures) -> Result<()> {
    let rig = Rig::new(64)?;
    bfd::share_address(&rig.router, &rig.members[..4])?;
    let (ends, stop) = ([&rig.router, &rig.outside], AtomicBool::new(false));
    let mut agents = start(ends, &rig.config())?;

    let process = agents[0].process()?.pid();
    let (before, start) = (usage::cpu_time(process)?, Instant::now());
    sleep(Duration::from_secs(3));
    let share = (usage::cpu_time(process)? - before).div_duration_f64(start.elapsed());
    figures.add("bfd_64_members_cpu_percent", &[share * 100.0]);

    let times = thread::scope(|scope| {
        let flood = scope.spawn(|| keep_flooding(&rig, &stop));
        let times = fail_each(ends, &agents, 12, |member| Ok((rig.router.socket(member)?, 1)));
        stop.store(true, Ordering::Relaxed);
        flood.join().map_err(|_| anyhow!("the sender panicked"))?.and(times)
    })?;
    figures.add("bfd_failover_ms", &times);
    figures.add("bfd_failover_worst_ms", &[quantile(&times, 1.0)]);
    Ok(())
}

pub fn failover_on_a_bond(figures: &mut Figures) -> Result<()> {
    let pair = BondedPair::new(4)?;
    let ends = [&pair.r1, &pair.r2];
    let agents = start(ends, "[[bundle]]\nname = 'bond0'\n")?;
    let times = fail_each(ends, &agents, 8, |member| {
        let (bond, wires) = (pair.r1.socket("bond0")?, pair.wires()?);
        let uses_member = |flow: &u16| {
            bond.send(&probe(*flow)).is_ok()
                && wires.receive(frame::is_probe).is_ok_and(|(port, _)| port == member)
        };
        let flow = (1024..2048).find(uses_member).context("no flow uses the member")?;
        Ok((bond, flow))
    })?;
    figures.add("bfd_bond_ms", &times);
    figures.add("bfd_bond_worst_ms", &[quantile(&times, 1.0)]);
    Ok(())
}

/// What XDP costs a transit frame with BFD on, and what a detour adds to sending a frame.
pub fn cost(figures: &mut Figures) -> Result<()> {
    const RUNS: u32 = 2_000_000;
    const FRAMES: usize = 200;
    let nanoseconds = |count: u32, job: &dyn Fn() -> Result<()>| {
        let start = usage::own_cpu_time()?;
        job()?;
        Ok((usage::own_cpu_time()? - start).as_nanos() as f64 / f64::from(count))
    };
    // One router has a drained member, and the other has nothing turned on.
    let rigs = [Rig::new(2)?, Rig::new(2)?];
    rigs.iter().try_for_each(|rig| bfd::share_address(&rig.router, &rig.members))?;
    let key = "bfd = { local = '192.0.2.0', peer = '192.0.2.1' }\n";
    let mut on = Agent::start(&rigs[0].router, &(rigs[0].config() + key))?;
    let mut off = rigs[1].start()?;
    on.cli("drain m1")?;

    let pinned =
        |rig: &Rig| rig.router.enter(|| Ok(Object::pinned(&format!("{}/xdp", Agent::PIN_DIR))?));
    let (ours, empty, frame) = (pinned(&rigs[0])?, floors::empty(floors::PASS)?, probe(1));
    let run =
        |program: &Object| nanoseconds(RUNS, &|| Ok(program.test_run(&frame, RUNS).map(drop)?));
    let [ours, empty] = alternate(ROUNDS, [&mut |_| run(&ours), &mut |_| run(&empty)])?;
    figures.ratio("bfd_on_transit_ratio", &ours, &empty);
    figures.add("bfd_on_transit_ns", &ours);

    let frames = vec![frame.clone(); FRAMES];
    let send = |rig: &Rig, from: &str, to: &str| {
        let socket = rig.router.socket(from)?;
        let time = nanoseconds(FRAMES as u32, &|| Ok(sys::send_all(&socket, &frames)?));
        (0..FRAMES).try_for_each(|_| rig.wires.port(to)?.receive(frame::is_probe).map(drop))?;
        time
    };
    let [plain, beside, diverted] = alternate(
        5 * ROUNDS,
        [&mut |_| send(&rigs[1], "m2", "m2"), &mut |_| send(&rigs[0], "m2", "m2"), &mut |_| {
            send(&rigs[0], "m1", "m2")
        }],
    )?;
    figures.add("send_plain_ns", &plain);
    figures.add("send_beside_detour_ns", &beside);
    figures.add("send_on_detour_ns", &diverted);
    [&mut on, &mut off].into_iter().try_for_each(|agent| agent.stop(Signal::SIGINT).map(drop))
}
