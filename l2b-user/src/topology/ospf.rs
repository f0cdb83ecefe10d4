//! The topology in an OSPF router's LSAs.

use crate::members::Router;
use crate::model::topology::NodeInfo;

pub fn nodes(_router: &Router) -> Vec<NodeInfo> {
    Vec::new()
}
