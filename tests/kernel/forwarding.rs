//! Labelled frames, from the wire to a member.

use std::collections::BTreeMap;

use anyhow::Result;
use l2b_lab::wire::frame::{self, DOT1Q, IPV4, ethernet, ipv4, ipv6, is_probe, tagged};
use l2b_lab::wire::tlv25::{self, LABEL, SET};
use l2b_lab::wire::{Lsp, Mac, SystemId, isis};
use l2b_lab::{Agent, Rig};
use serde_json::json;

/// What [`Rig::steer`] must give for a member and a neighbour.
fn popped<'a>(rig: &Rig, member: &'a str, neighbor: Mac) -> Result<(&'a str, Vec<u8>)> {
    Ok((member, ethernet(neighbor, rig.router.mac(member)?, IPV4, &ipv4(1, 63, 64))))
}

#[test]
fn each_label_leaves_on_exactly_its_member_and_is_counted() -> Result<()> {
    let rig = Rig::new(4)?;
    let agent = rig.start_forwarding()?;
    let stack = rig.router.socket("in0")?;
    for (member, number) in rig.members.iter().zip(1..) {
        for _ in 0..number {
            assert_eq!(rig.steer(24000 + number)?, popped(&rig, member, Rig::NEIGHBOR_MAC)?);
        }
    }
    for number in 1..=4 {
        agent.wait_row(
            "fib",
            &json!({"label": 24000 + number, "packets": number, "bytes": number * 78}),
        )?;
    }
    assert_eq!(rig.wires.drain(is_probe)?, []);
    assert!(stack.drain()?.is_empty());
    Ok(())
}

#[test]
fn a_label_works_from_any_attached_port() -> Result<()> {
    let rig = Rig::new(2)?;
    let _agent = rig.start_forwarding()?;
    for (label, member) in [(24001, "m1"), (24002, "m2")] {
        let sent = frame::labelled(rig.router.mac("m1")?, &[label], 64, &ipv4(1, 64, 64));
        rig.wires.port("m1")?.send(&sent)?;
        assert_eq!(rig.wires.receive(is_probe)?, popped(&rig, member, Rig::NEIGHBOR_MAC)?);
    }
    Ok(())
}

#[test]
fn a_bundle_on_a_vlan_tags_what_leaves() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = Agent::start(&rig.router, &(rig.config() + "vlan = 10\n"))?;
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_labels(&[24001, 24002])?;
    let expected = ("m2", tagged(DOT1Q, 10, &popped(&rig, "m2", Rig::NEIGHBOR_MAC)?.1));
    assert_eq!(rig.steer(24002)?, expected);

    let sent = frame::labelled(rig.router.mac("m1")?, &[24002], 64, &ipv4(1, 64, 64));
    rig.wires.port("m1")?.send(&tagged(DOT1Q, 10, &sent))?;
    assert_eq!(rig.wires.receive(is_probe)?, expected);
    Ok(())
}

#[test]
fn the_system_id_and_the_neighbour_are_learnt_from_hellos() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = Agent::start(&rig.router, &rig.bare_config())?;
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_lsp(&Rig::lsp(1, &[]))?;
    assert!(agent.labels()?.is_empty());

    let own = isis::framed(rig.router.mac("m1")?, &isis::p2p_hello(Rig::ROUTER, Rig::NEIGHBOR));
    rig.router.socket("m1")?.send(&own)?;
    agent.wait_problem("unknown-neighbor")?;
    assert!(agent.labels()?.is_empty());

    let hello = isis::p2p_hello(Rig::NEIGHBOR, Rig::ROUTER);
    for mac in [Mac::local(0x42), Mac::local(0x43)] {
        rig.wires.port("m2")?.send(&isis::framed(mac, &hello))?;
        let learnt =
            |row: &serde_json::Value| row["next_hops"][0]["destination_mac"] == mac.to_string();
        agent.wait_rows("fib", "the neighbour's address", |rows| {
            rows.len() == 2 && rows.iter().all(learnt)
        })?;
        assert_eq!(rig.steer(24001)?, popped(&rig, "m1", mac)?);
    }
    Ok(())
}

