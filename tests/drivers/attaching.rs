//! Attaching to drivers that reset their links, or that refuse.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use l2b_lab::check::Check;
use l2b_lab::nics::Driver::{E1000e, Igb, Virtio, Vmxnet3};
use l2b_lab::wire::frame::{self, IPV4, ethernet, ipv4};
use l2b_lab::wire::{Mac, SystemId};
use l2b_lab::{Agent, Rig, Signal, Wires, stream, wait};

use crate::site::Site;

/// For a site without FRR, on which member `mN` gets the label 24000 + N.
fn config(site: &Site) -> Result<String> {
    let entry = |(port, id): (&String, u32)| format!("{{ port = '{port}', link-id = {id} }}");
    let members = site.bond.members.iter().zip(1..).map(entry).collect::<Vec<_>>().join(", ");
    let (system, mac) = (SystemId(1), site.r2.mac("bond0")?);
    Ok(format!(
        "system-id = '{system}'\n{}members = [{members}]\nneighbor-mac = '{mac}'\n",
        site.config()
    ))
}

/// Waits until every port is in use in this mode, and then checks that every label delivers.
fn expect_forwarding(site: &Site, agent: &Agent, mode: &str, mtu: usize) -> Result<()> {
    agent.wait_rows("ports", mode, |rows| {
        rows.iter().all(|row| row["xdp_mode"] == mode && row["usable"] == true)
    })?;
    let links: Vec<u32> = (1..).take(site.bond.members.len()).collect();
    let mut lsp = Rig::lsp(1, &links).frame(Mac::local(9));
    // With no isisd, nothing has joined the IS-IS groups.
    lsp[..6].copy_from_slice(&site.r1.mac("in1")?.0);
    site.outside.socket("in1")?.send(&lsp)?;
    let labels: Vec<_> = links.iter().map(|link| 24000 + link).collect();
    agent.wait_labels(&labels)?;
    site.bond.wait_distributing()?;
    site.expect_delivery(&labels, mtu)
}

/// How often each member has lost carrier.
fn resets(site: &Site) -> Result<Vec<u32>> {
    let count = |port: &String| Ok(site.r1.attribute(port, "carrier_down_count")?.parse()?);
    site.bond.members.iter().map(count).collect()
}

/// Runs `job` while r1 sends rounds of flows through the bond. It must reset every member, and
/// some flow of every round must arrive all the same.
fn resets_each_member_in_turn(site: &Site, job: impl FnOnce() -> Result<()>) -> Result<()> {
    const FLOWS: u16 = 8;
    let (wires, bond) = (Wires::open(&site.r2, &site.bond.members)?, site.r1.socket("bond0")?);
    let (to, from, before) = (site.r2.mac("bond0")?, site.r1.mac("bond0")?, resets(site)?);
    let send = |round: u32| {
        for flow in 0..FLOWS {
            let packet = [ipv4(2 * flow, 64, 60), round.to_be_bytes().to_vec()].concat();
            // A member that is being reset refuses its share.
            bond.send(&ethernet(to, from, IPV4, &packet)).ok();
        }
        Ok(())
    };
    stream::beside(Duration::from_millis(100), send, job)?;
    let round = |(_, frame): &(&str, Vec<u8>)| frame.last_chunk().copied().map(u32::from_be_bytes);
    let arrived = wires.drain(frame::is_probe)?;
    let rounds: BTreeSet<u32> = arrived.iter().filter_map(round).collect();
    let last = rounds.last().copied().unwrap_or(0);
    let silent: Vec<_> = (0..=last).filter(|round| !rounds.contains(round)).collect();
    eprintln!("{} of {} frames arrived", arrived.len(), (last + 1) * u32::from(FLOWS));
    ensure!(silent.is_empty(), "the bond carried nothing in rounds {silent:?} of {last}");
    let after = resets(site)?;
    ensure!(before.iter().zip(&after).all(|(a, b)| a < b), "resets: {before:?}, then {after:?}");
    Ok(())
}

