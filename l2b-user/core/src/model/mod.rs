//! What l2b knows about a network, in terms common to IS-IS and OSPF.

mod attribute;
mod attribute_json;
mod bandwidth;
mod hello;
mod ids;
mod link;
mod member;
pub(crate) mod parent_link;
mod sid;
pub mod topology;

pub use attribute::{Applications, Attribute, Attributes, EndXSid, Measured};
pub use bandwidth::Bandwidth;
pub use hello::{HelloKind, HelloSource};
pub use ids::{Domain, Level, LspId, Node, NodeId, RouterId, RouterKey, SystemId};
pub use link::{LinkId, Mac, Tag, Tags};
pub use member::{Member, MemberKey, Parent};
pub use sid::{AdjSid, Label, LabelRange, Sid, SidFlags, Srgb};
