//! OSPFv2 and OSPFv3. One type serves both wherever they differ only in layout.

pub mod api;
pub mod applicability;
pub mod auth;
pub mod bundle;
pub mod capability;
pub mod link;
pub mod link_attributes;
pub mod lsa;
pub mod packet;
pub mod prefix;
pub mod tlv;

use crate::model::Domain;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V2,
    V3,
}

impl Version {
    /// The version of an OSPF area.
    pub fn of(domain: Domain) -> Self {
        if matches!(domain, Domain::Ospfv3 { .. }) { Self::V3 } else { Self::V2 }
    }
}
