//! The agent's processor time and memory, under the LSPs of a large network.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use l2b_lab::wire::backbone::{self, BUNDLES};
use l2b_lab::wire::isis::{self, tlv};
use l2b_lab::{Agent, Frr, PacketSocket, Rig, wait};

use crate::figures::{Figures, alternate};
use crate::router::{BUNDLE_SIZE, LABELS, ROUTERS, Router, SENDER, flood};
use crate::{sys, usage};

/// isisd's socket holds about 90 frames, so both contenders get their LSPs this many at a time.
const BURST: usize = 50;
/// isisd keeps hostnames in a list, so a larger network would flatter l2b.
const PEER_ROUTERS: u32 = 1000;

/// Sends the frames as fast as `process` takes them. Gives its processor time for each, in µs.
fn feed(socket: &PacketSocket, process: u32, frames: &[Vec<u8>]) -> Result<f64> {
    let before = usage::cpu_time(process)?;
    for burst in frames.chunks(BURST) {
        sys::send_all(socket, burst)?;
        usage::wait_state(process, 'S')?;
    }
    // Whatever it has put off for a moment counts too.
    sleep(Duration::from_millis(20));
    Ok((usage::cpu_time(process)? - before).as_secs_f64() * 1e6 / frames.len() as f64)
}

fn feed_l2b(router: &Router, frames: &[Vec<u8>]) -> Result<f64> {
    let rises = [("agent", "lsps_accepted", frames.len() as u64)];
    router.counting(&rises, || feed(&router.rig.ingress, router.process, frames))
}

/// Checks the map too, because the agent's counter does not show that the kernel has the entries.
fn expect_members(router: &Router, routers: u32) -> Result<()> {
    let members = routers * BUNDLES * BUNDLE_SIZE + LABELS;
    router.agent.wait_counter("agent", "members", members.into())?;
    wait::until_equal("the entries of `members`", members, || router.pin("members")?.entries())
}

/// Without the three-way handshake, one hello brings the adjacency up (RFC 5303 §3.2).
fn hello() -> Vec<u8> {
    let tlvs = [tlv(1, &[3, 0x49, 0, 1]), tlv(129, &[0xcc]), tlv(132, &[10, 0, 12, 2])].concat();
    let (level_2, holding_time, length) = (2, 600_u16.to_be_bytes(), 20 + tlvs.len() as u8);
    let header = isis::common_header(20, 17);
    let source = Rig::NEIGHBOR.octets();
    let pdu = [&header[..], &[level_2], &source, &holding_time, &[0, length, 1], &tlvs].concat();
    isis::framed(SENDER, &pdu)
}

fn feed_isisd(stream: &[Vec<u8>]) -> Result<f64> {
    let rig = Rig::new(1)?;
    rig.router.ip("address add 10.0.12.1/24 dev in0")?;
    let config = Frr::isis_config(Rig::ROUTER, "r1", &["in0"]);
    let mut frr = Frr::start(&rig.router, &[("isisd", &config)])?;
    wait::until("an adjacency with isisd", || {
        rig.ingress.send(&hello())?;
        let neighbors = frr.show("isisd", "isis neighbor")?;
        ensure!(neighbors.contains(" Up "), "{neighbors}");
        Ok(())
    })?;
    let time = feed(&rig.ingress, frr.process("isisd")?.pid(), stream)?;
    let database = frr.show("isisd", "isis database")?;
    let current = database.lines().filter(|lsp| !lsp.contains('*') && lsp.contains("0x00000002"));
    ensure!(current.count() == PEER_ROUTERS as usize, "isisd did not accept every LSP");
    Ok(time)
}

