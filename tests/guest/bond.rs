//! Following a real 802.3ad bond.

use anyhow::Result;
use l2b_lab::wire::frame::{self, DOT1Q, IPV4, ethernet, ipv4, is_probe, tagged};
use l2b_lab::wire::{Mac, isis};
use l2b_lab::{Agent, BondedPair};
use serde_json::json;

fn advertise(pair: &BondedPair, sequence: u32) -> Result<()> {
    pair.ingress.send(&pair.lsp(sequence)?.frame(Mac::local(9)))
}

/// Checks that `label` leaves on `member`, from one bond's address to the other's.
fn expect_on(pair: &BondedPair, label: u32, member: &str) -> Result<()> {
    let wires = pair.wires()?;
    pair.send(label, 1)?;
    let expected = ethernet(pair.r2.mac("bond0")?, pair.r1.mac("bond0")?, IPV4, &ipv4(1, 63, 64));
    assert_eq!(wires.receive(is_probe)?, (member, expected));
    Ok(())
}

#[test]
fn labels_follow_carrier_lacp_and_membership() -> Result<()> {
    let pair = BondedPair::new(2)?;
    let agent = Agent::start(&pair.r1, &pair.config()?)?;
    advertise(&pair, 1)?;
    agent.wait_labels(&[24001, 24002])?;
    let goes = || {
        agent.wait_labels(&[24001])?;
        expect_on(&pair, 24001, "m1")
    };
    let returns = || {
        agent.wait_labels(&[24001, 24002])?;
        expect_on(&pair, 24002, "m2")
    };

    pair.r2.ip("link set m2 down")?;
    goes()?;
    pair.r2.ip("link set m2 up")?;
    returns()?;

    // The partner falls silent while the link stays up.
    pair.r2.run("tc qdisc add dev m2 clsact")?;
    pair.r2.run("tc filter add dev m2 egress protocol 0x8809 matchall action drop")?;
    goes()?;
    agent.wait_row("ports", &json!({"name": "m2", "carrier": true, "usable": false}))?;
    pair.r2.run("tc qdisc del dev m2 clsact")?;
    returns()?;

    pair.r1.ip("link set m2 nomaster\nlink set m2 up")?;
    pair.r1.wait_up("m2")?;
    goes()?;
    pair.r1.ip("link set m2 down\nlink set m2 master bond0")?;
    returns()
}

#[test]
fn a_new_member_is_attached_as_it_joins() -> Result<()> {
    let mut pair = BondedPair::new(1)?;
    let agent = Agent::start(&pair.r1, &pair.config()?)?;
    pair.bond.add(&["m2"])?;
    let link_id = pair.r1.ifindex("m2")?;
    let port = json!({"name": "m2", "bundle": "bond0", "link_id": link_id, "xdp_mode": "native", "usable": true});
    agent.wait_row("ports", &port)?;

    // The LSP and the labelled frame both arrive on the new member.
    let wires = pair.wires()?;
    wires.port("m2")?.send(&pair.lsp(1)?.frame(pair.r2.mac("bond0")?))?;
    agent.wait_labels(&[24001, 24002])?;
    wires.port("m2")?.send(&frame::labelled(
        pair.r1.mac("bond0")?,
        &[24001],
        64,
        &ipv4(1, 64, 64),
    ))?;
    assert_eq!(wires.receive(is_probe)?.0, "m1");
    expect_on(&pair, 24002, "m2")
}

#[test]
fn a_vlan_over_the_bond_is_learnt_from_hellos() -> Result<()> {
    let pair = BondedPair::new(1)?;
    for router in [&pair.r1, &pair.r2] {
        router.ip("link add link bond0 name bond0.10 up type vlan id 10")?;
        router.wait_up("bond0.10")?;
    }
    // A veth that offloads tags hands them over beside the frame, where XDP cannot see them.
    pair.r2.run("ethtool -K m1 txvlan off")?;
    let agent = Agent::start_with(&pair.r1, "ports = [\"in0\"]", &["bond0"])?;
    let (r1, r2) = (pair.r1.mac("bond0")?, pair.r2.mac("bond0")?);
    let (near, far) = (pair.r1.socket("bond0.10")?, pair.r2.socket("bond0.10")?);
    near.send(&isis::framed(r1, &isis::p2p_hello(BondedPair::R1, BondedPair::R2)))?;
    far.send(&isis::framed(r2, &isis::p2p_hello(BondedPair::R2, BondedPair::R1)))?;
    near.send(&pair.lsp(1)?.frame(r1))?;
    agent.wait_labels(&[24001])?;

    let wires = pair.wires()?;
    let expected = ("m1", tagged(DOT1Q, 10, &ethernet(r2, r1, IPV4, &ipv4(1, 63, 64))));
    pair.send(24001, 1)?;
    assert_eq!(wires.receive(is_probe)?, expected);
    far.send(&frame::labelled(r1, &[24001], 64, &ipv4(1, 64, 64)))?;
    assert_eq!(wires.receive(is_probe)?, expected);
    Ok(())
}
