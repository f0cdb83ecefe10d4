//! l2b beside FRR's ospfd, with segment routing on, and ospf6d.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use anyhow::{Context, Result, ensure};
use l2b_lab::wire::ospf::{self, Lsa, POINT_TO_POINT, Speaker};
use l2b_lab::{Agent, Frr, Namespace, Rig, Signal, Witness, wait};
use serde_json::{Value, json};

use crate::bgp_ls::gobgp::Gobgp;

const KEYS: &str = "key = [
    { protocol = 'ospfv2', algorithm = 'md5', id = 1, secret = 'lab' },
    { protocol = 'ospfv3', algorithm = 'hmac-sha-256', id = 2, secret = 'lab' },
]\n";
const POINT_TO_POINT_LINES: &str = " ip ospf network point-to-point\n ip ospf dead-interval 3\n";

/// ospfd for router N.N.N.N, with more lines for each interface.
fn ospfd(number: u8, interfaces: &[(&str, &str)]) -> String {
    let id = Ipv4Addr::from([number; 4]);
    let interface = |(name, lines): &(&str, &str)| {
        format!(
            "interface {name}\n ip ospf hello-interval 1\n ip ospf retransmit-interval 3\n{lines}"
        )
    };
    let interfaces: String = interfaces.iter().map(interface).collect();
    format!(
        "{interfaces}router ospf\n ospf router-id {id}\n network 0.0.0.0/0 area 0\n \
         capability opaque\n mpls-te on\n mpls-te router-address {id}\n router-info area\n \
         segment-routing on\n segment-routing node-msd 8\n \
         segment-routing prefix {id}/32 index {number}\n"
    )
}

