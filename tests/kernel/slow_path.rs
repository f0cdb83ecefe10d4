//! Frames that XDP cannot redirect, and redirects that the kernel refuses.

use anyhow::{Result, ensure};
use l2b_lab::check::Check;
use l2b_lab::wire::frame::{
    self, DOT1AD, DOT1Q, IPV4, IPV6, MPLS, ethernet, ipv4, ipv6, is_probe, tagged,
};
use l2b_lab::wire::tlv25::{self, LABEL, SET};
use l2b_lab::wire::{Lsp, isis};
use l2b_lab::{Agent, Rig, Signal, host, wait};
use serde_json::json;

fn popped(rig: &Rig, member: &str, kind: u16, payload: &[u8]) -> Result<Vec<u8>> {
    Ok(ethernet(Rig::NEIGHBOR_MAC, rig.router.mac(member)?, kind, payload))
}

#[test]
fn a_member_that_takes_no_redirect_delivers_through_tc_and_is_reported() -> Result<()> {
    let rig = Rig::new(2)?;
    rig.outside.run("ethtool -K m2 gro off")?;
    let mut agent = rig.start_forwarding()?;
    // An older kernel shows it only by refusing a frame.
    if host::kernel_version()? < [6, 3] {
        rig.ingress.send(&rig.labelled(&[24002], 64, &ipv4(9, 64, 64)))?;
    }
    let problem = agent.wait_problem("slow-path")?;
    assert!(problem.contains("m2") && problem.contains("gro on"), "{problem}");
    assert_eq!(
        Check::of(&agent)?.expect("warning", "slow-path", &["m2", "gro on"])?.codes().len(),
        1
    );
    let expected = ("m2", popped(&rig, "m2", IPV4, &ipv4(1, 63, 64))?);
    assert_eq!(rig.steer(24002)?, expected);
    agent.restart(Signal::SIGKILL)?;
    assert_eq!(rig.steer(24002)?, expected);

    rig.outside.run("ethtool -K m2 gro on")?;
    agent.signal(Signal::SIGHUP)?;
    agent.wait_rows("problems", "no problem", <[_]>::is_empty)?;
    let stack = rig.router.socket("in0")?;
    assert_eq!(rig.steer(24002)?, expected);
    assert!(stack.drain()?.is_empty());
    Ok(())
}

#[test]
fn refused_redirects_are_drops_and_not_forwarded_and_count_only_at_home() -> Result<()> {
    // The two routers have the same interface indexes.
    let (rig, other) = (Rig::new(2)?, Rig::new(2)?);
    let (mut agent, bystander) = (rig.start_forwarding()?, other.start_forwarding()?);
    // Frozen, so that it cannot take the members off XDP's way.
    agent.signal(Signal::SIGSTOP)?;
    rig.outside.run("ethtool -K m2 gro off")?;
    rig.outside.ip("link set m1 mtu 1000")?;
    for (label, length) in [(24002, 64), (24002, 64), (24001, 1400)] {
        rig.ingress.send(&rig.labelled(&[label], 64, &ipv4(9, 64, length)))?;
    }
    assert_eq!(rig.steer(24001)?, ("m1", popped(&rig, "m1", IPV4, &ipv4(1, 63, 64))?));
    agent.signal(Signal::SIGCONT)?;
    agent.wait_counter("xdp", "drop_refused", 3)?;
    assert_eq!(agent.counter("xdp", "forwarded")?, 1);
    assert_eq!(bystander.counter("xdp", "drop_refused")?, 0);

    assert!(agent.wait_problem("slow-path")?.contains("m2"));
    assert_eq!(rig.steer(24002)?.0, "m2");
    assert_eq!(agent.rows("problems")?.len(), 1);
    Ok(())
}

