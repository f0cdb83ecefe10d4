//! OSPF through XDP, the egress program and the agent.

use std::net::Ipv4Addr;

use anyhow::Result;
use l2b_lab::wire::Mac;
use l2b_lab::wire::ospf::{self, Lsa, POINT_TO_POINT, PROTOCOL, Speaker, TRANSIT};
use l2b_lab::{Agent, Rig, Signal};
use serde_json::{Value, json};

const OWN: Ipv4Addr = Ipv4Addr::new(1, 1, 1, 1);
const DESIGNATED: Ipv4Addr = Ipv4Addr::new(2, 2, 2, 2);
const OTHER: Ipv4Addr = Ipv4Addr::new(3, 3, 3, 3);

/// The router's LSA for a link to router 2, or to the LAN whose designated router that is.
fn own_lsa(version: u8, kind: u8, members: &[Vec<u8>]) -> Lsa {
    let id = if kind == TRANSIT { [10, 0, 0, 2].into() } else { DESIGNATED };
    match version {
        2 => Lsa::extended_link(OWN, kind.into(), (kind, id, [10, 0, 0, 1].into()), members),
        _ => Lsa::extended_router(OWN, (kind, 1, 2, DESIGNATED), members),
    }
}

/// Routers 1, 2 and 3 greet each other on the bundle in both versions. Router 1 is the rig's.
fn greet(rig: &Rig) -> Result<()> {
    for version in [2, 3] {
        let hello =
            |number| Speaker::new(version, number).hello(DESIGNATED, &[OWN, DESIGNATED, OTHER]);
        rig.router.socket("m1")?.send(&hello(1))?;
        [2, 3].into_iter().try_for_each(|number| rig.wires.port("m2")?.send(&hello(number)))?;
    }
    Ok(())
}

/// The member that a label leaves on, and the MAC address that it goes to.
fn next_hop(rig: &Rig, label: u32) -> Result<(&str, Mac)> {
    let (port, frame) = rig.steer(label)?;
    Ok((port, Mac(frame[..6].try_into()?)))
}

#[test]
fn own_labels_forward_on_every_kind_of_link_across_a_restart() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = Agent::start(&rig.router, &rig.bare_config())?;
    greet(&rig)?;
    let lan = |version, first| {
        let members = [
            ospf::member(version, 1, first, None),
            ospf::member(version, 2, first + 1, Some(OTHER)),
        ];
        own_lsa(version, TRANSIT, &members)
    };
    let direct = own_lsa(2, POINT_TO_POINT, &[ospf::member(2, 2, 24000, None)]);
    let foreign =
        Lsa { router: OTHER, ..own_lsa(2, POINT_TO_POINT, &[ospf::member(2, 1, 25000, None)]) };
    let daemon = rig.router.socket("m1")?;
    daemon.send(&Speaker::new(2, 1).update(&[foreign, direct.clone(), lan(2, 24001)]))?;
    daemon.send(&Speaker::new(3, 1).update(&[lan(3, 24003)]))?;

    let labels = [24000, 24001, 24002, 24003, 24004];
    for _ in 0..3 {
        agent.wait_labels(&labels)?;
        let hops: Vec<_> =
            labels.iter().map(|label| next_hop(&rig, *label)).collect::<Result<_>>()?;
        let expected = [("m2", 2), ("m1", 2), ("m2", 3), ("m1", 2), ("m2", 3)];
        assert_eq!(hops, expected.map(|(port, router)| (port, Mac::local(router))));
        agent.restart(Signal::SIGKILL)?;
    }
    daemon.send(&Speaker::new(2, 1).update(&[direct.flush()]))?;
    agent.wait_labels(&labels[1..])?;
    agent.restart(Signal::SIGKILL)?;
    assert_eq!(agent.labels()?, labels[1..]);
    Ok(())
}

#[test]
fn an_exchange_removes_a_label_that_was_flushed_while_the_agent_was_down() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = Agent::start(&rig.router, &rig.bare_config())?;
    greet(&rig)?;
    let kept = own_lsa(2, POINT_TO_POINT, &[ospf::member(2, 1, 24000, None)]);
    let flushed = own_lsa(2, TRANSIT, &[ospf::member(2, 2, 24001, None)]);
    rig.router.socket("m1")?.send(&Speaker::new(2, 1).update(&[kept.clone(), flushed]))?;
    agent.wait_labels(&[24000, 24001])?;
    agent.restart(Signal::SIGKILL)?;
    agent.wait_labels(&[24000, 24001])?;
    rig.exchange_databases(&[kept])?;
    agent.wait_labels(&[24000]).map(drop)
}

