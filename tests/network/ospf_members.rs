//! Members in OSPF networks: flooded through ospfd's API, or published by each router alone.

use anyhow::{Result, ensure};
use l2b_lab::ospf::{self, COMMON, Circuit, Figure, Version, members_of, opaque_lsas};
use l2b_lab::{Agent, Lan, Namespace, PacketSocket, Signal, Witness, stream, wait};
use serde_json::Value;

use crate::bgp_ls::gobgp::Gobgp;
use crate::unflooded::reload;

const EXPORT: &str = "[bgp-ls]\nasn = 64512\nrouter-id = '192.0.2.1'\n\
                      peer = [{ address = '127.0.0.1', port = 1790, asn = 64512 }]";

fn kills() -> usize {
    if std::env::var_os("L2B_FULL").is_some() { 20 } else { 3 }
}

/// gobgpd keeps no TLV 1172, so the members are read from its session.
struct Controller {
    gobgp: Gobgp,
    tap: PacketSocket,
    session: Vec<u8>,
}

impl Controller {
    fn start(namespace: &Namespace) -> Result<Self> {
        let gobgp = Gobgp::start(namespace, (1790, 64512), ("127.0.0.1", 64512), "")?;
        Ok(Self { gobgp, tap: namespace.socket("lo")?, session: Vec::new() })
    }

    /// Waits until it has been sent router N's members, and holds their link.
    fn expect(&mut self, number: u8, labels: &[u32]) -> Result<()> {
        let is_session = |frame: &Vec<u8>| frame.get(36..38) == Some(&1790u16.to_be_bytes());
        for (label, member) in labels.iter().zip(1..) {
            let [near, far] = [number, 3 - number].map(|it| 100 * u32::from(it) + member);
            wait::until(&format!("member {near} in BGP-LS"), || {
                self.session.extend(self.tap.drain()?.into_iter().filter(is_session).flatten());
                let value_at = |at: usize| {
                    let [4, 0x94, 0, length, rest @ ..] = &self.session[at..] else { return None };
                    rest.get(..usize::from(*length))
                };
                let found = (0..self.session.len()).filter_map(value_at).any(|value| {
                    value.starts_with(&near.to_be_bytes())
                        && value.windows(3).any(|it| it == &label.to_be_bytes()[1..])
                        && value.ends_with(&[[0xfd, 0xe8, 0, 4], far.to_be_bytes()].concat())
                });
                ensure!(found, "{} octets have come", self.session.len());
                Ok(())
            })?;
        }
        wait::until("gobgpd to hold the link", || {
            let routes = self.gobgp.query("global rib -a ls")?;
            let mut names = routes.as_object().into_iter().flat_map(|routes| routes.keys());
            let local = format!("LOCAL_NODE: {}", ospf::id(number));
            ensure!(names.any(|name| name.contains("LINK") && name.contains(&local)), "{routes}");
            Ok(())
        })
    }
}

fn without_loss(figure: &Figure, labels: &[u32], job: impl FnOnce() -> Result<()>) -> Result<()> {
    let routes: Vec<_> = labels.iter().copied().zip(Figure::MEMBERS).collect();
    let ingress = (&figure.ingress[0], figure.namespaces[0].mac("in0")?);
    stream::without_loss(ingress, &figure.wires(1)?, &routes, job)
}

