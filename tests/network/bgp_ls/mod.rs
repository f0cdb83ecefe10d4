//! The BGP-LS export, as gobgpd, ExaBGP and `l2b decode` see it.

pub mod exabgp;
mod export;
pub mod gobgp;
mod sessions;

use anyhow::{Result, ensure};
use l2b_lab::wire::{Lsp, SystemId, isis, tlv25};
use l2b_lab::{Agent, Rig, wait};
use serde_json::Value;

/// Each pair is l2b's address, then the peers'.
const IPV4: [&str; 2] = ["192.0.2.1", "192.0.2.9"];
const IPV6: [&str; 2] = ["2001:db8::1", "2001:db8::9"];

/// A rig with one more link, `bgp0`. The peers run outside.
fn network() -> Result<Rig> {
    let rig = Rig::new(1)?;
    rig.router.connect(&rig.outside, &["bgp0"], 1500)?;
    for (end, side) in [(&rig.router, 0), (&rig.outside, 1)] {
        end.sysctl("net.ipv6.conf.bgp0.accept_dad", "0")?;
        end.sysctl("net.ipv6.conf.bgp0.disable_ipv6", "0")?;
        let (ipv4, ipv6) = (IPV4[side], IPV6[side]);
        end.ip(&format!(
            "link set lo up\naddress add {ipv4}/24 dev bgp0\naddress add {ipv6}/64 dev bgp0 nodad"
        ))?;
    }
    Ok(rig)
}

/// A `[[bgp-ls.peer]]` table, open for more keys.
fn peer(address: &str, port: u16, asn: u32) -> String {
    format!(
        "[[bgp-ls.peer]]\naddress = '{address}'\nport = {port}\nasn = {asn}\nconnect-retry = 1\n"
    )
}

fn config(rig: &Rig, asn: u32, peers: &str) -> String {
    let code_points = "[code-points]\nisis-remote-id = 200\nbgp-ls-remote-id = 65000";
    format!(
        "{}{code_points}\n[bgp-ls]\nasn = {asn}\nrouter-id = '192.0.2.1'\n{peers}",
        rig.config()
    )
}

fn start(rig: &Rig, asn: u32, peers: &str) -> Result<Agent> {
    Agent::start(&rig.router, &config(rig, asn, peers))
}

/// Waits until a peer's last error has these words, and returns the peer's row.
fn wait_error(agent: &Agent, port: u16, words: &str) -> Result<Value> {
    wait::until(&format!("the error {words:?}"), || {
        let row = agent.rows("peers")?.into_iter().find(|row| row["port"] == port);
        let row = row.unwrap_or_default();
        ensure!(row["last_error"].as_str().is_some_and(|error| error.contains(words)), "{row}");
        Ok(row)
    })
}

const FAR: SystemId = SystemId(7);

/// TLV 22 for a link from 10.0.N.1 to 10.0.N.2, with metric N and Adj-SID 15000 + N.
fn adjacency(number: u8) -> Vec<u8> {
    let sub_tlvs = [
        isis::tlv(6, &[10, 0, number, 1]),
        isis::tlv(8, &[10, 0, number, 2]),
        tlv25::bandwidth(20e9),
        isis::tlv(31, &[&[0x30, 0], &(15_000 + u32::from(number)).to_be_bytes()[1..]].concat()),
    ]
    .concat();
    let fixed = [0, 0, 0, number, sub_tlvs.len() as u8];
    isis::tlv(22, &[&Rig::NEIGHBOR.octets()[..], &fixed, &sub_tlvs].concat())
}

/// A distant router with a loopback and parallel bundles: each has its number and its members.
/// Member M has 10G, label 24000 + M and the remote identifier 100 + M.
fn far_router(sequence: u32, bundles: &[(u8, &[u32])]) -> Lsp {
    let loopback = [0, 0, 0, 10, 0x60, 198, 51, 100, 7, 8, 3, 6, 0x40, 0, 0, 0, 0, 7];
    let mut lsp = Lsp::new(FAR, sequence)
        .with(isis::hostname("far"))
        .with(isis::tlv(134, &[198, 51, 100, 7]))
        .with(isis::srgb(16_000, 8000))
        .with(isis::tlv(135, &loopback));
    for (number, members) in bundles {
        let describe = |id: &u32| {
            let sid = tlv25::adj_sids(tlv25::LABEL, 1, &[24_000 + id]);
            let remote = isis::tlv(200, &(100 + id).to_be_bytes());
            tlv25::descriptor(&[*id], &[tlv25::bandwidth(10e9), sid, remote])
        };
        let descriptors: Vec<_> = members.iter().map(describe).collect();
        let parent = isis::tlv(6, &[10, 0, *number, 1]);
        lsp = lsp.with(adjacency(*number)).with(tlv25::bundle(
            Rig::NEIGHBOR,
            0,
            &parent,
            &descriptors,
        ));
    }
    lsp
}
