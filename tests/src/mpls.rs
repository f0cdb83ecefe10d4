//! The kernel's MPLS table, which guests have and most build machines lack.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;

use crate::Namespace;

/// Whether this kernel can route MPLS.
pub fn is_available() -> bool {
    Path::new("/proc/sys/net/mpls").exists()
}

impl Namespace {
    /// Has the kernel route the MPLS that arrives on `port`, if it can.
    pub fn enable_mpls(&self, port: &str) -> Result<()> {
        if is_available() {
            self.sysctl("net.mpls.platform_labels", "32768")?;
            self.sysctl(&format!("net.mpls.conf.{port}.input"), "1")?;
        }
        Ok(())
    }

    /// Each label of the kernel's, with the MAC address and port of each next hop, in order.
    pub fn mpls_routes(&self) -> Result<BTreeMap<u32, Vec<String>>> {
        let table = if is_available() { self.run("ip -oneline -M route")? } else { String::new() };
        let route = |line: &str| {
            let words: Vec<_> = line.split_whitespace().collect();
            let hops = words.windows(3).filter(|three| three[1] == "dev");
            let mut hops: Vec<_> = hops.map(|three| format!("{} {}", three[0], three[2])).collect();
            hops.sort();
            Ok((words.first().unwrap_or(&"").parse()?, hops))
        };
        table.lines().map(route).collect()
    }
}
