//! What neighbours send besides LSPs: hellos, sequence number PDUs, LLDP and LACP.

use std::time::Duration;

use l2b_core::database::isis::Lsdb;
use l2b_core::isis::Resync;
use l2b_core::model::{HelloKind, HelloSource, Level, LspId, Mac, RouterId, SystemId, Tags};
use l2b_core::neighbors::{CircuitId, Circuits, HelloBody, LastHello};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::isis::auth;
use l2b_core::wire::isis::hello::{Hello, Medium};
use l2b_core::wire::isis::lsp::Summary;
use l2b_core::wire::isis::pdu::{Kind, Pdu};
use l2b_core::wire::isis::snp::Snp;
use l2b_core::wire::lldp::Lldp;
use l2b_core::wire::ospf::packet::Packet;
use l2b_core::wire::{ip, lacp};

use super::records::{self, Record};

/// A variant record comes from this router's own daemon.
pub fn run(input: &[u8]) {
    let (mut circuits, mut resync) = (Circuits::default(), Resync::default());
    let (lsdb, mut now) = (Lsdb::default(), Duration::ZERO);
    for record in records::split(input) {
        now += record.pause();
        let Some(frame) = Frame::parse(&record.bytes, Tags::default()) else { continue };
        let circuit = CircuitId { interface: "bond0".into(), tags: frame.tags };
        match frame.content {
            Content::Lldp(pdu) => _ = Lldp::parse(pdu),
            Content::Slow(pdu) => _ = lacp::actor_port(pdu),
            Content::Ip(packet) => _ = ospf(packet),
            Content::Isis(bytes) => {
                let Some(pdu) = isis(bytes, &record) else { continue };
                _ = (pdu.check_tlvs(), auth::verify(pdu, &super::igp::config(true).keys));
                if let Some(snp) = Snp::parse(pdu) {
                    resync.compare(&snp, &circuit, record.is_variant(), &lsdb, now);
                }
                let Some(hello) = Hello::parse(pdu) else { continue };
                let kind = match hello.medium {
                    Medium::Lan { level, .. } => HelloKind::Lan(level),
                    Medium::PointToPoint { .. } => HelloKind::PointToPoint,
                };
                let (tags, router) = (frame.tags, RouterId::Isis(hello.source));
                let until = now + Duration::from_secs(hello.hold_time.into());
                let last = LastHello {
                    mac: frame.source,
                    ifindex: 1,
                    until,
                    body: HelloBody::Isis(hello),
                };
                let source = HelloSource { tags, router, kind };
                circuits.note(&circuit.interface, record.is_variant(), source, last, now);
            }
        }
        for request in resync.requests(&circuits.adjacencies(now), &lsdb, now) {
            let sent = request.snp.emit();
            assert_eq!(Pdu::parse(&sent).ok().and_then(Snp::parse), Some(request.snp));
        }
    }
}

/// Mending takes all that follows a sound header as the PDU, whatever its length field says.
fn isis<'a>(bytes: &'a [u8], record: &Record) -> Option<Pdu<'a>> {
    let pdu = Pdu::parse(bytes).ok()?;
    Some(if record.wants_mending() { Pdu { bytes, ..pdu } } else { pdu })
}

fn ospf(bytes: &[u8]) -> Option<usize> {
    let packet = Packet::parse(&ip::Packet::parse(bytes)?).ok()?;
    let listed = packet.hello().map(|hello| hello.neighbors.len());
    listed.or(packet.description().map(|description| description.headers().count()))
}

pub fn seeds() -> Vec<Vec<u8>> {
    let frame = |from: u8, content: Content<'_>| {
        let (destination, source) = (Mac([1; 6]), Mac([from; 6]));
        Frame { destination, source, tags: Tags::default(), content }.emit()
    };
    let hellos = |from: u8, to: u8| {
        let common = [&[3][..], &[from; 6], &[0, 30, 0, 0]].concat();
        let tlvs = [&[1, 2, 1, 0x49, 132, 4, 192, 0, 2, from, 233, 16][..], &[0x20; 16]].concat();
        let three_way = [&[240, 15, 0, 0, 0, 0, 1][..], &[to; 6], &[0, 0, 0, 1], &tlvs].concat();
        let listed = [&[6, 6][..], &[to; 6], &tlvs].concat();
        [
            Kind::PointToPointHello.emit(&[&common, &[1]], &three_way),
            Kind::LanHello(Level::Two).emit(&[&common, &[64], &[2; 7]], &listed),
        ]
        .map(|pdu| frame(from, Content::Isis(&pdu)))
    };
    let entries =
        vec![Summary { lifetime: 9, id: LspId::from_octets([2; 8]), sequence: 1, checksum: 1 }];
    let snps = [None, Some(Snp::whole_range())].map(|range| {
        let (source, entries) = (SystemId([4; 6]), entries.clone());
        frame(4, Content::Isis(&Snp { level: Level::Two, source, range, entries }.emit()))
    });
    let lacpdu = [&[1, 1, 1, 20][..], &[1; 106]].concat();
    let lldpdu = Lldp::emit(Mac([4; 6]), "eth0", 7, 120);
    let mut seeds = super::igp::ospf_seeds();
    seeds.truncate(3);
    seeds.push(records::join(
        0,
        &[frame(4, Content::Slow(&lacpdu)), frame(4, Content::Lldp(&lldpdu))],
    ));
    for (ours, theirs) in hellos(2, 4).into_iter().zip(hellos(4, 2)) {
        let last = [records::join(Record::VARIANT, [&ours]), records::join(0, [&theirs])];
        seeds.push([last.concat(), records::join(1, &snps)].concat());
    }
    seeds
}
