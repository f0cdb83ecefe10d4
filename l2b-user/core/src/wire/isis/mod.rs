//! IS-IS PDUs (ISO 10589) and the TLVs that l2b reads or writes.

pub mod applicability;
pub mod auth;
pub mod bundle;
pub mod bundle_packing;
pub mod capability;
pub mod hello;
pub mod link_attributes;
pub mod lsp;
pub mod pdu;
pub mod reachability;
pub mod snp;
pub mod tlv;
