//! The speaker without its sockets: made-up topologies in, messages out.

mod export;
mod feeding;
mod sessions;

use std::sync::Arc;
use std::time::{Duration, Instant};

use l2b_core::config::Config;
use l2b_core::database::Router;
use l2b_core::model::topology::{Link, NodeInfo};
use l2b_core::model::{
    AdjSid, Domain, Label, Level, LinkId, Member, MemberKey, RouterId, RouterKey, Sid, SidFlags,
    SystemId,
};
use l2b_core::wire::bgp_ls::message::{Kind, Message};
use l2b_core::wire::bgp_ls::nlri::Nlri;
use l2b_core::wire::bgp_ls::open::Open;
use l2b_core::wire::bgp_ls::tlv;
use l2b_core::wire::bgp_ls::update::Update;

use super::routes::Encoder;
use super::session::{Ended, Session, Settings};
use super::table::Table;

const CONFIG: &str = "
    code-points = { bgp-ls-remote-id = 65000 }
    [bgp-ls]
    asn = 64512
    router-id = '192.0.2.1'
    peer = [{ address = '192.0.2.9', asn = 64512, hold-time = 30, send-hold-time = 100 }]";

pub const PEER: Open = Open {
    asn: 64512,
    hold_time: 90,
    router_id: std::net::Ipv4Addr::new(192, 0, 2, 9),
    link_state: true,
    four_octet_as: true,
    extended_messages: false,
    route_refresh: true,
    graceful_restart: false,
};

pub fn key(number: u16) -> RouterKey {
    let [high, low] = number.to_be_bytes();
    let router = RouterId::Isis(SystemId([0, 0, 0, 0, high, low]));
    RouterKey { domain: Domain::isis(Level::Two), router }
}

pub fn bare(key: RouterKey) -> NodeInfo {
    NodeInfo::new(key.domain, key.router.into(), key.router)
}

pub fn member(number: u16, link_id: u32) -> Member {
    let RouterKey { domain, router } = key(number);
    let (neighbor, sid) = (key(0).router.into(), Sid::Label(Label::from_field(24_000 + link_id)));
    let mut member =
        Member::new(MemberKey { domain, router, neighbor, parent: None, link_id: LinkId(link_id) });
    let flags = SidFlags::VALUE | SidFlags::LOCAL;
    member.add_sid(AdjSid { sid, weight: 1, flags, lan_neighbor: None });
    member
}

/// A router with one bundle, to router 0.
pub fn bundled(number: u16, members: u32) -> NodeInfo {
    let mut node = bare(key(number));
    node.links.push(Link::new(key(0).router.into(), Some(10)));
    node.attach(&(1..=members).map(|id| member(number, id)).collect::<Vec<_>>());
    node
}

pub fn framed(kind: Kind, body: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    Message { kind, body }.emit(&mut bytes);
    bytes
}

/// A table and a session, with the test in the place of the agent, the peer and the clock.
pub struct Bench {
    pub table: Table,
    pub session: Session,
    now: Instant,
}

impl Bench {
    pub fn connected() -> Self {
        let config = Config::parse(CONFIG).unwrap();
        let (speaker, now) = (config.bgp_ls.unwrap().into_inner(), Instant::now());
        let settings = Settings::new(&speaker, speaker.peers().next().unwrap());
        let session = Session::new(settings, [192, 0, 2, 1].into(), now);
        Self { table: Table::new(Encoder::new(&speaker, config.code_points)), session, now }
    }

    pub fn established(peer: Open) -> Self {
        let mut bench = Self::connected();
        bench.hear(Kind::Open, &peer.emit()).unwrap();
        bench.hear(Kind::Keepalive, &[]).unwrap();
        assert_eq!(bench.told(), ["Open", "Keepalive"]);
        bench
    }

    pub fn hear(&mut self, kind: Kind, body: &[u8]) -> Result<(), Ended> {
        framed(kind, body).chunks(7).try_for_each(|part| self.hear_bytes(part))
    }

    pub fn hear_bytes(&mut self, bytes: &[u8]) -> Result<(), Ended> {
        self.session.receive(bytes, &self.table, self.now)
    }

    pub fn wait(&mut self, seconds: u64) -> Result<(), Ended> {
        self.now += Duration::from_secs(seconds);
        self.session.poll(&self.table, self.now).map(drop)
    }

    /// With no nodes, the router is gone.
    pub fn set(&mut self, key: RouterKey, nodes: &[NodeInfo]) {
        let router = (!nodes.is_empty()).then(|| Arc::new(Router::new(key)));
        if self.table.replace(key, router, nodes)
            && let Some(feed) = self.session.feed_mut()
        {
            feed.changed(key, &self.table);
        }
    }

    /// Reads until the session has no more to say.
    pub fn read(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        loop {
            self.wait(0).unwrap();
            let count = self.session.unwritten().len();
            if count == 0 {
                return bytes;
            }
            bytes.extend(self.session.unwritten());
            self.session.wrote(count, self.now);
        }
    }

    pub fn told(&mut self) -> Vec<String> {
        transcript(&self.read())
    }
}

/// A line for each NLRI, with `+` and its members counted or with `-`, and for each other message.
pub fn transcript(mut stream: &[u8]) -> Vec<String> {
    let mut lines = Vec::new();
    while !stream.is_empty() {
        let message = Message::parse(stream).unwrap().unwrap();
        stream = &stream[message.size()..];
        match message.kind {
            Kind::Update => lines.extend(changes(&Update::parse(message.body).unwrap())),
            Kind::Notification => lines.push(format!("Notification {:?}", message.body)),
            kind => lines.push(format!("{kind:?}")),
        }
    }
    lines
}

fn changes(update: &Update<'_>) -> Vec<String> {
    let name = |nlri| Nlri::parse(nlri).unwrap().unwrap().to_string().replace("0000.0000.", "");
    if let Some(announced) = update.announced {
        let tlvs = tlv::parse(update.link_state).unwrap();
        let members = tlvs.iter().filter(|(kind, _)| *kind == 1172).count();
        return vec![format!("+ {} [{members}]", name(announced.nlri))];
    }
    let (mut rest, mut lines) = (update.withdrawn.unwrap(), Vec::new());
    for (_, value) in tlv::parse(rest).unwrap() {
        lines.push(format!("- {}", name(rest.split_off(..4 + value.len()).unwrap())));
    }
    if lines.is_empty() { vec!["End-of-RIB".to_owned()] } else { lines }
}
