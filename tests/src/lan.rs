//! Three routers on one switch. The first has a bundle of two members into it.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::wire::frame;
use crate::{Namespace, Wires};

pub struct Lan {
    pub routers: [Namespace; 3],
    switch: Namespace,
}

impl Lan {
    /// Each router's ports. The IGP runs on the first.
    pub const PORTS: [&[&str]; 3] = [&["p1", "m2"], &["p2"], &["p3"]];
    /// The first router's bundle.
    pub const BUNDLE: &str = "[[bundle]]\nname = 'lag'\n\
        members = [{ port = 'p1', link-id = 1 }, { port = 'm2', link-id = 2 }]\n";

    pub fn new(namespace: fn() -> Result<Namespace>) -> Result<Self> {
        let (switch, routers) = (Namespace::new()?, [namespace()?, namespace()?, namespace()?]);
        switch.ip("link add br0 up type bridge")?;
        for (router, ports) in routers.iter().zip(Self::PORTS) {
            router.connect(&switch, ports, 1500)?;
            let join = |port| format!("link set {port} master br0\n");
            switch.ip(&ports.iter().map(join).collect::<String>())?;
        }
        Ok(Self { routers, switch })
    }

    /// Each of the first router's `members` must have a label for each neighbour, which leaves on
    /// that member for that neighbour. `neighbors` are the IDs of the second and third routers.
    pub fn check_labels(&self, members: &[Value], neighbors: [&str; 2]) -> Result<()> {
        let ports = Self::PORTS[0];
        let (wires, sender) = (Wires::open(&self.switch, ports)?, self.switch.socket("p1")?);
        let (mac, packet) = (self.routers[0].mac("p1")?, frame::ipv4(1, 64, 64));
        ensure!(members.len() >= ports.len(), "there are only {members:?}");
        for (member, port) in members.iter().zip(ports) {
            for (neighbor, at) in neighbors.into_iter().zip(1..) {
                let mut sids = member["adj_sids"].as_array().into_iter().flatten();
                let sid = sids.find(|sid| sid["lan_neighbor"] == neighbor);
                let label = sid.and_then(|sid| sid["label"].as_u64());
                let label =
                    label.with_context(|| format!("{member} has no label for {neighbor}"))?;
                sender.send(&frame::labelled(mac, &[label as u32], 64, &packet))?;
                let (used, frame) = wires.receive(frame::is_probe)?;
                let far = self.routers[at].mac(Self::PORTS[at][0])?;
                ensure!(used == *port && frame[..6] == far.0, "{label} left on {used}: {frame:x?}");
            }
        }
        Ok(())
    }
}
