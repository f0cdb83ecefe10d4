//! The maps that start small: `backlog`, which extends the ring, and `members`.

use anyhow::Result;
use l2b_lab::wire::isis::tlv;
use l2b_lab::wire::{Lsp, SystemId, tlv25};
use l2b_lab::{Agent, Rig, Signal, bpftool, stream, wait};
use serde_json::Value;

fn shown(rig: &Rig, kind: &str, pin: &str) -> Result<Value> {
    let line = format!("bpftool -j {kind} show pinned {}/{pin}", Agent::PIN_DIR);
    Ok(serde_json::from_str(&rig.router.run(&line)?)?)
}

fn is_backlog_empty(rig: &Rig) -> Result<bool> {
    let line = format!("bpftool map getnext pinned {}/backlog", Agent::PIN_DIR);
    shown(rig, "map", "backlog").map(|_| rig.router.run(&line).is_err())
}

/// An LSP with one member, and from 0 to 8,500 octets of padding before it.
fn padded(system: u32, sequence: u32) -> Lsp {
    let padding = tlv(8, &[system as u8; 248]).repeat((system + sequence) as usize % 35);
    let member = tlv25::labelled(Rig::NEIGHBOR, &[(1, 30_000 + sequence)]);
    Lsp::new(SystemId(system.into()), sequence).with(padding).with(member)
}

#[test]
fn what_outgrows_the_ring_reaches_the_next_agent_whole_and_in_order() -> Result<()> {
    let rig = Rig::with_mtu(1, 9000)?;
    let mut agent = rig.start()?;
    // The second start replaces `backlog` alone, and the third the ring too.
    for (round, bytes) in (0..).zip([16 << 20, 8 << 20, 64 << 20]) {
        agent.stop(Signal::SIGKILL)?;
        // About 1.3 MB. An LSP that came after its successor would not be accepted.
        for sequence in (1..=3).map(|version| 3 * round + version) {
            (100..200).try_for_each(|system| rig.inject(&padded(system, sequence)))?;
        }
        assert!(!is_backlog_empty(&rig)?);
        agent.write_config(&format!("{}[maps]\nring-bytes = {bytes}", rig.config()))?;
        agent.launch()?;
        agent.wait_counter("agent", "lsps_accepted", 300)?;
        assert_eq!(agent.counter("xdp", "ring_full")?, 0);
        assert!(is_backlog_empty(&rig)?);
    }
    Ok(())
}

#[test]
fn a_full_backlog_is_reported_and_leaves_nothing_behind() -> Result<()> {
    let rig = Rig::with_mtu(1, 9000)?;
    let mut agent = Agent::start(&rig.router, &(rig.config() + "[maps]\nring-bytes = 524288"))?;
    agent.signal(Signal::SIGSTOP)?;
    (100..600).try_for_each(|system| rig.inject(&padded(system, 1)))?;
    agent.signal(Signal::SIGCONT)?;
    agent.wait_problem("ring-overflow")?;
    agent.wait_counter("agent", "lsps", 500 - agent.counter("xdp", "ring_full")?)?;
    assert!(is_backlog_empty(&rig)?);
    Ok(())
}

/// Before format 3, the ring had all of `ring-bytes`.
#[test]
fn a_ring_of_the_whole_size_stays_in_use() -> Result<()> {
    let rig = Rig::new(1)?;
    let sized = |bytes: u32| format!("{}[maps]\nring-bytes = {bytes}", rig.config());
    let mut agent = Agent::start(&rig.router, &sized(32 << 20))?;
    let ring = shown(&rig, "map", "ring")?;
    assert_eq!(ring["max_entries"], 1 << 20);
    agent.write_config(&sized(1 << 20))?;
    agent.restart(Signal::SIGTERM)?;
    assert_eq!(shown(&rig, "map", "ring")?["id"], ring["id"]);
    // These go once round the ring.
    for system in 100..1100 {
        rig.inject(&Lsp::new(SystemId(system), 1).with(tlv(8, &[0; 250]).repeat(5)))?;
    }
    agent.wait_counter("agent", "lsps", 1000)
}

#[test]
fn members_grows_with_every_entry_and_field_and_costs_no_frame_or_swap() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start_forwarding()?;
    let (small, program) = (shown(&rig, "map", "members")?, shown(&rig, "prog", "xdp")?);
    assert_eq!(small["max_entries"], 1024);
    // The agent writes 64 entries at a time, and must notice that the map is full in such a batch.
    let members = Vec::from_iter((1..=64).map(|link| (link, 30_000 + link)));
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &[(24001, "m1")], || {
        for system in 100..120 {
            let lsp = Lsp::new(SystemId(system), 1).with(tlv25::labelled(Rig::NEIGHBOR, &members));
            rig.inject(&lsp)?;
            agent.wait_lsp(&lsp)?;
        }
        Ok(())
    })?;
    wait::until_equal("the members", 1281, || Ok(bpftool::dump(&agent, "members")?.len()))?;
    for entry in bpftool::dump(&agent, "members")? {
        let label = entry["value"]["adj_sids"][0]["label"].as_u64();
        assert_eq!(label.map(|label| label % 1000), entry["key"]["link_id"].as_u64());
    }
    let large = shown(&rig, "map", "members")?;
    agent.restart(Signal::SIGTERM)?;
    assert_eq!(shown(&rig, "map", "members")?["id"], large["id"]);
    assert_eq!(shown(&rig, "prog", "xdp")?["id"], program["id"]);
    Ok(())
}
