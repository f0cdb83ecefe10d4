//! Figure 1 of the remote identifier draft on OSPFv2 and a real bond. It checks everything that it shows.

use std::process::ExitCode;

use anyhow::{Result, ensure};
use l2b_lab::demo::{show, step, verdict};
use l2b_lab::ospf::{Figure, Version, members_of, opaque_lsas};
use l2b_lab::{Signal, host, stream};

const FLOWS: u16 = 100;
const PATH: &str = "path 1.1.1.1 2.2.2.2 --flow 25G --symmetric";

fn run() -> Result<()> {
    host::check_bonding()?;
    step("Three routers with FRR's ospfd and segment routing: r1 ==(802.3ad bond)== r2 -- r3");
    let figure = Figure::new(Version::V2)?;
    let far = &figure.daemons[2];
    let adj_sids = opaque_lsas(far, 0, 8)?;

    step(
        "l2b starts on r1 and r2 with flood = false. The labels work, and OSPF carries nothing new",
    );
    println!("\nr1# cat l2b.toml\n{}", figure.config(1, false).trim_end());
    let mut agents = [figure.start(1, false, "")?, figure.start(2, false, "")?];
    let labels = Figure::paired(&agents[0], 1)?;
    show("r1", &agents[0], "show members")?;
    show("r1", &agents[0], "show fib")?;
    ensure!(figure.cross(1, &labels[..1], FLOWS)? == [FLOWS.into(), 0, 0], "m1's label strayed");
    ensure!(opaque_lsas(far, 0, 200)?.is_empty(), "something was flooded");

    step("Both reload with flood = true. l2b then starts on r3, and copies ospfd's database");
    for (agent, number) in agents.iter_mut().zip(1..) {
        agent.write_config(&figure.config(number, true))?;
        agent.signal(Signal::SIGHUP)?;
    }
    let r3 = figure.start(3, true, "")?;
    ensure!(Figure::paired(&r3, 1)? == labels, "the reload changed the labels");
    Figure::paired(&r3, 2)?;
    show("r3", &r3, "show members")?;

    step(&format!(
        "r3 finds a path for 25 Gbit/s, and {FLOWS} flows take each of its label stacks"
    ));
    show("r3", &r3, PATH)?;
    let answer: serde_json::Value = serde_json::from_str(&r3.cli(&format!("{PATH} --json"))?)?;
    println!("\nInto  Labels     m1    m2    m3");
    for (number, way) in [(1, "path"), (2, "reverse")] {
        let stack: Vec<u32> = serde_json::from_value(answer[way]["labels"].clone())?;
        let counts @ [m1, m2, m3] = figure.cross(number, &stack, FLOWS)?;
        println!("r{number}    {stack:?}{m1:>6}{m2:>6}{m3:>6}");
        ensure!(counts == [0, FLOWS.into(), 0], "the stack did not keep to m2");
    }

    step(
        "r1's agent is killed under traffic. ospfd flushes its LSA, and the next agent restores it",
    );
    let routes: Vec<_> = labels.iter().copied().zip(Figure::MEMBERS).collect();
    let ingress = (&figure.ingress[0], figure.namespaces[0].mac("in0")?);
    stream::without_loss(ingress, &figure.wires(1)?, &routes, || {
        agents[0].stop(Signal::SIGKILL)?;
        members_of(&r3, 1, 0, |_| true)?;
        agents[0].launch()?;
        ensure!(Figure::paired(&r3, 1)? == labels, "the restart changed the labels");
        Ok(())
    })?;

    figure.witness.check()?;
    ensure!(opaque_lsas(far, 0, 8)? == adj_sids, "ospfd's own Adj-SIDs changed");
    println!(
        "\nr3# vtysh -c 'show ip ospf database'\n{}",
        far.show("ospfd", "ip ospf database")?.trim_end()
    );
    println!("\nEach stack used its own member, and no frame was lost in the restart.");
    println!("No adjacency flapped, no route was lost, and ospfd's own Adj-SIDs are untouched.");
    l2b_lab::hide_logs();
    Ok(())
}

fn main() -> ExitCode {
    verdict(run())
}
