//! The topology as people look at it: each link once, with both its ends.
//!
//! These field names are the JSON's. Every name has been through [`crate::text::escape`].

mod compare;
mod dot;
mod layout;
mod rows;
mod svg;
#[cfg(test)]
mod tests;

use std::net::Ipv4Addr;

pub use dot::Dot;
use serde::{Deserialize, Serialize};
pub use svg::Svg;

use crate::model::{Bandwidth, Label, LinkId};
use crate::topology::graph::Graph;

pub const EMPTY: &str = "No routers. The database is empty, or the options leave none of it.";

#[derive(Debug, Serialize, Deserialize)]
pub struct Topology {
    pub databases: Vec<Database>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Database {
    /// As people name it.
    pub database: String,
    /// `protocol`, and `level` or `area`.
    #[serde(flatten)]
    pub domain: serde_json::Map<String, serde_json::Value>,
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Node {
    pub id: String,
    pub name: String,
    pub lan: bool,
    pub router_id: Option<Ipv4Addr>,
    /// False for a node that is known only as somebody's neighbour.
    pub advertised: bool,
    /// Fragment zero is missing.
    pub incomplete: bool,
    pub overload: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Link {
    pub a: End,
    pub b: End,
    /// Either end lists members or marks the link as a LAG.
    pub bundle: bool,
    pub members: Vec<Member>,
    pub mismatches: Vec<Mismatch>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct End {
    /// With `lan`, this names the node.
    pub id: String,
    pub lan: bool,
    pub name: String,
    /// Whether this end advertises the link.
    pub advertised: bool,
    /// The address or the identifiers that tell the link from parallel ones.
    pub key: Option<String>,
    pub metric: Option<u32>,
    pub bandwidth_bps: Option<u64>,
    pub lag: bool,
}

/// One cable. It has both ends only where remote identifiers pair them.
#[derive(Debug, Serialize, Deserialize)]
pub struct Member {
    pub a: Option<MemberEnd>,
    pub b: Option<MemberEnd>,
    pub mismatch: Option<Kind>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MemberEnd {
    pub link_id: LinkId,
    pub remote_id: Option<LinkId>,
    pub bandwidth_bps: Option<u64>,
    /// The labels that name this member alone.
    pub labels: Vec<Label>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Mismatch {
    pub kind: Kind,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    OneWay,
    MemberCount,
    Pairing,
    Speed,
}

pub fn speed(bps: u64) -> String {
    Bandwidth::from_bps(bps).to_string()
}

/// One figure where the ends agree or only one has it, and otherwise both.
fn either<T: PartialEq>(a: Option<T>, b: Option<T>, show: impl Fn(T) -> String) -> Option<String> {
    match (a, b) {
        (Some(a), Some(b)) if a != b => Some(format!("{}/{}", show(a), show(b))),
        (a, b) => a.or(b).map(show),
    }
}

fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

/// At most `most` characters, so that one long name cannot spoil a picture.
fn clip(name: &str, most: usize) -> String {
    let length = name.chars().count();
    if length <= most {
        return name.to_owned();
    }
    // Names in one network tend to differ at their ends.
    let (start, end) = (name.chars().take(most / 2), name.chars().skip(length - (most - 1) / 2));
    start.chain(['…']).chain(end).collect()
}

impl Topology {
    pub fn new(graphs: &[Graph]) -> Self {
        Self { databases: graphs.iter().map(compare::database).collect() }
    }
}

impl Database {
    pub fn summary(&self) -> String {
        let lans = self.nodes.iter().filter(|node| node.lan).count();
        let bundles = self.links.iter().filter(|link| link.bundle).count();
        let mismatches = self.links.iter().map(|link| link.mismatches.len()).sum();
        let figures = [
            (self.nodes.len() - lans, "router", "routers"),
            (lans, "LAN", "LANs"),
            (bundles, "bundle", "bundles"),
            (self.links.len() - bundles, "plain link", "plain links"),
            (mismatches, "mismatch", "mismatches"),
        ];
        let figures = figures.into_iter().filter(|(number, ..)| *number > 0);
        let figures: Vec<String> =
            figures.map(|(number, one, many)| count(number, one, many)).collect();
        format!("{}: {}", self.database, figures.join(", "))
    }

    /// Each link that has both its nodes here, with their positions.
    fn joints(&self) -> Vec<(&Link, usize, usize)> {
        let index: foldhash::HashMap<(&str, bool), usize> =
            self.nodes.iter().map(|node| (node.id.as_str(), node.lan)).zip(0..).collect();
        let position = |end: &End| index.get(&(end.id.as_str(), end.lan)).copied();
        self.links
            .iter()
            .filter_map(|link| Some((link, position(&link.a)?, position(&link.b)?)))
            .collect()
    }
}

impl Node {
    pub fn remark(&self) -> Option<&'static str> {
        let remarks = [
            (!self.advertised, "not in the database"),
            (self.incomplete, "no fragment zero"),
            (self.overload, "overloaded"),
        ];
        remarks.into_iter().find(|(holds, _)| *holds).map(|(_, remark)| remark)
    }
}

impl Link {
    pub fn summary(&self) -> String {
        self.summary_from(&self.a, &self.b)
    }

    /// What the link is. Where the ends differ, `first`'s figure comes first.
    fn summary_from(&self, first: &End, second: &End) -> String {
        let (a, b) = self.members.iter().fold((0, 0), |(a, b), member| {
            (a + usize::from(member.a.is_some()), b + usize::from(member.b.is_some()))
        });
        let what = match a.max(b) {
            0 if self.bundle => Some("LAG, members unknown".to_owned()),
            0 => either(first.bandwidth_bps, second.bandwidth_bps, speed),
            members => Some(count(members, "member", "members")),
        };
        // A LAN's own metric is always zero.
        let metric = |end: &End| end.metric.filter(|_| !end.lan);
        let metric = either(metric(first), metric(second), |metric| metric.to_string());
        let metric = metric.map_or("not in SPF".to_owned(), |metric| format!("metric {metric}"));
        what.map_or(metric.clone(), |what| format!("{what}, {metric}"))
    }

    /// The kinds of mismatch, each once, in a few words.
    fn warnings(&self) -> Vec<&'static str> {
        let kinds: std::collections::BTreeSet<Kind> =
            self.mismatches.iter().map(|mismatch| mismatch.kind).collect();
        kinds.into_iter().map(Kind::words).collect()
    }
}

impl Kind {
    pub fn words(self) -> &'static str {
        match self {
            Self::OneWay => "one way only",
            Self::MemberCount => "member counts differ",
            Self::Pairing => "pairing disagrees",
            Self::Speed => "speeds differ",
        }
    }
}