/// Gives router N its loopback, and host N of 10.0.S.0/24 on each `(interface, S)`.
fn address(namespace: &Namespace, number: u8, subnets: &[(&str, u8)]) -> Result<()> {
    let line =
        |(name, subnet): &(&str, u8)| format!("addr add 10.0.{subnet}.{number}/24 dev {name}\n");
    let lines: String = subnets.iter().map(line).collect();
    let id = Ipv4Addr::from([number; 4]);
    namespace.ip(&format!("{lines}link set lo up\naddr add {id}/32 dev lo")).map(drop)
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn hex(value: &Value) -> Option<u32> {
    u32::from_str_radix(value.as_str()?, 16).ok()
}

/// The live LSAs of area 0, as the daemons list them. ospf6d gives no checksums.
fn frr_lsas(frr: &Frr, with_v3: bool) -> Result<BTreeSet<String>> {
    let v2: Value = serde_json::from_str(&frr.show("ospfd", "ip ospf database json")?)?;
    let mut lsas = BTreeSet::new();
    for (name, kind) in
        [("routerLinkStates", 1), ("networkLinkStates", 2), ("areaLocalOpaqueLsa", 10)]
    {
        for lsa in list(&v2["areas"]["0.0.0.0"][name]).filter(|lsa| lsa["lsaAge"] != 3600) {
            let (sequence, checksum) = (hex(&lsa["sequenceNumber"]), hex(&lsa["checksum"]));
            lsas.insert(
                json!([kind, lsa["lsId"], lsa["advertisedRouter"], sequence, checksum]).to_string(),
            );
        }
    }
    if with_v3 {
        let v3: Value = serde_json::from_str(&frr.show("ospf6d", "ipv6 ospf6 database json")?)?;
        for lsa in list(&v3["areaScopedLinkStateDb"][0]["lsa"]).filter(|lsa| lsa["age"] != 3600) {
            let kinds = [("Rtr", 0x2001), ("Net", 0x2002), ("INP", 0x2009)];
            let kind =
                kinds.iter().find(|(name, _)| lsa["type"] == *name).context("an unknown type")?;
            lsas.insert(
                json!([kind.1, lsa["lsId"], lsa["advRouter"], lsa["seqNum"], null]).to_string(),
            );
        }
    }
    Ok(lsas)
}

/// Waits until l2b and FRR hold the same LSAs, and those are at least `least`.
pub fn wait_agreement(agent: &Agent, frr: &Frr, with_v3: bool, least: usize) -> Result<()> {
    wait::until("l2b and FRR to agree", || {
        let row = |lsa: &Value| {
            let checksum = lsa["checksum"].as_u64().filter(|_| lsa["protocol"] == "ospfv2");
            json!([lsa["type"], lsa["id"], lsa["router"], lsa["sequence"], checksum]).to_string()
        };
        let ours: BTreeSet<_> = list(&agent.show("lsdb")?["lsas"]).map(row).collect();
        let theirs = frr_lsas(frr, with_v3)?;
        ensure!(ours == theirs && ours.len() >= least, "l2b has {ours:#?}\nFRR has {theirs:#?}");
        Ok(())
    })
}

fn about_ospf(problem: &Value) -> bool {
    problem["message"].as_str().is_some_and(|text| text.to_lowercase().contains("ospf"))
}

fn wait_no_ospf_problem(agent: &Agent) -> Result<()> {
    agent.wait_rows("problems", "no OSPF problem", |rows| !rows.iter().any(about_ospf)).map(drop)
}

/// For an agent that had to see the adjacencies form: nothing may change when it is taken away.
fn compare_without(mut agent: Agent, routers: [&Frr; 2]) -> Result<()> {
    let witness = Witness::new(routers)?;
    witness.check()?;
    agent.stop(Signal::SIGINT)?;
    witness.check()
}

#[test]
fn the_database_agrees_with_frr_on_both_kinds_of_link() -> Result<()> {
    let routers = [Namespace::new()?, Namespace::new()?];
    for router in &routers {
        router.sysctl("net.ipv6.conf.default.disable_ipv6", "0")?;
        router.sysctl("net.ipv6.conf.default.accept_dad", "0")?;
    }
    routers[0].connect(&routers[1], &["link0", "lan0"], 1500)?;
    let agent = Agent::start(&routers[0], &format!("ports = ['link0', 'lan0']\n{KEYS}"))?;
    let start = |(router, number): (&Namespace, u8)| {
        address(router, number, &[("link0", 0), ("lan0", 1)])?;
        router.ip(&format!("addr add 2001:db8::{number}/64 dev lan0"))?;
        let md5 = " ip ospf authentication message-digest\n ip ospf message-digest-key 1 md5 lab\n";
        let lines =
            [[POINT_TO_POINT_LINES, md5].concat(), [" ip ospf dead-interval 3\n", md5].concat()];
        let v3 = " ipv6 ospf6 area 0\n ipv6 ospf6 hello-interval 1\n ipv6 ospf6 dead-interval 3\n \
                  ipv6 ospf6 authentication key-id 2 hash-algo hmac-sha-256 key lab\n";
        let ospf6d = format!(
            "interface link0\n{v3} ipv6 ospf6 network point-to-point\ninterface lan0\n{v3}\
             router ospf6\n ospf6 router-id {}\n",
            Ipv4Addr::from([number; 4])
        );
        let zebra = "interface link0\n link-params\n  enable\n  metric 5\n";
        let ospfd = ospfd(number, &[("link0", &lines[0]), ("lan0", &lines[1])]);
        Frr::start(router, &[("zebra", zebra), ("ospfd", &ospfd), ("ospf6d", &ospf6d)])
    };
    let (near, far) = (start((&routers[0], 1))?, start((&routers[1], 2))?);

    // Six OSPFv2 LSAs from each router and the LAN's; two OSPFv3 routers, the LAN and its prefix.
    wait_agreement(&agent, &near, true, 17)?;
    wait_no_ospf_problem(&agent)?;
    for lsa in list(&agent.show("lsdb")?["lsas"]) {
        assert_eq!(lsa["own"], lsa["router"] == "1.1.1.1", "{lsa}");
    }
    // Only the TE LSAs give the link its metric of 5; by the IGP's, both ways cost 10.
    let path = agent.show("path?from=1.1.1.1&to=2.2.2.2&metric=te")?["path"].take();
    assert_eq!(
        json!([path["cost"], path["msd"], path["hops"][0]["link"]]),
        json!([5, 8, "10.0.0.1"])
    );
    compare_without(agent, [&near, &far])
}

#[test]
fn an_unnumbered_link_gets_what_all_its_lsas_say() -> Result<()> {
    let routers = [Namespace::new()?, Namespace::new()?];
    routers[0].connect(&routers[1], &["link0"], 1500)?;
    let agent = Agent::start(&routers[0], "ports = ['link0']")?;
    let start = |router: &Namespace, number: u8| {
        address(router, number, &[])?;
        router.ip(&format!("addr add {}/32 dev link0", Ipv4Addr::from([number; 4])))?;
        let zebra = "interface link0\n link-params\n  enable\n  metric 4\n";
        let ospfd = ospfd(number, &[("link0", POINT_TO_POINT_LINES)]);
        Frr::start(router, &[("zebra", zebra), ("ospfd", &ospfd)])
    };
    let (near, far) = (start(&routers[0], 1)?, start(&routers[1], 2)?);
    // From each router: its own LSA, Router Information, TE, and both extended kinds.
    wait_agreement(&agent, &near, false, 10)?;
    // FRR drops an unnumbered link's TE edge at each router LSA, until the next TE LSA comes.
    // So that its database does not depend on their order, the TE LSAs are made to come last.
    Witness::new([&near, &far])?;
    for frr in [&near, &far] {
        frr.vtysh("configure\ninterface link0\nlink-params\nmetric 5")?;
    }
    wait::until_equal("the path to have the TE metric", json!([5, "1.1.1.1"]), || {
        let path = agent.show("path?from=1.1.1.1&to=2.2.2.2&metric=te")?["path"].take();
        Ok(json!([path["cost"], path["hops"][0]["link"]]))
    })?;
    compare_without(agent, [&near, &far])
}

#[test]
fn members_flood_through_ospfd_steer_traffic_and_are_flushed() -> Result<()> {
    let (first, rig) = (Namespace::new()?, Rig::new(2)?);
    first.connect(&rig.outside, &["link0"], 1500)?;
    let start = |router: &Namespace, number, subnets: &[(&str, u8)]| {
        address(router, number, subnets)?;
        let lines: Vec<_> = subnets.iter().map(|(name, _)| (*name, POINT_TO_POINT_LINES)).collect();
        Frr::start(router, &[("ospfd", &ospfd(number, &lines))])
    };
    let first_frr = start(&first, 1, &[("link0", 0)])?;
    let middle = start(&rig.outside, 2, &[("link0", 0), ("in0", 1)])?;
    let mut last = start(&rig.router, 3, &[("in0", 1)])?;
    let settled = 13;
    wait::until_equal("the routers to converge", settled, || Ok(frr_lsas(&last, false)?.len()))?;

    let witness = Witness::new([&first_frr, &middle, &last])?;

    // ospfd flushes an LSA in its own name that it did not make, so l2b is given another name.
    let (own, neighbor) = (Ipv4Addr::from([9; 4]), Ipv4Addr::from([8; 4]));
    let gobgp = Gobgp::start(&rig.router, (1790, 64512), ("127.0.0.1", 64512), "")?;
    let export = "[bgp-ls]\nasn = 64512\nrouter-id = '192.0.2.1'\n\
                  peer = [{ address = '127.0.0.1', port = 1790, asn = 64512 }]";
    let config = format!("router-id = '{own}'\n{}{export}", rig.config());
    let agent = Agent::start(&rig.router, &config)?;
    let exported = || Ok(gobgp.query("global rib -a ls")?.to_string().contains("10.0.9.9"));
    agent.wait_rows("problems", "an incomplete view", |rows| {
        rows.iter().any(|row| row["code"] == "incomplete-view" && about_ospf(row))
    })?;
    // A daemon that has lost its database is sent all of it.
    last.restart("ospfd", Signal::SIGKILL)?;
    wait_no_ospf_problem(&agent)?;
    wait_agreement(&agent, &last, false, settled)?;

    let member = |link| ospf::member(2, link, 24000 + link, None);
    let members = [ospf::tlv(8, &[10, 0, 9, 8]), member(1), member(2)];
    let lsa =
        Lsa::extended_link(own, 1, (POINT_TO_POINT, neighbor, [10, 0, 9, 9].into()), &members);
    let socket = first.socket("link0")?;
    // ospfd drops an instance that comes before the adjacency or within MinLSArrival, so repeat it.
    let flood = |lsa: &Lsa, labels: &[u32]| {
        wait::until_equal("the labels in fib", labels, || {
            socket.send(&Speaker::new(2, 1).update(std::slice::from_ref(lsa)))?;
            agent.labels()
        })
    };
    flood(&lsa, &[24001, 24002])?;
    agent.wait_row("members", &json!({"protocol": "ospfv2", "router": own, "link_id": 2}))?;
    wait_agreement(&agent, &last, false, settled + 1)?;
    assert_eq!([rig.steer(24002)?.0, rig.steer(24001)?.0], ["m2", "m1"]);
    wait::until_equal("gobgpd to learn the link", true, exported)?;

    flood(&lsa.flush(), &[])?;
    agent.wait_rows("members", "no members", <[Value]>::is_empty)?;
    wait::until_equal("gobgpd to forget the link", false, exported)?;
    rig.expect_passed(24001)?;
    witness.check_recovered()
}
