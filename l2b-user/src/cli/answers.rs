//! The API's JSON, read back for the tables. Fields that no table shows are skipped.

use std::net::{Ipv4Addr, Ipv6Addr};

use l2b_core::database::AdvertId;
use l2b_core::model::{
    AdjSid, Attribute, Bandwidth, Domain, Label, Level, LinkId, Measured, Member, MemberKey, Node,
    Parent, RouterId, RouterKey, Sid, SidFlags,
};
use serde::Deserialize;

use crate::api::lsdb::Entry;
use crate::api::parse_node;

#[derive(Deserialize)]
pub struct Members {
    pub members: Vec<Parsed<Member>>,
}

#[derive(Deserialize)]
pub struct Lsdb {
    pub lsps: Vec<Parsed<Entry<'static>>>,
    pub lsas: Vec<Parsed<Entry<'static>>>,
}

#[derive(Deserialize)]
pub struct Fib {
    pub fib: Vec<Route>,
}

#[derive(Deserialize)]
pub struct Route {
    pub label: Label,
    pub bundle: String,
    pub neighbor: Parsed<Node>,
    pub rerouted: bool,
    pub packets: u64,
    pub bytes: u64,
    pub next_hops: Vec<NextHop>,
}

#[derive(Deserialize)]
pub struct NextHop {
    pub port: String,
    pub link_id: LinkId,
    pub weight: u8,
    pub destination_mac: String,
    pub vlans: Vec<u16>,
}

#[derive(Deserialize)]
pub struct Ports {
    pub ports: Vec<Port>,
}

#[derive(Deserialize)]
pub struct Port {
    pub name: String,
    pub bundle: Option<String>,
    pub link_id: Option<LinkId>,
    pub xdp_mode: Option<String>,
    pub state: String,
    pub mtu: u32,
    pub speed_bps: Option<u64>,
    pub remote_id: Option<LinkId>,
    pub remote_id_source: Option<String>,
}

#[derive(Deserialize)]
pub struct Problems {
    pub problems: Vec<Problem>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Problem {
    pub code: String,
    pub frame: Option<u64>,
    pub message: String,
    pub severity: Option<String>,
    pub count: Option<u64>,
    pub age: Option<u64>,
}

#[derive(Deserialize)]
pub struct Peers {
    pub peers: Vec<Peer>,
}

#[derive(Deserialize)]
pub struct Peer {
    pub address: String,
    pub port: u16,
    pub asn: u32,
    pub state: String,
    pub uptime: Option<u64>,
    pub backlog: u64,
    pub nlri_sent: u64,
    pub updates_sent: u64,
    pub last_error: Option<String>,
}

#[derive(Deserialize)]
pub struct Stats {
    pub xdp: serde_json::Map<String, serde_json::Value>,
    pub agent: serde_json::Map<String, serde_json::Value>,
}

/// One of the model's own types, so that a table is the same from an agent and from a capture.
pub struct Parsed<T>(pub T);

trait FromJson: Sized {
    type Json: for<'de> Deserialize<'de>;

    fn from_json(json: Self::Json) -> Option<Self>;
}

impl<'de, T: FromJson> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let parsed = T::from_json(T::Json::deserialize(input)?).map(Self);
        parsed.ok_or_else(|| serde::de::Error::custom("an identifier has an unknown form"))
    }
}

impl FromJson for Node {
    type Json = String;

