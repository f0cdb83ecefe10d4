//! The agent as packaging/l2b.service runs it.

use std::os::unix::net::UnixDatagram;

use anyhow::{Context, Result, ensure};
use l2b_lab::check::under;
use l2b_lab::wire::isis;
use l2b_lab::{Agent, Process, Rig, Signal, tools, wait};

const UNIT: &str = include_str!("../../packaging/l2b.service");

/// The unit's capabilities, as setpriv spells them.
fn capabilities() -> Result<Vec<String>> {
    let set = UNIT.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet="));
    let names = set.context("the unit does not limit its capabilities")?.split(' ');
    Ok(names.map(|name| name.trim_start_matches("CAP_").to_lowercase()).collect())
}

fn only(capabilities: &[String]) -> String {
    format!(
        "setpriv --no-new-privs --inh-caps=-all --bounding-set=-all,+{}",
        capabilities.join(",+")
    )
}

#[test]
fn the_unit_starts_before_frr() {
    let mut later = UNIT.lines().filter_map(|line| line.strip_prefix("Before="));
    assert!(later.any(|units| units.split(' ').any(|unit| unit == "frr.service")));
}

#[test]
fn the_units_capabilities_are_enough_to_originate_forward_restart_and_detach() -> Result<()> {
    let rig = Rig::new(2)?;
    let config = rig.config() + "[originate]\nlabels = '24001-24002'";
    let agent = Agent::prepare(&rig.router, &config, &[])?;
    let setpriv = only(&capabilities()?);
    let address = agent.socket_path().with_file_name("notify");
    let systemd = UnixDatagram::bind(&address)?;
    systemd.set_read_timeout(Some(wait::PATIENCE))?;
    let expect = |state: &str| {
        let mut message = [0; 64];
        wait::until(state, || {
            let length = systemd.recv(&mut message)?;
            ensure!(&message[..length] == state.as_bytes(), "another notice came");
            Ok(())
        })
    };
    let start = || {
        let process =
            Process::spawn(under(&setpriv, &agent, "run").env("NOTIFY_SOCKET", &address))?;
        expect("READY=1").map(|()| process)
    };
    let steers = || {
        assert_eq!([rig.steer(24001)?.0, rig.steer(24002)?.0], ["m1", "m2"]);
        anyhow::Ok(())
    };

    let mut first = start()?;
    expect("WATCHDOG=1")?;
    let (daemon, neighbor) = (rig.router.socket("m1")?, rig.wires.port("m1")?);
    let own = rig.router.mac("m1")?;
    wait::until("l2b to originate", || {
        daemon.send(&isis::framed(own, &isis::p2p_hello(Rig::ROUTER, Rig::NEIGHBOR)))?;
        daemon.send(&l2b_lab::wire::Lsp::new(Rig::ROUTER, 1).frame(own))?;
        let hello = isis::p2p_hello(Rig::NEIGHBOR, Rig::ROUTER);
        neighbor.send(&isis::framed(Rig::NEIGHBOR_MAC, &hello))?;
        ensure!(agent.labels()? == [24001, 24002], "{}", agent.show("problems")?);
        Ok(())
    })?;
    steers()?;
    assert!(
        agent.counter("agent", "lsps_sent")? > 0 && agent.state_dir().join("state.json").exists()
    );
    tools::output(&mut under(&setpriv, &agent, "check"))?;

    assert!(first.stop(Signal::SIGTERM)?.success());
    steers()?;
    let mut second = start()?;
    steers()?;
    tools::output(&mut under(&setpriv, &agent, "detach"))?;
    assert!(second.wait()?.success());
    rig.expect_passed(24001)
}

#[test]
fn the_unit_grants_no_capability_that_is_not_needed() -> Result<()> {
    let rig = Rig::new(1)?;
    let agent = Agent::prepare(&rig.router, &rig.config(), &[])?;
    for spare in capabilities()? {
        let mut others = capabilities()?;
        others.retain(|name| *name != spare);
        let mut process = Process::spawn(&mut under(&only(&others), &agent, "run"))?;
        assert_eq!(
            process.wait().with_context(|| format!("it runs without {spare}"))?.code(),
            Some(1)
        );
    }
    Ok(())
}
