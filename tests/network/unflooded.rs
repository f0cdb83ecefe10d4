//! `flood = false` beside IS-IS, and with no IGP at all.

use anyhow::{Context, Result, ensure};
use l2b_lab::ospf::{self, Circuit, Version};
use l2b_lab::router::{Line, label_of, members_of};
use l2b_lab::{Agent, Rig, Signal, stream};

pub fn reload(agent: &mut Agent, config: &str) -> Result<()> {
    let reloads = agent.counter("agent", "reloads")?;
    agent.write_config(config)?;
    agent.signal(Signal::SIGHUP)?;
    agent.wait_counter("agent", "reloads", reloads + 1)
}

fn labels(agent: &Agent) -> Result<Vec<u32>> {
    members_of(agent, 1, 2, |_| true)?.iter().map(label_of).collect()
}

fn without_loss(line: &Line, labels: &[u32], job: impl FnOnce() -> Result<()>) -> Result<()> {
    let ingress = (&line.ingress, line.routers[0].namespace.mac("in0")?);
    stream::without_loss(ingress, &line.wires()?, &[(labels[0], "m1"), (labels[1], "m2")], job)
}

#[test]
fn labels_work_beside_a_tunnel_and_nothing_reaches_isis() -> Result<()> {
    let line = Line::new(2, "")?;
    let (undisturbed, router) = (line.witness()?, &line.routers[0]);
    let _tunnel = router.namespace.tunnel("tun0")?;
    router.namespace.ip("address add 10.2.1.1/24 dev tun0\nlink set tun0 up")?;
    router.frr.vtysh("configure\ninterface tun0\nip router isis lab")?;
    let config = |number| line.config(number, "", "flood = false");
    let (mut r1, _r2) = (line.start(1, &config(1))?, line.start(2, &config(2))?);
    let members = members_of(&r1, 1, 2, |member| !member["remote_id"].is_null())?;
    assert_eq!(members[1]["neighbor"], "0000.0000.0002.00");
    assert_eq!(members[1]["remote_id"], 202);
    let known = labels(&r1)?;
    without_loss(&line, &known, || {
        [Signal::SIGKILL, Signal::SIGTERM].into_iter().try_for_each(|it| r1.restart(it))
    })?;

    // With m1's label free, an agent that had forgotten m2's would give it m1's.
    let only_m2 =
        "members = [{ port = 'm1', link-id = 101, label = 25000 }, { port = 'm2', link-id = 102 }]";
    reload(&mut r1, &line.config(1, only_m2, "flood = false"))?;
    r1.wait_labels(&[known[1], 25000])?;
    without_loss(&line, &[25000, known[1]], || {
        r1.stop(Signal::SIGKILL)?;
        std::fs::write(r1.state_dir().join("state.json"), "damaged")?;
        r1.launch()
    })?;
    undisturbed()?;
    assert!(!line.routers[2].frr.show("isisd", "isis database")?.contains(".00-f"));
    Ok(())
}

#[test]
fn a_reload_switches_between_the_modes_without_loss() -> Result<()> {
    let line = Line::new(2, "")?;
    let undisturbed = line.witness()?;
    let config = |flood: bool| line.config(1, "", &format!("flood = {flood}"));
    let (mut r1, r3) = (line.start(1, &config(false))?, line.start_plain(3)?);
    let known = labels(&r1)?;
    without_loss(&line, &known, || {
        reload(&mut r1, &config(true))?;
        ensure!(labels(&r3)? == known);
        Ok(())
    })
    .context("turning flooding on")?;
    without_loss(&line, &known, || {
        reload(&mut r1, &config(false))?;
        members_of(&r3, 1, 0, |_| true).map(drop)
    })
    .context("turning flooding off")?;
    without_loss(&line, &known, || {
        r1.write_config(&config(true))?;
        r1.restart(Signal::SIGKILL)?;
        ensure!(labels(&r3)? == known);
        Ok(())
    })
    .context("restarting with flooding on")?;
    undisturbed()
}

#[test]
fn a_fixed_label_and_a_neighbor_mac_need_no_igp() -> Result<()> {
    let rig = Rig::new(2)?;
    let config = format!(
        "ports = ['in0']\npassive = true\n[[bundle]]\nname = 'lag0'\nneighbor-mac = '{}'\n\
         members = [{{ port = 'm1' }}, {{ port = 'm2', label = 25002 }}]\n\
         [originate]\nlabels = '24000-24999'\nflood = false",
        Rig::NEIGHBOR_MAC
    );
    let mut agent = Agent::start(&rig.router, &config)?;
    agent.wait_labels(&[25002])?;
    assert_eq!(rig.steer(25002)?.1[..6], Rig::NEIGHBOR_MAC.0);
    let ingress = (&rig.ingress, rig.mac);
    stream::without_loss(ingress, &rig.wires, &[(25002, "m2")], || agent.restart(Signal::SIGKILL))?;
    rig.outside.ip("link set m2 down")?;
    agent.wait_labels(&[])?;
    rig.outside.ip("link set m2 up")?;
    agent.wait_labels(&[25002])
}

#[test]
fn static_labels_of_both_families_stay_beside_an_ospf_link() -> Result<()> {
    let rig = Rig::new(1)?;
    let config = format!(
        "ports = ['in0']\n[[bundle]]\nname = 'lag0'\nneighbor-mac = '{}'\n\
         members = [{{ port = 'm1', label = 25001, ipv6-label = 25002 }}]\n\
         [originate]\nlabels = '24000-24999'\nflood = false",
        Rig::NEIGHBOR_MAC
    );
    let agent = Agent::start(&rig.router, &config)?;
    agent.wait_labels(&[25001, 25002])?;
    let start = |end, number| ospf::start(end, number, Version::V2, &[Circuit::new("m1", 1)]);
    let _daemons = [start(&rig.router, 1)?, start(&rig.outside, 2)?];
    assert_eq!(label_of(&ospf::members_of(&agent, 1, 1, |_| true)?[0])?, 25001);
    assert_eq!([rig.steer(25001)?.0, rig.steer(25002)?.0], ["m1"; 2]);
    Ok(())
}
