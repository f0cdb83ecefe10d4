//! Delay and loss on each member. Delays are checked against netem in the guests.

mod advertising;
mod reflector;
mod sender;
mod stamp_suite;

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use l2b_lab::wire::pcap;
use l2b_lab::{Agent, Rig, tools, wait};
use serde_json::Value;

/// The router's address, then the far end's.
type Pair = [&'static str; 2];

const IPV4: Pair = ["192.0.2.1", "192.0.2.2"];
const IPV6: Pair = ["2001:db8::1", "2001:db8::2"];

fn config(rig: &Rig, [local, peer]: Pair, keys: &str) -> String {
    format!("{}measure = {{ local = '{local}', peer = '{peer}', {keys} }}\n", rig.config())
}

fn end(address: &str, port: u16) -> SocketAddr {
    SocketAddr::new(address.parse().expect("the tests' addresses are sound"), port)
}

/// Waits until a member's row in `show health` satisfies `condition`.
fn health(agent: &Agent, port: &str, condition: impl Fn(&Value) -> bool) -> Result<Value> {
    wait::until(&format!("the health of {port}"), || {
        let health = agent.show("health")?;
        let mut rows = health["members"].as_array().into_iter().flatten();
        let row = rows.find(|row| row["port"] == port).cloned().unwrap_or_default();
        ensure!(condition(&row), "it is {row}");
        Ok(row)
    })
}

/// These fields of each frame, as tshark reads them. Fails if it finds fault with a frame. It
/// knows STAMP only as TWAMP-Test, whose replies have the same layout.
fn tshark(frames: &[Vec<u8>], fields: &[&str]) -> Result<Vec<String>> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, pcap::file(frames))?;
    let mut tshark = tools::command("tshark");
    tshark.args(["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"]);
    tshark.args(["-d", "udp.port==862,twamp.test", "-T", "fields", "-E", "separator=/s", "-Y"]);
    tshark.arg("twamp.test && udp.checksum.status == 1 && !_ws.malformed && !_ws.expert");
    tshark.args(fields.iter().flat_map(|field| ["-e", field])).arg("-r").arg(file.path());
    let lines = Vec::from_iter(tools::output(&mut tshark)?.lines().map(str::to_owned));
    ensure!(lines.len() == frames.len(), "tshark reads only {lines:?} cleanly");
    Ok(lines)
}
