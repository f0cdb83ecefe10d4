//! What peers learn.

use anyhow::Result;
use l2b_lab::wire::ospf::{self, Lsa, Speaker};
use l2b_lab::wire::pcap;
use serde_json::json;

use super::exabgp::Exabgp;
use super::gobgp::Gobgp;
use super::*;

/// TLV 1172 for a member of [`far_router`], from RFC 9085's Figures 7 and 9.
fn member_tlv(id: u32) -> String {
    let (label, remote) = (24_000 + id, 100 + id);
    format!("0494001f{id:08x}044100044e9502f9044b000730010000{label:06x}fde80004{remote:08x}")
}

#[test]
fn gobgpd_learns_and_forgets_over_ibgp_ipv4_and_ebgp_ipv6() -> Result<()> {
    const ASN: u32 = 4_200_000_001;
    let rig = network()?;
    let internal = Gobgp::start(&rig.outside, (179, ASN), (IPV4[0], ASN), "")?;
    let external = Gobgp::start(&rig.outside, (1790, ASN + 1), (IPV6[0], ASN), "")?;
    let agent = start(&rig, ASN, &(peer(IPV4[1], 179, ASN) + &peer(IPV6[1], 1790, ASN + 1)))?;
    rig.inject(&far_router(1, &[(1, &[1, 2]), (2, &[3])]))?;

    internal.wait_routes(4)?;
    assert_eq!(internal.attribute("far", 2)?, json!({"type": 2, "as_paths": null}));
    assert_eq!(internal.attribute("far", 5)?["value"], 100);
    external.wait_routes(4)?;
    assert_eq!(external.attribute("far", 2)?["as_paths"][0]["asns"], json!([ASN]));
    assert_eq!(external.attribute("far", 5)?, Value::Null);
    assert_eq!(external.attribute("far", 14)?["nexthop"], IPV6[0]);
    let node = &external.attribute("far", 29)?["node"];
    assert_eq!(node["name"], "far");
    assert_eq!(node["sr_capabilities"]["ranges"][0]["begin"], 16_000);
    let link = &external.attribute("10.0.2.1", 29)?["link"];
    assert_eq!((&link["igp_metric"], &link["adjacency_sid"]), (&json!(2), &json!(15_002)));
    assert_eq!(external.attribute("198.51.100.7/32", 29)?["prefix"]["sr_prefix_sid"], 7);
    agent.wait_row("peers", &json!({"port": 179, "state": "established", "nlri_sent": 4}))?;
    let table = agent.cli("show peers")?;
    assert!(
        table.lines().any(|row| row.contains(IPV6[1]) && row.contains("established")),
        "{table}"
    );

    let smaller = far_router(2, &[(2, &[3])]);
    rig.inject(&smaller)?;
    assert!(internal.wait_routes(3)?.keys().all(|name| !name.contains("10.0.1.1")));
    rig.inject(&smaller.purge())?;
    internal.wait_routes(0)?;
    external.wait_routes(0).map(drop)
}

#[test]
fn exabgp_gets_each_member_on_its_own_link_and_only_changes() -> Result<()> {
    let rig = network()?;
    let exabgp = Exabgp::start(&rig.outside, 179, IPV4, [64512, 64512], "")?;
    let agent = start(&rig, 64512, &peer(IPV4[1], 179, 64512))?;
    rig.inject(&far_router(1, &[(1, &[1, 2]), (2, &[3])]))?;
    let first = exabgp.wait(&["\"10.0.1.1\"", &(member_tlv(1) + &member_tlv(2))])?;
    assert!(!first.to_string().to_lowercase().contains(&member_tlv(3)));
    exabgp.wait(&["\"10.0.2.1\"", &member_tlv(3)])?;
    exabgp.wait(&["\"eor\"", "bgp-ls"])?;
    exabgp.wait(&["198.51.100.7/32"])?;
    agent.wait_row("peers", &json!({"updates_sent": 5, "end_of_rib": true}))?;

    rig.inject(&far_router(2, &[(1, &[1, 2]), (2, &[3])]))?;
    rig.inject(&far_router(3, &[(1, &[2]), (2, &[3])]))?;
    // The link's Adj-SID, and straight after it the member that is left.
    exabgp.wait(&["\"10.0.1.1\"", &format!("003a99{}", member_tlv(2))])?;
    rig.inject(&far_router(4, &[(1, &[2])]))?;
    exabgp.wait(&["\"withdraw\"", "\"10.0.2.1\""])?;
    assert_eq!(exabgp.received().len(), 7);
    Ok(())
}

