//! `[code-points]`: values that IANA has not assigned, so none has a default.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::error::within;
use crate::wire::isis::applicability::{Applicability, in_bundle};
use crate::wire::ospf::{Version, applicability as ospf};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct CodePoints {
    #[serde(deserialize_with = "unassigned_sub_tlv")]
    pub isis_remote_id: Option<u8>,
    /// A mask for sub-TLV 19.
    #[serde(deserialize_with = "unassigned_link_flag")]
    pub isis_lag_bit: Option<u16>,
    #[serde(deserialize_with = "unassigned_ospf_sub_tlv::<2, _>")]
    pub ospfv2_remote_id: Option<u16>,
    #[serde(deserialize_with = "unassigned_ospf_sub_tlv::<3, _>")]
    pub ospfv3_remote_id: Option<u16>,
    /// A bit number in the Link Attributes Bits sub-TLV, as IANA's registry counts them.
    /// Bit 0 is assigned.
    #[serde(deserialize_with = "within::<1, 31, _, _>")]
    pub ospf_lag_bit: Option<u32>,
    pub bgp_ls_remote_id: Option<u16>,
    /// The bit number of the admin group that marks a LAG.
    #[serde(deserialize_with = "within::<0, 2015, _, _>")]
    pub lag_admin_group: Option<u32>,
}

impl CodePoints {
    /// OSPF numbers bits from the most significant (RFC 9667 §5.2.8).
    pub fn ospf_lag_mask(&self) -> Option<u32> {
        self.ospf_lag_bit.map(|bit| 0x8000_0000 >> bit)
    }

    pub fn ospf_remote_id(&self, version: Version) -> Option<u16> {
        if version == Version::V2 { self.ospfv2_remote_id } else { self.ospfv3_remote_id }
    }
}

fn unassigned_sub_tlv<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    let kind = u8::deserialize(input)?;
    match in_bundle(kind) {
        Applicability::Unassigned => Ok(Some(kind)),
        _ => Err(D::Error::custom(format!(
            "IANA has assigned sub-TLV {kind}: choose a free one, such as 200"
        ))),
    }
}

fn unassigned_ospf_sub_tlv<'de, const VERSION: u8, D: Deserializer<'de>>(
    input: D,
) -> Result<Option<u16>, D::Error> {
    let kind = u16::deserialize(input)?;
    let version = if VERSION == 2 { Version::V2 } else { Version::V3 };
    match ospf::Registry::of(version).in_member(kind) {
        ospf::Applicability::Unassigned => Ok(Some(kind)),
        _ => Err(D::Error::custom(format!(
            "IANA has assigned sub-TLV {kind}: choose one of the experimental 32768 to 33023"
        ))),
    }
}

fn unassigned_link_flag<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u16>, D::Error> {
    let mask = u16::deserialize(input)?;
    if mask.is_power_of_two() && mask >= 0x8 {
        return Ok(Some(mask));
    }
    Err(D::Error::custom(format!(
        "{mask:#x} is not one unassigned bit of sub-TLV 19: the first free one is 0x8"
    )))
}