#[test]
fn figure_1_on_ospfv2_with_one_controller_session() -> Result<()> {
    let figure = Figure::new(Version::V2)?;
    let far = &figure.daemons[2];
    let adj_sids = opaque_lsas(far, 0, 8)?;
    let mut controller = Controller::start(&figure.namespaces[2])?;
    let (mut r1, _r2) = (figure.start(1, true, "")?, figure.start(2, true, "")?);
    let r3 = figure.start(3, true, EXPORT)?;
    let labels = Figure::paired(&r3, 1)?;
    controller.expect(1, &labels)?;
    controller.expect(2, &Figure::paired(&r3, 2)?)?;
    assert_eq!(members_of(&r3, 1, 3, |_| true)?, members_of(&r1, 1, 3, |_| true)?);
    assert_eq!(members_of(&r3, 1, 3, |_| true)?[1]["attributes"]["delay_us"], 20);

    let answer = r3.show("path?from=1.1.1.1&to=2.2.2.2&flow=25G&symmetric=true")?;
    for (number, way) in [(1, "path"), (2, "reverse")] {
        let stack: Vec<u32> = serde_json::from_value(answer[way]["labels"].clone())?;
        assert_eq!(figure.cross(number, &stack, 20)?, [0, 20, 0], "{answer}");
    }

    without_loss(&figure, &labels, || {
        for kill in 0..kills() {
            r1.stop(Signal::SIGKILL)?;
            // Some agents come before the flush has spread, and some after.
            if kill % 5 == 0 {
                members_of(&r3, 1, 0, |_| true)?;
            }
            r1.launch()?;
            ensure!(Figure::paired(if kill % 5 == 4 { &r3 } else { &r1 }, 1)? == labels);
        }
        reload(&mut r1, &figure.config(1, false))?;
        members_of(&r3, 1, 0, |_| true)?;
        reload(&mut r1, &figure.config(1, true))?;
        ensure!(Figure::paired(&r3, 1)? == labels);
        Ok(())
    })?;

    figure.namespaces[1].ip("link set m3 down")?;
    members_of(&r3, 1, 2, |member| member["link_id"] != 103)?;
    figure.witness.check()?;
    assert_eq!(opaque_lsas(far, 0, 8)?, adj_sids);
    assert_eq!(opaque_lsas(far, 0, 200)?.len(), 2);
    let is_ours = |row: &Value| row["code"] == "ospf-api" || row["code"] == "incomplete-view";
    r1.wait_rows("problems", "no problem", |rows| !rows.iter().any(is_ours)).map(drop)
}

#[test]
fn figure_1_on_ospfv3_with_a_session_to_each_router() -> Result<()> {
    let figure = Figure::new(Version::V3)?;
    let mut agents = Vec::new();
    for (namespace, number) in figure.namespaces.iter().zip([1, 2]) {
        agents.push((Controller::start(namespace)?, figure.start(number, false, EXPORT)?));
    }
    for ((controller, agent), number) in agents.iter_mut().zip(1..) {
        let labels = Figure::paired(agent, number)?;
        controller.expect(number, &labels)?;
        assert_eq!(figure.cross(number, &labels[2..], 20)?, [0, 0, 20]);
        members_of(agent, 3 - number, 0, |_| true)?;
    }
    let r1 = &mut agents[0].1;
    let labels = Figure::paired(r1, 1)?;
    without_loss(&figure, &labels, || {
        (0..kills()).try_for_each(|_| r1.restart(Signal::SIGKILL))?;
        reload(r1, &figure.config(1, true))?;
        ensure!(r1.wait_problem("not-flooded")?.contains("ospfv3 area 0.0.0.0"));
        Ok(())
    })?;
    assert_eq!(Figure::paired(r1, 1)?, labels);
    figure.witness.check()
}

#[test]
fn labels_forward_while_ospfd_is_away_and_are_flooded_when_it_returns() -> Result<()> {
    let mut figure = Figure::new(Version::V2)?;
    let (mut r1, _r2) = (figure.start(1, true, "")?, figure.start(2, false, "")?);
    let r3 = figure.start(3, true, "")?;
    let labels = Figure::paired(&r3, 1)?;
    let routes: Vec<_> = labels.iter().copied().zip(Figure::MEMBERS).collect();
    let (ingress, wires) =
        ((&figure.ingress[0], figure.namespaces[0].mac("in0")?), figure.wires(1)?);
    let changed = figure.config(1, true).replace("delay-us = ", "delay-us = 9");
    stream::without_loss(ingress, &wires, &routes, || {
        figure.daemons[0].process("ospfd")?.stop(Signal::SIGKILL)?;
        ensure!(r1.wait_problem("ospf-api")?.contains("127.0.0.1:2607"));
        members_of(&r1, 1, 0, |_| true)?;
        // The network keeps the old LSA, which the new one must displace.
        r1.write_config(&changed)?;
        r1.restart(Signal::SIGKILL)?;
        figure.daemons[0].launch("ospfd")?;
        members_of(&r3, 1, 3, |member| member["attributes"]["delay_us"].as_u64() > Some(900))?;
        Ok(())
    })?;
    r1.wait_rows("problems", "no problem", |rows| rows.iter().all(|it| it["code"] != "ospf-api"))?;
    figure.witness.check_recovered()
}

