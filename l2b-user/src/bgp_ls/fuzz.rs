//! The speaker without its sockets, for the fuzz targets.

use std::sync::Arc;
use std::time::{Duration, Instant};

use l2b_core::config::Config;
use l2b_core::database::Router;
use l2b_core::wire::bgp_ls::message::{HEADER, Kind, MARKER, Message};
use l2b_core::wire::bgp_ls::open::Open;

use super::routes::Encoder;
use super::session::{Session, Settings};
use super::table::Table;

/// Makes a message of a type octet and a body.
pub fn frame(message: &[u8]) -> Vec<u8> {
    [&MARKER[..], &((HEADER - 1 + message.len()) as u16).to_be_bytes(), message].concat()
}

pub fn unframe(mut stream: &[u8]) -> Vec<Vec<u8>> {
    let next = || {
        let size = Message::parse(stream).ok()??.size();
        Some(stream.split_off(..size)?[HEADER - 1..].to_vec())
    };
    std::iter::from_fn(next).collect()
}

/// All that a willing peer is sent.
pub fn export(config: &Config, routers: &[Arc<Router>]) -> Vec<u8> {
    let open = Open {
        asn: 64512,
        hold_time: 90,
        router_id: [192, 0, 2, 9].into(),
        link_state: true,
        four_octet_as: true,
        extended_messages: true,
        route_refresh: true,
        graceful_restart: false,
    };
    let mut greeting = Vec::new();
    Message { kind: Kind::Open, body: &open.emit() }.emit(&mut greeting);
    Message { kind: Kind::Keepalive, body: &[] }.emit(&mut greeting);
    converse(config, routers, &[(Duration::ZERO, greeting)])
}

/// What the speaker says to a peer that sends these bytes, each after its pause.
pub fn converse(
    config: &Config,
    routers: &[Arc<Router>],
    heard: &[(Duration, Vec<u8>)],
) -> Vec<u8> {
    let speaker = config.bgp_ls.as_ref().expect("it is configured").get_ref();
    let mut table = Table::new(Encoder::new(speaker, config.code_points));
    let mut news = routers.iter().map(|router| (router.key, Some(Arc::clone(router))));
    while let Some((key, router)) = news.next().or_else(|| table.next_stale()) {
        table.update(key, router);
    }
    table.synchronised = true;
    let (mut now, mut said) = (Instant::now(), Vec::new());
    let settings = Settings::new(speaker, speaker.peers().next().expect("it has a peer"));
    let mut session = Session::new(settings, [192, 0, 2, 1].into(), now);
    for (pause, bytes) in heard {
        now += *pause;
        if session.receive(bytes, &table, now).is_err() {
            break;
        }
        while session.poll(&table, now).is_ok() && !session.unwritten().is_empty() {
            said.extend(session.unwritten());
            session.wrote(session.unwritten().len(), now);
        }
    }
    said
}
