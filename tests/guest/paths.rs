//! The route that `l2b path` prints, on real routers with nothing injected.
//!
//! ```text
//! [r4] in0 ── in0 [r1] bond0 (a1..a3) ══ [r2] bond1 (b1..b3) ══ [r3]
//! ```

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use l2b_lab::router::Router;
use l2b_lab::wire::network::CODE_POINTS;
use l2b_lab::{Agent, Bond, Namespace, PacketSocket, wait};
use serde_json::Value;

/// Each bond's members, with the link identifier at both ends and the speed in gigabits.
const BOND0: [(&str, u64, u32); 3] = [("a1", 11, 10), ("a2", 12, 40), ("a3", 13, 10)];
const BOND1: [(&str, u64, u32); 3] = [("b1", 21, 10), ("b2", 22, 10), ("b3", 23, 25)];
/// Enough source ports that the bonds' own hash would use every member.
const FLOWS: usize = 24;

fn bundle(name: &str, members: [(&str, u64, u32); 3]) -> String {
    let members = members.map(|(port, id, gigabits)| {
        let group = id % 10;
        format!(
            "{{ port = '{port}', link-id = {id}, remote-id = {id}, speed-mbps = {gigabits}000, \
             admin-group = {group} }}"
        )
    });
    format!("[[bundle]]\nname = '{name}'\nmembers = [{}]\n", members.join(", "))
}

fn start_agent(namespace: &Namespace, number: u32, tables: &str) -> Result<Agent> {
    let labels = format!("24{number}00-24{number}99");
    Agent::start(namespace, &format!("{tables}[originate]\nlabels = '{labels}'\n{CODE_POINTS}"))
}

/// The members that a path names.
fn named(path: &Value) -> BTreeSet<&'static str> {
    let hops = path["hops"].as_array().into_iter().flatten();
    let ids: Vec<_> = hops.filter_map(|hop| hop["member"]["link_id"].as_u64()).collect();
    let members = BOND0.into_iter().chain(BOND1);
    members.filter(|(_, id, _)| ids.contains(id)).map(|(port, ..)| port).collect()
}

struct Network {
    /// r1 to r4.
    routers: [Namespace; 4],
    /// Both ends of every member, since XDP hides a frame from the end that forwards it.
    taps: Vec<(&'static str, PacketSocket)>,
}

impl Network {
    fn new() -> Result<Self> {
        let routers = [Namespace::new()?, Namespace::new()?, Namespace::new()?, Namespace::new()?];
        let [r1, r2, r3, r4] = &routers;
        r1.connect(r4, &["in0"], 1500)?;
        let mut taps = Vec::new();
        for (ends, name, members) in [([r1, r2], "bond0", BOND0), ([r2, r3], "bond1", BOND1)] {
            let ports = members.map(|(port, ..)| port);
            Bond::connect(ends, name, &ports)?;
            for (end, port) in ends.into_iter().flat_map(|end| ports.map(|port| (end, port))) {
                taps.push((port, end.socket(port)?.both_ways()));
            }
        }
        // A veth leaves checksums to the receiver, and XDP's redirect forgets that one is owed.
        let senders = [BOND0.map(|(port, ..)| (r1, port)), BOND1.map(|(port, ..)| (r3, port))];
        for (router, port) in senders.into_iter().flatten().chain([(r4, "in0")]) {
            router.run(&format!("ethtool -K {port} tx off"))?;
        }
        Ok(Self { routers, taps })
    }

