//! What the sessions in a capture left standing, as text and as JSON.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};

use l2b_core::model::{AdjSid, Attributes, Domain, LinkId, MemberKey, Node, Sid, Srgb};
use l2b_core::problem::{Code, Problem};
use l2b_core::text::{Hex, escape};
use l2b_core::wire::bgp_ls::link::LinkAttribute;
use l2b_core::wire::bgp_ls::nlri::{Nlri, Object};
use l2b_core::wire::bgp_ls::node::NodeAttribute;
use l2b_core::wire::bgp_ls::prefix::PrefixAttribute;
use l2b_core::wire::bgp_ls::tlv::TlvError;
use serde::Serialize;

use super::Tally;
use super::speaker::{Speaker, Stored};

/// In JSON, the list of sessions.
#[derive(Debug, Serialize)]
#[serde(transparent)]
pub struct Report {
    sessions: Vec<Session>,
    #[serde(skip)]
    pub problems: Vec<Problem>,
}

/// One direction of a connection.
#[derive(Debug, Serialize)]
struct Session {
    source: SocketAddr,
    destination: SocketAddr,
    asn: Option<u32>,
    router_id: Option<Ipv4Addr>,
    updates: u64,
    end_of_rib: bool,
    notification: Option<String>,
    closed: bool,
    nodes: Vec<Route<NodeAttribute>>,
    links: Vec<Route<LinkAttribute>>,
    prefixes: Vec<Route<PrefixAttribute>>,
    /// NLRI of other types and protocols, in hex.
    other: Vec<String>,
}

#[derive(Debug, Serialize)]
struct Route<A> {
    #[serde(flatten, serialize_with = "describe")]
    nlri: Nlri,
    #[serde(flatten)]
    attribute: A,
}

fn describe<S: serde::Serializer>(nlri: &Nlri, out: S) -> Result<S::Ok, S::Error> {
    use serde::ser::SerializeMap;
    let mut map = out.serialize_map(None)?;
    map.serialize_entry("protocol", nlri.domain().protocol())?;
    nlri.domain().serialize_scope(&mut map)?;
    map.serialize_entry("instance_id", &nlri.instance_id)?;
    map.serialize_entry("asn", &nlri.local.asn)?;
    map.serialize_entry("node", &nlri.local.node)?;
    match &nlri.object {
        Object::Node => {}
        Object::Link { remote, keys, mt_id } => {
            map.serialize_entry("neighbor", &remote.node)?;
            map.serialize_entry("descriptors", keys)?;
            map.serialize_entry("mt_id", mt_id)?;
        }
        Object::Prefix { address, length, mt_id, ospf_route_type } => {
            map.serialize_entry("prefix", &format_args!("{address}/{length}"))?;
            map.serialize_entry("mt_id", mt_id)?;
            map.serialize_entry("ospf_route_type", ospf_route_type)?;
        }
    }
    map.end()
}

impl Report {
    pub(super) fn new(
        speakers: Vec<Speaker>,
        remote_id_type: Option<u16>,
        mut tally: Tally,
    ) -> Self {
        let read = |speaker| Session::new(speaker, remote_id_type, &mut tally);
        let sessions = speakers.into_iter().map(read).collect();
        tally.problems.sort_by_key(|problem| problem.frame);
        Self { sessions, problems: tally.problems }
    }

    pub fn is_empty(&self) -> bool {
        self.sessions.is_empty()
    }
}

impl Session {
    fn new(speaker: Speaker, remote_id_type: Option<u16>, tally: &mut Tally) -> Self {
        let [source, destination] = speaker.ends;
        let mut session = Self {
            source,
            destination,
            asn: speaker.open.map(|open| open.asn),
            router_id: speaker.open.map(|open| open.router_id),
            updates: speaker.updates,
            end_of_rib: speaker.end_of_rib,
            closed: speaker.closed || speaker.notification.is_some(),
            notification: speaker.notification.map(|notification| notification.to_string()),
            nodes: Vec::new(),
            links: Vec::new(),
            prefixes: Vec::new(),
            other: Vec::new(),
        };
        for (bytes, Stored { frame, attribute, .. }) in speaker.routes {
            let (what, error) = match Nlri::parse(&bytes) {
                Ok(Some(nlri)) => match session.add(&nlri, &attribute, remote_id_type) {
                    Some(error) => (format!("the attribute of {nlri}"), error),
                    None => continue,
                },
                Ok(None) => {
                    session.other.push(Hex(&bytes).to_string());
                    continue;
                }
                Err(error) => ("an NLRI".to_owned(), error),
            };
            let message = format!(
                "BGP-LS from {source} to {destination}: {what} is ignored, because {error} (RFC 9552 §8.2.2)"
            );
            tally.report(Code::MalformedTlv, frame, message);
        }
        session.resolve_indexes();
        session
    }

