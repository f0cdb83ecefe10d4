//! Micro-BFD, against FRR's bfdd and between two agents.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use l2b_lab::bfd::{self, Bfdd};
use l2b_lab::wire::{Mac, backbone, frame, pcap};
use l2b_lab::{Agent, Rig, Signal, tools, wait};
use serde_json::{Value, json};

const ORIGINATE: &str = "[originate]\nlabels = '25000-25999'\nhold-time = 2\n";

/// Starts l2b with a label on each member, and waits for both ends to agree on 3 x 50 ms.
fn start(rig: &Rig, bfdd: &Bfdd, tables: &str) -> Result<Agent> {
    let agent = Agent::start(&rig.router, &(rig.config() + &bfdd.key("") + tables))?;
    let links = Vec::from_iter((1..).take(rig.members.len()));
    rig.inject(&Rig::lsp(1, &links))?;
    agent.wait_labels(&Vec::from_iter(links.iter().map(|link| 24000 + link)))?;
    bfd::wait_sessions(&agent, 150)?;
    wait::until_equal("bfdd's timers", vec![json!(50); links.len()], || {
        bfdd.field("peers", "remote-transmit-interval")
    })?;
    Ok(agent)
}

fn drops(bfdd: &Bfdd) -> Result<u64> {
    bfdd.field("peers counters", "session-down")?
        .iter()
        .map(|it| it.as_u64().context("no count"))
        .sum()
}

/// The member that a frame leaves on, if the router's kernel sends it on `port`.
fn leaves_on<'a>(rig: &'a Rig, port: &str) -> Result<&'a str> {
    let frame =
        frame::ethernet(Rig::NEIGHBOR_MAC, Mac::local(1), frame::IPV4, &frame::ipv4(1, 64, 64));
    rig.router.socket(port)?.send(&frame)?;
    Ok(rig.wires.receive(frame::is_probe)?.0)
}

/// Checks every frame that the router has sent against RFC 7130 and RFC 5881.
fn tshark_finds_sound(bfdd: &Bfdd) -> Result<()> {
    let [sent, _] = bfdd.seen();
    let frames = Vec::from_iter(sent.into_iter().map(|(_, frame)| frame));
    let capture = tempfile::NamedTempFile::new()?;
    fs::write(&capture, pcap::file(&frames))?;
    let filter = "bfd.version == 1 && eth.dst == 01:00:5e:90:00:01 && udp.srcport >= 49152 \
                  && udp.checksum.status == 1 && !_ws.malformed && !(_ws.expert.severity > note) \
                  && (ipv6.hlim == 255 || (ip.ttl == 255 && ip.checksum.status == 1))";
    let mut tshark = tools::command("tshark");
    tshark.args(["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE", "-Y", filter]);
    let sound = tools::output(tshark.arg("-r").arg(capture.path()))?.lines().count();
    ensure!(sound == frames.len() && sound > 0, "{sound} of {} frames are sound", frames.len());
    Ok(())
}

#[test]
fn a_silent_member_leaves_stays_out_through_a_restart_and_returns() -> Result<()> {
    let rig = Rig::new(2)?;
    bfd::share_address(&rig.router, &rig.members)?;
    let bfdd = Bfdd::start(&rig, false)?;
    let mut agent = start(&rig, &bfdd, "")?;
    let groups = || rig.router.run("ip maddress show dev m1");
    assert!(groups()?.contains("01:00:5e:90:00:01"));
    assert_eq!(leaves_on(&rig, "m1")?, "m1");

    bfdd.cut(1, true);
    agent.wait_labels(&[24002])?;
    bfdd.wait_states("down up")?;
    assert!(agent.wait_problem("bfd-down")?.contains("m1"));
    assert_eq!(leaves_on(&rig, "m1")?, "m2");
    agent.restart(Signal::SIGKILL)?;
    assert_eq!((agent.labels()?, leaves_on(&rig, "m1")?), (vec![24002], "m2"));

    // With no member left, frames stay where the kernel put them.
    bfdd.cut(2, true);
    agent.wait_labels(&[])?;
    agent.wait_problem("no-working-member")?;
    assert_eq!([leaves_on(&rig, "m1")?, leaves_on(&rig, "m2")?], ["m1", "m2"]);

    (1..=2).for_each(|member| bfdd.cut(member, false));
    agent.wait_labels(&[24001, 24002])?;
    assert_eq!([rig.steer(24001)?.0, leaves_on(&rig, "m1")?], ["m1", "m1"]);
    let metrics = agent.get("/v1/metrics")?.1;
    assert!(metrics.contains("l2b_bfd_failures_total{port=\"m2\",bundle=\"lag0\"} 1"), "{metrics}");

    agent.cli("detach")?;
    assert!(!groups()?.contains("01:00:5e:90:00:01"));
    assert_eq!(bfdd.field("peers", "remote-diagnostic")?, ["administratively down"; 2]);
    tshark_finds_sound(&bfdd)
}

