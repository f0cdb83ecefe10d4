//! Routers with FRR's OSPF daemons, and Figure 1 of the remote identifier draft made of them.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::wire::frame;
use crate::{Agent, Bond, Frr, Namespace, PacketSocket, Wires, Witness, wait};

/// What an agent needs to read these routers' packets and members. It ends inside `[code-points]`.
pub const COMMON: &str = "[[key]]\nprotocol = 'ospfv2'\nalgorithm = 'md5'\nid = 1\nsecret = 'lab'\n\
    [code-points]\nospfv2-opaque-type = 200\nospfv2-remote-id = 32770\nospfv3-remote-id = 32770\n\
    ospf-lag-bit = 1\nbgp-ls-remote-id = 65000\n";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V2,
    V3,
}

/// An interface on which router N has 10.0.SUBNET.N/24.
#[derive(Clone, Copy)]
pub struct Circuit<'a> {
    pub interface: &'a str,
    pub subnet: u8,
    pub area: u8,
    pub lan: bool,
}

impl<'a> Circuit<'a> {
    /// Point to point, in area 0.
    pub fn new(interface: &'a str, subnet: u8) -> Self {
        Self { interface, subnet, area: 0, lan: false }
    }
}

/// Router N's ID and loopback address.
pub fn id(number: u8) -> Ipv4Addr {
    Ipv4Addr::from([number; 4])
}

/// A namespace whose interfaces get link-local addresses at once.
pub fn namespace() -> Result<Namespace> {
    let namespace = Namespace::new()?;
    namespace.sysctl("net.ipv6.conf.default.disable_ipv6", "0")?;
    namespace.sysctl("net.ipv6.conf.default.accept_dad", "0")?;
    namespace.ip("link set lo up")?;
    Ok(namespace)
}

