//! Finds the interfaces that the local IS-IS daemon runs on, without asking it.

use std::collections::BTreeSet;

use l2b_core::ports::link::Links;

/// AllL1ISs, AllL2ISs and AllISs, as /proc prints them.
const GROUPS: [&str; 3] = ["0180c2000014", "0180c2000015", "09002b000005"];

/// Remembers which users the daemon runs as, for the times when it has no Ethernet circuit.
#[derive(Default)]
pub struct Finder {
    owners: BTreeSet<String>,
}

impl Finder {
    /// The interfaces' ifindexes.
    pub fn find(&mut self, links: &Links) -> BTreeSet<u32> {
        let read = |name| {
            std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap_or_default()
        };
        self.read_tables(&read("dev_mcast"), &read("packet"), links)
    }

    /// On Ethernet the daemon joins the IS-IS groups. On a tunnel it joins none, and shows only as a
    /// packet socket with the type, protocol and owner of those that it has on Ethernet. Until it has
    /// been seen on Ethernet, any owner may be the daemon.
    fn read_tables(&mut self, multicast: &str, packet: &str, links: &Links) -> BTreeSet<u32> {
        let joined = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [ifindex, _, _, _, group] if GROUPS.contains(&group) => ifindex.parse().ok(),
            _ => None,
        };
        let mut found: BTreeSet<u32> = multicast.lines().filter_map(joined).collect();
        let sockets: Vec<(u32, &str)> = (packet.lines())
            .filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
                [_, _, "2", "0003", ifindex, _, _, owner, _] => {
                    Some((ifindex.parse().ok()?, owner))
                }
                _ => None,
            })
            .collect();
        let on_ethernet = sockets.iter().filter(|(ifindex, _)| found.contains(ifindex));
        let owners: BTreeSet<_> = on_ethernet.map(|(_, owner)| owner.to_string()).collect();
        if !owners.is_empty() {
            self.owners = owners;
        }
        let is_daemon = |owner: &str| self.owners.is_empty() || self.owners.contains(owner);
        let is_tunnel = |ifindex: &u32| {
            links.get(ifindex).is_some_and(|link| !link.ethernet && &*link.name != "lo")
        };
        found.extend(
            sockets
                .iter()
                .filter(|(ifindex, owner)| is_tunnel(ifindex) && is_daemon(owner))
                .map(|(ifindex, _)| ifindex),
        );
        found
    }
}

#[cfg(test)]
mod tests {
    use l2b_core::ports::link::Link;

    use super::*;

    #[test]
    fn a_tunnel_counts_only_with_the_daemons_socket_on_it() {
        let links = [2, 3, 4, 5]
            .map(|ifindex| (ifindex, Link { ifindex, ethernet: ifindex < 4, ..Link::default() }))
            .into();
        let multicast = "2    eth0            1     0     0180c2000015\n3    eth1            1     0     333300000001\n";
        let packet = "sk RefCnt Type Proto Iface R Rmem User Inode\n0 3 2 0003 2 1 0 104 1\n0 3 2 0003 4 1 0 104 2\n0 3 2 0003 5 1 0 0 3\n";
        let mut finder = Finder::default();
        let without_ethernet = packet.replace("0 3 2 0003 2 1 0 104 1\n", "");
        assert_eq!(finder.read_tables("", &without_ethernet, &links), [4, 5].into());
        assert_eq!(finder.read_tables(multicast, packet, &links), [2, 4].into());
        assert_eq!(finder.read_tables("", &without_ethernet, &links), [4].into());
    }
}
