//! Past each limit the agent refuses, says so, stops growing and keeps its own labels working.

use std::fs;
use std::ops::Range;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use l2b_lab::wire::{Lsp, Mac, SystemId, isis, tlv25};
use l2b_lab::{Agent, PacketSocket, Rig, bpftool};
use serde_json::Value;

/// Sends frames no faster than the agent reads them, so that it sees every one.
fn feed(agent: &Agent, socket: &PacketSocket, frames: impl Iterator<Item = Vec<u8>>) -> Result<()> {
    let mut sent = agent.counter("agent", "frames_read")?;
    for frame in frames {
        socket.send(&frame)?;
        sent += 1;
        if sent % 200 == 0 {
            agent.wait_counter("agent", "frames_read", sent)?;
        }
    }
    agent.wait_counter("agent", "frames_read", sent)
}

fn heap_kib(agent: &mut Agent) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", agent.process()?.pid()))?;
    let line =
        status.lines().find_map(|line| line.strip_prefix("RssAnon:")).context("no RssAnon")?;
    Ok(line.trim_end_matches("kB").trim().parse()?)
}

fn wait_refusal(agent: &Agent, words: &str) -> Result<()> {
    let says = |row: &Value| {
        row["code"] == "limit-reached"
            && row["message"].as_str().is_some_and(|text| text.contains(words))
    };
    agent.wait_rows("problems", words, |rows| rows.iter().any(says)).map(drop)
}

/// A new version of this router's LSP, larger than the last, still takes effect.
fn own_labels_work(rig: &Rig, agent: &Agent) -> Result<()> {
    assert_eq!(rig.steer(24001)?.0, "m1");
    rig.inject(
        &Lsp::new(Rig::ROUTER, 1).fragment(1).with(tlv25::labelled(Rig::NEIGHBOR, &[(2, 24002)])),
    )?;
    agent.wait_labels(&[24001, 24002])?;
    assert_eq!(rig.steer(24002)?.0, "m2");
    Ok(())
}

fn start(rig: &Rig, maps: &str) -> Result<Agent> {
    let agent = Agent::start(&rig.router, &format!("{}[maps]\n{maps}", rig.config()))?;
    rig.inject(&Rig::lsp(1, &[1]))?;
    agent.wait_labels(&[24001])?;
    Ok(agent)
}

/// LSPs of about 1,000 octets, each with 128 members.
fn large_lsps(systems: Range<u64>) -> impl Iterator<Item = Vec<u8>> {
    let members: Vec<_> = (1001..=1128).map(|id| (id, id)).collect();
    let tlvs = tlv25::labelled(Rig::NEIGHBOR, &members);
    systems.map(move |system| Lsp::new(SystemId(system), 1).with(&tlvs).frame(Mac::local(9)))
}

fn database_stops_at(key: &str, limit: u64) -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = start(&rig, &format!("{key} = {limit}"))?;
    feed(&agent, &rig.ingress, large_lsps(100..300))?;
    wait_refusal(&agent, &format!("maps.{key}"))?;
    let (size, heap) = (agent.counter("agent", &key.replace('-', "_"))?, heap_kib(&mut agent)?);
    assert!((limit / 2..=limit).contains(&size), "{size}");

    // If it kept these, they would take tens of megabytes.
    feed(&agent, &rig.ingress, large_lsps(300..2300))?;
    assert_eq!(agent.counter("agent", &key.replace('-', "_"))?, size);
    let growth = heap_kib(&mut agent)?.saturating_sub(heap);
    assert!(growth < 2048, "it grew by {growth} KiB");
    own_labels_work(&rig, &agent)
}

#[test]
fn lsps_are_limited() -> Result<()> {
    database_stops_at("lsps", 50)
}

#[test]
fn members_are_limited() -> Result<()> {
    database_stops_at("members", 1 + 128 * 20)
}

#[test]
fn database_bytes_are_limited() -> Result<()> {
    database_stops_at("database-bytes", 65_536)
}

#[test]
fn a_label_waits_for_room_in_fib_and_displaces_none() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = start(&rig, "labels = 1")?;
    rig.inject(
        &Lsp::new(Rig::ROUTER, 1).fragment(1).with(tlv25::labelled(Rig::NEIGHBOR, &[(2, 100)])),
    )?;
    wait_refusal(&agent, "label 100 is not programmed: `fib` is at its limit of 1 (maps.labels)")?;
    assert_eq!(rig.steer(24001)?.0, "m1");
    rig.expect_passed(100)?;

    rig.inject(&Rig::lsp(2, &[]))?;
    agent.wait_labels(&[100])?;
    assert_eq!(rig.steer(100)?.0, "m2");
    assert_eq!(bpftool::dump(&agent, "fib")?.len(), 1);
    Ok(())
}

