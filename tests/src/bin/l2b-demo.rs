//! The whole job on a real bond, with nothing injected. It checks everything that it shows.

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use l2b_lab::demo::{show, step, verdict};
use l2b_lab::router::{Line, label_of, members_of};
use l2b_lab::wire::frame;
use l2b_lab::{Agent, Signal, bfd, bpftool};
use serde_json::{Value, json};

const FLOWS: u16 = 100;

/// Sends [`FLOWS`] flows under each member's label, and checks that they reach that member alone.
fn steer(line: &Line, labels: &[u32], dead: Option<&str>) -> Result<()> {
    let wires = line.wires()?;
    let unforwarded = line.routers[0].namespace.socket("in0")?;
    println!(
        "\nLabel{}",
        line.members.iter().map(|member| format!("{member:>6}")).collect::<String>()
    );
    for (label, own) in labels.iter().zip(&line.members) {
        let (live, mut arrivals) = (dead != Some(own), Vec::new());
        for flow in 0..FLOWS {
            line.send(&[*label], 1024 + flow)?;
            if live {
                arrivals.push(wires.receive(frame::is_probe)?);
            } else {
                unforwarded.receive(frame::is_probe)?;
            }
        }
        arrivals.extend(wires.drain(frame::is_probe)?);
        let count = |member: &String| arrivals.iter().filter(|(port, _)| port == member).count();
        println!(
            "{label}{}",
            line.members.iter().map(|member| format!("{:>6}", count(member))).collect::<String>()
        );
        let expected = if live { FLOWS.into() } else { 0 };
        ensure!(
            count(own) == expected && arrivals.len() == expected,
            "label {label} did not put {expected} packets on {own} alone"
        );
    }
    Ok(())
}

/// Sends [`FLOWS`] ordinary flows into r1's bond, and checks that all arrive, on every member but `dead`.
fn hash(line: &Line, dead: Option<&str>) -> Result<()> {
    let (r1, r2) = (&line.routers[0].namespace, &line.routers[1].namespace);
    let (bond, wires, from, to) =
        (r1.socket("bond0")?, line.wires()?, r1.mac("bond0")?, r2.mac("bond0")?);
    let mut arrivals = Vec::new();
    for flow in 1024..1024 + FLOWS {
        bond.send(&frame::ethernet(to, from, frame::IPV4, &frame::ipv4(flow, 1, 64)))?;
        arrivals.push(wires.receive(frame::is_probe)?.0);
    }
    let count = |member: &String| arrivals.iter().filter(|port| *port == member).count();
    let row = |cell: &dyn Fn(&String) -> String| {
        line.members.iter().map(|member| format!("{:>6}", cell(member))).collect::<String>()
    };
    println!("\n     {}\nFlows{}", row(&String::clone), row(&|member| count(member).to_string()));
    let is_right = |member: &String| (count(member) == 0) == (dead == Some(member));
    ensure!(line.members.iter().all(is_right), "the flows did not use exactly the working members");
    Ok(())
}

/// r1's labels as r3 sees them, in the order of the members, once both ends have paired up.
fn paired_labels(line: &Line, r3: &Agent) -> Result<Vec<u32>> {
    let paired = |router| {
        members_of(r3, router, line.members.len(), |member| !member["remote_id"].is_null())
    };
    let (near, far) = (paired(1)?, paired(2)?);
    let label = |port: &String| {
        let [ours, theirs] =
            [&line.routers[0], &line.routers[1]].map(|router| router.namespace.ifindex(port));
        let (ours, theirs) = (json!(ours?), json!(theirs?));
        let find = |members: &[Value], from: &Value, to: &Value| {
            let found = members
                .iter()
                .find(|member| (&member["link_id"], &member["remote_id"]) == (from, to));
            found.cloned().with_context(|| format!("the ends of {port} are not paired"))
        };
        find(&far, &theirs, &ours)?;
        label_of(&find(&near, &ours, &theirs)?)
    };
    line.members.iter().map(label).collect()
}

