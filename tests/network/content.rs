//! What l2b advertises, as a router two hops away sees it.

use anyhow::Result;
use l2b_lab::router::{Line, Router, label_of, members_of};
use l2b_lab::wire::{isis, pcap};
use l2b_lab::{Agent, Namespace, Signal, tools};
use serde_json::{Value, json};

#[test]
fn members_carry_their_attributes_and_every_kind_of_sid() -> Result<()> {
    let line = Line::new(3, "")?;
    let undisturbed = line.witness()?;
    let bundle = "te-metric = 7\nadmin-group = 5\nmembers = [\n\
        { port = 'm1', link-id = 1, label = 24900, delay-us = 250 },\n\
        { port = 'm2', link-id = 2, speed-mbps = 40000, te-metric = 9 },\n\
        { port = 'm3', link-id = 3, remote-id = 33 }]";
    let r1 = line.start(1, &line.config(1, bundle, "ipv6-sids = true\nset-sid = true"))?;
    let r3 = line.start_plain(3)?;
    let members = members_of(&r3, 1, 3, |_| true)?;

    let attributes: Vec<_> = members.iter().map(|member| member["attributes"].clone()).collect();
    let expected = json!([
        {"max_bandwidth_bps": 10_000_000_000u64, "admin_group": 5, "te_metric": 7, "delay_us": 250},
        {"max_bandwidth_bps": 40_000_000_000u64, "admin_group": 5, "te_metric": 9},
        {"max_bandwidth_bps": 10_000_000_000u64, "admin_group": 5, "te_metric": 7},
    ]);
    assert_eq!(Value::from(attributes), expected);
    assert_eq!(
        (label_of(&members[0])?, &members[2]["remote_id"], &members[0]["remote_id"]),
        (24900, &json!(33), &Value::Null)
    );
    for (member, weight) in members.iter().zip([1, 4, 1]) {
        assert_eq!(
            (&member["neighbor"], &member["parent"]),
            (&json!("0000.0000.0002.00"), &Value::Null)
        );
        let sids: Vec<_> = member["adj_sids"]
            .as_array()
            .into_iter()
            .flatten()
            .map(|sid| json!([sid["flags"], sid["weight"]]))
            .collect();
        let expected = json!([
            [["V", "L", "P"], 1],
            [["F", "V", "L", "P"], 1],
            [["V", "L", "S", "P"], weight],
            [["F", "V", "L", "S", "P"], weight]
        ]);
        assert_eq!(Value::from(sids), expected);
        assert_eq!(member["adj_sids"][2]["label"], members[0]["adj_sids"][2]["label"]);
    }
    for (member, port) in members.iter().zip(&line.members) {
        assert_eq!(&line.steer(&[label_of(member)?])?, port);
    }
    assert_eq!(r1.labels()?.len(), 8);
    undisturbed()
}

#[test]
fn the_lag_bit_goes_in_tlv_23_unless_it_is_overridden() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let tap = line.routers[2].namespace.socket("e23")?;
    let mut r1 = line.start_plain(1)?;
    // To 0000.0000.0002.00 at the unusable metric, with sub-TLV 19 holding 0x0008.
    let indication = [23, 15, 0, 0, 0, 0, 0, 2, 0, 0xff, 0xff, 0xff, 4, 19, 2, 0, 8];
    let fragment = |marked: bool| {
        tap.receive(|frame| {
            isis::pdu_of(frame).is_some_and(|pdu| {
                pdu[4] == 20 && pdu[19] == 0xf0 && pdu[27..].starts_with(&indication) == marked
            })
        })
    };
    fragment(true)?;
    r1.write_config(&line.config(1, "lag-indication = false", ""))?;
    r1.signal(Signal::SIGHUP)?;
    assert_eq!(isis::pdu_of(&fragment(false)?).map(|pdu| pdu[27]), Some(25));
    undisturbed()
}