#[test]
fn an_lsp_above_the_largest_frame_is_refused_and_still_reaches_the_daemon() -> Result<()> {
    let rig = Rig::with_mtu(2, 20_000)?;
    let agent = start(&rig, "")?;
    let padded =
        |system, tlvs| Lsp::new(SystemId(system), 1).with(isis::tlv(8, &[0; 254]).repeat(tlvs));
    let (largest, larger) = (padded(5, 63), padded(6, 64));
    let daemon = rig.router.socket("in0")?;
    rig.inject(&larger)?;
    wait_refusal(&agent, "above the limit of 16384")?;
    daemon.receive(|captured| larger.frame(Mac::local(9)).starts_with(captured))?;
    rig.inject(&largest)?;
    agent.wait_lsp(&largest)?;
    assert_eq!(agent.counter("agent", "lsps")?, 2);
    own_labels_work(&rig, &agent)
}

#[test]
fn a_crowd_of_speakers_cannot_displace_the_neighbor() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = Agent::start(
        &rig.router,
        &format!("system-id = '{}'\n{}", Rig::ROUTER, rig.bare_config()),
    )?;
    let hello = |system, mac| isis::framed(mac, &isis::p2p_hello(system, Rig::ROUTER));
    let wire = rig.wires.port("m1")?;
    wire.send(&hello(Rig::NEIGHBOR, Rig::NEIGHBOR_MAC))?;
    rig.inject(&Rig::lsp(1, &[1]))?;
    agent.wait_labels(&[24001])?;
    feed(&agent, wire, (100..1300).map(|system| hello(SystemId(system), Mac::local(9))))?;
    wait_refusal(&agent, "too many routers")?;
    assert_eq!(rig.steer(24001)?.1[..6], Rig::NEIGHBOR_MAC.0);
    own_labels_work(&rig, &agent)
}

/// At most six lines of a kind in ten seconds.
fn check_rate(agent: &Agent, since: Instant, words: &str) -> Result<()> {
    let (lines, windows) =
        (agent.log().matches(words).count(), 1 + since.elapsed().as_secs() as usize / 10);
    ensure!((1..=6 * windows).contains(&lines), "{lines} lines with {words:?}");
    Ok(())
}

#[test]
fn a_flood_of_garbage_is_counted_but_neither_kept_nor_logged() -> Result<()> {
    let (rig, since) = (Rig::new(2)?, Instant::now());
    let mut agent = start(&rig, "")?;
    let mut random = fastrand::Rng::with_seed(10589);
    let mut garbage = |number: u64| {
        let lsp = Lsp::new(SystemId(100 + number), 1);
        let mut pdu = lsp.with(isis::tlv(25, &[1, 2, 3])).pdu();
        match number % 3 {
            0 => pdu[29] ^= 1,
            1 => pdu.truncate(random.usize(12..30)),
            _ => pdu[1] = random.u8(28..),
        }
        isis::framed(Mac::local(9), &pdu)
    };
    feed(&agent, &rig.ingress, (0..600).map(&mut garbage))?;
    let heap = heap_kib(&mut agent)?;
    feed(&agent, &rig.ingress, (600..9000).map(&mut garbage))?;
    let growth = heap_kib(&mut agent)?.saturating_sub(heap);
    assert!(growth < 256, "it grew by {growth} KiB");

    let (problems, metrics) = (agent.rows("problems")?, agent.get("/v1/metrics")?.1);
    for (code, total) in [("bad-checksum", 3000), ("malformed-lsp", 6000)] {
        assert_eq!(problems.iter().filter(|row| row["code"] == code).count(), 64);
        let series = format!("l2b_problems_total{{code=\"{code}\",severity=\"warning\"}} {total}");
        assert!(metrics.lines().any(|line| line == series), "no {series}");
        check_rate(&agent, since, code)?;
    }
    own_labels_work(&rig, &agent)
}

#[test]
fn a_flapping_member_does_not_fill_the_log() -> Result<()> {
    let (rig, since) = (Rig::new(2)?, Instant::now());
    let agent = rig.start_forwarding()?;
    for _ in 0..20 {
        for (state, labels) in [("down", &[24001][..]), ("up", &[24001, 24002])] {
            rig.router.ip(&format!("link set m2 {state}"))?;
            agent.wait_labels(labels)?;
        }
    }
    check_rate(&agent, since, "m2")?;
    rig.outside.wait_up("m2")?;
    assert_eq!(rig.steer(24002)?.0, "m2");
    Ok(())
}