fn run() -> Result<()> {
    step("Three routers with FRR's isisd and segment routing: r1 ==(802.3ad bond)== r2 -- r3");
    let line = Line::bonded(4)?;
    let undisturbed = line.witness()?;

    step("l2b starts on each. r1 and r2 advertise their members, and r3 only listens");
    println!("\nr1# cat l2b.toml\n{}", line.config(1, "", "").trim_end());
    let (mut r1, mut r2, r3) = (line.start_plain(1)?, line.start_plain(2)?, line.start_plain(3)?);
    let labels = paired_labels(&line, &r3)?;
    show("r1", &r1, "show ports")?;
    show("r3", &r3, "show members")?;
    let dump = bpftool::dump(&r3, "members")?;
    let pinned =
        |label: &u32| dump.iter().find(|entry| entry["value"]["adj_sids"][0]["label"] == *label);
    let entries = labels
        .iter()
        .map(pinned)
        .collect::<Option<Vec<_>>>()
        .context("the members map lacks a label")?;
    println!(
        "\nr3# bpftool map dump pinned {}/members   (one entry of {})\n{}",
        Agent::PIN_DIR,
        dump.len(),
        entries[0]
    );

    step(&format!(
        "{FLOWS} flows under each label in r3's view enter r1. r2 counts packets on each member"
    ));
    steer(&line, &labels, None)?;
    show("r1", &r1, "show fib")?;

    step("m3 goes down");
    line.routers[1].namespace.ip("link set m3 down")?;
    members_of(&r3, 1, 3, |member| label_of(member).is_ok_and(|label| label != labels[2]))?;
    members_of(&r3, 2, 3, |_| true)?;
    ensure!(!r1.labels()?.contains(&labels[2]), "m3's label is still in r1's fib");
    show("r3", &r3, "show members")?;
    steer(&line, &labels, Some("m3"))?;

    step("m3 comes back");
    line.routers[1].namespace.ip("link set m3 up")?;
    ensure!(paired_labels(&line, &r3)? == labels, "m3 came back with another label");
    steer(&line, &labels, None)?;

    step(
        "r1 and r2 turn on micro-BFD, with `bfd = {}` in the bundle. The bond hashes ordinary flows",
    );
    for (number, agent) in [(1, &mut r1), (2, &mut r2)] {
        agent.write_config(&line.config(number, "bfd = {}", ""))?;
        agent.signal(Signal::SIGHUP)?;
    }
    [&r1, &r2].into_iter().try_for_each(|agent| bfd::wait_sessions(agent, 900))?;
    hash(&line, None)?;

    step("m2 keeps its carrier and silently loses every frame. Its flows move, and its label goes");
    line.routers[..2].iter().try_for_each(|router| bfd::silence(&router.namespace, "m2"))?;
    bfd::wait_states(&r1, "up down up up")?;
    ensure!(bfd::health(&r1)?[1]["bfd"]["failures"] == 1, "m2's session did not fail");
    hash(&line, Some("m2"))?;
    show("r1", &r1, "show health")?;
    members_of(&r3, 1, 3, |member| label_of(member).is_ok_and(|label| label != labels[1]))?;
    members_of(&r3, 2, 3, |_| true)?;
    show("r3", &r3, "show members")?;

    undisturbed()?;
    println!(
        "\nr2# vtysh -c 'show isis neighbor'\n{}",
        line.routers[1].frr.show("isisd", "isis neighbor")?.trim_end()
    );
    println!("\nEach label used its own member, and m3's went and came back with it.");
    println!("When m2 fell silent, BFD moved its flows to the other members.");
    println!("No adjacency flapped, and no route was lost.");
    l2b_lab::hide_logs();
    Ok(())
}

fn main() -> ExitCode {
    verdict(run())
}