#[test]
fn kills_drop_no_session_over_ipv6() -> Result<()> {
    kills_drop_no_session(true, "")
}

/// Generic XDP cannot redirect, so tc sends the answers.
#[test]
fn kills_drop_no_session_in_generic_mode() -> Result<()> {
    kills_drop_no_session(false, "xdp-mode = 'generic'\n")
}

fn kills_drop_no_session(ipv6: bool, top: &str) -> Result<()> {
    let rig = Rig::new(2)?;
    let bfdd = Bfdd::start(&rig, ipv6)?;
    let config = format!("{top}{}{}", rig.config(), bfdd.key(", strict = true"));
    let mut agent = Agent::start(&rig.router, &config)?;
    bfd::wait_sessions(&agent, 150)?;
    let kills = if std::env::var_os("L2B_FULL").is_some() { 20 } else { 3 };
    for kill in 0..kills {
        agent.stop(if kill == 1 { Signal::SIGTERM } else { Signal::SIGKILL })?;
        if kill == 0 {
            // A Poll Sequence, which XDP has to end.
            let peer = format!("peer {} interface f1", bfdd.addresses[0]);
            bfdd.frr.vtysh(&format!("configure terminal\nbfd\n{peer}\nreceive-interval 60"))?;
        }
        let before = bfdd.seen()[0].len();
        wait::until("XDP to answer for several detection times", || {
            ensure!(bfdd.seen()[0].len() > before + 16, "too few answers");
            Ok(())
        })?;
        let is_polling = |frame: &[u8]| bfd::control(frame).is_some_and(|it| it[1] & 0x20 != 0);
        assert!(!bfdd.seen()[1].iter().rev().take(4).any(|(_, frame)| is_polling(frame)));
        // As in an upgrade, the next agent swaps the program.
        l2b_lab::bpftool::update(&agent, "loaded", 0, &[0; 4])?;
        agent.launch()?;
        assert!(bfd::health(&agent)?.iter().all(|row| row["state"] == "up"));
    }
    assert_eq!(drops(&bfdd)?, 0);
    assert!(bfd::health(&agent)?[0]["bfd"]["answered"].as_u64() > Some(8));
    bfdd.wait_states("up up")?;

    agent.stop(Signal::SIGKILL)?;
    agent.cli("detach")?;
    assert_eq!(bfdd.field("peers", "remote-diagnostic")?, ["administratively down"; 2]);
    tshark_finds_sound(&bfdd)
}

#[test]
fn answers_and_detours_end_when_the_agent_has_been_dead_for_the_hold_time() -> Result<()> {
    let rig = Rig::new(2)?;
    bfd::share_address(&rig.router, &rig.members)?;
    let bfdd = Bfdd::start(&rig, false)?;
    let mut agent = start(&rig, &bfdd, ORIGINATE)?;
    bfdd.cut(1, true);
    bfd::wait_states(&agent, "down up")?;
    assert_eq!(leaves_on(&rig, "m1")?, "m2");
    agent.stop(Signal::SIGKILL)?;
    bfdd.wait_states("down down")?;
    wait::until_equal("the detour to end", "m1", || leaves_on(&rig, "m1"))?;
    agent.cli("detach")?;
    wait::until("bfdd to hear AdminDown", || {
        let diagnostics = bfdd.field("peers", "remote-diagnostic")?;
        ensure!(diagnostics[1] == "administratively down", "it has {diagnostics:?}");
        Ok(())
    })
}

