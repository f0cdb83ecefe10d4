//! l2b gives way to the daemon, and leaves nothing in the network.

use anyhow::{Result, ensure};
use l2b_lab::router::{Line, members_of};
use l2b_lab::{Agent, Signal, wait};
use serde_json::json;

fn wait_fragments(line: &Line, count: usize) -> Result<()> {
    wait::until_equal("l2b's fragments in r3's isisd", count, || {
        Ok(line.routers[2].live_lsps("r1.00-f")?.len())
    })
}

#[test]
fn the_daemon_purges_a_dead_agents_fragments_and_the_next_agent_uses_others() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let (mut r1, r3) = (line.start(1, &line.config(1, "", "hold-time = 4"))?, line.start_plain(3)?);
    let before = members_of(&r3, 1, 2, |_| true)?;
    r1.stop(Signal::SIGKILL)?;
    members_of(&r3, 1, 0, |_| true)?;
    wait_fragments(&line, 0)?;
    r1.launch()?;
    assert_eq!(members_of(&r3, 1, 2, |_| true)?, before);
    r3.wait_row("lsdb", &json!({"lsp_id": "0000.0000.0001.00-f1", "sequence": 1}))?;
    undisturbed()
}

#[test]
fn detach_purges_the_fragments_whether_the_agent_is_alive_or_dead() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let mut r1 = Agent::prepare(&line.routers[0].namespace, &line.config(1, "", ""), &[])?;
    for dead in [false, true] {
        r1.launch()?;
        wait_fragments(&line, 1)?;
        if dead {
            r1.stop(Signal::SIGKILL)?;
        }
        let detach = r1.command("detach").output()?;
        assert!(detach.status.success());
        assert_eq!(String::from_utf8(detach.stderr)?.matches("TE databases").count(), 1);
        wait_fragments(&line, 0)?;
        // Had the daemon made the purge, it would now hold the fragment.
        assert!(!line.routers[0].frr.show("isisd", "isis database")?.contains("r1.00-f"));
    }
    undisturbed()
}

#[test]
fn a_fragment_that_the_daemon_uses_stops_origination() -> Result<()> {
    let line = Line::new(2, " lsp-mtu 256\n")?;
    let undisturbed = line.witness()?;
    let (r1, r3) = (line.start(1, &line.config(1, "", "fragments = '1-4'"))?, line.start_plain(3)?);
    members_of(&r3, 1, 2, |_| true)?;
    let addresses = |verb: &str| {
        (1..=30).map(|host| format!("address {verb} 10.1.1.{host}/32 dev lo\n")).collect::<String>()
    };
    line.routers[0].namespace.ip(&addresses("add"))?;
    assert!(r1.wait_problem("origination-stopped")?.contains("0000.0000.0001.00-01"));
    members_of(&r3, 1, 0, |_| true)?;
    wait::until("every one of r1's new prefixes at r3", || {
        let routes = line.routers[2].namespace.ip("route show root 10.1.1.0/24")?;
        ensure!(routes.lines().count() == 30, "{routes}");
        Ok(())
    })?;
    undisturbed()
}

#[test]
fn another_is_is_interface_is_covered_and_origination_stops_if_it_cannot_be() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let (mut r1, r3) = (line.start_plain(1)?, line.start_plain(3)?);
    members_of(&r3, 1, 2, |_| true)?;
    let (router, far) = (&line.routers[0], l2b_lab::Namespace::new()?);
    router.namespace.connect(&far, &["x1", "x2"], 1500)?;
    let enable = |port: &str| {
        router.namespace.ip(&format!("address add 10.2.{}.1/24 dev {port}", &port[1..]))?;
        router.frr.vtysh(&format!("configure\ninterface {port}\nip router isis lab"))
    };

    enable("x1")?;
    assert!(r1.wait_problem("uncovered-interface")?.contains("x1"));
    r1.wait_row("ports", &json!({"name": "x1", "xdp_mode": "generic"}))?;
    members_of(&r3, 1, 2, |_| true)?;

    // It stays covered while it is down, because isisd returns to it at once.
    far.ip("link set x1 down")?;
    wait::until("isisd to leave x1", || {
        ensure!(!router.namespace.ip("maddress show dev x1")?.contains("01:80:c2:00:00:15"));
        Ok(())
    })?;
    // A reload looks for isisd's interfaces.
    r1.signal(Signal::SIGHUP)?;
    r1.wait_counter("agent", "reloads", 1)?;
    r1.wait_row("ports", &json!({"name": "x1", "xdp_mode": "generic", "carrier": false}))?;

    // Attached by hand, even l2b's own program is another's.
    router
        .namespace
        .run(&format!("bpftool net attach xdp pinned {}/xdp dev x2", Agent::PIN_DIR))?;
    enable("x2")?;
    assert!(r1.wait_problem("origination-stopped")?.contains("x2"));
    members_of(&r3, 1, 0, |_| true)?;
    router.namespace.run("bpftool net detach xdp dev x2")?;
    members_of(&r3, 1, 2, |_| true)?;
    undisturbed()
}

#[test]
fn another_routers_system_id_stops_origination_and_hides_nothing() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let config = line.config(2, "", "");
    let mut r2 = line.start(2, &format!("system-id = '0000.0000.0001'\n{config}"))?;
    assert!(r2.wait_problem("origination-stopped")?.contains("0000.0000.0002"));
    // r1's fragment reaches r3 only if r2's isisd gets it.
    let (_r1, r3) = (line.start_plain(1)?, line.start_plain(3)?);
    let before = members_of(&r3, 1, 2, |_| true)?;
    assert_eq!(r2.counter("xdp", "drop_own_fragment")?, 0);

    r2.write_config(&config)?;
    r2.signal(Signal::SIGHUP)?;
    members_of(&r3, 2, 2, |_| true)?;
    wait_fragments(&line, 1)?;
    assert_eq!(
        r3.wait_row("lsdb", &json!({"lsp_id": "0000.0000.0001.00-f0"}))?["members"],
        before.len()
    );
    undisturbed()
}
