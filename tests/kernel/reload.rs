//! SIGHUP.

use anyhow::{Result, ensure};
use l2b_lab::wire::{Key, Lsp, Mac, SystemId};
use l2b_lab::{Agent, Rig, Signal, bpftool, stream, wait};
use serde_json::json;

fn reload(agent: &mut Agent, config: &str) -> Result<()> {
    let before = agent.counter("agent", "reloads")?;
    agent.write_config(config)?;
    agent.signal(Signal::SIGHUP)?;
    agent.wait_counter("agent", "reloads", before + 1)
}

#[test]
fn a_reload_changes_members_addresses_and_keys_under_traffic() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start_forwarding()?;
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &[(24001, "m1")], || {
        reload(&mut agent, &rig.config().replace(", { port = \"m2\", link-id = 2 }", ""))?;
        agent.wait_labels(&[24001])?;
        ensure!(!rig.router.ip("link show m2")?.contains("xdp"));

        let config =
            rig.config().replace(&Rig::NEIGHBOR_MAC.to_string(), &Mac::local(7).to_string());
        reload(&mut agent, &(config + &Key::Md5("new").config()))?;
        agent.wait_labels(&[24001, 24002])?;
        rig.inject(&Rig::lsp(2, &[]))?;
        agent.wait_problem("bad-authentication")?;
        let signed = Lsp::new(SystemId(5), 1).signed(Key::Md5("new"));
        rig.inject(&signed)?;
        agent.wait_lsp(&signed)
    })?;
    let (member, frame) = rig.steer(24002)?;
    assert_eq!((member, &frame[..6]), ("m2", &Mac::local(7).0[..]));
    Ok(())
}

#[test]
fn renaming_a_bundle_does_not_touch_its_labels() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start_forwarding()?;
    // Its version counts every change to `fib`.
    let before = bpftool::dump(&agent, "fast_state")?;
    reload(&mut agent, &rig.config().replace("lag0", "core"))?;
    agent.wait_row("fib", &json!({"label": 24001, "bundle": "core"}))?;
    assert_eq!(bpftool::dump(&agent, "fast_state")?, before);
    Ok(())
}

#[test]
fn a_bad_configuration_leaves_the_old_in_force_and_each_attempt_says_why() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start_forwarding()?;
    // Each would also take the label away, if any part of it were applied.
    let other = rig.config().replace("link-id = 1", "link-id = 5");
    let bad = [
        (other.clone() + "colour = 'blue'", "unknown key `colour`"),
        (other.clone() + "colour = 'blue'", "unknown key `colour`"),
        (other.replace("in0", "in9"), "`in9` does not exist"),
        (other + "[maps]\nlabels = 8", "needs a restart"),
        (String::new(), "nothing to attach to"),
    ];
    stream::without_loss((&rig.ingress, rig.mac), &rig.wires, &[(24001, "m1")], || {
        for (attempt, (config, why)) in bad.iter().enumerate() {
            agent.write_config(config)?;
            agent.signal(Signal::SIGHUP)?;
            wait::until_equal("a refusal", attempt + 1, || {
                Ok(agent.log().matches("stays in force").count())
            })?;
            ensure!(agent.wait_problem("bad-configuration")?.contains(why), "{why}");
        }
        reload(&mut agent, &rig.config())
    })?;
    assert_eq!(agent.show("problems")?["problems"], json!([]));
    Ok(())
}

#[test]
fn a_missing_interface_excuses_no_misspelt_one() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = rig.start_forwarding()?;
    rig.router.ip("link del m2")?;
    agent.wait_labels(&[24001])?;
    reload(&mut agent, &rig.config())?;
    let config = rig.config().replace(", { port = \"m2\", link-id = 2 }", "");
    agent.write_config(&config.replace("in0", "in9"))?;
    agent.signal(Signal::SIGHUP)?;
    assert!(agent.wait_problem("bad-configuration")?.contains("`in9` does not exist"));
    assert_eq!(rig.steer(24001)?.0, "m1");
    Ok(())
}

#[test]
fn the_xdp_mode_follows_the_configuration() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start_forwarding()?;
    for (setting, mode) in [("generic", "generic"), ("auto", "native")] {
        reload(&mut agent, &format!("xdp-mode = '{setting}'\n{}", rig.config()))?;
        agent.wait_rows("ports", mode, |rows| rows.iter().all(|row| row["xdp_mode"] == mode))?;
        assert_eq!(rig.steer(24001)?.0, "m1");
    }
    Ok(())
}

#[test]
fn a_reload_puts_back_a_program_that_was_detached() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = rig.start_forwarding()?;
    let link = format!("{}/links/native-{}", Agent::PIN_DIR, rig.router.ifindex("in0")?);
    rig.router.run(&format!("bpftool link detach pinned {link}"))?;
    rig.expect_passed(24001)?;
    reload(&mut agent, &rig.config())?;
    assert_eq!(rig.steer(24001)?.0, "m1");
    Ok(())
}
