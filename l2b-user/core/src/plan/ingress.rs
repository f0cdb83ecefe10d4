//! Which arriving frames are addressed to this router.

use std::collections::HashMap;

use l2b_common::maps::{IngressKey, TEST_RUN_IFINDEX};

use crate::model::Tags;
use crate::neighbors::Circuits;
use crate::ports::{Inventory, Port};

/// The `ingress` map. A frame in an unknown VLAN, or on a port that its bond ignores, is left to the kernel.
pub fn addresses(inventory: &Inventory, circuits: &Circuits) -> HashMap<IngressKey, u32> {
    let mut addresses = HashMap::new();
    let collects =
        |port: &&Port| port.xdp.is_some() && port.link.bond_port.is_none_or(|port| port.active);
    for interface in inventory.interfaces.values() {
        let mut vlans = circuits.vlans(&interface.name);
        vlans.extend(
            interface.vlans.keys().chain(&interface.configured_tags).chain([&Tags::default()]),
        );
        for port in inventory.ports_of(&interface.name).filter(collects) {
            for (tags, seen_as) in
                vlans.iter().flat_map(|tags| [(tags, *tags), (tags, tags.offloaded())])
            {
                let key = IngressKey {
                    ifindex: port.link.ifindex,
                    vlans: seen_as.ids(),
                    mac: interface.local_mac(*tags, port).0,
                    reserved: 0,
                };
                addresses.insert(key, port.redirects.into());
                addresses.insert(IngressKey { ifindex: TEST_RUN_IFINDEX, ..key }, 0);
            }
        }
    }
    addresses
}
