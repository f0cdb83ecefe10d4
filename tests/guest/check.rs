//! `l2b check` on bonds, VLAN devices and the kernel's MPLS table.

use anyhow::Result;
use l2b_lab::check::Check;
use l2b_lab::{Agent, Rig};

#[test]
fn a_bond_is_checked_with_its_members_and_vlans() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = Agent::prepare(&rig.router, "ports = ['in0']", &[])?;
    agent.launch()?;
    let check = || Check::run(&mut agent.command("check --json bond0"));
    rig.router.ip("link add bond0 type bond mode 802.3ad")?;
    check()?.expect("warning", "empty-bundle", &["bond0"])?;

    let enslave = |port| format!("link set {port} down\nlink set {port} master bond0\n");
    rig.router.ip(&["m1", "m2"].map(enslave).concat())?;
    rig.router.ip("maddress add 01:80:c2:00:00:15 dev bond0")?;
    assert_eq!(check()?.report, serde_json::json!({"ports": ["m1", "m2", "in0"], "findings": []}));

    rig.router.ip("link add link bond0 name bond0.10 type vlan id 10")?;
    rig.router.ip(&format!("link set bond0 xdpgeneric pinned {}/xdp", Agent::PIN_DIR))?;
    check()?
        .expect("warning", "vlan-offload", &["m1"])?
        .expect("error", "other-xdp-program", &["bond0 has another"])
        .map(drop)
}

#[test]
fn labels_are_held_against_the_kernels_table() -> Result<()> {
    let rig = Rig::new(2)?;
    let config = rig.config().replace("link-id = 2", "link-id = 2, label = 25000");
    let agent =
        Agent::prepare(&rig.router, &(config + "[originate]\nlabels = '24000-24001'"), &[])?;
    Check::of(&agent)?.expect("warning", "platform-labels", &["is off", "mpls_router"])?;
    rig.router.sysctl("net.mpls.platform_labels", "25000")?;
    Check::of(&agent)?.expect("warning", "platform-labels", &["platform_labels=25001"])?;
    rig.router.sysctl("net.mpls.platform_labels", "25001")?;

    let route = |rest: &str| rig.router.run(&format!("ip -M route replace {rest} dev in0"));
    route("24000 proto 125")?;
    assert!(Check::of(&agent)?.codes().is_empty());
    route("24001")?;
    Check::of(&agent)?.expect("warning", "label-conflict", &["1 of", "with 24001"])?;
    route("24000")?;
    route("25000")?;
    Check::of(&agent)?
        .expect("error", "label-conflict", &["2 of the labels 24000-24001"])?
        .expect("error", "label-conflict", &["m2's label 25000"])
        .map(drop)
}

#[test]
fn a_misspelt_bond_is_found_by_its_members() -> Result<()> {
    let rig = Rig::new(2)?;
    let enslave = |port| format!("link set {port} down\nlink set {port} master bond0\n");
    rig.router
        .ip(&format!("link add bond0 up type bond\n{}", ["m1", "m2"].map(enslave).concat()))?;
    let mut agent = Agent::start(&rig.router, &rig.config().replace("lag0", "bnod0"))?;
    Check::of(&agent)?.expect(
        "warning",
        "bond-mismatch",
        &["`bnod0`", "Name the bundle `bond0`"],
    )?;
    assert!(agent.wait_problem("bond-mismatch")?.contains("Name the bundle `bond0`"));
    agent.write_config(&rig.config().replace("lag0", "bond0"))?;
    agent.signal(l2b_lab::Signal::SIGHUP)?;
    agent.wait_rows("problems", "no problem", <[_]>::is_empty)?;
    assert!(Check::of(&agent)?.codes().is_empty());
    Ok(())
}

/// The guest has 2 GiB.
#[test]
fn maps_that_cannot_fit_in_memory_are_an_error() -> Result<()> {
    let rig = Rig::new(1)?;
    let sizes = "[maps]\nseen = 1048576\nring-bytes = 1073741824";
    let agent = Agent::prepare(&rig.router, &(rig.config() + sizes), &[])?;
    Check::of(&agent)?.expect("error", "maps-too-large", &["MiB", "[maps]"]).map(drop)
}
