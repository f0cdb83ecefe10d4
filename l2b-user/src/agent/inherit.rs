//! Takes over the link identifiers and labels that the earlier agent had in use. The state file may
//! lack them, if it is damaged or could not be written, and other routers still send to them.

use std::collections::BTreeMap;

use super::Agent;
use crate::model::{RouterId, SidFlags};
use crate::originate::{Over, Segment};

impl Agent {
    /// Before the first inventory, which would give the identifiers out afresh.
    pub(super) fn inherit_link_ids(&mut self) {
        let Some(store) = &mut self.origination.store else { return };
        for (ifindex, link_id) in self.dataplane.fib.members().collect::<BTreeMap<_, _>>() {
            if let Some(link) = self.links.get(&ifindex) {
                store.allocations.adopt_port(link, link_id);
            }
        }
    }

    /// Once the journal's LSPs are in the plan, and before the first advertisement.
    pub(super) fn inherit_labels(&mut self) {
        let mut in_use = BTreeMap::new();
        for router in self.own_routers() {
            let RouterId::Isis(_) = router.key.router else { continue };
            for member in router.members() {
                in_use.extend(member.adj_sids.iter().filter_map(|sid| {
                    let label = sid.sid.label()?;
                    let route = self.plan.route(label)?;
                    let segment = Segment {
                        over: match sid.flags.has(SidFlags::SET) {
                            true => Over::Set(route.bundle.to_string()),
                            false => Over::Member(member.key.link_id),
                        },
                        vlans: route.hops.first()?.tags.ids(),
                        lan_neighbor: match sid.lan_neighbor {
                            Some(RouterId::Isis(system)) => Some(system),
                            _ => None,
                        },
                        ipv6: sid.flags.has(SidFlags::IPV6),
                    };
                    Some((label, segment))
                }));
            }
        }
        if let Some((store, settings)) =
            self.origination.store.as_mut().zip(self.config.originate())
        {
            in_use.retain(|label, _| settings.labels.contains(*label));
            store.allocations.adopt_labels(in_use);
        }
    }
}
