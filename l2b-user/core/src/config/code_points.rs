//! `[code-points]`: values that IANA has not assigned, so none has a default.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::error::within;
use crate::wire::isis::applicability::{Applicability, in_bundle};
use crate::wire::ospf::api::PrivateType;
use crate::wire::ospf::lsa::Lsa;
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
    /// The opaque type of the LSAs that carry l2b's members.
    #[serde(deserialize_with = "private_opaque_type")]
    pub ospfv2_opaque_type: Option<u8>,
    /// How many types, from that one up, do so. A router needs one for each area with a bundle.
    #[serde(deserialize_with = "within::<1, 128, _, _>")]
    pub ospfv2_opaque_type_count: Option<u32>,
    /// A bit number in the Link Attributes Bits sub-TLV, as IANA's registry counts them.
    /// Bit 0 is assigned.
    #[serde(deserialize_with = "within::<1, 31, _, _>")]
    pub ospf_lag_bit: Option<u32>,
    #[serde(deserialize_with = "unassigned_bgp_ls_tlv")]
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

    pub fn opaque_types(&self) -> impl Iterator<Item = u8> + use<> {
        let count = self.ospfv2_opaque_type_count.unwrap_or(1) as usize;
        self.ospfv2_opaque_type.into_iter().flat_map(|first| first..=u8::MAX).take(count)
    }

    /// Whether an LSA is one in which l2b floods members.
    pub fn is_member_lsa(&self, lsa: &Lsa<'_>) -> bool {
        lsa.opaque_type().is_some_and(|kind| self.opaque_types().any(|ours| ours == kind))
    }

    /// Whether any protocol has a code point for remote identifiers.
    pub fn has_remote_id(&self) -> bool {
        let ospf = self.ospfv2_remote_id.or(self.ospfv3_remote_id);
        self.isis_remote_id.is_some() || ospf.is_some()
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

fn private_opaque_type<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u8>, D::Error> {
    let kind = i64::deserialize(input)?;
    match u8::try_from(kind).ok().and_then(PrivateType::new) {
        Some(kind) => Ok(Some(kind.get())),
        None => Err(D::Error::custom(format!(
            "opaque type {kind} is not for private use: choose one from 128 to 255, such as 200"
        ))),
    }
}

/// Refuses the ranges that hold what a member's other TLVs may be.
fn unassigned_bgp_ls_tlv<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u16>, D::Error> {
    match u16::deserialize(input)? {
        kind @ (0..=267 | 1088..=1108 | 1114..=1122 | 1172..=1173) => Err(D::Error::custom(
            format!("IANA has assigned TLV {kind}: choose a private one, such as 65000"),
        )),
        kind => Ok(Some(kind)),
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bgp_ls_remote_id_cannot_take_an_assigned_tlv() {
        let read = |kind: u16| toml::from_str::<CodePoints>(&format!("bgp-ls-remote-id = {kind}"));
        for kind in [0, 267, 1088, 1108, 1114, 1122, 1172, 1173] {
            let error = read(kind).unwrap_err().to_string();
            assert!(error.contains(&format!("IANA has assigned TLV {kind}")), "{error}");
        }
        assert_eq!(read(65000).unwrap().bgp_ls_remote_id, Some(65000));
    }
}