#[test]
fn sixty_four_members_split_over_fragments_that_tshark_finds_sound() -> Result<()> {
    let line = Line::new(64, "")?;
    let undisturbed = line.witness()?;
    let tap = line.routers[1].namespace.socket("m1")?;
    let config = line.config(1, "delay-us = 5", "lsp-mtu = 600\nset-sid = true");
    let (mut r1, r3) = (line.start(1, &config)?, line.start_plain(3)?);
    let members = members_of(&r3, 1, 64, |member| member["attributes"]["delay_us"] == 5)?;
    assert_eq!(line.steer(&[label_of(&members[63])?])?, "m64");
    assert_eq!(r3.rows("problems")?, [] as [Value; 0]);
    let fragments: Vec<_> = r3
        .rows("lsdb")?
        .into_iter()
        .filter(|lsp| lsp["lsp_id"].as_str() >= Some("0000.0000.0001.00-f0") && lsp["members"] != 0)
        .collect();
    assert!(
        fragments.len() > 3 && fragments.iter().all(|lsp| lsp["length"].as_u64() <= Some(600)),
        "{fragments:?}"
    );
    r1.stop(Signal::SIGINT)?;
    members_of(&r3, 1, 0, |_| true)?;
    undisturbed()?;

    let capture = tempfile::NamedTempFile::new()?;
    std::fs::write(&capture, pcap::file(&tap.drain()?))?;
    let count = |filter: &str| {
        Ok::<_, anyhow::Error>(
            tools::output(tools::command("tshark").args(["-Y", filter, "-r"]).arg(capture.path()))?
                .lines()
                .count(),
        )
    };
    assert_eq!(
        count("_ws.malformed || isis.lsp.checksum.status == 0 || _ws.expert.severity == error")?,
        0
    );
    for sent in [
        "isis.lsp.checksum.status == 1 && isis.lsp.clv.type == 25",
        "isis.lsp.remaining_life == 0",
        "isis.csnp.pdu_length == 43",
        "lldp",
    ] {
        assert!(count(sent)? > 0, "{sent}");
    }
    Ok(())
}

#[test]
fn a_range_that_is_too_small_is_reported() -> Result<()> {
    let line = Line::new(3, "")?;
    let undisturbed = line.witness()?;
    let r1 = line.start(1, &line.config(1, "", "").replace("24199", "24101"))?;
    assert!(r1.wait_problem("labels-exhausted")?.contains("24100-24101"));
    let members = members_of(&r1, 1, 3, |_| true)?;
    assert_eq!(
        members.iter().map(|member| label_of(member).ok()).collect::<Vec<_>>(),
        [Some(24100), Some(24101), None]
    );
    undisturbed()
}

#[test]
fn parallel_bundles_to_one_neighbour_are_told_apart() -> Result<()> {
    let (a, b) = (Namespace::new()?, Namespace::new()?);
    a.connect(&b, &["a1", "a2", "b1", "b2"], 1500)?;
    let links = [("a1", 1), ("b1", 2)];
    let routers = [Router::start(&a, 1, &links, "")?, Router::start(&b, 2, &links, "")?];
    let witness = Router::witness(&routers)?;
    let bundle = |name| {
        format!(
            "[[bundle]]\nname = '{name}'\nmembers = [{{ port = '{name}1' }}, {{ port = '{name}2' }}]\n"
        )
    };
    let r1 = Agent::start(
        &a,
        &format!("{}{}[originate]\nlabels = '24000-24999'", bundle("a"), bundle("b")),
    )?;
    let r2 = Agent::start(&b, "ports = ['a1', 'b1']")?;
    let members = members_of(&r2, 1, 4, |member| !member["parent"].is_null())?;
    for (member, (port, address, far_end)) in members.iter().zip([
        ("a1", "10.0.1.1", "a1"),
        ("a2", "10.0.1.1", "a1"),
        ("b1", "10.0.2.1", "b1"),
        ("b2", "10.0.2.1", "b1"),
    ]) {
        assert_eq!(
            (&member["parent"], &member["link_id"]),
            (&json!({"ipv4": address}), &json!(a.ifindex(port)?))
        );
        let hop = &r1.wait_row("fib", &json!({"label": label_of(member)?}))?["next_hops"][0];
        assert_eq!(
            (&hop["port"], &hop["destination_mac"]),
            (&json!(port), &json!(b.mac(far_end)?.to_string()))
        );
    }
    witness.check()
}