#[test]
fn a_peer_without_four_octet_as_numbers_gets_as4_path() -> Result<()> {
    let rig = network()?;
    let exabgp = Exabgp::start(&rig.outside, 179, IPV6, [23456, 64513], "asn4 disable;")?;
    let _agent = start(&rig, 4_200_000_000, &peer(IPV6[1], 179, 64513))?;
    rig.inject(&far_router(1, &[]))?;
    let update = exabgp.wait(&["\"far\"", "40020402015ba0c011060201fa56ea00"])?;
    let announced = &update["neighbor"]["message"]["update"]["announce"]["bgp-ls bgp-ls"];
    assert!(announced[IPV6[0]].is_array(), "{update}");
    Ok(())
}

#[test]
fn default_routes_can_be_kept_from_a_peer_that_refuses_them() -> Result<()> {
    let rig = network()?;
    let gobgp = Gobgp::start(&rig.outside, (179, 64512), (IPV4[0], 64512), "")?;
    let exabgp = Exabgp::start(&rig.outside, 1790, IPV4, [64512; 2], "")?;
    let tables =
        peer(IPV4[1], 179, 64512) + "default-routes = false\n" + &peer(IPV4[1], 1790, 64512);
    let agent = start(&rig, 64512, &tables)?;
    rig.inject(&far_router(1, &[]).with(isis::tlv(135, &[0, 0, 0, 1, 0])))?;
    exabgp.wait(&["0.0.0.0/0"])?;
    gobgp.wait_routes(2)?;
    agent.wait_row("peers", &json!({"port": 179, "nlri_sent": 2}))?;
    rig.inject(&far_router(2, &[(1, &[1])]))?;
    gobgp.wait_routes(3).map(drop)
}

#[test]
fn a_large_link_needs_extended_messages() -> Result<()> {
    let rig = network()?;
    let start_peer = |port, offer| Exabgp::start(&rig.outside, port, IPV4, [64512; 2], offer);
    let roomy = start_peer(179, "extended-message enable;")?;
    let narrow = start_peer(1790, "extended-message disable;")?;
    let agent = start(&rig, 64512, &(peer(IPV4[1], 179, 64512) + &peer(IPV4[1], 1790, 64512)))?;
    let fragment = |number: u8| {
        let ids = (1..=150).map(|id| id + 150 * u32::from(number));
        let members: Vec<_> = ids.map(|id| (id, 24_000 + id)).collect();
        Lsp::new(FAR, 1).fragment(number + 1).with(tlv25::labelled(Rig::NEIGHBOR, &members))
    };
    let members_in =
        |update: Value| update["body"].to_string().to_lowercase().matches("0494000f").count();
    let links = |peer: &Exabgp| peer.wait(&["bgpls-link"]).map(members_in);
    rig.inject(&Lsp::new(FAR, 1).with(adjacency(1)))?;
    rig.inject(&fragment(0))?;
    wait::until_equal("the first members", 150, || links(&narrow))?;

    rig.inject(&fragment(1))?;
    wait::until_equal("all members", 300, || links(&roomy))?;
    wait::until_equal("the bare link", 0, || links(&narrow))?;
    let problem = agent.wait_problem("link-too-large")?;
    let words = ["192.0.2.9:1790", "0000.0000.0007", "without its members", "RFC 8654"];
    assert!(words.iter().all(|word| problem.contains(word)), "{problem}");

    rig.inject(&fragment(1).purge())?;
    wait::until_equal("the members to return", 150, || links(&narrow))?;
    let cleared = |rows: &[Value]| rows.iter().all(|row| row["code"] != "link-too-large");
    agent.wait_rows("problems", "the problem to clear", cleared).map(drop)
}

