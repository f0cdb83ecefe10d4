//! FRR drops a router from its TE database a minute after any of its fragments is purged.

use std::time::Duration;

use anyhow::{Result, ensure};
use l2b_lab::router::{Line, Router, members_of};
use l2b_lab::{Agent, Signal, Witness, wait};

/// Only a failing test waits this long. Without l2b's help the database mends after 13 minutes.
const PURGE_FORGOTTEN: Duration = Duration::from_secs(120);

/// r1 advertises its members.
fn start(originate: &str) -> Result<(Line, Witness, Agent)> {
    let line = Line::new(2, "")?;
    wait::until_equal("r3's TE database to have every edge", 4, || {
        Ok(line.routers[2].frr.show("isisd", "isis mpls-te database")?.matches("Edge (").count())
    })?;
    let witness = Router::witness(&line.routers)?;
    let r1 = line.start(1, &line.config(1, "", originate))?;
    wait_live(&line, "r1.00-f0", 1)?;
    Ok((line, witness, r1))
}

fn wait_live(line: &Line, name: &str, count: usize) -> Result<()> {
    wait::until_equal(name, count, || Ok(line.routers[2].live_lsps(name)?.len()))
}

fn wait_forgotten(line: &Line) -> Result<()> {
    wait::within(PURGE_FORGOTTEN, "the others to forget the purge", || {
        for router in &line.routers[1..] {
            ensure!(!router.frr.show("isisd", "isis database")?.contains("r1.00-f0"));
        }
        Ok(())
    })
}

#[test]
fn an_agent_that_returns_after_the_hold_time_mends_it() -> Result<()> {
    let (line, witness, mut r1) = start("hold-time = 2")?;
    r1.stop(Signal::SIGKILL)?;
    wait_live(&line, "r1.00-f0", 0)?;
    r1.launch()?;
    wait_live(&line, "r1.00-f1", 1)?;
    wait_forgotten(&line)?;
    witness.check()
}

#[test]
fn an_agent_that_starts_after_isisd_in_a_reboot_mends_it() -> Result<()> {
    let (mut line, witness, mut r1) = start("")?;
    // The pins go and the fragment stays, as when the power fails.
    r1.stop(Signal::SIGKILL)?;
    line.routers[0].frr.process("isisd")?.stop(Signal::SIGKILL)?;
    r1.write_config("")?;
    r1.cli("detach")?;
    line.routers[0].frr.launch("isisd")?;
    wait_live(&line, "r1.00-f0", 0)?;
    wait::until("the purge to be ten seconds old", || {
        let table = line.routers[2].frr.show("isisd", "isis database")?;
        ensure!(
            table.lines().any(|row| row.starts_with("r1.00-f0") && row.contains("(4")),
            "{table}"
        );
        Ok(())
    })?;
    r1.write_config(&line.config(1, "", ""))?;
    r1.launch()?;
    members_of(&r1, 1, 2, |_| true)?;
    wait_forgotten(&line)?;
    witness.check_recovered()
}

#[test]
fn an_agent_that_returns_after_detach_with_other_fragments_mends_it() -> Result<()> {
    let (line, witness, mut r1) = start("fragments = '0xf0-0xf1'")?;
    r1.cli("detach")?;
    wait_live(&line, "r1.00-f0", 0)?;
    r1.write_config(&line.config(1, "", "fragments = '0xef-0xf1'"))?;
    r1.launch()?;
    wait_live(&line, "r1.00-ef", 1)?;
    wait_forgotten(&line)?;
    witness.check()
}

#[test]
fn the_warning_of_detach_comes_true_and_its_remedy_works() -> Result<()> {
    let (line, witness, r1) = start("")?;
    let warning = String::from_utf8(r1.command("detach").output()?.stderr)?;
    assert!(warning.contains("`lsp-refresh-interval`"), "{warning}");
    wait_forgotten(&line)?;
    assert!(witness.compare().is_err());
    line.routers[0].frr.vtysh("configure\nrouter isis lab\nlsp-refresh-interval 899")?;
    witness.check()
}
