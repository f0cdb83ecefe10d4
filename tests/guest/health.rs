//! Drains and micro-BFD on a real bond. The demo shows a silent member under a running IGP.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use l2b_lab::wire::frame;
use l2b_lab::{Agent, BondedPair, Signal, bfd, stream, wait};

#[test]
fn a_drain_loses_no_frame_of_the_bond_and_leaves_lacp_and_probes_on_the_member() -> Result<()> {
    let pair = BondedPair::new(3)?;
    let key = |peer| {
        let peer = format!("{{ peer = '10.0.12.{peer}' }}");
        format!("[[bundle]]\nname = 'bond0'\nbfd = {peer}\nmeasure = {peer}\n")
    };
    let (mut r1, r2) = (Agent::start(&pair.r1, &key(2))?, Agent::start(&pair.r2, &key(1))?);
    [&r1, &r2].into_iter().try_for_each(|agent| bfd::wait_sessions(agent, 900))?;

    let (bond, wires) = (pair.r1.socket("bond0")?, pair.wires()?);
    let (from, to) = (pair.r1.mac("bond0")?, pair.r2.mac("bond0")?);
    let send = |flow: u16| {
        let plain = frame::ethernet(to, from, frame::IPV4, &frame::ipv4(flow, 64, 64));
        let sent = if flow % 8 == 7 { frame::tagged(frame::DOT1Q, 7, &plain) } else { plain };
        bond.send(&sent)?;
        let (port, arrived) = wires.receive(frame::is_probe).context("a frame was lost")?;
        ensure!(arrived == sent, "flow {flow} was repeated or changed");
        Ok(port)
    };
    let used = || (1024..1088).map(send).collect::<Result<BTreeSet<_>>>().map(Vec::from_iter);
    let beside = |job: &mut dyn FnMut() -> Result<()>| {
        stream::beside(Duration::from_millis(2), |number| send(number as u16).map(drop), job)
    };
    assert_eq!(used()?, ["m1", "m2", "m3"]);

    beside(&mut || r1.cli("drain m2").map(drop))?;
    assert_eq!(used()?, ["m1", "m3"]);
    let kills = if std::env::var_os("L2B_FULL").is_some() { 20 } else { 1 };
    beside(&mut || (0..kills).try_for_each(|_| r1.restart(Signal::SIGKILL)))?;
    assert_eq!(used()?, ["m1", "m3"]);
    pair.r2.socket("m2")?.receive(|frame| frame[12..14] == [0x88, 0x09])?;
    pair.bond.wait_distributing()?;
    assert!(bfd::health(&r1)?[1]["bfd"]["answered"].as_u64() > Some(0));
    // The drained member still carries the probes and the replies of both ends.
    for agent in [&r1, &r2] {
        let replies =
            || Ok::<_, anyhow::Error>(bfd::health(agent)?[1]["stamp"]["replies"].as_u64());
        let before = replies()?;
        wait::until("a reply on m2", || (replies()? > before).then_some(()).context("none came"))?;
    }
    for row in bfd::health(&r2)? {
        assert_eq!(row["stamp"]["wrong_member_replies"], 0, "{row}");
        let session = &row["bfd"];
        assert!(session["failures"] == 0 && session["discarded"]["wrong_member"] == 0, "{row}");
    }

    beside(&mut || r1.cli("undrain m2").map(drop))?;
    assert_eq!(used()?, ["m1", "m2", "m3"]);
    Ok(())
}
