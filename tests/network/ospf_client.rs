//! The client of ospfd's API: a late start, a daemon that is not ready, a faulty one, and `check`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Result, ensure};
use l2b_lab::check::Check;
use l2b_lab::ospf::{self, COMMON, Circuit, Version};
use l2b_lab::{Agent, Frr, Namespace, Signal, Witness, wait};
use serde_json::Value;

fn has(rows: &[Value], code: &str) -> bool {
    rows.iter().any(|row| row["code"] == code)
}

fn lsas(agent: &Agent) -> Result<Vec<Value>> {
    Ok(serde_json::from_value(agent.show("lsdb")?["lsas"].take())?)
}

#[test]
fn a_late_agent_takes_the_whole_database() -> Result<()> {
    let routers = [ospf::namespace()?, ospf::namespace()?];
    routers[0].connect(&routers[1], &["link0"], 1500)?;
    let start = |at: u8| {
        ospf::start(&routers[usize::from(at)], at + 1, Version::V2, &[Circuit::new("link0", 1)])
    };
    let daemons = [start(0)?, start(1)?];
    wait::until_equal("ospfd's Adj-SIDs", 2, || Ok(ospf::opaque_lsas(&daemons[0], 0, 8)?.len()))?;
    let witness = Witness::new(&daemons)?;

    let config = format!("ports = ['link0']\n{COMMON}");
    let mut agent = Agent::start(&routers[0], &config)?;
    agent.wait_problem("incomplete-view")?;
    crate::unflooded::reload(&mut agent, &(config + "[ospf-api]"))?;
    let began = std::time::Instant::now();
    agent.wait_rows("problems", "a complete view", |rows| !has(rows, "incomplete-view"))?;
    eprintln!("the view was complete after {:?}", began.elapsed());
    crate::ospf_frr::wait_agreement(&agent, &daemons[0], false, 8)?;

    Check::of(&agent)?.expect("warning", "ospf-api-exposed", &["0.0.0.0:2607", "-l 127.0.0.1"])?;
    agent.write_config("ports = ['link0']\n[originate]\nlabels = '24000-24999'")?;
    Check::of(&agent)?.expect("warning", "not-flooded", &["[ospf-api]", "flood = false"])?;
    witness.check()
}

/// Most requests crash an ospfd that has no `router ospf`.
#[test]
fn ospfd_may_be_absent_and_then_unconfigured() -> Result<()> {
    let (router, far) = (ospf::namespace()?, Namespace::new()?);
    router.connect(&far, &["link0"], 1500)?;
    router.ip("address add 10.0.1.1/24 dev link0")?;
    let agent = Agent::start(&router, "ports = ['link0']\n[ospf-api]")?;
    assert!(agent.wait_problem("ospf-api")?.contains("refused"));
    Check::of(&agent)?.expect("warning", "ospf-api", &["127.0.0.1:2607", "`-a`"])?;

    let frr = Frr::start(&router, &[("ospfd", "")])?;
    agent.wait_rows("problems", "an idle ospfd", |rows| {
        rows.iter().any(|row| row["message"].to_string().contains("no interface"))
    })?;
    frr.vtysh("configure\nrouter ospf\nospf router-id 1.1.1.1\nnetwork 10.0.1.0/24 area 0")?;
    wait::until_equal("the router LSA", 1, || Ok(lsas(&agent)?.len()))?;
    agent.wait_rows("problems", "no problem", |rows| !has(rows, "ospf-api")).map(drop)
}

fn message(kind: u8, sequence: &[u8], body: &[u8]) -> Vec<u8> {
    [&[1, kind], &(body.len() as u16).to_be_bytes(), sequence, body].concat()
}

