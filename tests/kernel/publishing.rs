//! The pins, `l2b show`, `l2b watch` and the socket.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use l2b_lab::wire::{Lsp, isis, tlv25};
use l2b_lab::{Agent, Process, Rig, Signal, bpftool};
use serde_json::{Value, json};

/// A router `edge` with one 10G member towards a neighbour whose name would clear a terminal.
fn published() -> Result<(Rig, Agent)> {
    let rig = Rig::new(1)?;
    let agent = rig.start()?;
    let attributes = [tlv25::bandwidth(10e9), tlv25::adj_sids(tlv25::LABEL, 1, &[24001])];
    let bundle = tlv25::bundle(Rig::NEIGHBOR, 0, &[], &[tlv25::descriptor(&[1], &attributes)]);
    rig.inject(&Lsp::new(Rig::NEIGHBOR, 1).with(isis::hostname("core\x1b[2J\r\x07")))?;
    rig.inject(&Lsp::new(Rig::ROUTER, 7).with(isis::hostname("edge")).with(bundle))?;
    agent.wait_labels(&[24001])?;
    Ok((rig, agent))
}

#[test]
fn pins_have_named_fields() -> Result<()> {
    let (rig, agent) = published()?;
    let members = bpftool::dump(&agent, "members")?;
    assert_eq!(members.len(), 1);
    assert_eq!(members[0]["key"]["link_id"], 1);
    assert_eq!(members[0]["value"]["max_bandwidth_bps"], 10_000_000_000_u64);
    assert_eq!(members[0]["value"]["adj_sids"][0]["label"], 24001);

    let fib = bpftool::dump(&agent, "fib")?;
    assert_eq!(fib[0]["key"], 24001);
    assert_eq!(fib[0]["value"]["next_hop"]["ifindex"], rig.router.ifindex("m1")?);

    let stats = bpftool::dump(&agent, "stats")?;
    let cpus = stats[0]["values"].as_array().into_iter().flatten();
    assert_eq!(cpus.filter_map(|cpu| cpu["value"]["lsp_new"].as_u64()).sum::<u64>(), 2);
    Ok(())
}

#[test]
fn tables_use_names_and_units_and_escape_the_wire() -> Result<()> {
    let (_rig, agent) = published()?;
    let rows: [(&str, &[&str]); 5] = [
        ("members", &["edge", "core", "m1", "10G", "24001"]),
        ("fib", &["24001", "lag0", "m1"]),
        ("ports", &["m1", "lag0", "native", "10G"]),
        ("lsdb", &["edge"]),
        ("stats", &["lsp_new", "2"]),
    ];
    for (view, words) in rows {
        let table = agent.cli(&format!("show {view}"))?;
        assert!(table.lines().any(|row| words.iter().all(|word| row.contains(word))), "{table}");
        assert!(!table.contains(|c: char| c.is_control() && c != '\n'), "{table:?}");
    }
    assert!(!agent.log().contains(['\x1b', '\x07']));
    Ok(())
}

#[test]
fn json_is_the_same_from_the_command_and_the_api() -> Result<()> {
    let (rig, agent) = published()?;
    for view in ["members", "fib", "ports"] {
        let printed: Value = serde_json::from_str(&agent.cli(&format!("show {view} --json"))?)?;
        assert_eq!(printed, agent.show(view)?);
    }
    agent.wait_row("members", &json!({
        "protocol": "isis", "level": 2, "router": "0000.0000.0001", "neighbor": "0000.0000.0002.00",
        "parent": null, "link_id": 1, "remote_id": null,
        "attributes": {"max_bandwidth_bps": 10_000_000_000_u64},
        "adj_sids": [{"label": 24001, "index": null, "weight": 1, "flags": ["V", "L"], "lan_neighbor": null}],
    }))?;
    let hop = json!({
        "port": "m1", "ifindex": rig.router.ifindex("m1")?, "link_id": 1, "weight": 1, "vlans": [],
        "source_mac": rig.router.mac("m1")?.to_string(), "destination_mac": Rig::NEIGHBOR_MAC.to_string(),
    });
    agent.wait_row("fib", &json!({"label": 24001, "bundle": "lag0", "next_hops": [hop]}))?;
    agent.wait_row(
        "ports",
        &json!({"name": "m1", "bundle": "lag0", "link_id": 1, "carrier": true, "usable": true}),
    )?;
    agent.wait_row("ports", &json!({"name": "in0", "bundle": null, "link_id": null}))?;
    assert_eq!(agent.get("/v1/nothing")?.0, 404);
    Ok(())
}

#[test]
fn watch_gives_a_snapshot_and_then_the_changes() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start()?;
    rig.inject(&Rig::lsp(1, &[1]))?;
    agent.wait_labels(&[24001])?;
    let watch = Process::spawn(&mut agent.command("watch --json"))?;
    let text = Process::spawn(&mut agent.command("watch"))?;
    watch.wait_log("snapshot-end")?;
    text.wait_log("24001")?;
    rig.inject(&Rig::lsp(2, &[1, 2]))?;
    watch.wait_log("label-added")?;
    rig.inject(&Rig::lsp(3, &[2]))?;
    watch.wait_log("label-removed")?;
    watch.wait_log("member-removed")?;
    text.wait_log("24002")?;

    let lines: Vec<Value> =
        watch.log().lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    let events = |subject: &str, field: &str| -> Value {
        let about = lines.iter().filter(|line| line[subject].is_object());
        about.map(|line| json!([line["event"], line[subject][field]])).collect()
    };
    assert_eq!(lines[0]["event"], "snapshot-begin");
    assert_eq!(
        events("member", "link_id"),
        json!([["member", 1], ["member-added", 2], ["member-removed", 1]])
    );
    let labels = events("label", "label");
    let changes = [json!(["label-added", 24002]), json!(["label-removed", 24001])];
    assert!(labels.as_array().is_some_and(|labels| labels.ends_with(&changes)), "{labels}");
    Ok(())
}

#[test]
fn the_socket_is_for_root_and_its_group_and_goes_with_the_agent() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start()?;
    let socket = agent.socket_path().metadata()?;
    assert_eq!((socket.uid(), socket.gid(), socket.mode() & 0o777), (0, 0, 0o660));

    assert!(agent.stop(Signal::SIGINT)?.success());
    assert!(!agent.socket_path().exists());
    let refused = agent.command("show members").output()?;
    assert_eq!(refused.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("l2b.sock"), "{refused:?}");
    Ok(())
}