#[test]
fn a_fragmented_lsa_reaches_the_daemon_unchanged_and_outlives_the_agent() -> Result<()> {
    for version in [2, 3] {
        let rig = Rig::new(1)?;
        let mut agent =
            Agent::start(&rig.router, &format!("router-id = '{OWN}'\n{}", rig.config()))?;
        let members: Vec<_> =
            (1..=1000).map(|link| ospf::member(version, link, 24000 + link, None)).collect();
        let speaker = Speaker::new(version, 2);
        let update = speaker.update_packet(&[own_lsa(version, POINT_TO_POINT, &members)]);
        let stack = rig.router.socket("in0")?;
        for fragment in speaker.fragments(&update, 1400).iter().rev() {
            rig.ingress.send(fragment)?;
            assert_eq!(&stack.receive(|frame| frame[6..12] == speaker.mac.0)?, fragment);
        }
        agent.wait_labels(&[24001])?;
        agent.restart(Signal::SIGKILL)?;
        assert_eq!((agent.rows("members")?.len(), agent.labels()?), (1000, vec![24001]));
    }
    Ok(())
}

#[test]
fn only_packets_between_the_router_and_a_neighbour_count() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.router.ip("addr add 10.0.0.1/24 dev in0")?;
    let agent = rig.start()?;
    let (arriving, leaving) = (&rig.ingress, &rig.router.socket("in0")?);
    let unnumbered = Speaker { source: [172, 16, 0, 9].into(), ..Speaker::new(2, 9) };
    arriving.send(&unnumbered.hello(Ipv4Addr::UNSPECIFIED, &[]))?;
    let packets = [
        (arriving, "192.0.2.7", "10.0.0.1", 1),
        (arriving, "10.0.0.2", "192.0.2.7", 255),
        (arriving, "10.0.0.2", "10.0.0.1", 64),
        (arriving, "2001:db8::7", "fe80::1", 1),
        (leaving, "192.0.2.7", "10.0.0.2", 1),
        (leaving, "10.0.0.1", "10.0.0.2", 1),
        (arriving, "10.0.0.2", "10.0.0.1", 255),
        (arriving, "172.16.0.9", "10.0.0.1", 1),
        (arriving, "fe80::2", "fe80::1", 1),
    ];
    for ((socket, source, destination, ttl), link) in packets.into_iter().zip(1..) {
        let version = if source.contains(':') { 3 } else { 2 };
        let (source, destination) = (source.parse()?, destination.parse()?);
        let lsa = own_lsa(version, POINT_TO_POINT, &[ospf::member(version, link, 24000, None)]);
        let speaker = Speaker { source, destination, ttl, ..Speaker::new(version, 2) };
        socket.send(&speaker.update(&[Lsa { router: link.into(), ..lsa }]))?;
    }
    agent.wait_row("members", &json!({"link_id": 9}))?;
    let links: Value =
        agent.rows("members")?.iter().map(|member| member["link_id"].clone()).collect();
    assert_eq!(links, json!([6, 7, 8, 9]));
    Ok(())
}

#[test]
fn an_unsigned_hello_and_encryption_are_reported() -> Result<()> {
    let rig = Rig::new(1)?;
    let key = "[[key]]\nprotocol = 'ospfv2'\nalgorithm = 'cleartext'\nsecret = 'lab'\n";
    let agent = Agent::start(&rig.router, &(rig.config() + key))?;
    rig.ingress.send(&Speaker::new(2, 2).hello(DESIGNATED, &[]))?;
    rig.ingress.send(&Speaker::new(3, 2).frame(50, &[PROTOCOL; 64]))?;
    assert!(agent.wait_problem("bad-authentication")?.contains("hello from 10.0.0.2"));
    assert!(agent.wait_problem("unreadable")?.contains("fe80::2"));
    rig.ingress.send(&Speaker::new(2, 3).frame(50, &[PROTOCOL; 64]))?;
    let reported = |row: &Value| row.to_string().contains("cannot read OSPF from 10.0.0.3");
    agent.wait_rows("problems", "ESP over IPv4", |rows| rows.iter().any(reported))?;
    Ok(())
}

#[test]
fn a_new_code_point_applies_to_the_lsas_held() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start()?;
    let member = ospf::tlv(24, &[&[0, 0, 0, 1], &ospf::tlv(32770, &[0, 0, 0, 7])[..]].concat());
    rig.ingress.send(&Speaker::new(2, 2).update(&[own_lsa(2, POINT_TO_POINT, &[member])]))?;
    agent.wait_row("members", &json!({"link_id": 1, "remote_id": null}))?;
    agent.write_config(&(rig.config() + "[code-points]\nospfv2-remote-id = 32770\n"))?;
    agent.signal(Signal::SIGHUP)?;
    agent.wait_row("members", &json!({"link_id": 1, "remote_id": 7})).map(drop)
}
