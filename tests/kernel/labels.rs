//! Which labels are programmed, and for how long.

use anyhow::Result;
use l2b_lab::wire::{Lsp, SystemId, isis, tlv25};
use l2b_lab::{Agent, Rig, bpftool};

#[test]
fn a_label_goes_when_it_is_withdrawn_purged_or_expires() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start_forwarding()?;
    rig.inject(&Rig::lsp(2, &[1]))?;
    agent.wait_labels(&[24001])?;
    rig.expect_passed(24002)?;
    assert_eq!(rig.steer(24001)?.0, "m1");

    rig.inject(&Rig::lsp(2, &[1]).purge())?;
    agent.wait_labels(&[])?;
    rig.expect_passed(24001)?;

    rig.inject(&Rig::lsp(3, &[1, 2]))?;
    agent.wait_labels(&[24001, 24002])?;
    rig.inject(&Rig::lsp(4, &[1, 2]).lifetime(1))?;
    agent.wait_labels(&[])?;
    rig.expect_passed(24001)?;
    assert!(bpftool::dump(&agent, "fib")?.is_empty());
    assert!(bpftool::dump(&agent, "members")?.is_empty());
    Ok(())
}

#[test]
fn a_label_goes_and_returns_with_carrier() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start_forwarding()?;
    for end in [&rig.outside, &rig.router] {
        end.ip("link set m2 down")?;
        agent.wait_labels(&[24001])?;
        rig.expect_passed(24002)?;
        assert_eq!(rig.steer(24001)?.0, "m1");
        end.ip("link set m2 up")?;
        agent.wait_labels(&[24001, 24002])?;
        assert_eq!(rig.steer(24002)?.0, "m2");
    }
    Ok(())
}

#[test]
fn a_label_moves_with_the_advertisement() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start_forwarding()?;
    let members = tlv25::labelled(Rig::NEIGHBOR, &[(2, 24001), (1, 24009)]);
    rig.inject(&Lsp::new(Rig::ROUTER, 2).with(members))?;
    agent.wait_labels(&[24001, 24009])?;
    assert_eq!((rig.steer(24001)?.0, rig.steer(24009)?.0), ("m2", "m1"));
    Ok(())
}

#[test]
fn the_link_identifier_is_the_configured_one_or_else_the_ifindex() -> Result<()> {
    let rig = Rig::new(2)?;
    let config =
        rig.config().replace(", link-id = 1", ", link-id = 1001").replace(", link-id = 2", "");
    let agent = Agent::start(&rig.router, &config)?;
    let members =
        [(1001, 24001), (rig.router.ifindex("m2")?, 24002), (rig.router.ifindex("m1")?, 24003)];
    rig.inject(&Lsp::new(Rig::ROUTER, 1).with(tlv25::labelled(Rig::NEIGHBOR, &members)))?;
    agent.wait_labels(&[24001, 24002])?;
    agent.wait_problem("unknown-member")?;
    assert_eq!((rig.steer(24001)?.0, rig.steer(24002)?.0), ("m1", "m2"));
    Ok(())
}

#[test]
fn an_index_is_programmed_through_the_srgb() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    let descriptor = tlv25::descriptor(&[1], &[tlv25::adj_sids(0, 1, &[5])]);
    rig.inject(&Lsp::new(Rig::ROUTER, 1).fragment(1).with(tlv25::bundle(
        Rig::NEIGHBOR,
        0,
        &[],
        &[descriptor],
    )))?;
    for (sequence, first) in [(1, 16000), (2, 30000)] {
        rig.inject(&Lsp::new(Rig::ROUTER, sequence).with(isis::srgb(first, 100)))?;
        agent.wait_labels(&[first + 5])?;
        assert_eq!(rig.steer(first + 5)?.0, "m1");
    }
    Ok(())
}

#[test]
fn foreign_and_reserved_labels_are_never_programmed() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start()?;
    rig.inject(&Lsp::new(SystemId(3), 1).with(tlv25::labelled(Rig::NEIGHBOR, &[(1, 25001)])))?;
    rig.inject(
        &Lsp::new(Rig::ROUTER, 1).with(tlv25::labelled(Rig::NEIGHBOR, &[(1, 15), (2, 16)])),
    )?;
    agent.wait_labels(&[16])?;
    assert_eq!(agent.rows("members")?.len(), 3);
    agent.wait_problem("foreign-label")?;
    assert!(agent.wait_problem("reserved-label")?.contains("15"));
    rig.expect_passed(25001)?;
    rig.expect_passed(15)
}

#[test]
fn one_label_on_two_members_needs_the_set_flag() -> Result<()> {
    let rig = Rig::new(3)?;
    let agent = rig.start()?;
    let members = tlv25::labelled(Rig::NEIGHBOR, &[(1, 24001), (2, 24001), (3, 24003)]);
    rig.inject(&Lsp::new(Rig::ROUTER, 1).with(members))?;
    assert!(agent.wait_problem("label-conflict")?.contains("24001"));
    agent.wait_labels(&[24003])
}
