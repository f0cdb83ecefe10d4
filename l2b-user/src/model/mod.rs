//! What l2b knows about a network, in terms common to IS-IS and OSPF.

mod attribute;
mod attribute_json;
mod bandwidth;
mod ids;
mod link;
mod member;
mod parent_link;
mod sid;
pub mod topology;

pub use attribute::{Applications, Attribute, Attributes, EndXSid, Measured};
pub use bandwidth::Bandwidth;
pub use ids::{Domain, Level, LspId, Node, NodeId, RouterId, RouterKey, SystemId};
pub use link::{LinkId, Mac, Tag, Tags};
pub use member::{Member, MemberKey, Parent};
pub use sid::{AdjSid, Label, LabelRange, Sid, SidFlags, Srgb};

/// Serialises a type as its `Display` text.
macro_rules! serialize_as_text {
    ($($name:ty),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }
    )*};
}

/// Deserialises a type from a string through its `FromStr`.
macro_rules! deserialize_from_text {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

pub(crate) use {deserialize_from_text, serialize_as_text};