    /// Runs the path's commands at its head end, sends many flows to the tail end's loopback, and
    /// returns the members that carried them.
    fn follow(&self, path: &Value, head: usize, tail: usize) -> Result<BTreeSet<&'static str>> {
        const MARK: &[u8] = b"an elephant";
        let (from, to) = (&self.routers[head - 1], &self.routers[tail - 1]);
        for command in path["commands"].as_array().context("no commands")? {
            from.run(command.as_str().unwrap_or_default())?;
        }
        let receiver = to.enter(|| Ok(UdpSocket::bind(format!("10.0.0.{tail}:0"))?))?;
        let send = |payload: &[u8], patience| {
            let sender = from.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?))?;
            sender.send_to(payload, receiver.local_addr()?)?;
            receiver.set_read_timeout(Some(patience))?;
            while receiver.recv(&mut [0; 4000])? != payload.len() {}
            anyhow::Ok(())
        };
        // FRR installs its labels a moment after it advertises them.
        wait::until("the route to carry a packet", || send(b"first", Duration::from_secs(1)))
            .with_context(|| format!("{path}\n{}", from.run("ip -M route").unwrap_or_default()))?;
        // More than a member's MTU: the route must leave room for its labels.
        send(&[0; 3000], wait::PATIENCE).context("a large datagram was lost")?;
        (0..FLOWS).try_for_each(|_| send(MARK, wait::PATIENCE))?;
        let mut used = BTreeSet::new();
        // A short frame is padded after the pop, so the mark need not be at its end.
        let is_marked = |frame: &Vec<u8>| frame.windows(MARK.len()).any(|part| part == MARK);
        for (port, tap) in &self.taps {
            used.extend(tap.drain()?.iter().any(is_marked).then_some(*port));
        }
        Ok(used)
    }
}

#[test]
fn the_printed_route_uses_exactly_the_members_named() -> Result<()> {
    let _steady = crate::WALL_CLOCK.read();
    let network = Network::new()?;
    let [r1, r2, r3, r4] = &network.routers;
    let no_te = " no mpls-te on\n";
    let daemons = [
        Router::start_with_mpls(r1, 1, &[("in0", 14), ("bond0", 12)], no_te)?,
        Router::start_with_mpls(r2, 2, &[("bond0", 12), ("bond1", 23)], "")?,
        Router::start_with_mpls(r3, 3, &[("bond1", 23)], "")?,
        Router::start_with_mpls(r4, 4, &[("in0", 14)], no_te)?,
    ];
    for router in &network.routers {
        // The printed commands must be all that a head end needs.
        router.sysctl("net.mpls.conf.lo.input", "0")?;
    }
    let witness = Router::witness(&daemons)?;
    let agents = [
        start_agent(r1, 1, &format!("ports = ['in0']\n{}", bundle("bond0", BOND0)))?,
        start_agent(r2, 2, &(bundle("bond0", BOND0) + &bundle("bond1", BOND1)))?,
        start_agent(r3, 3, &bundle("bond1", BOND1))?,
    ];
    let ready = |query: &str, steering: &str| {
        wait::within(3 * wait::PATIENCE, query, || {
            let answer = agents[0].show(&format!("path?{query}"))?;
            ensure!(answer["path"]["hops"][0]["steering"] == steering, "{answer}");
            Ok(())
        })
    };
    let ask = |line: &str| -> Result<Value> {
        Ok(serde_json::from_str(&agents[0].cli(&format!("path {line} --json"))?)?)
    };
    let check = |path: &Value, head, tail, members: &[&str]| {
        assert!(named(path).iter().eq(members), "{path}");
        assert_eq!(network.follow(path, head, tail)?, named(path), "{path}");
        anyhow::Ok(())
    };

    // The head end's own member label, and then the next router's.
    ready("from=r1&to=r3&flow=25G&symmetric=true", "member-sid")?;
    ready("from=r4&to=r3&flow=5G&msd=1", "adj-sid")?;
    // From here on, the printed routes replace those of the IGP.
    witness.check()?;
    let large = ask("r1 r3 --flow 25G --symmetric")?;
    check(&large["path"], 1, 3, &["a2", "b3"])?;
    check(&large["reverse"], 3, 1, &["a2", "b3"])?;
    check(&ask("r1 r3 --flow 5G --exclude 1")?["path"], 1, 3, &["a1", "b1"])?;

    // A head end without l2b, whose link has no address in the database.
    let plain = ask("r4 r2 --flow 25G")?;
    assert_eq!(plain["path"]["msd"], 8);
    check(&plain["path"], 4, 2, &["a2"])?;
    let short = ask("r4 r3 --flow 5G --msd 1")?;
    assert_eq!(short["path"]["labels"][1], 16003);
    assert!(network.follow(&short["path"], 4, 3)?.len() >= 2);

    // With traffic engineering on, the route names its next hop.
    for daemon in [&daemons[0], &daemons[3]] {
        daemon.frr.vtysh("configure\nrouter isis lab\nmpls-te on")?;
    }
    ready("from=r4&to=r2", "next-hop")?;
    check(&ask("r4 r2")?["path"], 4, 2, &["a2"])
}