/// Gives router N its addresses, and starts its daemon. ospfd has segment routing and MD5.
pub fn start(
    at: &Namespace,
    number: u8,
    version: Version,
    circuits: &[Circuit<'_>],
) -> Result<Frr> {
    let (id, mut config) = (id(number), String::new());
    let mut addresses = format!("address add {id}/32 dev lo\n");
    for Circuit { interface, subnet, area, lan } in circuits {
        addresses += &format!("address add 10.0.{subnet}.{number}/24 dev {interface}\n");
        let mut lines = vec![format!("area 0.0.0.{area}")];
        lines.extend(["hello-interval 1", "dead-interval 3"].map(String::from));
        lines.extend((!lan).then(|| "network point-to-point".to_owned()));
        if version == Version::V2 {
            let md5 = ["authentication message-digest", "message-digest-key 1 md5 lab"];
            lines.extend(md5.into_iter().chain(["retransmit-interval 3"]).map(String::from));
        }
        let prefix = if version == Version::V2 { "ip ospf" } else { "ipv6 ospf6" };
        config += &format!("interface {interface}\n");
        config.extend(lines.iter().map(|line| format!(" {prefix} {line}\n")));
    }
    if version == Version::V3 {
        // Without the IPv4 loopback, which the witness would expect routes to.
        at.ip(&format!("address add 2001:db8::{number}/128 dev lo"))?;
        config +=
            &format!("interface lo\n ipv6 ospf6 area 0\nrouter ospf6\n ospf6 router-id {id}\n");
        return Frr::start(at, &[("ospf6d", &config)]);
    }
    at.ip(&addresses)?;
    at.sysctl("net.ipv4.ip_forward", "1")?;
    let area = circuits.first().map_or(0, |circuit| circuit.area);
    config += &format!(
        "interface lo\n ip ospf area 0.0.0.{area}\nrouter ospf\n ospf router-id {id}\n capability opaque\n"
    );
    config += &format!(" mpls-te on\n mpls-te router-address {id}\n");
    // FRR's segment routing knows only one area.
    if circuits.iter().all(|circuit| circuit.area == 0 && !circuit.lan) {
        config += &format!(
            " router-info area\n segment-routing on\n \
             segment-routing node-msd 8\n segment-routing prefix {id}/32 index {number}\n"
        );
    }
    Frr::start(at, &[("ospfd", &config)])
}

/// The router, ID and sequence number of each live opaque LSA of one type that ospfd has in an area.
pub fn opaque_lsas(frr: &Frr, area: u8, kind: u8) -> Result<BTreeSet<[String; 3]>> {
    let all: Value = serde_json::from_str(&frr.show("ospfd", "ip ospf database json")?)?;
    let lsas = all["areas"][format!("0.0.0.{area}")]["areaLocalOpaqueLsa"].as_array();
    let text = |lsa: &Value, field: &str| lsa[field].as_str().unwrap_or_default().to_owned();
    Ok((lsas.into_iter().flatten())
        .filter(|lsa| lsa["lsaAge"] != 3600 && text(lsa, "lsId").starts_with(&format!("{kind}.")))
        .map(|lsa| ["advertisedRouter", "lsId", "sequenceNumber"].map(|field| text(lsa, field)))
        .collect())
}

/// Waits until an agent lists exactly `count` members of router N, all of which satisfy `condition`.
pub fn members_of(
    agent: &Agent,
    number: u8,
    count: usize,
    condition: impl Fn(&Value) -> bool,
) -> Result<Vec<Value>> {
    wait::until(&format!("{count} members of r{number}"), || {
        let mut members = agent.rows("members")?;
        members.retain(|member| member["router"] == id(number).to_string());
        let is_met = members.len() == count && members.iter().all(&condition);
        ensure!(is_met, "they are {}, with {}", json!(members), agent.show("problems")?);
        Ok(members)
    })
}

/// ```text
/// in0 [r1] m1..m3 ══ m1..m3 [r2] e23 ── e23 [r3]
///                            in0
/// ```
///
/// Router N's member `mM` has link identifier 100 × N + M, and `m2` is the fastest.
pub struct Figure {
    pub namespaces: [Namespace; 3],
    pub daemons: [Frr; 3],
    /// From before l2b started.
    pub witness: Witness,
    /// The far ends of `in0` on r1 and r2.
    pub ingress: [PacketSocket; 2],
    version: Version,
}

impl Figure {
    pub const MEMBERS: [&str; 3] = ["m1", "m2", "m3"];

    /// With an 802.3ad bond if the kernel has bonds. Otherwise OSPF runs on `m1`.
    pub fn new(version: Version) -> Result<Self> {
        let namespaces @ [r1, r2, r3] = &[namespace()?, namespace()?, namespace()?];
        let ingress = |router: &Namespace| {
            let outside = Namespace::new()?;
            router.connect(&outside, &["in0"], 1500)?;
            router.enable_mpls("in0")?;
            outside.socket("in0")
        };
        let ingress = [ingress(r1)?, ingress(r2)?];
        r2.connect(r3, &["e23"], 1500)?;
        r3.enable_mpls("e23")?;
        let bundle = if crate::host::check_bonding().is_ok() {
            Bond::connect([r1, r2], "bond0", &Self::MEMBERS)?;
            Circuit::new("bond0", 12)
        } else {
            r1.connect(r2, &Self::MEMBERS, 1500)?;
            Circuit::new("m1", 12)
        };
        let edge = Circuit::new("e23", 23);
        let daemons = [
            start(r1, 1, version, &[bundle])?,
            start(r2, 2, version, &[bundle, edge])?,
            start(r3, 3, version, &[edge])?,
        ];
        for router in [r1, r3].into_iter().filter(|_| version == Version::V3) {
            let routes = "route get 2001:db8::1\nroute get 2001:db8::3";
            wait::until("routes from end to end", || router.ip(routes))?;
        }
        for frr in daemons.iter().filter(|_| version == Version::V2) {
            wait::until_equal("ospfd's Adj-SIDs", 4, || Ok(opaque_lsas(frr, 0, 8)?.len()))?;
        }
        let witness = Witness::new(&daemons)?;
        Ok(Self { namespaces: namespaces.clone(), daemons, witness, ingress, version })
    }

    /// Router N's configuration, with labels from 24N00. r3 only listens.
    pub fn config(&self, number: u8, flood: bool) -> String {
        let api = if self.version == Version::V2 { "[ospf-api]\n" } else { "" };
        let ports = ["'in0'", "'in0', 'e23'", "'e23'"][usize::from(number) - 1];
        let member = |(at, mbps): (u8, u32)| {
            format!(
                "  {{ port = 'm{at}', link-id = {number}0{at}, speed-mbps = {mbps}, delay-us = {at}0 }},\n"
            )
        };
        let members: String = (1..).zip([10_000, 40_000, 10_000]).map(member).collect();
        let own = format!(
            "[[bundle]]\nname = 'bond0'\nmembers = [\n{members}]\n\
             [originate]\nlabels = '24{number}00-24{number}99'\nflood = {flood}\n"
        );
        format!("ports = [{ports}]\n{}{api}{COMMON}", if number == 3 { "" } else { &own })
    }

    /// Starts router N's agent. `more` is appended to its configuration.
    pub fn start(&self, number: u8, flood: bool, more: &str) -> Result<Agent> {
        Agent::start(
            &self.namespaces[usize::from(number) - 1],
            &(self.config(number, flood) + more),
        )
    }

    /// Waits until an agent shows router N's members with the right far ends, and gives their labels.
    pub fn paired(agent: &Agent, number: u8) -> Result<Vec<u32>> {
        let far = |member: &Value| {
            Some(member["link_id"].as_u64()? % 100 + 100 * (3 - u64::from(number)))
        };
        let members =
            members_of(agent, number, 3, |member| member["remote_id"] == json!(far(member)))?;
        members.iter().map(crate::router::label_of).collect()
    }

    /// Captures what router N sends on the members.
    pub fn wires(&self, number: u8) -> Result<Wires> {
        Wires::open(&self.namespaces[2 - usize::from(number)], &Self::MEMBERS)
    }

    /// Sends flows into router N under a label stack, and counts those that cross each member.
    pub fn cross(&self, number: u8, labels: &[u32], flows: u16) -> Result<[usize; 3]> {
        let (at, wires) = (usize::from(number) - 1, self.wires(number)?);
        let (mac, mut counts) = (self.namespaces[at].mac("in0")?, [0; 3]);
        for flow in 0..flows {
            let packet = frame::ipv4(1024 + flow, 64, 64);
            self.ingress[at].send(&frame::labelled(mac, labels, 64, &packet))?;
            let (port, _) = wires.receive(frame::is_probe)?;
            counts[Self::MEMBERS.iter().position(|it| *it == port).context("not a member")?] += 1;
        }
        ensure!(wires.drain(frame::is_probe)?.is_empty(), "a packet crossed twice");
        Ok(counts)
    }
}
