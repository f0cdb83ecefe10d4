//! The BGP-LS Attribute of a link (RFC 9552 §5.3.2).

use serde::Serialize;

use super::adj_sid::{self, ADJ_SID, LAN_ADJ_SID};
use super::member::{self, BUNDLE_MEMBER};
use super::node::{LOCAL_IDS, TeRouterIds};
use super::tlv::{self, List, TlvError};
use super::{Protocol, link_attributes};
use crate::model::{AdjSid, Attributes, Member, MemberKey};

const REMOTE_IDS: [u16; 2] = [1030, 1031];
const IGP_METRIC: u16 = 1095;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct LinkAttribute {
    pub local_router_ids: TeRouterIds,
    pub remote_router_ids: TeRouterIds,
    pub metric: Option<u32>,
    pub attributes: Attributes,
    pub adj_sids: Vec<AdjSid>,
    pub members: Vec<Member>,
}

impl LinkAttribute {
    /// `bundle` is the key of the link's members, but for their link identifiers. Without it,
    /// as on a LAN's own links, members are left undecoded.
    pub fn parse(
        bytes: &[u8],
        protocol: Protocol,
        bundle: Option<MemberKey>,
        remote_id_type: Option<u16>,
    ) -> Result<Self, TlvError> {
        let (mut link, mut attributes, mut members) = (Self::default(), Vec::new(), Vec::new());
        tlv::read_each(bytes, |kind, value| {
            match (kind, bundle) {
                (IGP_METRIC, _) => {
                    // An IS-IS narrow metric has one octet, of which six bits count.
                    let wide = value.u24().or_else(|| value.u16().map(u32::from));
                    link.metric = Some(wide.or_else(|| Some(u32::from(value.u8()? & 0x3f)))?);
                }
                (ADJ_SID | LAN_ADJ_SID, _) => {
                    link.adj_sids.push(adj_sid::parse(kind, value, protocol)?);
                }
                (BUNDLE_MEMBER, Some(bundle)) => members.push((tlv::skip(value), bundle)),
                _ if LOCAL_IDS.contains(&kind) => link.local_router_ids.read(value)?,
                _ if REMOTE_IDS.contains(&kind) => link.remote_router_ids.read(value)?,
                _ => link_attributes::parse(kind, value, &mut attributes)?,
            }
            Some(())
        })?;
        for (value, bundle) in members {
            link.members.push(member::parse(value, bundle, remote_id_type)?);
        }
        link.attributes = attributes.into_iter().collect();
        Ok(link)
    }

    pub fn emit(&self, protocol: Protocol, remote_id_type: Option<u16>) -> Vec<u8> {
        let mut out = List::default();
        self.local_router_ids.emit(LOCAL_IDS, &mut out);
        self.remote_router_ids.emit(REMOTE_IDS, &mut out);
        if let Some([_, high, middle, low]) = self.metric.map(u32::to_be_bytes) {
            match protocol {
                Protocol::Isis(_) => out.push(IGP_METRIC, [high, middle, low]),
                _ => out.push(IGP_METRIC, [middle, low]),
            }
        }
        link_attributes::emit(&self.attributes, protocol, &mut out);
        self.adj_sids.iter().for_each(|sid| adj_sid::emit(sid, protocol, &mut out));
        self.members.iter().for_each(|member| member::emit(member, remote_id_type, &mut out));
        out.emit()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::node::tests::router_ids;
    use super::*;
    use crate::model::{Domain, Level};

    fn links(domain: Domain) -> impl Strategy<Value = (Domain, LinkAttribute)> {
        let ends = (router_ids(), router_ids(), any::<Option<u16>>());
        let members = prop::collection::vec(member::tests::members(domain), 0..3);
        let sid = adj_sid::tests::adj_sids(domain.into());
        (ends, link_attributes::tests::attributes(), sid, members).prop_map(
            move |((local_router_ids, remote_router_ids, metric), attributes, sid, members)| {
                let (metric, adj_sids) = (metric.map(u32::from), vec![sid]);
                let link = LinkAttribute {
                    local_router_ids,
                    remote_router_ids,
                    metric,
                    attributes,
                    adj_sids,
                    members,
                };
                (domain, link)
            },
        )
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips_and_damage_is_harmless(
            (domain, link) in prop_oneof![
                links(Domain::isis(Level::One)),
                links(Domain::Ospfv3 { area: 0.into(), instance: 0 }),
            ],
            at in any::<prop::sample::Index>(),
        ) {
            let bundle = Some(member::tests::key(domain, 0));
            let read = |bytes: &[u8]| LinkAttribute::parse(bytes, domain.into(), bundle, Some(65000));
            let bytes = link.emit(domain.into(), Some(65000));
            prop_assert_eq!(read(&bytes), Ok(link.clone()));
            prop_assert_ne!(read(&bytes[..at.index(bytes.len())]), Ok(link));
        }
    }
}
