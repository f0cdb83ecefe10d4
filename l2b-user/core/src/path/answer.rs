//! A path or its absence, as `l2b path` prints it. These field names are the JSON's.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::request::{Flow, Metric};
use crate::model::{Label, LinkId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub from: Named,
    pub to: Named,
    /// As people name it.
    pub database: String,
    /// `protocol`, and `level` or `area`.
    #[serde(flatten)]
    pub domain: serde_json::Map<String, serde_json::Value>,
    pub flow_bps: Option<u64>,
    pub metric: Metric,
    /// `None` if there is no path; `obstacles` then says why.
    pub path: Option<Path>,
    /// The way back, for a symmetric path.
    pub reverse: Option<Path>,
    pub obstacles: Vec<Obstacle>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Named {
    pub id: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Path {
    pub cost: u64,
    pub hops: Vec<Step>,
    /// What the route pushes, top first.
    pub labels: Vec<Label>,
    /// How many of them leave the head end.
    pub depth: u8,
    pub msd: Option<u8>,
    /// To run at the head end, in order. The route is the last.
    pub commands: Vec<String>,
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub from: Named,
    pub to: Named,
    pub lan: Option<String>,
    /// The address or the identifiers that tell the link from parallel ones.
    pub link: Option<String>,
    pub bundle: bool,
    /// `None` on a bundle where a hash chooses.
    pub member: Option<ChosenMember>,
    pub capacity_bps: Option<u64>,
    pub cost: u64,
    pub steering: Steering,
    /// The label of the segment that starts here.
    pub label: Option<Label>,
    pub next_hop: Option<Ipv4Addr>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ChosenMember {
    pub link_id: LinkId,
    pub remote_id: Option<LinkId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Steering {
    MemberSid,
    AdjSid,
    NodeSid,
    NextHop,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Obstacle {
    pub constraint: String,
    /// The ends of the link.
    pub from: Named,
    pub to: Named,
    pub message: String,
}

impl Answer {
    /// Why there is no path, if there is none.
    pub fn failure(&self) -> Option<String> {
        let reasons: String =
            self.obstacles.iter().map(|obstacle| format!("\n  {}", obstacle.message)).collect();
        self.path.is_none().then(|| format!("no path {}:{reasons}", self.subject()))
    }

    pub fn subject(&self) -> String {
        let flow = self.flow_bps.map(|bps| format!(" for a flow of {}", Flow(bps)));
        let Self { from, to, database, .. } = self;
        format!("from {} to {} in {database}{}", from.name, to.name, flow.unwrap_or_default())
    }
}
