//! XDP cannot hide fragments on a tunnel, so l2b advertises nothing while IS-IS runs on one.

use anyhow::{Result, ensure};
use l2b_lab::router::{Line, Router};
use l2b_lab::{Agent, Signal, wait};

/// A reload looks for isisd's interfaces, and has taken effect by the next answer.
fn expect_stopped(agent: &mut Agent) -> Result<()> {
    let reloads = agent.counter("agent", "reloads")?;
    agent.signal(Signal::SIGHUP)?;
    agent.wait_counter("agent", "reloads", reloads + 1)?;
    let problems = agent.show("problems")?.to_string();
    ensure!(problems.contains("IS-IS runs on tun0"), "{problems}");
    Ok(())
}

#[test]
fn the_guard_holds_while_the_only_ethernet_circuit_is_down() -> Result<()> {
    let line = Line::new(2, "")?;
    let witness = Router::witness(&line.routers)?;
    let (router, far) = (&line.routers[0], &line.routers[1].namespace);
    let _tunnel = router.namespace.tunnel("tun0")?;
    router.namespace.ip("address add 10.2.1.1/24 dev tun0\nlink set tun0 up")?;
    router.frr.vtysh("configure\ninterface tun0\nip router isis lab")?;
    let mut r1 = line.start_plain(1)?;
    assert!(r1.wait_problem("origination-stopped")?.contains("tun0"));

    far.ip("link set m1 down")?;
    wait::until("isisd to leave m1", || {
        ensure!(!router.namespace.ip("maddress show dev m1")?.contains("01:80:c2:00:00:15"));
        Ok(())
    })?;
    expect_stopped(&mut r1)?;
    // This agent has never seen isisd on Ethernet.
    r1.restart(Signal::SIGKILL)?;
    expect_stopped(&mut r1)?;

    far.ip("link set m1 up")?;
    witness.check_recovered()?;
    assert!(!line.routers[2].frr.show("isisd", "isis database")?.contains("r1.00-f"));
    Ok(())
}