#[test]
fn a_bond_of_igbs_stays_up_through_attach_restart_and_detach() -> Result<()> {
    let site = Site::new(&[Virtio], &[Igb, Igb], 1500)?;
    let mut agent = Agent::prepare(&site.r1, &config(&site)?, &[])?;
    resets_each_member_in_turn(&site, || {
        agent.launch()?;
        agent.wait_rows("ports", "every port", |rows| {
            rows.iter().all(|row| row["usable"] == true)
        })?;
        Ok(())
    })?;
    let stack = site.r1.socket("in1")?;
    expect_forwarding(&site, &agent, "native", 1500)?;
    ensure!(!stack.drain()?.iter().any(|it| frame::is_probe(it)), "XDP left a frame to tc");

    let before = resets(&site)?;
    agent.restart(Signal::SIGTERM)?;
    expect_forwarding(&site, &agent, "native", 1500)?;
    assert_eq!(resets(&site)?, before);

    resets_each_member_in_turn(&site, || agent.cli("detach").map(drop))?;
    ensure!(!site.r1.ip("link show")?.contains("xdp"));
    site.bond.wait_distributing()
}

#[test]
fn a_turn_outlasts_the_agent_that_began_it() -> Result<()> {
    let site = Site::new(&[Virtio], &[Igb, Igb], 1500)?;
    let mut agent = Agent::prepare(&site.r1, &config(&site)?, &[])?;
    resets_each_member_in_turn(&site, || {
        agent.launch()?;
        agent.wait_row("ports", &serde_json::json!({"name": "m2", "state": "resetting"}))?;
        agent.stop(Signal::SIGKILL)?;
        agent.cli("detach").map(drop)
    })
}

#[test]
fn a_change_of_mode_and_a_bond_that_is_given_up_take_turns_too() -> Result<()> {
    let site = Site::new(&[Virtio], &[Igb, Igb], 1500)?;
    let mut agent = Agent::start(&site.r1, &format!("xdp-mode = 'generic'\n{}", config(&site)?))?;
    expect_forwarding(&site, &agent, "generic", 1500)?;
    let mut reload = |config: &str, native: usize| {
        resets_each_member_in_turn(&site, || {
            agent.write_config(config)?;
            agent.signal(Signal::SIGHUP)?;
            wait::until_equal("native programs", native, || {
                Ok(site.r1.ip("link show master bond0")?.matches(" xdp ").count())
            })?;
            agent.wait_rows("ports", "every port", |rows| {
                rows.iter().all(|row| row["usable"] == true)
            })?;
            site.bond.members.iter().try_for_each(|port| site.r1.wait_up(port))?;
            site.bond.wait_distributing()
        })
    };
    reload(&config(&site)?, 2)?;
    reload("ports = ['in1']", 0)
}

#[test]
fn native_mode_on_e1000e_is_refused_before_any_member_is_reset() -> Result<()> {
    let site = Site::new(&[E1000e], &[Igb, Vmxnet3], 1500)?;
    let agent = Agent::prepare(&site.r1, &format!("xdp-mode = 'native'\n{}", config(&site)?), &[])?;
    let before = resets(&site)?;
    assert_eq!(Check::of(&agent)?.expect("error", "generic-xdp", &["in1", "e1000e"])?.status, 1);
    let refusal = agent.refusal("run", 1)?;
    assert!(refusal.contains("in1") && refusal.contains("e1000e, has no native XDP"), "{refusal}");
    assert_eq!(resets(&site)?, before);

    // Of these drivers, only vmxnet3 has LRO.
    site.r1.ip("link set m2 nomaster")?;
    site.r1.run("ethtool -K m2 lro on")?;
    agent.write_config("xdp-mode = 'generic'\nports = ['m2']")?;
    Check::of(&agent)?.expect("warning", "lro-off", &["ethtool -K m2 lro off"]).map(drop)
}

#[test]
fn the_mtu_that_check_advises_restores_native_mode() -> Result<()> {
    let site = Site::new(&[Virtio], &[Igb], 9000)?;
    let agent = Agent::start(&site.r1, &config(&site)?)?;
    Check::of(&agent)?.expect("warning", "mtu-too-large", &["m1", "Lower the MTU to 3046"])?;
    let problems = agent.show("problems")?.to_string();
    assert!(problems.contains("igb has no native XDP at an MTU of 9000"), "{problems}");
    // Before Linux 6.3 virtio-net refuses too, and only the attempt shows that.
    let is_old = l2b_lab::host::kernel_version()? < [6, 3];
    assert_eq!(problems.contains("MTU of 9000 is probably too large"), is_old, "{problems}");
    site.set_mtu(3046)?;
    expect_forwarding(&site, &agent, "native", 3046)?;
    assert!(Check::of(&agent)?.codes().is_empty());
    Ok(())
}
