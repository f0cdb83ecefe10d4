//! The BGP-LS Attribute of a prefix (RFC 9552 §5.3.3, RFC 9085 §2.3.1).

use serde::{Serialize, Serializer};

use super::adj_sid::{emit_sid, parse_sid};
use super::tlv::{self, List, TlvError};
use crate::model::topology::PrefixSid;

const IGP_FLAGS: u16 = 1152;
const METRIC: u16 = 1155;
const PREFIX_SID: u16 = 1158;

const DOWN: u8 = 0x80;
/// The Prefix-SID's V flag, which IS-IS and OSPF have in the same place.
const VALUE: u8 = 0x08;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct PrefixAttribute {
    pub metric: Option<u32>,
    /// IS-IS's up/down bit.
    pub down: bool,
    #[serde(serialize_with = "sids_as_objects")]
    pub sids: Vec<PrefixSid>,
}

fn sids_as_objects<S: Serializer>(sids: &[PrefixSid], out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(sids.iter().map(|PrefixSid { flags, algorithm, sid }| {
        serde_json::json!({"label": sid.label(), "index": sid.index(), "algorithm": algorithm, "flags": flags})
    }))
}

impl PrefixAttribute {
    pub fn parse(bytes: &[u8]) -> Result<Self, TlvError> {
        let mut prefix = Self::default();
        tlv::read_each(bytes, |kind, value| {
            match kind {
                IGP_FLAGS => prefix.down = tlv::skip(value).first()? & DOWN != 0,
                METRIC => prefix.metric = Some(value.u32()?),
                PREFIX_SID => {
                    let [flags, algorithm, _, _] = value.array()?;
                    let sid = parse_sid(value, flags & VALUE != 0)?;
                    prefix.sids.push(PrefixSid { flags, algorithm, sid });
                }
                _ => _ = tlv::skip(value),
            }
            Some(())
        })?;
        Ok(prefix)
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = List::default();
        out.optional(IGP_FLAGS, self.down.then_some([DOWN]));
        out.optional(METRIC, self.metric.map(u32::to_be_bytes));
        for PrefixSid { flags, algorithm, sid } in &self.sids {
            out.push(PREFIX_SID, [vec![*flags, *algorithm, 0, 0], emit_sid(*sid)].concat());
        }
        out.emit()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::adj_sid::tests::{flagged, sids};
    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(
            (metric, down) in any::<(Option<u32>, bool)>(),
            sids in prop::collection::vec((any::<[u8; 2]>(), sids()), 0..3),
        ) {
            let sids = sids.into_iter().map(|([flags, algorithm], sid)| PrefixSid { flags: flagged(sid, flags, VALUE), algorithm, sid });
            let prefix = PrefixAttribute { metric, down, sids: sids.collect() };
            prop_assert_eq!(PrefixAttribute::parse(&prefix.emit()), Ok(prefix));
        }
    }
}