#[test]
fn strict_waits_for_the_session_and_admin_down_is_no_failure() -> Result<()> {
    let rig = Rig::new(2)?;
    let bfdd = Bfdd::start(&rig, false)?;
    bfdd.cut(1, true);
    let mut agent = Agent::start(&rig.router, &(rig.config() + &bfdd.key("")))?;
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_labels(&[24001, 24002])?;
    agent.write_config(&(rig.config() + &bfdd.key(", strict = true")))?;
    agent.signal(Signal::SIGHUP)?;
    agent.wait_labels(&[24002])?;
    bfdd.cut(1, false);
    agent.wait_labels(&[24001, 24002])?;

    let peer = format!("peer {} interface f1", bfdd.addresses[0]);
    bfdd.frr.vtysh(&format!("configure terminal\nbfd\n{peer}\nshutdown"))?;
    wait::until("the session to forget bfdd", || {
        let row = bfd::health(&agent)?.remove(0);
        ensure!(row["bfd"]["state"] == "down" && row["bfd"]["remote_state"].is_null(), "{row}");
        Ok(())
    })?;
    assert_eq!(
        (rig.steer(24001)?.0, &bfd::health(&agent)?[0]["bfd"]["failures"]),
        ("m1", &json!(0))
    );
    Ok(())
}

#[test]
fn bad_packets_are_counted_and_change_nothing() -> Result<()> {
    let rig = Rig::new(2)?;
    let bfdd = Bfdd::start(&rig, false)?;
    let agent = start(&rig, &bfdd, "")?;
    // bfdd's own packet for m1, made to say Down. If it counted, it would fail the session.
    let [_, theirs] = bfdd.seen();
    let (_, mut down) =
        theirs.into_iter().rfind(|(member, _)| *member == 1).context("no packet")?;
    down[43] = 0x40;
    let changed = |at: usize, octet: u8| {
        let mut frame = down.clone();
        frame[at] = octet;
        bfd::seal(&mut frame);
        frame
    };
    let (m1, m2) = (rig.wires.port("m1")?, rig.wires.port("m2")?);
    // The version, the multiplier, the length, and with no new checksum the state itself.
    for frame in
        [changed(42, 0x40), changed(44, 0), changed(45, 25), down.clone(), down[..50].to_vec()]
    {
        m1.send(&frame)?;
    }
    m1.send(&changed(22, 254))?;
    m1.send(&changed(43, 0x44))?;
    m1.send(&changed(50, !down[50]))?;
    m2.send(&changed(43, 0x40))?;
    let counts = |malformed, others, wrong_member| {
        json!({"malformed": malformed, "wrong_ttl": others, "authenticated": others,
               "wrong_session": others, "wrong_member": wrong_member, "excess": 0})
    };
    let discarded =
        || Ok(Vec::from_iter(bfd::health(&agent)?.iter().map(|it| it["bfd"]["discarded"].clone())));
    wait::until_equal("the counters", [counts(5, 1, 0), counts(0, 0, 1)], discarded)?;

    (0..5000).try_for_each(|_| m1.send(&changed(50, !down[50])))?;
    assert!(discarded()?[0]["excess"].as_u64() > Some(0));
    assert!(bfd::health(&agent)?.iter().all(|row| row["bfd"]["failures"] == 0));
    assert_eq!((drops(&bfdd)?, rig.steer(24001)?.0), (0, "m1"));

    // Traffic for that port that is only passing through is not l2b's.
    let mut transit = changed(33, 77);
    transit[..6].copy_from_slice(&rig.router.mac("m1")?.0);
    let stack = rig.router.socket("m1")?;
    m1.send(&transit)?;
    stack.receive(|frame| frame == transit)?;

    m1.send(&frame::tagged(frame::DOT1Q, 0, &changed(43, 0x40)))?;
    wait::until_equal("a sound packet with a priority tag to count", json!(1), || {
        Ok(bfd::health(&agent)?[0]["bfd"]["failures"].clone())
    })
}