/// Plays ospfd until the agent has asked for the database. Gives both channels.
fn accept(router: &Namespace, listener: &TcpListener) -> Result<[TcpStream; 2]> {
    let (mut requests, mut client) = wait::until("the agent", || Ok(listener.accept()?))?;
    client.set_port(client.port() + 1);
    let notifications = router.enter(|| Ok(TcpStream::connect(client)?))?;
    requests.set_read_timeout(Some(wait::PATIENCE))?;
    // The probe is refused as unregistered, and then come the listing and its end marker.
    for (kind, status) in [(5, -6i8), (4, 0), (19, 0)] {
        let mut header = [0; 8];
        requests.read_exact(&mut header)?;
        ensure!(header[1] == kind, "the agent sent {header:?}");
        requests.read_exact(&mut vec![0; header[3].into()])?;
        requests.write_all(&message(10, &header[4..], &[status as u8, 0, 0, 0]))?;
    }
    Ok([requests, notifications])
}

#[test]
fn a_faulty_message_is_reported_and_changes_nothing() -> Result<()> {
    let (router, far) = (ospf::namespace()?, Namespace::new()?);
    router.connect(&far, &["link0"], 1500)?;
    router.ip("address add 10.0.1.1/24 dev link0")?;
    let listener = router.enter(|| Ok(TcpListener::bind("127.0.0.1:2607")?))?;
    listener.set_nonblocking(true)?;
    let agent = Agent::start(&router, "ports = ['link0']\n[ospf-api]")?;

    // The router LSA of 9.9.9.9, with no links.
    let lsa = [[0, 1, 2, 1], [9; 4], [9; 4], [0x80, 0, 0, 1], [0xd0, 0x4a, 0, 24], [0; 4]].concat();
    let update = |lsa: &[u8]| message(12, &[0; 4], &[&[0; 12], lsa].concat());
    let faults = [
        (update(&lsa[..22]), "length does not match"),
        (update(&lsa)[..30].to_vec(), "cut short"),
        ([&[2], &update(&lsa)[1..]].concat(), "version 2"),
    ];
    for (bytes, words) in faults {
        let [_requests, mut notifications] = accept(&router, &listener)?;
        notifications.write_all(&bytes)?;
        drop(notifications);
        agent.wait_rows("problems", words, |rows| {
            rows.iter().any(|row| {
                row["code"] == "malformed-packet" && row["message"].to_string().contains(words)
            })
        })?;
        assert_eq!(lsas(&agent)?, [Value::Null; 0]);
    }
    let [_requests, mut notifications] = accept(&router, &listener)?;
    notifications.write_all(&update(&lsa))?;
    // ospfd now says nothing more, and the agent still answers.
    wait::until_equal("the sound LSA", 1, || Ok(lsas(&agent)?.len()))
}

/// After `no router ospf` in any VRF, ospfd crashes when it accepts a client.
#[test]
fn an_ospfd_that_has_closed_its_api_gets_no_connection_until_it_restarts() -> Result<()> {
    let (router, far) = (ospf::namespace()?, Namespace::new()?);
    router.connect(&far, &["link0"], 1500)?;
    let mut frr = ospf::start(&router, 1, Version::V2, &[Circuit::new("link0", 1)])?;
    let mut agent = Agent::start(&router, &format!("ports = ['link0']\n[ospf-api]\n{COMMON}"))?;
    let is_connected = || {
        let sessions = router.run("ss -Htn state established dport = :2607")?;
        ensure!(sessions.lines().count() == 1, "the sessions are {sessions:?}");
        Ok(())
    };
    wait::until_equal("the copy", false, || Ok(lsas(&agent)?.is_empty()))?;
    wait::until("the lasting session", is_connected)?;

    frr.vtysh("configure\nrouter ospf vrf other\nexit\nno router ospf vrf other")?;
    let waits = |rows: &[Value]| rows.iter().any(|it| it.to_string().contains("restart ospfd"));
    agent.wait_rows("problems", "the advice", waits)?;
    agent.restart(Signal::SIGKILL)?;
    agent.wait_rows("problems", "the next agent's advice", waits)?;
    assert!(frr.show("ospfd", "ip ospf")?.contains("1.1.1.1"));

    frr.restart("ospfd", Signal::SIGKILL)?;
    agent.wait_rows("problems", "no problem", |rows| !has(rows, "ospf-api"))?;
    wait::until("a new session", is_connected)
}
