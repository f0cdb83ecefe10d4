//! How sessions start, fail and recover.

use std::io::Write;
use std::net::TcpListener;

use anyhow::Result;
use l2b_lab::Signal;
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::json;

use super::exabgp::Exabgp;
use super::gobgp::Gobgp;
use super::*;

const ASN: u32 = 64512;

fn gobgp(rig: &Rig) -> Result<Gobgp> {
    Gobgp::start(&rig.outside, (179, ASN), (IPV4[0], ASN), "")
}

#[test]
fn a_peer_that_starts_late_or_restarts_gets_the_present_table() -> Result<()> {
    let rig = network()?;
    let agent = start(&rig, ASN, &peer(IPV4[1], 179, ASN))?;
    rig.inject(&far_router(1, &[(1, &[1]), (2, &[2])]))?;
    wait_error(&agent, 179, "refused")?;
    let mut first = gobgp(&rig)?;
    first.wait_routes(4)?;
    assert_eq!(agent.log().matches("refused").count(), 1, "{}", agent.log());
    assert_eq!(rig.router.run("ss -Hltn")?, "");

    first.process.stop(Signal::SIGKILL)?;
    agent.wait_row("peers", &json!({"state": "idle", "nlri_sent": 0}))?;
    rig.inject(&far_router(2, &[(1, &[1])]))?;
    gobgp(&rig)?.wait_routes(3).map(drop)
}

#[test]
fn a_silent_peer_is_dropped_by_the_hold_timer() -> Result<()> {
    let rig = network()?;
    let mut gobgp = gobgp(&rig)?;
    let agent = start(&rig, ASN, &(peer(IPV4[1], 179, ASN) + "hold-time = 6"))?;
    let outlived = |rows: &[Value]| rows[0]["uptime"].as_u64() > Some(6);
    agent.wait_rows("peers", "keepalives to outlast the hold time", outlived)?;
    gobgp.process.signal(Signal::SIGSTOP)?;
    wait_error(&agent, 179, "the peer sent nothing for 6s; sent NOTIFICATION 4/0").map(drop)
}

#[test]
fn tcp_md5_needs_the_same_secret_at_both_ends() -> Result<()> {
    let rig = network()?;
    let signed = |port, address| {
        Gobgp::start(&rig.outside, (port, ASN), (address, ASN), "auth-password = \"right-90210\"")
    };
    let peers = [signed(179, IPV4[0])?, signed(1790, IPV6[0])?, signed(1791, IPV4[0])?];
    let tables = [
        peer(IPV4[1], 179, ASN) + "secret = 'right-90210'\n",
        peer(IPV6[1], 1790, ASN) + "secret-file = 'bgp.secret'\n",
        peer(IPV4[1], 1791, ASN) + "secret = 'wrong-90210'\n",
    ];
    let mut agent = Agent::prepare(&rig.router, &config(&rig, ASN, &tables.concat()), &[])?;
    std::fs::write(agent.config_path().with_file_name("bgp.secret"), "right-90210\n")?;
    agent.launch()?;
    rig.inject(&far_router(1, &[]))?;
    peers[0].wait_routes(2)?;
    peers[1].wait_routes(2)?;
    assert_eq!(wait_error(&agent, 1791, "TCP MD5 secret")?["updates_sent"], 0);
    assert!(!format!("{}{}", agent.log(), agent.show("peers")?).contains("90210"));
    Ok(())
}

#[test]
fn either_end_refuses_the_wrong_as() -> Result<()> {
    let rig = network()?;
    let _gobgp = gobgp(&rig)?;
    let _exabgp = Exabgp::start(&rig.outside, 1790, IPV4, [64999, ASN], "")?;
    let agent = start(&rig, ASN, &(peer(IPV4[1], 179, 64513) + &peer(IPV4[1], 1790, ASN)))?;
    wait_error(&agent, 179, "the peer is in AS 64512, and its `asn` here is 64513")?;
    wait_error(&agent, 1790, "the peer sent NOTIFICATION 2/2").map(drop)
}

#[test]
fn a_reload_starts_or_restarts_the_export_and_stopping_says_goodbye() -> Result<()> {
    let rig = network()?;
    rig.router.ip("address add 192.0.2.2/24 dev bgp0")?;
    let exabgp = Exabgp::start(&rig.outside, 179, ["192.0.2.2", IPV4[1]], [ASN; 2], "")?;
    let mut agent = Agent::start(&rig.router, &config(&rig, ASN, ""))?;
    let lsp = far_router(1, &[(1, &[1])]);
    rig.inject(&lsp)?;
    agent.wait_lsp(&lsp)?;
    let table = peer(IPV4[1], 179, ASN) + "source-address = '192.0.2.2'";
    agent.write_config(&config(&rig, ASN, &table))?;
    agent.signal(Signal::SIGHUP)?;
    exabgp.wait(&["bgpls-link"])?;
    exabgp.wait(&["\"eor\""])?;
    agent.write_config(&config(&rig, ASN, &(table + "\nhold-time = 60")))?;
    agent.signal(Signal::SIGHUP)?;
    exabgp.wait(&["notification", "\"code\":6", "\"subcode\":6"])?;
    agent.wait_row("peers", &json!({"state": "established", "end_of_rib": true}))?;
    assert!(agent.stop(Signal::SIGTERM)?.success());
    exabgp.wait(&["notification", "\"code\":6", "\"subcode\":2"]).map(drop)
}

#[test]
fn a_peer_that_never_reads_holds_up_nothing_and_is_dropped() -> Result<()> {
    let rig = network()?;
    let listener = rig.outside.enter(|| Ok(TcpListener::bind((IPV4[1], 1790))?))?;
    setsockopt(&listener, sockopt::RcvBuf, &4096)?;
    listener.set_nonblocking(true)?;
    let healthy = gobgp(&rig)?;
    let stuck = peer(IPV4[1], 1790, ASN) + "hold-time = 0\nsend-hold-time = 5\n";
    let agent = start(&rig, ASN, &(stuck + &peer(IPV4[1], 179, ASN)))?;
    let (mut stream, _) = wait::until("l2b to connect", || Ok(listener.accept()?))?;
    let open = [0, 37, 1, 4, 0xfc, 0, 0, 0, 192, 0, 2, 9, 8, 2, 6, 1, 4, 0x40, 4, 0, 71];
    stream.write_all(&[&[0xff; 16], &open[..], &[0xff; 16], &[0, 19, 4]].concat())?;
    agent.wait_row("peers", &json!({"port": 1790, "state": "established"}))?;

    // A megabyte of UPDATEs, which no socket buffer here can hold.
    let members: Vec<_> = (1..=150).map(|id| (id, 24_000 + id)).collect();
    let bundle = tlv25::labelled(Rig::NEIGHBOR, &members);
    for router in 100..400 {
        rig.inject(&Lsp::new(SystemId(router), 1).with(&bundle))?;
    }
    rig.inject(&Rig::lsp(1, &[1]))?;
    agent.wait_labels(&[24_001])?;
    assert_eq!(rig.steer(24_001)?.0, "m1");
    healthy.wait_routes(2 * 301)?;
    wait_error(&agent, 1790, "the peer read nothing for 5s").map(drop)
}
