//! What one established peer has been told, and the UPDATEs that bring it up to date.
//!
//! Changes are not queued. A changed router is only noted, and its difference is worked out when
//! the peer can take it, so a slow peer skips the versions in between.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashMap;
use l2b_core::model::RouterKey;
use l2b_core::wire::bgp_ls::message::{self, Kind, Message};
use l2b_core::wire::bgp_ls::nlri::Nlri;
use l2b_core::wire::bgp_ls::open::Open;
use l2b_core::wire::bgp_ls::update::{self, Announced, Update};

use super::backlog::{Backlog, Send};
use super::routes::Route;
use super::session::Settings;
use super::table::{Routes, Table};

/// Octets of UPDATEs made ahead of the socket. One router's may overshoot this.
const BATCH: usize = 32 << 10;
/// Octets of NLRI in one withdrawal, which leaves room for the headers in any message.
const WITHDRAWAL: usize = message::MAX - 64;

pub struct Feed {
    envelope: Envelope,
    default_routes: bool,
    sent: HashMap<RouterKey, Routes>,
    backlog: Backlog,
    /// The part of the backlog that End-of-RIB waits for, once the table is synchronised.
    first_view: Option<u64>,
    pub end_of_rib: bool,
    /// How many the peer holds now.
    pub nlri: u64,
    /// Why each route that does not fit was cut down or left out.
    too_large: BTreeMap<RouterKey, Vec<String>>,
}

/// What is the same in every announcement to one peer.
struct Envelope {
    next_hop: Vec<u8>,
    path: Vec<u8>,
    limit: usize,
}

/// Messages on their way to the socket.
#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    pub updates: u64,
}

impl Output {
    pub fn push(&mut self, kind: Kind, body: &[u8]) {
        Message { kind, body }.emit(&mut self.bytes);
        self.updates += u64::from(kind == Kind::Update);
    }

    fn withdraw(&mut self, nlri: &[u8]) {
        self.push(Kind::Update, &Update { withdrawn: Some(nlri), ..Update::default() }.emit());
    }
}

impl Envelope {
    fn around<'a>(&'a self, nlri: &'a [u8], link_state: &'a [u8]) -> Update<'a> {
        let announced = Some(Announced { next_hop: &self.next_hop, nlri });
        Update { announced, withdrawn: None, path: self.path[..].into(), link_state }
    }

    fn size(&self, nlri: &[u8], attribute: &[u8]) -> usize {
        message::HEADER + self.around(nlri, attribute).size()
    }

    /// The fullest form of a route's attribute that this peer can take.
    fn fit<'a>(&self, route: &'a Route) -> Option<&'a [u8]> {
        let mut forms =
            [Some(&*route.attribute), route.without_members.as_deref()].into_iter().flatten();
        forms.find(|attribute| self.size(&route.nlri, attribute) <= self.limit)
    }

    fn complaint(&self, route: &Route) -> Option<String> {
        let size =
            Some(self.size(&route.nlri, &route.attribute)).filter(|size| *size > self.limit)?;
        let nlri = Nlri::parse(&route.nlri).ok()??;
        let outcome =
            if self.fit(route).is_some() { "goes without its members" } else { "is left out" };
        let remedy = match size {
            ..=message::MAX_EXTENDED => "turn on extended messages (RFC 8654) at the peer",
            _ => "no BGP message can be that large",
        };
        let limit = self.limit;
        Some(format!(
            "{nlri} needs {size} octets and a message holds {limit}, so it {outcome}: {remedy}"
        ))
    }
}

impl Feed {
    pub fn new(settings: &Settings, peer: &Open, next_hop: IpAddr, table: &Table) -> Self {
        let Settings { asn, default_routes, .. } = *settings;
        let envelope = Envelope {
            next_hop: match next_hop {
                IpAddr::V4(address) => address.octets().into(),
                IpAddr::V6(address) => address.octets().into(),
            },
            path: update::own_path(asn, asn == peer.asn, peer.four_octet_as),
            limit: if peer.extended_messages { message::MAX_EXTENDED } else { message::MAX },
        };
        let (sent, backlog, too_large) = Default::default();
        let mut feed = Self {
            envelope,
            default_routes,
            sent,
            backlog,
            first_view: None,
            end_of_rib: false,
            nlri: 0,
            too_large,
        };
        feed.refresh(table);
        feed
    }

    /// Sends the whole table (again, for RFC 2918).
    pub fn refresh(&mut self, table: &Table) {
        let mut keys: Vec<_> = table.keys().collect();
        keys.sort_unstable();
        keys.into_iter().for_each(|key| self.backlog.push(key, Send::Everything));
    }

    pub fn changed(&mut self, key: RouterKey, table: &Table) {
        // Forgetting a router that came and went unsent is what bounds the backlog.
        if table.routes(&key).is_some() || self.sent.contains_key(&key) {
            self.backlog.push(key, Send::Changes);
        } else {
            self.backlog.remove(&key);
        }
    }

    pub fn backlog(&self) -> usize {
        self.backlog.len()
    }

    pub fn too_large(&self) -> impl Iterator<Item = &str> {
        self.too_large.values().flatten().map(String::as_str)
    }

    /// Adds about one batch of UPDATEs, or as many as there are.
    pub fn fill(&mut self, table: &Table, out: &mut Output) {
        if table.synchronised {
            self.first_view.get_or_insert(self.backlog.mark());
        }
        while out.bytes.len() < BATCH {
            if !self.end_of_rib && self.first_view.is_some_and(|mark| self.backlog.is_past(mark)) {
                self.end_of_rib = true;
                out.withdraw(&[]);
            }
            let Some((key, send)) = self.backlog.pop() else { return };
            let new = table.routes(&key);
            let old = match new {
                Some(routes) => self.sent.insert(key, routes.clone()),
                None => self.sent.remove(&key),
            };
            let new = new.map_or(&[][..], |routes| routes);
            self.send_difference(old.as_deref().unwrap_or_default(), new, send, out);
            let complaints: Vec<_> =
                new.iter().filter_map(|it| self.envelope.complaint(it)).collect();
            if complaints.is_empty() {
                self.too_large.remove(&key);
            } else {
                self.too_large.insert(key, complaints);
            }
        }
    }

    fn send_difference(&mut self, old: &[Route], new: &[Route], send: Send, out: &mut Output) {
        let [old, new] = [old, new].map(|routes| {
            let wanted = routes.iter().filter(|route| self.default_routes || !route.is_default);
            let fitted = wanted.filter_map(|it| Some((&*it.nlri, self.envelope.fit(it)?)));
            fitted.collect::<BTreeMap<_, _>>()
        });
        // Withdrawals first: a consumer that ignores some descriptor then ends up with the new route.
        let mut withdrawn = Vec::new();
        for nlri in old.keys().filter(|nlri| !new.contains_key(*nlri)) {
            if withdrawn.len() + nlri.len() > WITHDRAWAL {
                out.withdraw(&std::mem::take(&mut withdrawn));
            }
            withdrawn.extend_from_slice(nlri);
        }
        if !withdrawn.is_empty() {
            out.withdraw(&withdrawn);
        }
        for (nlri, attribute) in &new {
            if send == Send::Everything || old.get(nlri) != Some(attribute) {
                out.push(Kind::Update, &self.envelope.around(nlri, attribute).emit());
            }
        }
        self.nlri = self.nlri + new.len() as u64 - old.len() as u64;
    }
}
