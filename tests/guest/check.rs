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
