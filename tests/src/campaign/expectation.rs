//! What the router's tables should hold, worked out from the kernel's interfaces alone.

use std::collections::BTreeMap;
use std::fmt::Debug;

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use super::{Campaign, Member};
use crate::{Agent, Peering, bpftool, mpls};

fn compare<T: PartialEq + Debug>(what: &str, found: &T, expected: &T) -> Result<()> {
    ensure!(found == expected, "{what} holds\n{found:?}\nand should hold\n{expected:?}");
    Ok(())
}

fn label(value: &Value) -> u32 {
    value.as_u64().unwrap_or_default() as u32
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// The router's members as an agent has them.
fn advertised(agent: &Agent) -> Result<Vec<Value>> {
    let mut rows = agent.rows("members")?;
    rows.retain(|row| row["router"] == Peering::ROUTER.to_string());
    Ok(rows)
}

impl Campaign {
    /// The members that each label should lead to, by link identifier.
    pub(super) fn routes(&self) -> BTreeMap<u32, Vec<&Member>> {
        let mut in_use: Vec<_> = self.members.iter().filter(|member| member.in_use).collect();
        in_use.sort_by_key(|member| member.link_id);
        let mut routes: BTreeMap<_, _> =
            in_use.iter().map(|member| (member.label, vec![*member])).collect();
        routes.extend((!in_use.is_empty()).then_some((self.set_label, in_use)));
        routes
    }

    /// The checks that need no process come first, because most calls fail.
    pub(super) fn check_tables(&self) -> Result<()> {
        let routes = self.routes();
        compare("`show fib`", &self.net.agent.labels()?, &routes.keys().copied().collect())?;
        self.check_advertisement("the router", &self.net.agent)?;
        // With no member in use, no news reaches the neighbour.
        if !routes.is_empty() {
            self.check_advertisement("the neighbour", &self.net.observer)?;
            self.check_neighbors_daemon()?;
        }

        let (router, far_mac) = (&self.net.router, self.net.neighbor.mac(self.net.circuit)?);
        let (mut entries, mut kernel) = (BTreeMap::new(), BTreeMap::new());
        for (label, members) in &routes {
            let first = &members[0].name;
            let source = if self.net.circuit == Peering::BOND { Peering::BOND } else { first };
            let mtu: u32 = router.attribute(first, "mtu")?.parse()?;
            let hop = json!([
                router.ifindex(first)?,
                members[0].link_id,
                router.mac(source)?.0,
                far_mac.0,
                mtu
            ]);
            entries.insert(*label, json!([members.len(), hop]));
            let mut hops: Vec<_> =
                members.iter().map(|member| format!("{far_mac} {}", member.name)).collect();
            hops.sort();
            kernel.extend(mpls::is_available().then_some((*label, hops)));
        }
        let entry = |entry: &Value| {
            let fields = ["ifindex", "link_id", "source_mac", "destination_mac", "mtu"];
            let hop = fields.map(|field| &entry["value"]["next_hop"][field]);
            (label(&entry["key"]), json!([entry["value"]["next_hop_count"], hop]))
        };
        compare(
            "`fib`",
            &bpftool::dump(&self.net.agent, "fib")?.iter().map(entry).collect(),
            &entries,
        )?;
        compare("the kernel's MPLS table", &router.mpls_routes()?, &kernel)
    }

    fn check_advertisement(&self, whose: &str, agent: &Agent) -> Result<()> {
        let (mut found, mut expected) = (Vec::new(), Vec::new());
        for member in advertised(agent)? {
            found.extend(list(&member["adj_sids"]).map(|sid| {
                (
                    label(&sid["label"]),
                    label(&member["link_id"]),
                    list(&sid["flags"]).any(|flag| flag == "P"),
                )
            }));
        }
        for (label, members) in self.routes() {
            expected.extend(members.iter().map(|member| (label, member.link_id, self.persistent)));
        }
        found.sort_unstable();
        compare(&format!("{whose}'s database of (label, member, P flag)"), &found, &expected)
    }

    fn check_neighbors_daemon(&self) -> Result<()> {
        let database = self.net.daemons[1].show("isisd", "isis database")?;
        for lsp in self
            .net
            .agent
            .rows("lsdb")?
            .iter()
            .filter(|lsp| lsp["own"] == true && lsp["members"] != 0)
        {
            let fragment = lsp["lsp_id"].as_str().and_then(|id| id.get(14..)).unwrap_or_default();
            let sequence = format!("{:#010x}", label(&lsp["sequence"]));
            let held =
                database.lines().any(|line| line.contains(fragment) && line.contains(&sequence));
            ensure!(held, "the neighbour's isisd lacks {lsp}:\n{database}");
        }
        Ok(())
    }

    /// Everything that must not depend on the router's history.
    pub(super) fn snapshot(&self) -> Result<Value> {
        let agent = &self.net.agent;
        let mut snapshot = json!({
            "advertised": advertised(&self.net.observer)?,
            "routes": self.net.router.mpls_routes()?,
            "links": self.net.router.run(&format!("ls {}/links", Agent::PIN_DIR))?,
        });
        for pin in ["fib", "sets", "ingress"] {
            for mut entry in bpftool::dump(agent, pin)? {
                entry["value"].as_object_mut().map(|value| value.remove("counter"));
                snapshot[pin][entry["key"].to_string()] = entry["value"].clone();
            }
        }
        Ok(snapshot)
    }
}
