//! An agent that starts on a converged network, where the next refresh is 15 minutes away.

use anyhow::Result;
use l2b_lab::router::Line;
use l2b_lab::wire::{Lsp, SystemId, isis, tlv25};
use l2b_lab::{Agent, Signal, wait};

/// Floods LSPs of routers that do not exist, through r2's isisd and on to r3.
fn flood(line: &Line, systems: std::ops::Range<u64>) -> Result<()> {
    let r1 = &line.routers[0].namespace;
    let (socket, mac) = (r1.socket("m1")?, r1.mac("m1")?);
    for system in systems.clone() {
        socket.send(
            &Lsp::new(SystemId(system), 1)
                .with(tlv25::labelled(SystemId(1), &[(1, 24001)]))
                .frame(mac),
        )?;
    }
    let last = SystemId(systems.end - 1).to_string();
    wait::until_equal("r3's isisd to hold them", 1, || Ok(line.routers[2].live_lsps(&last)?.len()))
}

fn wait_database(agent: &Agent, lsps: u64) -> Result<()> {
    agent.wait_counter("agent", "lsps", lsps)
}

#[test]
fn it_asks_for_the_whole_database() -> Result<()> {
    let line = Line::new(1, "")?;
    let undisturbed = line.witness()?;
    flood(&line, 100..150)?;
    // So that no periodic CSNP does the work.
    for router in &line.routers[1..] {
        router.frr.vtysh("configure\ninterface e23\nisis csnp-interval 600")?;
    }
    wait_database(&line.start_plain(3)?, 53)?;
    undisturbed()
}

#[test]
fn it_mends_what_an_overflowing_ring_lost() -> Result<()> {
    let line = Line::new(1, "")?;
    let undisturbed = line.witness()?;
    let mut r3 = line.start(3, &(line.config(3, "", "") + "[maps]\nring-bytes = 4096\n"))?;
    wait_database(&r3, 3)?;
    r3.signal(Signal::SIGSTOP)?;
    flood(&line, 100..200)?;
    r3.signal(Signal::SIGCONT)?;
    r3.wait_problem("ring-overflow")?;
    wait_database(&r3, 103)?;
    undisturbed()
}

#[test]
fn it_asks_for_what_a_csnp_shows_that_it_lacks_unless_it_is_passive() -> Result<()> {
    let line = Line::new(1, "")?;
    let undisturbed = line.witness()?;
    let tap = line.routers[1].namespace.socket("e23")?;
    // A limit makes a gap that no overflow announces.
    let limited = line.config(3, "", "") + "[maps]\nlsps = 2\n";
    let mut r3 = line.start(3, &format!("passive = true\n{limited}"))?;
    assert!(r3.wait_problem("incomplete-view")?.contains("passive"));

    let is_empty_csnp =
        |frame: &[u8]| isis::pdu_of(frame).is_some_and(|pdu| pdu[4] == 25 && pdu[8..10] == [0, 43]);
    assert_eq!(r3.counter("agent", "snps_sent")?, 0);
    assert!(!tap.drain()?.iter().any(|frame| is_empty_csnp(frame)));

    r3.write_config(&limited)?;
    r3.signal(Signal::SIGHUP)?;
    tap.receive(is_empty_csnp)?;
    flood(&line, 100..101)?;
    // The LSP ID, and sequence number zero.
    let entry = [&SystemId(100).octets()[..], &[0; 6]].concat();
    tap.receive(|frame| {
        isis::pdu_of(frame)
            .is_some_and(|pdu| pdu[4] == 27 && pdu.windows(12).any(|part| part == entry))
    })?;
    undisturbed()
}
