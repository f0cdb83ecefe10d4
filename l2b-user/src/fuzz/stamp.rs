//! STAMP: the reflector that XDP runs, and a sender that is given replies.

use std::net::SocketAddr;
use std::time::Duration;

use bytemuck::Zeroable;
use l2b_common::ethertype::{IPV4, IPV6};
use l2b_common::stamp::{Outcome, REFLECTOR_PORT, StampPort};
use l2b_core::health::stamp::Session;
use l2b_core::model::{Mac, Tags};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::stamp::Reply;
use l2b_core::wire::udp::Datagram;

use super::records::{self, Record};

/// A record is a frame, or with mending the payload of a sound one. A variant is over IPv6.
pub fn run(input: &[u8]) {
    let (mut port, mut session, mut now) = (StampPort::zeroed(), session(), Duration::ZERO);
    (port.settings.local, port.settings.peer, port.settings.micro_session) = ([2; 16], [1; 16], 7);
    for record in records::split(input) {
        now += record.pause();
        port.settings.ethertype = if record.is_variant() { IPV6 } else { IPV4 };
        let sent = match record.wants_mending() {
            true => frame(record.is_variant(), &record.bytes[..record.bytes.len().min(9000)]),
            false => record.bytes.to_vec(),
        };
        let mut answer = sent.clone();
        match port.arrive(&mut answer[..], now.as_nanos() as u64) {
            Outcome::Foreign | Outcome::Reply => assert_eq!(answer, sent),
            Outcome::Reflected | Outcome::ReflectedBadTlv => {
                assert!(port.leave(&mut answer[..], now.as_nanos() as u64 + 9).is_some());
                if record.wants_mending() {
                    assert!(payload(&answer).is_some_and(|reply| reply.len() >= 44));
                }
                let again = port.arrive(&mut answer.clone()[..], now.as_nanos() as u64);
                assert_eq!(again, Outcome::Malformed);
            }
            _ => {}
        }
        session.probe(now);
        for reply in [&answer, &sent].into_iter().filter_map(|it| Reply::parse(payload(it)?)) {
            _ = session.reply(reply, now + Duration::from_millis(1));
        }
        session.settle(now, drop);
    }
}

fn session() -> Session {
    Session::new(9, 3, Duration::ZERO)
}

fn payload(frame: &[u8]) -> Option<&[u8]> {
    let Content::Ip(packet) = Frame::parse(frame, Tags::default())?.content else { return None };
    Some(Datagram::parse(packet).ok()?.payload)
}

fn frame(ipv6: bool, payload: &[u8]) -> Vec<u8> {
    let end = |octet: u8, port| match ipv6 {
        true => SocketAddr::from(([octet; 16], port)),
        false => SocketAddr::from(([octet; 4], port)),
    };
    let (source, destination) = (end(1, 50_000), end(2, REFLECTOR_PORT));
    let packet = Datagram { source, destination, ttl: 255, traffic_class: 0, payload }.emit();
    let (destination, source, content) = (Mac([4; 6]), Mac([2; 6]), Content::Ip(&packet));
    Frame { destination, source, tags: Tags::default(), content }.emit()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut session = session();
    let probes = [(); 3].map(|()| session.probe(Duration::ZERO).emit());
    vec![
        records::join(0, &probes),
        records::join(Record::RAW, [&frame(false, &probes[0])]),
        records::join(Record::RAW | Record::VARIANT, [&frame(true, &probes[0])]),
    ]
}