    fn from_json(text: String) -> Option<Self> {
        parse_node(&text)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Scope {
    protocol: String,
    level: Option<Level>,
    area: Option<Ipv4Addr>,
    instance: u16,
    topology: u16,
}

impl Scope {
    fn domain(&self) -> Option<Domain> {
        let Self { instance, topology, .. } = *self;
        Some(match self.protocol.as_str() {
            "ospfv2" => Domain::Ospfv2 { area: self.area?, instance: instance.try_into().ok()? },
            "ospfv3" => Domain::Ospfv3 { area: self.area?, instance: instance.try_into().ok()? },
            _ => Domain::Isis { level: self.level?, instance, topology },
        })
    }
}

#[derive(Deserialize)]
struct MemberJson {
    #[serde(flatten)]
    scope: Scope,
    router: RouterId,
    neighbor: Parsed<Node>,
    parent: Option<ParentJson>,
    link_id: LinkId,
    remote_id: Option<LinkId>,
    attributes: AttributesJson,
    adj_sids: Vec<SidJson>,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum ParentJson {
    Ipv4 { ipv4: Ipv4Addr },
    Ipv6 { ipv6: Ipv6Addr },
    LinkIds { local_id: u32, remote_id: u32 },
}

#[derive(Deserialize)]
struct AttributesJson {
    max_bandwidth_bps: Option<u64>,
    te_metric: Option<u32>,
    delay_us: Option<u32>,
    #[serde(default)]
    delay_anomalous: bool,
    loss_percent: Option<f64>,
    #[serde(default)]
    loss_anomalous: bool,
    admin_group: Option<u32>,
}

#[derive(Deserialize)]
struct SidJson {
    label: Option<Label>,
    index: Option<u32>,
    weight: u8,
    flags: Vec<String>,
    lan_neighbor: Option<RouterId>,
}

impl FromJson for Member {
    type Json = MemberJson;

    fn from_json(json: MemberJson) -> Option<Self> {
        let MemberJson { router, link_id, remote_id, attributes, .. } = json;
        let parent = json.parent.map(|parent| match parent {
            ParentJson::Ipv4 { ipv4 } => Parent::Ipv4(ipv4),
            ParentJson::Ipv6 { ipv6 } => Parent::Ipv6(ipv6),
            ParentJson::LinkIds { local_id, remote_id } => Parent::LinkIds { local_id, remote_id },
        });
        let delay = |value| Measured { value, anomalous: attributes.delay_anomalous };
        let loss = |percent| Measured::loss(percent, attributes.loss_anomalous);
        let attributes = [
            attributes.max_bandwidth_bps.map(Bandwidth::from_bps).map(Attribute::MaxBandwidth),
            attributes.te_metric.map(Attribute::TeMetric),
            attributes.delay_us.map(delay).map(Attribute::Delay),
            attributes.loss_percent.map(loss).map(Attribute::Loss),
            attributes.admin_group.map(Attribute::AdminGroup),
        ];
        let (domain, neighbor) = (json.scope.domain()?, json.neighbor.0);
        Some(Self {
            key: MemberKey { domain, router, neighbor, parent, link_id },
            remote_id,
            attributes: attributes.into_iter().flatten().collect(),
            adj_sids: json.adj_sids.iter().map(SidJson::adj_sid).collect::<Option<_>>()?,
        })
    }
}

impl SidJson {
    fn adj_sid(&self) -> Option<AdjSid> {
        let sid = match self.index {
            Some(index) => Sid::Index { index, label: self.label },
            None => Sid::Label(self.label?),
        };
        let is_set =
            |flag: &SidFlags| flag.letters().any(|l| self.flags.iter().any(|set| set == l));
        let flags = (0..8).map(|bit| SidFlags(1 << bit)).filter(is_set);
        let flags = flags.fold(SidFlags::default(), |all, flag| all | flag);
        Some(AdjSid { sid, weight: self.weight, flags, lan_neighbor: self.lan_neighbor })
    }
}

#[derive(Deserialize)]
struct EntryJson {
    #[serde(flatten)]
    scope: Scope,
    router: RouterId,
    lsp_id: Option<String>,
    r#type: Option<u16>,
    id: Option<Ipv4Addr>,
    sequence: u32,
    checksum: u16,
    remaining_lifetime: u64,
    #[serde(default)]
    do_not_age: bool,
    length: usize,
    members: usize,
    hostname: Option<String>,
    own: bool,
}

impl FromJson for Entry<'static> {
    type Json = EntryJson;

    fn from_json(json: EntryJson) -> Option<Self> {
        let id = match &json.lsp_id {
            Some(id) => {
                let (pseudonode, fragment) = id.rsplit_once('.')?.1.split_once('-')?;
                let kind = u16::from_str_radix(pseudonode, 16).ok()?;
                AdvertId { kind, number: u32::from_str_radix(fragment, 16).ok()? }
            }
            None => AdvertId { kind: json.r#type?, number: json.id?.into() },
        };
        let key = RouterKey { domain: json.scope.domain()?, router: json.router };
        let EntryJson { sequence, checksum, remaining_lifetime, length, members, own, .. } = json;
        let hostname = json.hostname.map(Into::into);
        Some(Self {
            key,
            id,
            sequence,
            checksum,
            remaining_lifetime,
            do_not_age: json.do_not_age,
            length,
            members,
            hostname,
            own,
        })
    }
}
