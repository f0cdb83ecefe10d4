//! Three routers on one LAN. r1 has two members into the switch.

use anyhow::{Result, ensure};
use l2b_lab::router::{Router, members_of};
use l2b_lab::wire::frame;
use l2b_lab::{Agent, Namespace, Wires, wait};
use serde_json::json;

fn lan_with_dis(dis: u8, levels: &[u8]) -> Result<()> {
    // FRR's TE database mixes the two levels up.
    let more = if levels.len() > 1 { " no mpls-te on\n is-type level-1-2\n" } else { "" };
    let switch = Namespace::new()?;
    let spaces = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
    let ports: [&[&str]; 3] = [&["p1", "m2"], &["p2"], &["p3"]];
    let mut routers = Vec::new();
    switch.ip("link add br0 up type bridge")?;
    for (number, (namespace, ports)) in (1..).zip(spaces.iter().zip(ports)) {
        namespace.connect(&switch, ports, 1500)?;
        switch.ip(&ports
            .iter()
            .map(|port| format!("link set {port} master br0\n"))
            .collect::<String>())?;
        let priority = if number == dis { 100 } else { 10 };
        let extra = format!(
            "{more}interface {}\n no isis network point-to-point\n isis priority {priority}\n",
            ports[0]
        );
        routers.push(Router::start(namespace, number, &[(ports[0], 9)], &extra)?);
    }
    // FRR's TE database has only what the DIS said last, in its own LSP or in the pseudonode's.
    Router::witness(&routers)?;
    for router in &routers {
        router.namespace.ip(&format!("address add 10.1.1.{}/32 dev lo", router.number))?;
    }
    let witness = Router::witness(&routers)?;
    let config = "[[bundle]]\nname = 'lag'\nmembers = [{ port = 'p1', link-id = 1 }, { port = 'm2', link-id = 2 }]\n[originate]\nlabels = '24000-24999'";
    let (r1, r3) = (Agent::start(&spaces[0], config)?, Agent::start(&spaces[2], "ports = ['p3']")?);

    let is_complete = |member: &serde_json::Value| {
        let neighbor = member["neighbor"].as_str().unwrap_or_default();
        member["adj_sids"].as_array().is_some_and(|sids| sids.len() == 2)
            && neighbor.starts_with(&format!("0000.0000.000{dis}."))
            && !neighbor.ends_with(".00")
    };
    let members = members_of(&r3, 1, 2 * levels.len(), is_complete)?;
    assert_eq!(
        members.iter().map(|member| member["level"].clone()).collect::<Vec<_>>(),
        levels.iter().flat_map(|level| [*level; 2]).collect::<Vec<_>>()
    );
    let (wires, sender) = (Wires::open(&switch, ports[0])?, switch.socket("p1")?);
    for (member, port) in members.iter().zip(ports[0]) {
        for (sid, neighbor) in member["adj_sids"].as_array().into_iter().flatten().zip([1, 2]) {
            assert_eq!(sid["lan_neighbor"], json!(format!("0000.0000.000{}", neighbor + 1)));
            let label = sid["label"].as_u64().unwrap_or_default() as u32;
            sender.send(&frame::labelled(
                spaces[0].mac("p1")?,
                &[label],
                64,
                &frame::ipv4(1, 64, 64),
            ))?;
            let (used, frame) = wires.receive(frame::is_probe)?;
            assert_eq!(
                (used, &frame[..6]),
                (*port, &spaces[neighbor].mac(ports[neighbor][0])?.0[..])
            );
        }
    }
    r1.wait_counter("agent", "unacknowledged_fragments", 0)?;
    witness.check()?;
    if levels.len() == 1 {
        return Ok(());
    }

    // A router that has lost its database gets the fragments again.
    routers[1].frr.restart("isisd", l2b_lab::Signal::SIGKILL)?;
    wait::until("r2's isisd to hold the fragment at both levels", || {
        ensure!(routers[1].live_lsps("r1.00-f0")?.len() == 2);
        Ok(())
    })?;
    witness.check_recovered()
}

#[test]
fn each_neighbour_gets_its_own_sid_when_this_router_is_the_dis() -> Result<()> {
    lan_with_dis(1, &[1, 2])
}

#[test]
fn each_neighbour_gets_its_own_sid_when_another_is_the_dis() -> Result<()> {
    lan_with_dis(3, &[1, 2])
}

#[test]
fn the_te_database_stays_whole_when_this_router_is_the_dis() -> Result<()> {
    lan_with_dis(1, &[2])
}

#[test]
fn the_te_database_stays_whole_when_another_is_the_dis() -> Result<()> {
    lan_with_dis(3, &[2])
}
