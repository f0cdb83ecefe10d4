//! The advertisement goes when l2b is told to stop it.

use anyhow::Result;
use l2b_lab::{Peering, Process, Signal};

#[test]
fn detach_after_a_kill_withdraws_the_advertisement() -> Result<()> {
    let mut net = Peering::over_veths(2, "")?;
    net.agent.stop(Signal::SIGKILL)?;
    net.agent.cli("detach")?;
    net.observer.wait_rows("members", "the purge", <[_]>::is_empty)?;
    assert_eq!(net.router.run("ls /sys/fs/bpf")?.matches("l2b").count(), 0);
    assert!(net.router.mpls_routes()?.is_empty());
    net.witness.check()
}

#[test]
fn origination_stops_and_starts_with_its_table() -> Result<()> {
    let mut net = Peering::over_veths(2, "")?;
    let (config, advertised) =
        (std::fs::read_to_string(net.agent.config_path())?, net.observer.rows("members")?);
    net.agent.write_config(config.split("[originate]").next().unwrap_or_default())?;
    net.agent.signal(Signal::SIGHUP)?;
    net.observer.wait_rows("members", "the purge", <[_]>::is_empty)?;
    net.agent.wait_labels(&[])?;
    net.agent.write_config(&config)?;
    net.agent.signal(Signal::SIGHUP)?;
    net.observer.wait_rows("members", "the same members", |rows| rows == advertised)?;
    net.witness.check()
}

/// A change of mode resets the link on many NICs, just when the purge is to be sent.
#[test]
fn detach_purges_on_the_ports_as_they_are_attached() -> Result<()> {
    let mut net = Peering::over_veths(2, "")?;
    net.agent.stop(Signal::SIGKILL)?;
    let config = std::fs::read_to_string(net.agent.config_path())?;
    net.agent.write_config(&format!("xdp-mode = 'generic'\n{}", config.replace("in0", "in9")))?;
    let mut detach = Process::spawn(&mut net.agent.command("detach"))?;
    assert!(detach.wait()?.success());
    let log = detach.log();
    assert!(log.contains("in9") && !log.contains("generic") && !log.contains("daemon"), "{log}");
    net.observer.wait_rows("members", "the purge", <[_]>::is_empty)?;
    net.witness.check()
}