/// r1 has a bundle of many members into a LAN with r2 and r3, and one to r4 in another area.
#[test]
fn a_border_router_floods_a_lan_and_a_large_bundle_in_two_areas() -> Result<()> {
    const LARGE: usize = 40;
    let switched = Lan::new(ospf::namespace)?;
    let spaces = [&switched.routers[..], &[Namespace::new()?]].concat();
    let large: Vec<_> = (1..=LARGE).map(|number| format!("w{number}")).collect();
    spaces[0].connect(&spaces[3], &large, 1500)?;
    spaces[3].ip("link set lo up")?;
    let lan = |port| Circuit { lan: true, ..Circuit::new(port, 9) };
    let wide = Circuit { area: 1, ..Circuit::new("w1", 14) };
    let circuits: [&[_]; 4] = [&[lan("p1"), wide], &[lan("p2")], &[lan("p3")], &[wide]];
    let start = |at: usize| ospf::start(&spaces[at], at as u8 + 1, Version::V2, circuits[at]);
    let daemons = (0..4).map(start).collect::<Result<Vec<_>>>()?;
    let witness = Witness::new(&daemons)?;

    let listed: String = large.iter().map(|port| format!("{{ port = '{port}' }},")).collect();
    let own = format!(
        "{}[[bundle]]\nname = 'wide'\ndelay-us = 5\nmembers = [{listed}]\n\
         [originate]\nlabels = '24000-24999'\n[ospf-api]\n{COMMON}",
        Lan::BUNDLE.replace("link-id = ", "link-id = 100")
    );
    let count = "ospfv2-opaque-type-count = 2";
    let listen = |at: usize, port| {
        Agent::start(&spaces[at], &format!("ports = ['{port}']\n{COMMON}{count}"))
    };
    let (r3, r4, mut r1) = (listen(2, "p3")?, listen(3, "w1")?, Agent::start(&spaces[0], &own)?);
    assert!(r1.wait_problem("not-flooded")?.contains("ospfv2-opaque-type-count"));
    reload(&mut r1, &(own + count))?;
    let expect_both = || {
        members_of(&r4, 1, LARGE, |member| member["area"] == "0.0.0.1")?;
        members_of(&r3, 1, 2, |member| {
            member["adj_sids"].as_array().is_some_and(|it| it.len() == 2)
        })
    };
    let members = expect_both()?;
    assert_eq!(opaque_lsas(&daemons[3], 1, 201)?.len(), 2);
    switched.check_labels(&members, ["2.2.2.2", "3.3.3.3"])?;

    // After this, FRR 8.4 would follow a stale pointer if both areas had one opaque type.
    r1.stop(Signal::SIGKILL)?;
    members_of(&r4, 1, 0, |_| true)?;
    r1.launch()?;
    expect_both()?;
    spaces[3].ip("link set w3 down")?;
    members_of(&r4, 1, LARGE - 1, |_| true)?;
    witness.check()
}

#[test]
fn measured_attributes_are_flooded() -> Result<()> {
    let figure = Figure::new(Version::V2)?;
    let start = |number: u8| {
        let measure = "name = 'bond0'\nmeasure = { interval-ms = 100, advertise-seconds = 1 }";
        let config = figure.config(number, true).replace("delay-us", "te-metric");
        let namespace = &figure.namespaces[usize::from(number) - 1];
        Agent::start(namespace, &config.replace("name = 'bond0'", measure))
    };
    let (_r1, _r2, r3) = (start(1)?, start(2)?, start(3)?);
    members_of(&r3, 1, 3, |member| member["attributes"]["delay_us"].is_u64())?;
    figure.witness.compare()
}
