//! The whole job on a real bond. It checks everything that it shows.

use std::process::ExitCode;

use anyhow::{Result, ensure};
use l2b_lab::wire::frame;
use l2b_lab::{Agent, BondedPair, bpftool};

const LABELS: [u32; 4] = [24001, 24002, 24003, 24004];
const FLOWS: u16 = 100;

fn step(title: &str) {
    println!("\n== {title}");
}

fn show(router: &str, agent: &Agent, line: &str) -> Result<()> {
    println!("\n{router}# l2b {line}\n{}", agent.cli(line)?.trim_end());
    Ok(())
}

/// Sends [`FLOWS`] flows under each label, and checks that each member gets those of `live` alone.
fn steer(pair: &BondedPair, live: &[u32]) -> Result<()> {
    let (members, wires) = (&pair.bond.members, pair.wires()?);
    let unforwarded = pair.r1.socket("in0")?;
    println!("\nLabel{}", members.iter().map(|member| format!("{member:>6}")).collect::<String>());
    for (label, own) in LABELS.into_iter().zip(members) {
        let mut arrivals = Vec::new();
        for flow in 0..FLOWS {
            pair.send(label, 1024 + flow)?;
            if live.contains(&label) {
                arrivals.push(wires.receive(frame::is_probe)?);
            } else {
                unforwarded.receive(frame::is_probe)?;
            }
        }
        arrivals.extend(wires.drain(frame::is_probe)?);
        let count = |member: &String| arrivals.iter().filter(|(port, _)| port == member).count();
        println!(
            "{label}{}",
            members.iter().map(|member| format!("{:>6}", count(member))).collect::<String>()
        );
        let expected = if live.contains(&label) { FLOWS.into() } else { 0 };
        ensure!(
            count(own) == expected && arrivals.len() == expected,
            "label {label} did not put {expected} packets on {own} alone"
        );
    }
    Ok(())
}

/// isisd purges any fragment of its own LSP that it did not make, so r2's must not flood the
/// injected one back. XDP runs before these filters, so r2's l2b still reads it.
fn keep_fragment_from_isisd(pair: &BondedPair) -> Result<()> {
    for member in &pair.bond.members {
        pair.r2.run(&format!("tc qdisc add dev {member} clsact"))?;
        // After the LLC header: a level 2 LSP, and fragment 1.
        let lsp =
            "match u32 0xfefe0383 0xffffffff at 0 match u8 20 0x1f at 7 match u8 1 0xff at 22";
        pair.r2.run(&format!(
            "tc filter add dev {member} ingress protocol all u32 {lsp} action drop"
        ))?;
    }
    Ok(())
}

fn run() -> Result<()> {
    step("Two routers on a four-member 802.3ad bond, each with l2b and FRR's isisd");
    let pair = BondedPair::new(4)?;
    keep_fragment_from_isisd(&pair)?;
    let r1 = Agent::start_with(&pair.r1, "ports = [\"in0\"]", &["bond0"])?;
    let r2 = Agent::start_with(&pair.r2, "", &["bond0"])?;
    let isis = pair.start_isis()?;
    r2.wait_rows("lsdb", "both routers' LSPs", |lsps| lsps.len() == 2)?;
    show("r1", &r1, "show ports")?;

    step("An LSP of r1 with TLV 25 for the bond is injected");
    pair.r1.socket("bond0")?.send(&pair.lsp(1)?.frame(pair.r1.mac("bond0")?))?;
    r1.wait_labels(&LABELS)?;
    r2.wait_rows("members", "r1's members at r2", |members| members.len() == LABELS.len())?;
    ensure!(r2.labels()?.is_empty(), "r2 programmed r1's labels");
    show("r2", &r2, "show members")?;
    let dump = bpftool::dump(&r2, "members")?;
    let mut pinned: Vec<_> =
        dump.iter().filter_map(|entry| entry["value"]["adj_sids"][0]["label"].as_u64()).collect();
    pinned.sort_unstable();
    ensure!(pinned == LABELS.map(u64::from), "the members map holds the labels {pinned:?}");
    println!("\nr2# bpftool map dump pinned {}/members | jq -c '.[]'", Agent::PIN_DIR);
    dump.iter().for_each(|entry| println!("{entry}"));

    step(&format!("{FLOWS} flows under each label enter r1; r2 counts packets on each member"));
    steer(&pair, &LABELS)?;
    show("r1", &r1, "show fib")?;

    step("m3 goes down");
    pair.r2.ip("link set m3 down")?;
    let live = [24001, 24002, 24004];
    r1.wait_labels(&live)?;
    show("r1", &r1, "show fib")?;
    steer(&pair, &live)?;

    // An adjacency outlasts a dead link by its holding time, so see hellos cross first.
    for router in [&pair.r1, &pair.r2] {
        router.socket("bond0")?.receive(|frame| l2b_lab::wire::isis::pdu_of(frame).is_some())?;
    }
    for router in &isis {
        router.wait_adjacencies(1)?;
        ensure!(router.adjacency_flaps()? == 1, "the adjacency flapped");
    }
    println!(
        "\nr1# vtysh -c 'show isis neighbor'\n{}",
        isis[0].vtysh("show isis neighbor")?.trim_end()
    );
    println!(
        "\nEach label used its own member, m3's label went with it, and the adjacency never flapped."
    );
    l2b_lab::hide_logs();
    Ok(())
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("The demo failed: {error:#}");
            ExitCode::FAILURE
        }
    }
}
