//! The arrays that repeat `fib` and `ingress` never say anything else than those do.

use anyhow::{Result, ensure};
use l2b_lab::wire::{Lsp, tlv25};
use l2b_lab::{Agent, Rig, Signal, bpftool, stream};

fn version(agent: &Agent) -> Result<u64> {
    Ok(bpftool::dump(agent, "fast_state")?[0]["value"]["version"].as_u64().unwrap_or(0))
}

fn lsp(sequence: u32, members: &[(u32, u32)]) -> Lsp {
    Lsp::new(Rig::ROUTER, sequence).with(tlv25::labelled(Rig::NEIGHBOR, members))
}

fn start_with_four_slots(rig: &Rig) -> Result<Agent> {
    Agent::start(&rig.router, &(rig.config() + "[maps]\nlabels = 4\n"))
}

#[test]
fn labels_that_share_a_slot_keep_their_own_members() -> Result<()> {
    let rig = Rig::new(3)?;
    let agent = start_with_four_slots(&rig)?;
    let steps: [&[(u32, u32)]; 4] = [
        &[(1, 24000), (2, 24004), (3, 24008)],
        &[(2, 24000), (1, 24004)],
        &[(3, 24008)],
        &[(1, 24000)],
    ];
    for (members, sequence) in steps.into_iter().zip(1..) {
        rig.inject(&lsp(sequence, members))?;
        agent.wait_labels(&members.iter().map(|(_, label)| *label).collect::<Vec<_>>())?;
        // An empty slot holds zeros, and 0 is a label too.
        for label in [0, 24000, 24004, 24008] {
            match members.iter().find(|(_, given)| *given == label) {
                Some((link, _)) => assert_eq!(rig.steer(label)?.0, format!("m{link}")),
                None => rig.expect_passed(label)?,
            }
        }
    }
    rig.inject(&lsp(5, &[]))?;
    agent.wait_labels(&[])?;
    rig.expect_passed(0)
}

#[test]
fn a_label_loses_no_frame_while_others_come_and_go_in_its_slot() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = start_with_four_slots(&rig)?;
    rig.inject(&lsp(1, &[(1, 24000)]))?;
    agent.wait_labels(&[24000])?;
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &[(24000, "m1")], || {
        (2..20).try_for_each(|sequence| {
            let other = 24000 + 4 * sequence;
            rig.inject(&lsp(sequence, &[(1, 24000), (2, other)]))?;
            agent.wait_labels(&[24000, other])
        })
    })
}

#[test]
fn arrays_that_an_agent_left_half_written_are_unused_and_then_mended() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = start_with_four_slots(&rig)?;
    rig.inject(&lsp(1, &[(1, 24000)]))?;
    agent.wait_labels(&[24000])?;
    agent.stop(Signal::SIGKILL)?;
    ensure!(version(&agent)? % 2 == 1, "the arrays were not in use");
    let whole = bpftool::dump(&agent, "fast_fib")?;

    // Label, counter, one next hop, and its ifindex and link identifier: 24000 and 24001 on m2.
    for slot in 0..2 {
        let words = [24000 + slot, 0, 1, rig.router.ifindex("m2")?, 2, 0, 0, 0, 1500, 0, 0];
        bpftool::update(&agent, "fast_fib", slot, &words)?;
    }
    assert_eq!(rig.steer(24000)?.0, "m2", "XDP reads the arrays");
    bpftool::update(&agent, "fast_state", 0, &[2, 3])?;
    assert_eq!(rig.steer(24000)?.0, "m1");

    agent.launch()?;
    assert_eq!(agent.labels()?, [24000]);
    assert_eq!((version(&agent)? % 2, bpftool::dump(&agent, "fast_fib")?), (1, whole));
    rig.expect_passed(24001)
}