#[test]
fn ospf_members_reach_both_peers() -> Result<()> {
    let rig = network()?;
    let exabgp = Exabgp::start(&rig.outside, 179, IPV4, [64512; 2], "")?;
    let gobgp = Gobgp::start(&rig.outside, (1790, 64512), (IPV4[0], 64512), "")?;
    let _agent = start(&rig, 64512, &(peer(IPV4[1], 179, 64512) + &peer(IPV4[1], 1790, 64512)))?;
    let (v2, v3, designated) = (Speaker::new(2, 7), Speaker::new(3, 7), Speaker::new(2, 8));
    let transit = (ospf::TRANSIT, [10, 0, 0, 8].into(), [10, 0, 0, 7].into());
    let on_lan = [ospf::member(2, 1, 24_001, Some(designated.router))];
    let link = Lsa::extended_link(v2.router, 1, transit, &on_lan);
    let body = vec![255, 255, 255, 0, 7, 7, 7, 7, 8, 8, 8, 8];
    let lan =
        Lsa { kind: 0x0202, id: 0x0a00_0008, router: designated.router, body, ..link.clone() };
    let direct = (ospf::POINT_TO_POINT, 5, 6, designated.router);
    let router = Lsa::extended_router(v3.router, direct, &[ospf::member(3, 2, 24_002, None)]);
    for frame in [v2.update(&[link]), v3.update(&[router]), designated.update(&[lan])] {
        rig.ingress.send(&frame)?;
    }
    let lan_member = "0494001300000001044c000b6000000008080808005dc1";
    exabgp.wait(&["\"protocol-id\":3", "02030008080808080a000008", lan_member])?;
    let member = "0494000f00000002044b000760000000005dc2";
    exabgp.wait(&["\"protocol-id\":6", "010200080000000500000006", member])?;
    wait::until("gobgpd to learn the links", || {
        let routes = gobgp.query("global rib -a ls")?;
        let names = routes.as_object().into_iter().flat_map(|routes| routes.keys());
        ensure!(names.filter(|name| name.contains("LINK {")).count() == 4, "{routes}");
        Ok(())
    })
}

#[test]
fn decode_reads_back_the_members_from_a_captured_session() -> Result<()> {
    let rig = network()?;
    let tap = rig.outside.socket("bgp0")?;
    // Small segments, so that messages straddle them.
    rig.router.ip("link set bgp0 gso_max_segs 1\nroute add 192.0.2.9 dev bgp0 mtu lock 150")?;
    rig.outside.run("ethtool -K bgp0 gro off")?;
    let gobgp = Gobgp::start(&rig.outside, (1790, 64512), (IPV4[0], 64512), "")?;
    let agent = start(&rig, 64512, &peer(IPV4[1], 1790, 64512))?;
    rig.inject(&far_router(1, &[(1, &[1, 2]), (2, &[3]), (3, &[4])]))?;
    gobgp.wait_routes(5)?;
    rig.inject(&far_router(2, &[(1, &[1, 2]), (2, &[3])]))?;
    gobgp.wait_routes(4)?;

    let (frames, file) = (tap.drain()?, tempfile::NamedTempFile::new()?);
    assert!(frames.iter().all(|frame| frame.len() <= 164));
    std::fs::write(&file, pcap::file(&frames))?;
    let decode = |options| agent.cli(&format!("decode {} {options}", file.path().display()));
    let decoded: Value = serde_json::from_str(&decode("--json --strict")?)?;
    let links = decoded["bgp_ls"][0]["links"].as_array().into_iter().flatten();
    let members: Vec<_> =
        links.filter_map(|link| link["members"].as_array()).flatten().cloned().collect();
    assert_eq!((members.len(), members), (3, agent.rows("members")?));
    let text = decode("")?;
    assert!(text.contains("member 3  remote 103  bandwidth 10G  label 24003"), "{text}");
    Ok(())
}

#[test]
fn end_of_rib_waits_for_an_incomplete_ospf_area() -> Result<()> {
    let rig = network()?;
    let exabgp = Exabgp::start(&rig.outside, 179, IPV4, [64512, 64512], "")?;
    let agent = start(&rig, 64512, &peer(IPV4[1], 179, 64512))?;
    let link = (ospf::POINT_TO_POINT, [1; 4].into(), [10, 0, 0, 2].into());
    let lsas = [Lsa::extended_link([2; 4].into(), 1, link, &[ospf::tlv(21, &[0x40, 0, 0, 0])])];
    rig.ingress.send(&Speaker::new(2, 2).update(&lsas))?;
    // Past the five seconds that are enough where there is no neighbour.
    agent.wait_rows("peers", "an older session", |rows| rows[0]["uptime"].as_u64() > Some(6))?;
    assert_eq!(agent.rows("peers")?[0]["end_of_rib"], false);
    rig.exchange_databases(&lsas)?;
    exabgp.wait(&["\"eor\"", "bgp-ls"]).map(drop)
}
