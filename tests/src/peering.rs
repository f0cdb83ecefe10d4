//! A router that originates, and a neighbour that shows what it advertises.

use anyhow::Result;
use serde_json::Value;

use crate::router::Router;
use crate::wire::SystemId;
use crate::{Agent, Bond, Frr, Namespace, Witness};

/// ```text
/// outside: in0 ── in0 [router] m1..mN ══ m1..mN [neighbor]
/// ```
///
/// Both run isisd. The router's l2b is given no system ID, address, link identifier or label.
pub struct Peering {
    pub agent: Agent,
    /// A passive l2b on the neighbour.
    pub observer: Agent,
    /// The router's, then the neighbour's.
    pub daemons: [Frr; 2],
    /// From before l2b started.
    pub witness: Witness,
    pub router: Namespace,
    pub neighbor: Namespace,
    pub outside: Namespace,
    pub members: Vec<String>,
    /// The interface that IS-IS runs on, at both ends.
    pub circuit: &'static str,
}

impl Peering {
    pub const ROUTER: SystemId = SystemId(1);
    pub const BOND: &str = "bond0";

    /// The members are a bundle in name only, and IS-IS runs on the first. Any kernel will do.
    /// `more` is appended to the agent's configuration.
    pub fn over_veths(members: u32, more: &str) -> Result<Self> {
        Self::new(members, "m1", more)
    }

    /// The members are in an 802.3ad bond.
    pub fn over_a_bond(members: u32, more: &str) -> Result<Self> {
        Self::new(members, Self::BOND, more)
    }

    fn new(members: u32, circuit: &'static str, more: &str) -> Result<Self> {
        let [router, neighbor, outside] = [Namespace::new()?, Namespace::new()?, Namespace::new()?];
        let members: Vec<_> = (1..=members).map(|number| format!("m{number}")).collect();
        router.connect(&outside, &["in0"], 1500)?;
        router.enable_mpls("in0")?;
        let bundle = if circuit == Self::BOND {
            Bond::connect([&router, &neighbor], circuit, &members)?;
            format!("name = '{circuit}'")
        } else {
            router.connect(&neighbor, &members, 1500)?;
            let listed: String =
                members.iter().map(|port| format!("{{ port = '{port}' }},")).collect();
            format!("name = 'lag0'\nmembers = [{listed}]")
        };
        let isisd = |end: &Namespace, number| {
            // So that the adjacency outlives a moment when the two ends' MTUs differ.
            let unpadded = format!("interface {circuit}\n no isis hello padding\n");
            Router::start(end, number, &[(circuit, 12)], &unpadded).map(|router| router.frr)
        };
        let daemons = [isisd(&router, 1)?, isisd(&neighbor, 2)?];
        let witness = Witness::new(&daemons)?;
        let observer = Agent::start(&neighbor, &format!("ports = ['{circuit}']\npassive = true"))?;
        // A guest can be slow enough to outlast the default hold time in one restart.
        let originate = "labels = '24000-24999'\nset-sid = true\nhold-time = 3600";
        let config =
            format!("ports = ['in0']\n[[bundle]]\n{bundle}\n[originate]\n{originate}\n{more}");
        let agent = Agent::start(&router, &config)?;
        let peering =
            Self { agent, observer, daemons, witness, router, neighbor, outside, members, circuit };
        let count = peering.members.len();
        peering.observer.wait_rows("members", "every member", |rows| rows.len() == count)?;
        Ok(peering)
    }

    /// Each member's own label and link identifier, in the order of [`Self::members`].
    pub fn labels(&self) -> Result<Vec<(u32, u32)>> {
        let label = |port: &String| {
            let own = |row: &&Value| {
                row["next_hops"][0]["port"] == **port && row["next_hops"][1].is_null()
            };
            let rows =
                self.agent.wait_rows("fib", port, |rows| rows.iter().any(|row| own(&row)))?;
            let row = rows.iter().find(own).unwrap_or(&Value::Null);
            Ok(serde_json::from_value(
                [&row["label"], &row["next_hops"][0]["link_id"]].map(Value::clone).into(),
            )?)
        };
        self.members.iter().map(label).collect()
    }
}
