//! A router with stock FRR and l2b, and the three-router line that most tests of origination use.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::wire::{SystemId, frame};
use crate::{Agent, Bond, Frr, Namespace, PacketSocket, Wires, Witness};

/// Router N has system ID N, hostname `rN` and the loopback address 10.0.0.N.
pub struct Router {
    pub number: u8,
    pub namespace: Namespace,
    pub frr: Frr,
}

impl Router {
    /// Starts isisd with a TE database, point to point on each `(interface, subnet)`, where the router has
    /// 10.0.SUBNET.N/24. `extra` goes on from inside `router isis lab`.
    pub fn start(
        namespace: &Namespace,
        number: u8,
        links: &[(&str, u8)],
        extra: &str,
    ) -> Result<Self> {
        namespace.sysctl("net.ipv4.ip_forward", "1")?;
        let addresses = links
            .iter()
            .map(|(link, subnet)| format!("address add 10.0.{subnet}.{number}/24 dev {link}\n"));
        namespace.ip(&format!(
            "link set lo up\naddress add 10.0.0.{number}/32 dev lo\n{}",
            addresses.collect::<String>()
        ))?;
        let links: Vec<_> = links.iter().map(|(link, _)| *link).collect();
        let config = Frr::isis_config(SystemId(number.into()), &format!("r{number}"), &links)
            + &format!(" mpls-te on\n mpls-te router-address 10.0.0.{number}\n")
            + extra
            + "interface lo\n ip router isis lab\n isis passive\n";
        let te = |link| format!("interface {link}\n link-params\n  enable\n exit-link-params\n");
        // With TE attributes on a LAN, FRR 8.4's isisd corrupts its heap, even without l2b.
        let on_a_lan = extra.contains("no isis network point-to-point");
        let zebra: String = links.iter().filter(|_| !on_a_lan).map(te).collect();
        Ok(Self {
            number,
            namespace: namespace.clone(),
            frr: Frr::start(namespace, &[("zebra", &zebra), ("isisd", &config)])?,
        })
    }

    /// [`Router::start`] with segment routing and kernel MPLS. Router N's node SID is 16000 + N.
    pub fn start_with_mpls(
        namespace: &Namespace,
        number: u8,
        links: &[(&str, u8)],
        extra: &str,
    ) -> Result<Self> {
        namespace.sysctl("net.mpls.platform_labels", "25000")?;
        for link in links.iter().map(|(link, _)| *link).chain(["lo"]) {
            namespace.sysctl(&format!("net.mpls.conf.{link}.input"), "1")?;
        }
        let extra = format!(
            " segment-routing on\n segment-routing node-msd 8\n segment-routing prefix 10.0.0.{number}/32 index {number}\n{extra}"
        );
        Self::start(namespace, number, links, &extra)
    }

    /// Waits for the routers to converge, and starts watching them.
    pub fn witness(routers: &[Self]) -> Result<Witness> {
        Witness::new(routers.iter().map(|router| &router.frr))
    }

    /// The lines of isisd's database for the live LSPs whose names start with `prefix`, such as `r1.00-f`.
    pub fn live_lsps(&self, prefix: &str) -> Result<Vec<String>> {
        let table = self.frr.show("isisd", "isis database")?;
        // A purge shows the time until it is forgotten, in brackets.
        Ok(table
            .lines()
            .filter(|line| line.starts_with(prefix) && !line.contains('('))
            .map(str::to_owned)
            .collect())
    }
}

/// ```text
/// outside: in0 ── in0 [r1] m1..mN ══ m1..mN [r2] e23 ── e23 [r3]
/// ```
///
/// With a real bond, IS-IS runs on `bond0`. Without, it runs on `m1`, and l2b's configuration
/// makes the ports a bundle.
pub struct Line {
    pub routers: [Router; 3],
    pub members: Vec<String>,
    pub bond: Option<Bond>,
    /// The far end of r1's `in0`.
    pub ingress: PacketSocket,
}

impl Line {
    /// On veths alone. `extra` goes to each router's isisd.
    pub fn new(members: u32, extra: &str) -> Result<Self> {
        Self::build(
            members,
            |ends, members| {
                ends[0].connect(ends[1], members, 1500)?;
                Ok(None)
            },
            |namespace, number, links| Router::start(namespace, number, links, extra),
        )
    }

    /// With an 802.3ad bond and segment routing, which need the guest.
    pub fn bonded(members: u32) -> Result<Self> {
        Self::build(
            members,
            |ends, members| Bond::connect(ends, "bond0", members).map(Some),
            |namespace, number, links| Router::start_with_mpls(namespace, number, links, ""),
        )
    }

