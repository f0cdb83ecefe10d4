//! Three routers on one LAN. r1 has two members into the switch.

use anyhow::{Result, ensure};
use l2b_lab::ospf::{self, Circuit, Version};
use l2b_lab::router::{Router, members_of};
use l2b_lab::{Agent, Lan, Namespace, Witness, wait};
use serde_json::Value;

const NEIGHBORS: [&str; 2] = ["0000.0000.0002", "0000.0000.0003"];

/// Starts isisd on each router, and waits until they have settled.
fn start_isis(lan: &Lan, dis: u8, levels: &[u8]) -> Result<(Vec<Router>, Witness)> {
    // FRR's TE database mixes the two levels up.
    let more = if levels.len() > 1 { " no mpls-te on\n is-type level-1-2\n" } else { "" };
    let mut routers = Vec::new();
    for (number, (namespace, ports)) in (1..).zip(lan.routers.iter().zip(Lan::PORTS)) {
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
    Ok((routers, witness))
}

fn start_agent(lan: &Lan, flood: bool) -> Result<Agent> {
    let originate = format!("[originate]\nlabels = '24000-24999'\nflood = {flood}");
    Agent::start(&lan.routers[0], &(Lan::BUNDLE.to_owned() + &originate))
}

fn has_two_sids(member: &Value) -> bool {
    member["adj_sids"].as_array().is_some_and(|sids| sids.len() == 2)
}

fn lan_with_dis(dis: u8, levels: &[u8]) -> Result<()> {
    let lan = Lan::new(Namespace::new)?;
    let (mut routers, witness) = start_isis(&lan, dis, levels)?;
    let (r1, r3) = (start_agent(&lan, true)?, Agent::start(&lan.routers[2], "ports = ['p3']")?);

    let is_complete = |member: &Value| {
        let neighbor = member["neighbor"].as_str().unwrap_or_default();
        has_two_sids(member)
            && neighbor.starts_with(&format!("0000.0000.000{dis}."))
            && !neighbor.ends_with(".00")
    };
    let members = members_of(&r3, 1, 2 * levels.len(), is_complete)?;
    assert_eq!(
        members.iter().map(|member| member["level"].clone()).collect::<Vec<_>>(),
        levels.iter().flat_map(|level| [*level; 2]).collect::<Vec<_>>()
    );
    lan.check_labels(&members, NEIGHBORS)?;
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

#[test]
fn labels_need_no_flooding_beside_isis() -> Result<()> {
    let lan = Lan::new(Namespace::new)?;
    let (routers, witness) = start_isis(&lan, 3, &[2])?;
    let r1 = start_agent(&lan, false)?;
    lan.check_labels(&members_of(&r1, 1, 2, has_two_sids)?, NEIGHBORS)?;
    witness.check()?;
    assert_eq!(routers[1].live_lsps("r1.00-f")?, [""; 0]);
    Ok(())
}

fn unflooded_beside_ospf(version: Version) -> Result<()> {
    let lan = Lan::new(ospf::namespace)?;
    let start = |at: usize| {
        let circuit = Circuit { lan: true, ..Circuit::new(Lan::PORTS[at][0], 9) };
        ospf::start(&lan.routers[at], at as u8 + 1, version, &[circuit])
    };
    let daemons = [start(0)?, start(1)?, start(2)?];
    for router in lan.routers.iter().filter(|_| version == Version::V3) {
        let routes = "route get 2001:db8::1\nroute get 2001:db8::2\nroute get 2001:db8::3";
        wait::until("routes to every router", || router.ip(routes))?;
    }
    let witness = Witness::new(&daemons)?;
    let r1 = start_agent(&lan, false)?;
    lan.check_labels(&ospf::members_of(&r1, 1, 2, has_two_sids)?, ["2.2.2.2", "3.3.3.3"])?;
    witness.check()
}

#[test]
fn labels_need_no_flooding_beside_ospfv2() -> Result<()> {
    unflooded_beside_ospf(Version::V2)
}

#[test]
fn labels_need_no_flooding_beside_ospfv3() -> Result<()> {
    unflooded_beside_ospf(Version::V3)
}
