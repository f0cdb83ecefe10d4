//! What l2b does to a port besides attaching, and which ports it takes for up.

use anyhow::Result;
use l2b_lab::{Rig, Signal};
use serde_json::json;

const LLDP_GROUP: &str = "01:80:c2:00:00:0e";

#[test]
fn lldps_group_is_joined_until_detach_and_anothers_membership_stays() -> Result<()> {
    let rig = Rig::new(2)?;
    rig.router.ip(&format!("maddress add {LLDP_GROUP} dev m2"))?;
    let joined = || {
        let has = |port| {
            anyhow::Ok(rig.router.ip(&format!("maddress show dev {port}"))?.contains(LLDP_GROUP))
        };
        anyhow::Ok([has("m1")?, has("m2")?])
    };
    let mut agent = rig.start()?;
    agent.restart(Signal::SIGKILL)?;
    agent.stop(Signal::SIGTERM)?;
    assert_eq!(joined()?, [true, true]);
    agent.cli("detach")?;
    assert_eq!(joined()?, [false, true]);
    Ok(())
}

#[test]
fn a_dormant_member_is_not_up() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start_forwarding()?;
    rig.router.ip("link set m2 mode dormant\nlink set m2 state dormant")?;
    agent.wait_labels(&[24001])?;
    agent.wait_row(
        "ports",
        &json!({"name": "m2", "carrier": true, "state": "dormant", "usable": false}),
    )?;
    rig.expect_passed(24002)?;
    rig.router.ip("link set m2 state up")?;
    agent.wait_labels(&[24001, 24002])?;
    assert_eq!(rig.steer(24002)?.0, "m2");
    Ok(())
}
