//! The JSON names of attributes. A name carries its unit.

use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::{Value, json};

use super::{Applications, Attribute, Attributes, EndXSid, Measured};
use crate::text::Hex;

impl Serialize for Attributes {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        let mut lists = std::collections::BTreeMap::<&str, Vec<Value>>::new();
        for attribute in self.iter() {
            let mut list = |name, item| lists.entry(name).or_default().push(item);
            match attribute {
                Attribute::AdminGroup(bits) => map.serialize_entry("admin_group", bits)?,
                Attribute::ExtendedAdminGroup(words) => {
                    map.serialize_entry("extended_admin_group", words)?
                }
                Attribute::LinkIds { local, remote } => {
                    map.serialize_entry("link_local_id", local)?;
                    map.serialize_entry("link_remote_id", remote)?;
                }
                Attribute::Ipv4Address(address) => map.serialize_entry("ipv4_address", address)?,
                Attribute::Ipv4Neighbor(address) => {
                    map.serialize_entry("ipv4_neighbor", address)?
                }
                Attribute::Ipv6Address(address) => map.serialize_entry("ipv6_address", address)?,
                Attribute::Ipv6Neighbor(address) => {
                    map.serialize_entry("ipv6_neighbor", address)?
                }
                Attribute::MaxBandwidth(bps) => map.serialize_entry("max_bandwidth_bps", bps)?,
                Attribute::MaxReservableBandwidth(bps) => {
                    map.serialize_entry("max_reservable_bandwidth_bps", bps)?
                }
                Attribute::UnreservedBandwidth(bps) => {
                    map.serialize_entry("unreserved_bandwidth_bps", bps)?
                }
                Attribute::ResidualBandwidth(bps) => {
                    map.serialize_entry("residual_bandwidth_bps", bps)?
                }
                Attribute::AvailableBandwidth(bps) => {
                    map.serialize_entry("available_bandwidth_bps", bps)?
                }
                Attribute::UtilizedBandwidth(bps) => {
                    map.serialize_entry("utilized_bandwidth_bps", bps)?
                }
                Attribute::TeMetric(metric) => map.serialize_entry("te_metric", metric)?,
                Attribute::LinkFlags(bits) => map.serialize_entry("link_flags", bits)?,
                Attribute::Delay(delay) => {
                    map.serialize_entry("delay_us", &delay.value)?;
                    mark(&mut map, "delay_anomalous", delay)?;
                }
                Attribute::DelayRange { min, max } => {
                    map.serialize_entry("min_delay_us", &min.value)?;
                    map.serialize_entry("max_delay_us", max)?;
                    mark(&mut map, "min_max_delay_anomalous", min)?;
                }
                Attribute::DelayVariation(us) => map.serialize_entry("delay_variation_us", us)?,
                Attribute::Loss(loss) => {
                    map.serialize_entry("loss_percent", &loss.percent())?;
                    mark(&mut map, "loss_anomalous", loss)?;
                }
                Attribute::Srlgs(groups) => map.serialize_entry("srlgs", groups)?,
                Attribute::Msd { kind, depth } => {
                    list("msd", json!({"type": kind, "value": depth}))
                }
                Attribute::Applications(asla) => list("asla", applications(asla)),
                Attribute::EndX(sid) => list("srv6_end_x", end_x(sid)),
                Attribute::Other { kind, value, .. } => {
                    list("other", json!({"type": kind, "hex": Hex(value)}))
                }
            }
        }
        for (name, items) in lists {
            map.serialize_entry(name, &items)?;
        }
        map.end()
    }
}

fn mark<M: SerializeMap>(map: &mut M, name: &str, figure: &Measured) -> Result<(), M::Error> {
    if figure.anomalous { map.serialize_entry(name, &true) } else { Ok(()) }
}

fn applications(asla: &Applications) -> Value {
    let is_set = |bit: &usize| asla.standard[bit / 8] & (0x80 >> (bit % 8)) != 0;
    let name = |bit: usize| match ["rsvp-te", "sr-policy", "lfa", "flex-algo"].get(bit) {
        Some(name) => name.to_string(),
        None => format!("bit-{bit}"),
    };
    let standard: Vec<String> = (0..asla.standard.len() * 8).filter(is_set).map(name).collect();
    json!({
        "applications": standard,
        "user_defined_mask": Hex(&asla.user_defined),
        "legacy": asla.legacy,
        "attributes": asla.attributes,
    })
}

fn end_x(sid: &EndXSid) -> Value {
    let letters = [(0x80, "B"), (0x40, "S"), (0x20, "P")];
    let flags: Vec<_> =
        letters.iter().filter(|(bit, _)| sid.flags & bit != 0).map(|(_, name)| name).collect();
    let structure = sid.structure.map(|[block, node, function, argument]| {
        json!({"block_bits": block, "node_bits": node, "function_bits": function, "argument_bits": argument})
    });
    json!({
        "sid": sid.sid,
        "behavior": sid.behavior,
        "flags": flags,
        "algorithm": sid.algorithm,
        "weight": sid.weight,
        "lan_neighbor": sid.lan_neighbor,
        "structure": structure,
    })
}
