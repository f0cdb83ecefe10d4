//! A new agent takes over the links and maps of the last.

use anyhow::{Result, ensure};
use l2b_lab::wire::{Lsp, tlv25};
use l2b_lab::{Agent, Rig, Signal, bpftool, stream};
use serde_json::{Value, json};

fn under_stream(rig: &Rig, job: impl FnOnce() -> Result<()>) -> Result<()> {
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &[(24001, "m1"), (24002, "m2")], job)
}

/// The IDs of a port's XDP link and of its program.
fn link_and_program(rig: &Rig, port: &str) -> Result<(Value, Value)> {
    let pin = format!("{}/links/native-{}", Agent::PIN_DIR, rig.router.ifindex(port)?);
    let link: Value =
        serde_json::from_str(&rig.router.run(&format!("bpftool -j link show pinned {pin}"))?)?;
    Ok((link["id"].clone(), link["prog_id"].clone()))
}

#[test]
fn an_upgrade_swaps_the_program_on_the_same_link_and_keeps_the_counters() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start_forwarding()?;
    let (link, program) = link_and_program(&rig, "in0")?;
    under_stream(&rig, || {
        // The same program on the same maps is not swapped, because some drivers would reset.
        agent.restart(Signal::SIGKILL)?;
        ensure!(link_and_program(&rig, "in0")? == (link.clone(), program.clone()));
        // Now the pinned program seems to be another release's.
        bpftool::update(&agent, "loaded", 0, &[0; 4])?;
        ensure!(agent.stop(Signal::SIGTERM)?.success());
        ensure!(!agent.socket_path().exists());
        ensure!(link_and_program(&rig, "in0")? == (link.clone(), program.clone()));
        agent.launch()
    })?;
    let after = link_and_program(&rig, "in0")?;
    assert_eq!(after.0, link);
    assert_ne!(after.1, program);
    let half = agent.counter("xdp", "forwarded")? / 2;
    agent.wait_row("fib", &json!({"label": 24001, "packets": half})).map(drop)
}

#[test]
fn maps_change_size_without_loss_and_the_old_ring_is_read() -> Result<()> {
    let rig = Rig::new(3)?;
    let mut agent = rig.start_forwarding()?;
    let set = tlv25::adj_sids(tlv25::LABEL | tlv25::SET, 1, &[25000, 25000]);
    let set = tlv25::bundle(Rig::NEIGHBOR, 0, &[], &[tlv25::descriptor(&[1, 2], &[set])]);
    for (sequence, size) in [(2, 8), (3, 100_000)] {
        let lsp = Rig::lsp(sequence, &[1, 2, 3]).with(&set);
        let sizes =
            ["seen", "lsps", "members"].map(|map| format!("{map} = {}\n", size.min(2000))).concat();
        let ring = 4096 << sequence;
        agent.write_config(&format!(
            "{}[maps]\n{sizes}labels = {size}\nring-bytes = {ring}",
            rig.config()
        ))?;
        under_stream(&rig, || {
            agent.stop(Signal::SIGTERM)?;
            rig.inject(&lsp)?;
            agent.launch()?;
            agent.wait_lsp(&lsp)
        })?;
        assert_eq!(agent.labels()?, [24001, 24002, 24003, 25000]);
        assert!(["m1", "m2"].contains(&rig.steer(25000)?.0));
        let fib = rig.router.run(&format!("bpftool map show pinned {}/fib", Agent::PIN_DIR))?;
        assert!(fib.contains(&format!("max_entries {size} ")), "{fib}");
    }
    Ok(())
}

#[test]
fn what_changed_while_no_agent_ran_is_reconciled() -> Result<()> {
    let rig = Rig::new(3)?;
    let mut agent = rig.start_forwarding()?;
    agent.stop(Signal::SIGKILL)?;
    rig.inject(
        &Lsp::new(Rig::ROUTER, 2).with(tlv25::labelled(Rig::NEIGHBOR, &[(1, 24009), (2, 24002)])),
    )?;
    rig.router.ip("link del m2")?;
    agent.launch()?;
    assert_eq!(agent.labels()?, [24009]);
    assert_eq!(bpftool::dump(&agent, "fib")?.len(), 1);
    assert!(agent.wait_problem("port-unavailable")?.contains("m2"));
    assert_eq!(rig.steer(24009)?.0, "m1");
    rig.expect_passed(24003)
}

#[test]
fn a_misspelt_interface_stops_a_restart_and_not_the_forwarding() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start_forwarding()?;
    under_stream(&rig, || {
        for (right, wrong) in [("in0", "in00"), ("m2", "n2")] {
            agent.stop(Signal::SIGKILL)?;
            agent.write_config(&rig.config().replace(right, wrong))?;
            let refusal = agent.refusal("run", 2)?;
            ensure!(refusal.contains(&format!("`{right}` stays attached")), "{refusal}");
            ensure!(refusal.contains(&format!("`{wrong}` does not exist")), "{refusal}");
            agent.write_config(&rig.config())?;
            agent.launch()?;
        }
        Ok(())
    })
}

#[test]
fn an_interface_that_is_away_or_yet_to_come_does_not_stop_a_restart() -> Result<()> {
    let rig = Rig::new(3)?;
    let without = |config: String, id: u32| {
        config.replace(&format!(", {{ port = \"m{id}\", link-id = {id} }}"), "")
    };
    let rename = |from: &str, to: &str| {
        rig.router.ip(&format!("link set {from} down\nlink set {from} name {to}\nlink set {to} up"))
    };
    // m2 comes with a reload, which the next agent has to know of.
    let mut agent = Agent::start(&rig.router, &without(rig.config(), 2))?;
    agent.write_config(&rig.config())?;
    agent.signal(Signal::SIGHUP)?;
    rig.inject(&Rig::lsp(1, &[1, 2, 3]))?;
    agent.wait_labels(&[24001, 24002, 24003])?;

    agent.stop(Signal::SIGKILL)?;
    rename("m2", "away")?;
    let config = without(rig.config(), 3);
    agent.write_config(&config)?;
    agent.launch()?;
    assert_eq!(agent.labels()?, [24001]);

    agent.write_config(&config.replace("[\"in0\"]", "['in0', 'in1']"))?;
    agent.restart(Signal::SIGTERM)?;
    rename("away", "m2")?;
    agent.wait_labels(&[24001, 24002])?;
    assert!(agent.wait_problem("port-unavailable")?.contains("in1"));
    Ok(())
}

/// A new link would mean that the driver was given the program again, which resets many NICs.
#[test]
fn a_port_that_fails_after_xdp_is_attached_keeps_its_link_between_attempts() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = Agent::start(&rig.router, "ports = ['in0']")?;
    rig.router.run(&format!("bpftool map freeze pinned {}/ports", Agent::PIN_DIR))?;
    agent.write_config(&rig.config())?;
    let mut attempt = |number| {
        agent.signal(Signal::SIGHUP)?;
        agent.wait_counter("agent", "reloads", number)?;
        agent.wait_row("ports", &json!({"name": "m1", "state": "not-attached"}))?;
        link_and_program(&rig, "m1")
    };
    assert_eq!(attempt(1)?, attempt(2)?);
    Ok(())
}
