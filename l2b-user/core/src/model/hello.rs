//! What tells one stream of hellos from another.

use super::{Level, RouterId, Tags};

/// Whose hello this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HelloSource {
    pub tags: Tags,
    pub router: RouterId,
    pub kind: HelloKind,
}

/// One router may send several kinds of hellos on one circuit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HelloKind {
    PointToPoint,
    Lan(Level),
    Ospfv2,
    Ospfv3,
}
