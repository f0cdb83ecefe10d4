//! What the protocol jobs may read about this router, and none of them owns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::config::Config;
use crate::model::Attributes;
use crate::neighbors::Neighbors;
use crate::ports::Inventory;
use crate::ports::link::OwnAddress;

#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub config: &'a Config,
    pub inventory: &'a Inventory,
    /// An interface that the IS-IS daemon runs on, and where the programs are not attached.
    pub uncovered: Option<&'a Arc<str>>,
    pub addresses: &'a [OwnAddress],
    pub neighbors: &'a Neighbors,
    /// The measured attributes to advertise for each ifindex.
    pub measured: &'a BTreeMap<u32, Attributes>,
    /// Grows whenever any of the above changes.
    pub revision: u64,
    pub now: Duration,
}
