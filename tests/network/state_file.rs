//! A state file that cannot be used. The campaign has a full and a read-only directory.

use std::fs;

use anyhow::Result;
use l2b_lab::{Agent, Peering, Rig, Signal, Wires, stream};
use serde_json::Value;

#[test]
fn a_newer_state_file_is_refused_and_left_alone() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent =
        Agent::prepare(&rig.router, &(rig.config() + "[originate]\nlabels = '24000-24999'"), &[])?;
    let (path, newer) = (agent.state_dir().join("state.json"), r#"{"format": 2, "leases": {}}"#);
    fs::create_dir(agent.state_dir())?;
    fs::write(&path, newer)?;
    let refusal = agent.refusal("run", 1)?;
    assert!(refusal.contains("state.json has format 2"), "{refusal}");
    assert_eq!(fs::read_to_string(&path)?, newer);
    assert!(!rig.router.run("ls /sys/fs/bpf")?.contains("l2b"));
    Ok(())
}

#[test]
fn a_damaged_state_file_is_kept_and_labels_in_use_stay_on_their_members() -> Result<()> {
    let mut net = Peering::over_veths(3, "")?;
    let path = net.agent.state_dir().join("state.json");
    // Labels and link identifiers that giving them out afresh would not repeat.
    net.agent.stop(Signal::SIGINT)?;
    net.observer.wait_rows("members", "the purge", <[_]>::is_empty)?;
    let mut state: Value = serde_json::from_slice(&fs::read(&path)?)?;
    state["labels"][0]["label"] = 24500.into();
    let ids = [0, 1].map(|port| state["ports"][port]["link_id"].take());
    [state["ports"][1]["link_id"], state["ports"][0]["link_id"]] = ids;
    fs::write(&path, state.to_string())?;
    net.agent.launch()?;
    let advertised = net.observer.wait_rows("members", "every member", |rows| rows.len() == 3)?;
    let labels = net.labels()?;
    assert!(labels.iter().any(|(label, _)| *label == 24500));

    let routes: Vec<_> =
        labels.iter().zip(&net.members).map(|((label, _), port)| (*label, &**port)).collect();
    let (ingress, wires) = (net.outside.socket("in0")?, Wires::open(&net.neighbor, &net.members)?);
    let whole = fs::read(&path)?;
    let damaged = &whole[..whole.len() / 2];
    stream::without_loss((&ingress, net.router.mac("in0")?), &wires, &routes, || {
        net.agent.stop(Signal::SIGKILL)?;
        fs::write(&path, damaged)?;
        net.agent.launch()?;
        net.agent.wait_counter("agent", "own_fragments", 1)?;
        net.agent.wait_counter("agent", "unacknowledged_fragments", 0)
    })?;
    assert!(net.agent.wait_problem("state-damaged")?.contains("state.json.damaged-1"));
    assert_eq!(fs::read(path.with_extension("json.damaged-1"))?, damaged);
    assert_eq!(serde_json::from_slice::<Value>(&fs::read(&path)?)?, state);
    assert_eq!(net.observer.rows("members")?, advertised);
    net.witness.check()
}
