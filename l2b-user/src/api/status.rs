//! What a running agent tells the API about itself. These field names are the JSON's.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use l2b_core::config::{CodePoints, XdpMode};
use l2b_core::database::{Change, Router};
use l2b_core::model::{Label, LinkId, Mac, Node, RouterId, Tags};
use l2b_core::problem::Problem;
use serde::Serialize;

/// The database at one moment.
pub struct View {
    /// Sorted by key.
    pub routers: Vec<Arc<Router>>,
    pub code_points: CodePoints,
    /// This router's IDs, as far as they are known.
    pub own: Vec<RouterId>,
    /// The clock that `Advert::expires` is on.
    pub now: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct FibRow {
    pub label: Label,
    pub bundle: Arc<str>,
    pub neighbor: Node,
    /// Its member is down, and `on-member-down = "bundle"` sends it over the others.
    pub rerouted: bool,
    /// Zero in an [`Event`].
    pub packets: u64,
    pub bytes: u64,
    pub next_hops: Vec<NextHopRow>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct NextHopRow {
    pub port: Arc<str>,
    pub ifindex: u32,
    pub link_id: LinkId,
    pub weight: u8,
    pub source_mac: Mac,
    pub destination_mac: Mac,
    pub vlans: Tags,
}

#[derive(Clone, Debug, Serialize)]
pub struct PortRow {
    pub name: Arc<str>,
    pub ifindex: u32,
    pub bundle: Option<Arc<str>>,
    pub link_id: Option<LinkId>,
    /// `None` if the program could not be attached.
    pub xdp_mode: Option<XdpMode>,
    pub carrier: bool,
    /// Whether labels may leave on it; if not, `state` says why.
    pub usable: bool,
    pub state: &'static str,
    pub mtu: u32,
    pub speed_bps: Option<u64>,
    /// The far end's link identifier, and `configured`, `lldp` or `lacp` for how it was learnt.
    pub remote_id: Option<LinkId>,
    pub remote_id_source: Option<&'static str>,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Stats {
    /// The `stats` map, summed over CPUs. Drops are named `drop_REASON`.
    pub xdp: BTreeMap<&'static str, u64>,
    pub agent: AgentStats,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct AgentStats {
    // Counters, since the agent started.
    pub frames_read: u64,
    pub lsps_accepted: u64,
    pub lsps_sent: u64,
    pub snps_sent: u64,
    pub resyncs: u64,
    pub reloads: u64,
    // Gauges.
    pub lsps: u64,
    pub members: u64,
    pub database_bytes: u64,
    pub labels: u64,
    /// Whether `[originate]` is configured, and whether l2b is in fact advertising.
    pub originate_configured: bool,
    pub originating: bool,
    pub own_fragments: u64,
    pub unacknowledged_fragments: u64,
}

/// A change, as watchers get it.
#[derive(Clone, Debug)]
pub enum Event {
    Member(Change),
    LabelAdded(FibRow),
    LabelChanged(FibRow),
    LabelRemoved(FibRow),
    Problem(Problem),
}