/// An agent at each end of a rig's members. Each learns the other's address from its own /31.
fn two_agents(rig: &Rig) -> Result<[Agent; 2]> {
    let config = rig.config() + "bfd = { interval-ms = 50 }\n";
    let start = |(end, host): (&l2b_lab::Namespace, u8)| {
        end.ip(&format!("address add 192.0.2.{host}/31 dev m1"))?;
        Agent::start(end, &config)
    };
    let agents = [start((&rig.router, 0))?, start((&rig.outside, 1))?];
    agents.iter().try_for_each(|agent| bfd::wait_sessions(agent, 150))?;
    Ok(agents)
}

fn failures(agent: &Agent) -> Result<Vec<Value>> {
    let rows = bfd::health(agent)?.into_iter().filter(|row| row["bfd"]["failures"] != 0);
    Ok(rows.map(|row| row["port"].clone()).collect())
}

#[test]
fn sixty_four_sessions_keep_their_timing_through_a_flood_and_a_blocked_agent() -> Result<()> {
    let rig = Rig::new(64)?;
    bfd::share_address(&rig.router, &rig.members)?;
    let [mut near, far] = two_agents(&rig)?;
    let start = Instant::now();
    for sequence in (1..).take_while(|_| start.elapsed() < Duration::from_secs(2)) {
        for router in 0..500 {
            rig.ingress.send(&backbone::lsp(router, sequence, 8).frame(Mac::local(9)))?;
        }
    }
    ensure!(near.counter("agent", "lsps_accepted")? > 0, "the flood did not arrive");

    // Reading a named pipe blocks the agent's main thread, as a slow netlink call would.
    let (path, config) = (near.config_path(), fs::read(near.config_path())?);
    fs::remove_file(&path)?;
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU)?;
    near.signal(Signal::SIGHUP)?;
    let mut pipe = fs::File::create(&path)?;
    bfd::silence(&rig.outside, "m7")?;
    wait::until("m7's frames to move", || {
        ensure!(leaves_on(&rig, "m7")? != "m7", "they have not");
        Ok(())
    })?;
    std::io::Write::write_all(&mut pipe, &config)?;
    drop(pipe);
    assert_eq!([failures(&near)?, failures(&far)?], [["m7"]; 2]);
    Ok(())
}

#[test]
fn two_absent_agents_do_not_bounce_a_packet_and_both_come_back() -> Result<()> {
    let rig = Rig::new(1)?;
    let outgoing = rig.outside.socket("m1")?.both_ways();
    let mut agents = two_agents(&rig)?;
    let is_steady = |frame: &[u8]| bfd::control(frame).is_some_and(|it| it[1] == 0xc0);
    let packet = outgoing.receive(is_steady)?;
    agents.iter_mut().try_for_each(|agent| agent.stop(Signal::SIGKILL).map(drop))?;
    let answered = || {
        let count = |agent| {
            anyhow::Ok(l2b_lab::bpftool::dump(agent, "bfd_heard")?[0]["value"]["answered"].as_u64())
        };
        anyhow::Ok(count(&agents[0])?.zip(count(&agents[1])?).map_or(0, |(a, b)| a + b))
    };
    // Nothing marks the moment at which XDP takes over, or at which a bounce would have shown.
    sleep(Duration::from_millis(100));
    let before = answered()?;
    outgoing.send(&packet)?;
    sleep(Duration::from_millis(300));
    assert_eq!(answered()? - before, 2);

    agents.iter_mut().try_for_each(Agent::launch)?;
    for agent in &agents {
        bfd::wait_sessions(agent, 150)?;
        assert_eq!(failures(agent)?, [""; 0]);
    }
    Ok(())
}