/// The bundle's hellos have the first `depth` of two tags. Frames of every shape must leave alike
/// from XDP and from tc, which forwards everything in generic mode.
fn both_ways_give_the_right_frames(depth: usize) -> Result<()> {
    let tags = &[(DOT1AD, 20), (DOT1Q, 10)][2 - depth..];
    let tag = |frame: &[u8]| {
        tags.iter().rev().fold(frame.to_vec(), |it, (tpid, id)| tagged(*tpid, *id, &it))
    };
    for mode in ["native", "generic"] {
        let rig = Rig::new(2)?;
        let agent =
            Agent::start(&rig.router, &format!("xdp-mode = '{mode}'\n{}", rig.bare_config()))?;
        let (own, wire) = (rig.router.mac("m1")?, rig.wires.port("m1")?);
        let hello = |from, to, mac| tag(&isis::framed(mac, &isis::p2p_hello(from, to)));
        rig.router.socket("m1")?.send(&hello(Rig::ROUTER, Rig::NEIGHBOR, own))?;
        wire.send(&hello(Rig::NEIGHBOR, Rig::ROUTER, Rig::NEIGHBOR_MAC))?;
        rig.inject(&Rig::lsp(1, &[1, 2]))?;
        agent.wait_labels(&[24001, 24002])?;
        rig.outside.ip("link set in0 mtu 1600\nlink set m1 mtu 1600")?;
        rig.router.ip("link set in0 mtu 1600")?;

        let (short, deep) = (ipv4(1, 64, 42), frame::stack(&[16005], 64, &ipv4(3, 64, 99)));
        for (labels, packet, kind, payload) in [
            (&[24002][..], short, IPV4, [ipv4(1, 63, 42), vec![0; 4]].concat()),
            (&[24002], ipv6(2, 64, 700), IPV6, ipv6(2, 63, 700)),
            (&[24002, 16005], ipv4(3, 64, 99), MPLS, deep),
            (&[24002], ipv4(4, 64, 1500), IPV4, ipv4(4, 63, 1500)),
        ] {
            let expected = ("m2", tag(&popped(&rig, "m2", kind, &payload)?));
            // Neither of these may arrive.
            rig.ingress.send(&rig.labelled(labels, 1, &ipv4(8, 64, 64)))?;
            rig.ingress.send(&tagged(DOT1Q, 99, &rig.labelled(labels, 64, &ipv4(9, 64, 64))))?;
            let sent = rig.labelled(labels, 64, &packet);
            for sent in [tagged(DOT1Q, 0, &sent), sent] {
                rig.ingress.send(&sent)?;
                assert_eq!(rig.wires.receive(is_probe)?, expected, "{mode}");
            }
            if packet.len() < 1500 {
                wire.send(&tag(&frame::labelled(own, labels, 64, &packet)))?;
                assert_eq!(rig.wires.receive(is_probe)?, expected, "{mode}, from the bundle");
            }
        }
        ensure!(rig.wires.drain(is_probe)?.is_empty());
    }
    Ok(())
}

#[test]
fn xdp_and_tc_agree_on_an_untagged_bundle() -> Result<()> {
    both_ways_give_the_right_frames(0)
}

#[test]
fn xdp_and_tc_agree_on_a_bundle_with_one_tag() -> Result<()> {
    both_ways_give_the_right_frames(1)
}

#[test]
fn xdp_and_tc_agree_on_a_bundle_with_two_tags() -> Result<()> {
    both_ways_give_the_right_frames(2)
}

#[test]
fn a_flow_keeps_its_member_of_a_set_when_it_moves_to_tc() -> Result<()> {
    let rig = Rig::new(3)?;
    let mut agent = rig.start()?;
    let set = tlv25::descriptor(&[1, 2, 3], &[tlv25::adj_sids(LABEL | SET, 1, &[24100; 3])]);
    rig.inject(&Lsp::new(Rig::ROUTER, 1).with(tlv25::bundle(Rig::NEIGHBOR, 0, &[], &[set])))?;
    agent.wait_labels(&[24100])?;
    let member = |flow| {
        rig.ingress.send(&rig.labelled(&[24100], 64, &ipv4(flow, 64, 64)))?;
        anyhow::Ok(rig.wires.receive(is_probe)?.0)
    };
    let before = (0..40).map(member).collect::<Result<Vec<_>>>()?;
    agent.write_config(&format!("xdp-mode = 'generic'\n{}", rig.config()))?;
    agent.signal(Signal::SIGHUP)?;
    wait::until_equal("generic mode", 4, || {
        Ok(rig.router.ip("link")?.matches("xdpgeneric").count())
    })?;
    agent.wait_row("ports", &json!({"name": "m3", "xdp_mode": "generic"}))?;
    assert_eq!((0..40).map(member).collect::<Result<Vec<_>>>()?, before);
    agent.wait_row("fib", &json!({"label": 24100, "packets": 80, "bytes": 80 * 78})).map(drop)
}