/// Each round starts both afresh, and sends every router's LSP and then a change to each.
pub fn against_isisd(figures: &mut Figures) -> Result<()> {
    let stream = [flood(PEER_ROUTERS, 1), flood(PEER_ROUTERS, 2)].concat();
    let mut afresh = |_| {
        let router = Router::start()?;
        let time = feed_l2b(&router, &stream)?;
        expect_members(&router, PEER_ROUTERS).map(|()| time)
    };
    // A turn of l2b's lasts only some 25 ms, so the machine's speed in that moment matters.
    let [ours, theirs] = alternate(21, [&mut afresh, &mut |_| feed_isisd(&stream)])?;
    figures.ratio("ingest", &theirs, &ours);
    figures.add("ingest_us", &ours);
    figures.add("ingest_isisd_us", &theirs);
    Ok(())
}

/// Both databases are full before the timing starts, and each round changes 10,000 LSPs.
pub fn scale(figures: &mut Figures) -> Result<()> {
    let (large, small) = (Router::start()?, Router::start()?);
    large.learn(&flood(ROUTERS, 1))?;
    small.learn(&flood(ROUTERS / 10, 1))?;
    let changes = |router, routers, round: usize| {
        let versions = ROUTERS / routers;
        let sequences = (2 + versions * round as u32..).take(versions as usize);
        feed_l2b(router, &sequences.flat_map(|new| flood(routers, new)).collect::<Vec<_>>())
    };
    let [large, small] = alternate(
        15,
        [&mut |round| changes(&large, ROUTERS, round), &mut |round| {
            changes(&small, ROUTERS / 10, round)
        }],
    )?;
    figures.ratio("scale", &large, &small);
    figures.add("scale_10000_routers_us", &large);
    figures.add("scale_1000_routers_us", &small);
    Ok(())
}

/// A burst of full-size LSPs fills the database, which then lies idle.
pub fn burst(figures: &mut Figures) -> Result<()> {
    const IDLE: Duration = Duration::from_secs(1);
    let router = Router::start()?;
    let frame = |index| backbone::filled(backbone::lsp(index, 1, BUNDLE_SIZE)).frame(SENDER);
    let frames: Vec<_> = (0..ROUTERS).map(frame).collect();
    let rises = [("xdp", "ring_full", 0), ("agent", "lsps", ROUTERS.into())];
    let (sent, learnt) = router.counting(&rises, || {
        let start = Instant::now();
        sys::send_all(&router.rig.ingress, &frames)?;
        let sent = start.elapsed();
        usage::wait_state(router.process, 'S')?;
        Ok((sent, start.elapsed()))
    })?;
    expect_members(&router, ROUTERS)?;
    figures.add("burst_sent_ms", &[sent.as_secs_f64() * 1e3]);
    figures.add("burst_learnt_ms", &[learnt.as_secs_f64() * 1e3]);
    figures.add("memory_200000_members_agent_mb", &[usage::peak_megabytes(router.process)?]);
    figures.add("memory_200000_members_maps_mb", &[usage::map_megabytes(router.process)?]);

    let mut idle = |_| {
        let before = usage::cpu_time(router.process)?;
        sleep(IDLE);
        Ok(100.0 * (usage::cpu_time(router.process)? - before).div_duration_f64(IDLE))
    };
    let [idle] = alternate(5, [&mut idle])?;
    figures.add("idle_cpu_percent", &idle);
    Ok(())
}

/// A router with four members and nothing else in its database.
pub fn map_sizes(figures: &mut Figures) -> Result<()> {
    const SMALL: &str =
        "[maps]\nseen = 64\nlsps = 1000\nmembers = 2000\nlabels = 256\nring-bytes = 524288\n";
    for (name, maps) in [("default", ""), ("small", SMALL)] {
        let rig = Rig::new(4)?;
        let mut agent = Agent::start(&rig.router, &(rig.config() + maps))?;
        rig.inject(&Rig::lsp(1, &[1, 2, 3, 4]))?;
        agent.wait_counter("agent", "labels", 4)?;
        let process = agent.process()?.pid();
        let (agent, maps) = (usage::peak_megabytes(process)?, usage::map_megabytes(process)?);
        figures.add(&format!("memory_{name}_agent_mb"), &[agent]);
        figures.add(&format!("memory_{name}_maps_mb"), &[maps]);
        figures.add(&format!("memory_{name}_mb"), &[agent + maps]);
    }
    Ok(())
}