    fn build(
        members: u32,
        join: impl FnOnce([&Namespace; 2], &[String]) -> Result<Option<Bond>>,
        start: impl Fn(&Namespace, u8, &[(&str, u8)]) -> Result<Router>,
    ) -> Result<Self> {
        let (r1, r2, r3, outside) =
            (Namespace::new()?, Namespace::new()?, Namespace::new()?, Namespace::new()?);
        let members: Vec<_> = (1..=members).map(|number| format!("m{number}")).collect();
        // In this order, the two ends of a member have different interface indexes.
        r1.connect(&outside, &["in0"], 1500)?;
        let bond = join([&r1, &r2], &members)?;
        r2.connect(&r3, &["e23"], 1500)?;
        let link = if bond.is_some() { "bond0" } else { "m1" };
        let routers = [
            start(&r1, 1, &[(link, 12)])?,
            start(&r2, 2, &[(link, 12), ("e23", 23)])?,
            start(&r3, 3, &[("e23", 23)])?,
        ];
        Ok(Self { routers, members, bond, ingress: outside.socket("in0")? })
    }

    /// Router N's configuration: it hands out labels from 24N00. `bundle` and `originate` are more
    /// keys for those tables. Without a bond, member `mM` has link identifier 100 × N + M.
    pub fn config(&self, number: u8, bundle: &str, originate: &str) -> String {
        let port = if number == 1 { "in0" } else { "e23" };
        let listed =
            |(port, id): (&String, u32)| format!("{{ port = '{port}', link-id = {id} }},\n");
        let members: String =
            self.members.iter().zip(100 * u32::from(number) + 1..).map(listed).collect();
        let members = if self.bond.is_some() || bundle.contains("members") {
            String::new()
        } else {
            format!("members = [\n{members}]\n")
        };
        let own = format!(
            "[[bundle]]\nname = 'bond0'\n{members}{bundle}\n[originate]\nlabels = '24{number}00-24{number}99'\n{originate}\n"
        );
        format!(
            "ports = ['{port}']\n{}{}",
            if number == 3 { "" } else { &own },
            crate::wire::network::CODE_POINTS
        )
    }

    pub fn start(&self, number: u8, config: &str) -> Result<Agent> {
        Agent::start(&self.routers[usize::from(number) - 1].namespace, config)
    }

    /// Starts router N's agent with nothing more than [`Line::config`].
    pub fn start_plain(&self, number: u8) -> Result<Agent> {
        self.start(number, &self.config(number, "", ""))
    }

    /// Waits for the IGP to converge. The result checks that it has not been disturbed since.
    pub fn witness(&self) -> Result<impl Fn() -> Result<()> + use<>> {
        let witness = Router::witness(&self.routers)?;
        Ok(move || witness.check())
    }

    /// Captures on r2's ends of the members.
    pub fn wires(&self) -> Result<Wires> {
        Wires::open(&self.routers[1].namespace, &self.members)
    }

    /// Sends an IPv4 packet of one flow to r1, under a label stack.
    pub fn send(&self, labels: &[u32], flow: u16) -> Result<()> {
        self.ingress.send(&frame::labelled(
            self.routers[0].namespace.mac("in0")?,
            labels,
            64,
            &frame::ipv4(flow, 64, 64),
        ))
    }

    /// The member that a packet under these labels takes.
    pub fn steer(&self, labels: &[u32]) -> Result<String> {
        let wires = self.wires()?;
        self.send(labels, 1)?;
        Ok(wires.receive(frame::is_probe)?.0.to_owned())
    }
}

/// Waits until an agent lists exactly `count` members of router N, all of which satisfy `condition`.
pub fn members_of(
    agent: &Agent,
    number: u8,
    count: usize,
    condition: impl Fn(&Value) -> bool,
) -> Result<Vec<Value>> {
    let id = SystemId(number.into()).to_string();
    let of_router =
        |rows: &[Value]| rows.iter().filter(|row| row["router"] == id).cloned().collect::<Vec<_>>();
    let rows = agent.wait_rows("members", &format!("{count} members of r{number}"), |rows| {
        let members = of_router(rows);
        members.len() == count && members.iter().all(&condition)
    })?;
    Ok(of_router(&rows))
}

/// The label of a member's first SID.
pub fn label_of(member: &Value) -> Result<u32> {
    Ok(member["adj_sids"][0]["label"]
        .as_u64()
        .with_context(|| format!("no label in {member}"))?
        .try_into()?)
}
