//! Forwarding goes on through `kill -9`, at any moment and whatever the agent has heard.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use l2b_lab::wire::{Mac, SystemId, isis};
use l2b_lab::{Agent, Peering, Rig, Signal, Wires, campaign, stream, wait};

const KILLS: u32 = 20;
const ROUTES: [(u32, &str); 3] = [(24001, "m1"), (24002, "m2"), (24003, "m3")];

fn under_stream<T>(rig: &Rig, job: impl FnOnce() -> Result<T>) -> Result<T> {
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &ROUTES[..rig.members.len()], job)
}

/// An agent that has learnt its system ID and its neighbour from hellos, which do not come again.
fn start_learning(rig: &Rig, more: &str) -> Result<Agent> {
    let agent = Agent::start(&rig.router, &(rig.bare_config() + more))?;
    let hello = |from, to, mac| isis::framed(mac, &isis::p2p_hello(from, to));
    rig.inject(&Rig::lsp(1, &[]))?;
    rig.router.socket("m1")?.send(&hello(Rig::ROUTER, Rig::NEIGHBOR, rig.router.mac("m1")?))?;
    rig.wires.port("m1")?.send(&hello(Rig::NEIGHBOR, Rig::ROUTER, Rig::NEIGHBOR_MAC))?;
    agent.wait_counter("agent", "frames_read", 3)?;
    rig.inject(&Rig::lsp(2, &[1, 2, 3]))?;
    agent.wait_labels(&[24001, 24002, 24003])?;
    Ok(agent)
}

/// Starts an agent and returns it the moment it has pinned its program, just before it attaches.
fn spawn_until_loaded(agent: &Agent) -> Result<l2b_lab::Process> {
    // An unchanged program would be kept, so the pinned one is made to look like another release's.
    l2b_lab::bpftool::update(agent, "loaded", 0, &[0; 4])?;
    let pin = format!("{}/xdp", Agent::PIN_DIR);
    let inode = || anyhow::Ok(fs::metadata(&pin)?.ino());
    let (before, process) = (agent.namespace().enter(inode)?, agent.spawn()?);
    let deadline = Instant::now() + wait::PATIENCE;
    agent.namespace().enter(|| {
        while inode()? == before {
            ensure!(Instant::now() < deadline, "no new program was pinned");
            sleep(Duration::from_micros(200));
        }
        Ok(())
    })?;
    Ok(process)
}

/// Kills the agent at random moments: anywhere in its start, while it takes over, and at work.
/// Some starts also resize the maps. `between` runs after each kill.
fn kill_repeatedly(agent: &mut Agent, mut between: impl FnMut(u32) -> Result<()>) -> Result<()> {
    let seed = campaign::seed()?;
    eprintln!("L2B_SEED={seed}");
    let (mut random, config) = (Rng::with_seed(seed), fs::read_to_string(agent.config_path())?);
    let began = Instant::now();
    agent.restart(Signal::SIGKILL)?;
    let start = began.elapsed();
    agent.stop(Signal::SIGKILL)?;
    for kill in 0..KILLS {
        if random.u8(..3) == 0 {
            let (labels, ring) = (random.u32(8..64), 1 << random.u32(16..20));
            agent.write_config(&format!(
                "{config}\n[maps]\nlabels = {labels}\nring-bytes = {ring}"
            ))?;
        }
        let mut pause = |longest: Duration| sleep(longest.mul_f32(random.f32()));
        match kill % 3 {
            0 => agent.spawn().and_then(|mut process| {
                pause(start);
                process.stop(Signal::SIGKILL)
            }),
            1 => spawn_until_loaded(agent).and_then(|mut process| {
                pause(start / 50);
                process.stop(Signal::SIGKILL)
            }),
            _ => agent.launch().and_then(|()| {
                pause(Duration::from_millis(1500));
                agent.stop(Signal::SIGKILL)
            }),
        }
        .and_then(|_| between(kill))
        .with_context(|| format!("kill {kill}"))?;
    }
    agent.launch()
}

#[test]
fn twenty_kills_lose_no_frame() -> Result<()> {
    let rig = Rig::new(3)?;
    let mut agent = start_learning(&rig, "")?;
    let refresh = |kill| Rig::lsp(3 + kill, &[1, 2, 3]);
    under_stream(&rig, || kill_repeatedly(&mut agent, |kill| rig.inject(&refresh(kill))))?;
    rig.inject(&refresh(KILLS))?;
    agent.wait_lsp(&refresh(KILLS))?;
    assert_eq!(agent.labels()?, [24001, 24002, 24003]);
    Ok(())
}

#[test]
fn twenty_kills_of_an_originating_agent_lose_no_frame_and_change_no_label() -> Result<()> {
    let mut net = Peering::over_veths(3, "")?;
    let labels = net.labels()?;
    let routes: Vec<_> =
        labels.iter().zip(&net.members).map(|((label, _), port)| (*label, &**port)).collect();
    let advertised = net.observer.rows("members")?;
    let unchanged = |_| {
        let now = net.observer.rows("members")?;
        ensure!(now == advertised, "{advertised:?} became {now:?}");
        Ok(())
    };
    let (ingress, wires) = (net.outside.socket("in0")?, Wires::open(&net.neighbor, &net.members)?);
    stream::without_loss((&ingress, net.router.mac("in0")?), &wires, &routes, || {
        kill_repeatedly(&mut net.agent, unchanged)?;
        net.agent.wait_counter("agent", "own_fragments", 1)?;
        net.agent.wait_counter("agent", "unacknowledged_fragments", 0)
    })?;
    unchanged(0)?;
    assert_eq!(net.labels()?, labels);
    net.witness.check()
}

#[test]
fn labels_survive_a_restart_with_the_database_at_its_limit() -> Result<()> {
    let rig = Rig::new(3)?;
    let mut agent = start_learning(&rig, "[maps]\nmembers = 1")?;
    // The hello that gives the system ID is now younger than the LSP that needs it.
    let hello = isis::p2p_hello(Rig::ROUTER, Rig::NEIGHBOR);
    wait::until("the clock to move on", || {
        ensure!(agent.rows("lsdb")?[0]["remaining_lifetime"].as_u64() < Some(1199));
        Ok(())
    })?;
    rig.router.socket("m1")?.send(&isis::framed(rig.router.mac("m1")?, &hello))?;
    agent.wait_counter("agent", "frames_read", 5)?;
    under_stream(&rig, || agent.restart(Signal::SIGKILL))
}

#[test]
fn strangers_hellos_cannot_crowd_this_routers_lsp_out_of_the_journal() -> Result<()> {
    let rig = Rig::new(1)?;
    let ports: Vec<_> = (0..8).map(|number| format!("lan{number}")).collect();
    rig.router.connect(&rig.outside, &ports, 1500)?;
    let config =
        rig.config().replace("[\"in0\"]", &format!("{:?}", [&ports[..], &["in0".into()]].concat()));
    let mut agent = Agent::start(&rig.router, &config)?;
    let mut sent = 0;
    for port in &ports {
        let socket = rig.outside.socket(port)?;
        for first in (1000..2024).step_by(128) {
            let hello = |system| {
                isis::framed(Mac::local(9), &isis::p2p_hello(SystemId(system), Rig::ROUTER))
            };
            (first..first + 128).try_for_each(|system| socket.send(&hello(system)))?;
            sent += 128;
            agent.wait_counter("agent", "frames_read", sent)?;
        }
    }
    rig.inject(&Rig::lsp(1, &[1]))?;
    agent.wait_labels(&[24001])?;
    under_stream(&rig, || agent.restart(Signal::SIGKILL))
}