    /// A route whose attribute is malformed is kept without it.
    fn add(&mut self, nlri: &Nlri, bytes: &[u8], remote_id_type: Option<u16>) -> Option<TlvError> {
        fn keep<A: Default>(
            routes: &mut Vec<Route<A>>,
            nlri: &Nlri,
            attribute: Result<A, TlvError>,
        ) -> Option<TlvError> {
            let error = attribute.as_ref().err().copied();
            routes.push(Route { nlri: nlri.clone(), attribute: attribute.unwrap_or_default() });
            error
        }
        match &nlri.object {
            Object::Node => keep(&mut self.nodes, nlri, NodeAttribute::parse(bytes)),
            Object::Prefix { .. } => keep(&mut self.prefixes, nlri, PrefixAttribute::parse(bytes)),
            Object::Link { remote, keys, .. } => {
                let bundle = nlri.local.node.router().map(|router| MemberKey {
                    domain: nlri.domain(),
                    router,
                    neighbor: remote.node,
                    parent: keys.parent(),
                    link_id: LinkId(0),
                });
                let link = LinkAttribute::parse(bytes, nlri.protocol, bundle, remote_id_type);
                keep(&mut self.links, nlri, link)
            }
        }
    }

    fn resolve_indexes(&mut self) {
        let owner =
            |nlri: &Nlri| (nlri.instance_id, nlri.local.asn, nlri.domain(), nlri.local.node);
        let blocks: BTreeMap<(u64, Option<u32>, Domain, Node), Srgb> = (self.nodes.iter())
            .map(|node| (owner(&node.nlri), Srgb(node.attribute.srgb.clone())))
            .collect();
        for Route { nlri, attribute } in &mut self.links {
            let of_members = attribute.members.iter_mut().flat_map(|member| &mut member.adj_sids);
            let srgb = blocks.get(&owner(nlri));
            of_members.chain(&mut attribute.adj_sids).for_each(|sid| sid.sid.resolve(srgb));
        }
        for Route { nlri, attribute } in &mut self.prefixes {
            attribute.sids.iter_mut().for_each(|sid| sid.sid.resolve(blocks.get(&owner(nlri))));
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.sessions.iter().try_for_each(|session| session.fmt(out))
    }
}

impl fmt::Display for Session {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "BGP-LS from {} to {}: ", self.source, self.destination)?;
        if let Some((asn, id)) = self.asn.zip(self.router_id) {
            write!(out, "AS {asn}, router ID {id}, ")?;
        }
        write!(out, "{} UPDATE{}", self.updates, if self.updates == 1 { "" } else { "s" })?;
        field(out, ",", self.end_of_rib.then_some("End-of-RIB"))?;
        field(out, ",", self.notification.as_deref().or(self.closed.then_some("closed")))?;
        for Route { nlri, attribute } in &self.nodes {
            write!(out, "\n  {nlri}")?;
            field(out, "  name", attribute.hostname.as_deref().map(escape))?;
            attribute.srgb.iter().try_for_each(|range| write!(out, "  SRGB {range}"))?;
        }
        for Route { nlri, attribute } in &self.links {
            write!(out, "\n  {nlri}")?;
            field(out, "  metric", attribute.metric)?;
            summary(out, &attribute.attributes, &attribute.adj_sids)?;
            for member in &attribute.members {
                write!(out, "\n    member {}", member.key.link_id)?;
                field(out, "  remote", member.remote_id)?;
                summary(out, &member.attributes, &member.adj_sids)?;
            }
        }
        for Route { nlri, attribute } in &self.prefixes {
            write!(out, "\n  {nlri}")?;
            field(out, "  metric", attribute.metric)?;
            attribute.sids.iter().try_for_each(|sid| segment(out, sid.sid))?;
        }
        self.other.iter().try_for_each(|hex| write!(out, "\n  other NLRI {hex}"))?;
        writeln!(out)
    }
}

fn field(
    out: &mut fmt::Formatter<'_>,
    name: &str,
    value: Option<impl fmt::Display>,
) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(out, "{name} {value}"))
}

fn summary(out: &mut fmt::Formatter<'_>, attributes: &Attributes, sids: &[AdjSid]) -> fmt::Result {
    field(out, "  bandwidth", attributes.max_bandwidth())?;
    field(out, "  TE metric", attributes.te_metric())?;
    field(out, "  delay", attributes.delay_us().map(|delay| format!("{delay} us")))?;
    sids.iter().try_for_each(|sid| segment(out, sid.sid))
}

fn segment(out: &mut fmt::Formatter<'_>, sid: Sid) -> fmt::Result {
    field(out, "  index", sid.index())?;
    field(out, "  label", sid.label())
}