#[test]
fn lan_sids_go_to_their_own_neighbour() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = Agent::start(&rig.router, &rig.bare_config())?;
    let (own, dis) = (rig.router.mac("m1")?, SystemId(2));
    let hello = isis::lan_hello(Rig::ROUTER, dis, 5, &[Mac::local(2), Mac::local(3)]);
    rig.router.socket("m1")?.send(&isis::framed(own, &hello))?;
    for neighbor in [2, 3] {
        let hello = isis::lan_hello(SystemId(neighbor.into()), dis, 5, &[own]);
        rig.wires.port("m1")?.send(&isis::framed(Mac::local(neighbor), &hello))?;
    }
    let sids = [
        tlv25::lan_adj_sids(SystemId(2), LABEL, 1, &[24021, 24022]),
        tlv25::lan_adj_sids(SystemId(3), LABEL, 1, &[24031, 24032]),
    ];
    rig.inject(&Lsp::new(Rig::ROUTER, 1).with(tlv25::bundle(
        dis,
        5,
        &[],
        &[tlv25::descriptor(&[1, 2], &sids)],
    )))?;
    agent.wait_labels(&[24021, 24022, 24031, 24032])?;
    for (label, member, neighbor) in
        [(24021, "m1", 2), (24022, "m2", 2), (24031, "m1", 3), (24032, "m2", 3)]
    {
        assert_eq!(rig.steer(label)?, popped(&rig, member, Mac::local(neighbor))?);
    }
    Ok(())
}

#[test]
fn a_set_spreads_flows_by_weight_and_keeps_each_on_one_member() -> Result<()> {
    const FLOWS: u16 = 600;
    let rig = Rig::new(3)?;
    let agent = rig.start()?;
    let member = |(link, weight)| {
        tlv25::descriptor(&[link], &[tlv25::adj_sids(LABEL | SET, weight, &[24100])])
    };
    let bundle = tlv25::bundle(Rig::NEIGHBOR, 0, &[], &[(1, 1), (2, 3), (3, 2)].map(member));
    rig.inject(&Lsp::new(Rig::ROUTER, 1).with(bundle))?;
    agent.wait_labels(&[24100])?;

    let check =
        |labels: &[u32], packet: fn(u16, u8, usize) -> Vec<u8>, expected: &[(&str, u16)]| {
            let mut counts = BTreeMap::<_, u16>::new();
            for flow in 0..FLOWS {
                // Two packets of one flow, unlike in everything that does not name the flow.
                rig.ingress.send(&rig.labelled(labels, 64, &packet(1024 + flow, 64, 64)))?;
                rig.ingress.send(&rig.labelled(labels, 9, &packet(1024 + flow, 30, 200)))?;
                let member = rig.wires.receive(is_probe)?.0;
                assert_eq!(rig.wires.receive(is_probe)?.0, member, "flow {flow} under {labels:?}");
                *counts.entry(member).or_default() += 1;
            }
            // Five standard deviations, in case the hash is keyed at random.
            let near = |(member, share): &(&str, u16)| {
                counts.get(member).is_some_and(|count| count.abs_diff(*share) <= 60)
            };
            assert!(
                counts.len() == expected.len() && expected.iter().all(near),
                "{labels:?}: {counts:?}"
            );
            anyhow::Ok(())
        };
    let shares = [("m1", 100), ("m2", 300), ("m3", 200)];
    check(&[24100], ipv4, &shares)?;
    check(&[24100], ipv6, &shares)?;
    check(&[24100, 16005], ipv4, &shares)?;

    rig.outside.ip("link set m2 down")?;
    agent.wait_rows("fib", "the set to lose m2", |rows| {
        rows.iter().any(|row| row["next_hops"].as_array().map(Vec::len) == Some(2))
    })?;
    check(&[24100], ipv4, &[("m1", 200), ("m3", 400)])
}

#[test]
fn expired_and_oversize_frames_are_dropped_and_counted() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.router.ip("link set m1 mtu 1000")?;
    let agent = rig.start_forwarding()?;
    rig.ingress.send(&rig.labelled(&[24001], 1, &ipv4(7, 64, 64)))?;
    rig.ingress.send(&rig.labelled(&[24001], 64, &ipv4(8, 64, 1001)))?;
    rig.ingress.send(&rig.labelled(&[24001], 64, &ipv4(9, 64, 1000)))?;
    assert_eq!(frame::flow(&rig.wires.receive(is_probe)?.1), Some(9));
    assert_eq!(agent.counter("xdp", "drop_ttl_expired")?, 1);
    assert_eq!(agent.counter("xdp", "drop_too_big")?, 1);
    agent.wait_row("fib", &json!({"label": 24001, "packets": 1})).map(drop)
}

#[test]
fn a_jumbo_frame_is_forwarded_on_every_kernel() -> Result<()> {
    let rig = Rig::with_mtu(1, 9000)?;
    let _agent = rig.start_forwarding()?;
    // Before 6.3, Linux cannot redirect a frame that spans pages, so tc forwards it.
    for length in [8996, 3000] {
        rig.ingress.send(&rig.labelled(&[24001], 64, &ipv4(7, 64, length)))?;
        assert_eq!(rig.wires.receive(is_probe)?.1[14..], ipv4(7, 63, length));
    }
    Ok(())
}
