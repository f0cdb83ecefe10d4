//! The database and the topology, from packets built here.

use std::net::Ipv4Addr;
use std::time::Duration;

use proptest::prelude::*;

use crate::config::CodePoints;
use crate::database::{AdvertStore, Database, Rules, Size};
use crate::model::topology::NodeInfo;
use crate::model::{Domain, Node, RouterId};
use crate::problem::Code;
use crate::wire::ospf::Version;
use crate::wire::ospf::lsa::{Header, INITIAL_SEQUENCE, Lsa, MAX_AGE, MAX_SEQUENCE};
use crate::wire::ospf::packet::emit_update;
use crate::wire::ospf::tlv::emit as tlv;
use crate::wire::{Reader, ip};

const V2: Domain = Domain::Ospfv2 { area: Ipv4Addr::UNSPECIFIED, instance: 0 };
const V3: Domain = Domain::Ospfv3 { area: Ipv4Addr::UNSPECIFIED, instance: 0 };
const ROUTER: Ipv4Addr = Ipv4Addr::new(1, 1, 1, 1);
const LAG_BIT: u32 = 1;

struct Listener(Database);

impl Listener {
    fn new() -> Self {
        let limits = Size { adverts: 20, members: 100, bytes: 1 << 20 };
        Self(Database::new(Rules { limits, ..Rules::default() }, AdvertStore::tracking()))
    }

    /// Returns the link identifiers of all members afterwards.
    fn packet(&mut self, second: u64, packet: &[u8]) -> Vec<u32> {
        let mut turn = self.0.at(Duration::from_secs(second), None);
        turn.expire(drop);
        turn.ospf.receive(packet, &mut turn.context);
        let members = self.0.store.snapshot().into_iter().flat_map(|router| router.members());
        members.map(|member| member.key.link_id.0).collect()
    }

    fn hear(&mut self, second: u64, lsa: Vec<u8>) -> Vec<u32> {
        self.packet(second, &emit_update(V2, &[lsa]))
    }

    fn codes(&mut self) -> Vec<Code> {
        self.0.effects.problems.drain(..).map(|problem| problem.code).collect()
    }

    fn nodes(&self) -> Vec<NodeInfo> {
        let code_points = CodePoints { ospf_lag_bit: Some(LAG_BIT), ..CodePoints::default() };
        let routers = self.0.store.snapshot();
        routers.iter().flat_map(|router| crate::topology::describe(router, &code_points)).collect()
    }
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn lsa(kind: u16, id: u32, body: &[&[u8]]) -> Vec<u8> {
    let sequence = INITIAL_SEQUENCE;
    Header { age: 1, kind, id, router: ROUTER, sequence, checksum: 0 }.emit(&body.concat())
}

/// An Extended Link LSA with one member, always of the same link.
fn bundle(opaque: u32, sequence: i32, age: u16, member: u32) -> Vec<u8> {
    let link = [words(&[1 << 24, 0x0202_0202, 0x0a00_0001]), tlv(24, &words(&[member]))].concat();
    let id = 8 << 24 | opaque;
    Header { age, kind: 10, id, router: ROUTER, sequence, checksum: 0 }.emit(&tlv(1, &link))
}

#[test]
fn sequence_numbers_are_signed_and_the_checksum_breaks_a_tie() {
    let mut listener = Listener::new();
    assert_eq!(listener.hear(0, bundle(0, -5, 1, 1)), [1]);
    assert_eq!(listener.hear(0, bundle(0, 5, 1, 2)), [2]);
    assert_eq!(listener.hear(0, bundle(0, -4, 1, 3)), [2]);
    let greatest = (2..9).max_by_key(|member| bundle(0, 5, 1, *member)[16..18].to_vec()).unwrap();
    let last = (3..9).map(|member| listener.hear(0, bundle(0, 5, 1, member))).last();
    assert_eq!(last, Some(vec![greatest]));
    assert_eq!(listener.codes(), []);
}

#[test]
fn an_lsa_ages_out_unless_a_much_younger_copy_comes() {
    for (second_age, end) in [(2800, 600), (100, 3510)] {
        let mut listener = Listener::new();
        listener.hear(0, bundle(0, 1, 3000, 1));
        listener.hear(10, bundle(0, 1, second_age, 1));
        assert_eq!(listener.packet(end - 1, &[]), [1]);
        assert!(listener.packet(end, &[]).is_empty());
        assert_eq!(listener.0.next_deadline(), None);
    }
}

#[test]
fn do_not_age_lasts_until_a_flush() {
    let mut listener = Listener::new();
    listener.hear(0, bundle(0, 1, 0x8001, 1));
    assert_eq!(listener.packet(1_000_000, &[]), [1]);
    assert!(listener.hear(1_000_000, bundle(0, 1, MAX_AGE, 1)).is_empty());
}

#[test]
fn a_flush_stops_late_copies_but_not_a_fresh_start() {
    for (flushed, fresh_start) in [(INITIAL_SEQUENCE, 5), (7, 5), (MAX_SEQUENCE, 1)] {
        let mut listener = Listener::new();
        listener.hear(0, bundle(0, flushed, 1, 1));
        assert!(listener.hear(0, bundle(0, flushed, MAX_AGE, 1)).is_empty());
        assert!(listener.hear(1, bundle(0, flushed, 2, 1)).is_empty());
        assert_eq!(listener.hear(fresh_start, bundle(0, INITIAL_SEQUENCE, 1, 2)), [2]);
    }
}

#[test]
fn a_flush_that_overtakes_its_lsa_is_remembered_within_the_limit() {
    let mut listener = Listener::new();
    for opaque in 0..21 {
        listener.hear(0, bundle(opaque, 7, MAX_AGE, 1));
    }
    assert_eq!(listener.0.at(Duration::ZERO, None).ospf.tracked(), 20);
    assert!(listener.hear(1, bundle(0, 7, 30, 1)).is_empty());
    assert_eq!(listener.codes(), []);
    assert_eq!(listener.hear(60, bundle(0, 7, 90, 1)), [1]);
}

#[test]
fn an_instance_younger_than_a_forgotten_flush_is_new_whatever_its_number() {
    let mut listener = Listener::new();
    listener.hear(0, bundle(0, 7, 1, 1));
    listener.hear(0, bundle(0, 7, MAX_AGE, 1));
    for (second, age) in [(4, 1), (8, 9), (8, 0x8001)] {
        assert!(listener.hear(second, bundle(0, INITIAL_SEQUENCE + 1, age, 2)).is_empty());
    }
    assert_eq!(listener.hear(8, bundle(0, INITIAL_SEQUENCE + 1, 2, 2)), [2]);
}

#[test]
fn the_lowest_lsa_of_a_link_gives_its_members() {
    let mut listener = Listener::new();
    assert_eq!(listener.hear(0, bundle(5, 1, 1, 5)), [5]);
    assert_eq!(listener.hear(0, bundle(9, 1, 1, 9)), [5]);
    assert_eq!(listener.codes(), [Code::MalformedTlv]);
    assert_eq!(listener.hear(0, bundle(2, 1, 3590, 2)), [2]);
    assert_eq!(listener.packet(10, &[]), [5]);
    assert_eq!(listener.hear(10, bundle(5, 1, MAX_AGE, 5)), [9]);
    assert_eq!(listener.codes(), []);
}

#[test]
fn externals_take_no_room_and_the_limit_holds() {
    let mut listener = Listener::new();
    for id in 0..21 {
        listener.hear(0, lsa(5, id, &[&[0; 16]]));
        listener.hear(0, lsa(3, id, &[&[0; 8]]));
    }
    assert_eq!(listener.0.store.size().adverts, 20);
    assert_eq!(listener.codes(), [Code::LimitReached]);
}

fn fragments(whole: &[u8], id: u32, size: usize) -> Vec<Vec<u8>> {
    ip::Packet::parse(whole).unwrap().split(id, size).map(|piece| piece.emit()).collect()
}

#[test]
fn overlapping_late_and_surplus_fragments_are_reported() {
    let update = emit_update(V2, &[bundle(0, 1, 1, 1)]);
    let mut listener = Listener::new();
    listener.packet(0, &fragments(&update, 0, 16)[0]);
    listener.packet(0, &fragments(&update, 0, 8)[1]);
    assert_eq!(listener.codes(), [Code::MalformedPacket]);
    for id in 0..65 {
        listener.packet(0, &fragments(&update, id, 64)[0]);
    }
    assert_eq!(listener.codes(), [Code::LimitReached]);
    assert!(listener.packet(30, &fragments(&update, 64, 64)[1]).is_empty());
    assert_eq!(listener.codes(), [Code::MalformedPacket; 64]);
}

/// Two parallel links, an unnumbered one and a LAN, with everything that may annotate them.
fn v2_router() -> Vec<Vec<u8>> {
    let links = [
        [0x0202_0202, 0x0a00_0001, 1 << 24 | 10],
        [0x0202_0202, 0x0a00_0101, 1 << 24 | 20],
        [0x0303_0303, 7, 1 << 24 | 30],
        [0x0a00_0201, 0x0a00_0201, 2 << 24 | 40],
        [0x0101_0101, u32::MAX, 3 << 24 | 5],
    ];
    let extended = |at: usize, sub_tlvs: &[Vec<u8>]| {
        let [id, data, kind] = links[at];
        let link = [words(&[kind & 0xff << 24, id, data]), sub_tlvs.concat()].concat();
        lsa(10, 8 << 24 | at as u32, &[&tlv(1, &link)])
    };
    let te = [(1, vec![1]), (2, vec![2; 4]), (3, vec![10, 0, 1, 1]), (5, words(&[77]))];
    let range = [words(&[8000 << 8]), tlv(1, &[0, 0x3e, 0x80])].concat();
    let prefix = [words(&[0x0120_0040, 0x0101_0101]), tlv(2, &words(&[0, 11]))].concat();
    vec![
        lsa(1, 0x0101_0101, &[&words(&[1 << 24 | 5]), &words(links.as_flattened())]),
        lsa(2, 0x0a00_0201, &[&words(&[0xffff_ff00, 0x0101_0101, 0x0404_0404])]),
        lsa(3, 0x0a09_0000, &[&words(&[0xffff_0000, 99])]),
        lsa(10, 1 << 24, &[&tlv(2, &te.map(|(kind, value)| tlv(kind, &value)).concat())]),
        lsa(10, 4 << 24, &[&tlv(7, b"r1"), &tlv(9, &range), &tlv(12, &[1, 8])]),
        lsa(10, 7 << 24, &[&tlv(1, &prefix)]),
        extended(1, &[tlv(24, &words(&[1])), tlv(21, &words(&[0x4000_0000]))]),
        extended(2, &[tlv(24, &words(&[2])), tlv(9, &words(&[7, 8])), tlv(2, &words(&[0, 3]))]),
        extended(3, &[tlv(24, &words(&[3])), tlv(21, &words(&[2]))]),
    ]
}

/// RFC 8362's sparse mode: the E-Router-LSA annotates one link, and has one that SPF lacks.
fn v3_router() -> Vec<Vec<u8>> {
    let link = |local: u32| words(&[1 << 24 | local, local, local + 10, 0x0202_0202]);
    let annotated = |local| tlv(1, &[link(local), tlv(29, &words(&[local]))].concat());
    let prefix = words(&[64 << 24 | 5, 0x2001_0db8, 1]);
    let with_sid = [words(&[5]), prefix.clone(), tlv(4, &words(&[0, 11]))].concat();
    let te = [tlv(1, &[1]), tlv(18, &words(&[12, 0x0202_0202])), tlv(5, &words(&[77]))].concat();
    vec![
        lsa(0x2001, 0, &[&words(&[0x13]), &link(1), &link(2)]),
        lsa(0x2002, 4, &[&words(&[0x13, 0x0101_0101])]),
        lsa(0x2009, 0, &[&words(&[1 << 16 | 0x2001, 0, 0x0101_0101]), &prefix]),
        lsa(0x2009, 1, &[&words(&[1 << 16 | 0x2002, 4, 0x0101_0101]), &prefix]),
        lsa(0xa00a, 0, &[&tlv(2, &te)]),
        lsa(0xa021, 0, &[&words(&[0x13]), &annotated(2), &annotated(3)]),
        lsa(0xa029, 0, &[&words(&[0xa021, 0, 0x0101_0101]), &tlv(6, &with_sid)]),
    ]
}

/// Each link's neighbour, parent, metric, TE metric and members.
fn links(node: &NodeInfo) -> Vec<String> {
    let describe = |link: &crate::model::topology::Link| {
        let members: Vec<_> = link.members.iter().map(|member| member.key.link_id.0).collect();
        let (parent, te) = (link.parent().unwrap(), link.attributes.te_metric());
        format!("{} {parent} {:?} {te:?} {members:?}", link.neighbor, link.metric)
    };
    node.links.iter().map(describe).collect()
}

fn prefixes(node: &NodeInfo) -> Vec<String> {
    let describe = |prefix: &crate::model::topology::Prefix| {
        let indexes: Vec<_> = prefix.sids.iter().filter_map(|sid| sid.sid.index()).collect();
        format!("{}/{} {} {indexes:?}", prefix.address, prefix.length, prefix.metric)
    };
    node.prefixes.iter().map(describe).collect()
}

#[test]
fn ospfv2_lsas_add_up_to_a_router_and_its_lan() {
    let mut listener = Listener::new();
    listener.packet(0, &emit_update(V2, &v2_router()));
    let [router, lan] = &listener.nodes()[..] else { panic!("{:?}", listener.codes()) };
    let expected = [
        "2.2.2.2 10.0.0.1 Some(10) None []",
        "2.2.2.2 10.0.1.1 Some(20) Some(77) [1]",
        "3.3.3.3 7/8 Some(30) None [2]",
        "10.0.2.1 10.0.2.1 Some(40) None [3]",
    ];
    assert_eq!(links(router), expected);
    assert_eq!(
        router.links.iter().map(|link| link.lag).collect::<Vec<_>>(),
        [false, true, false, false]
    );
    assert_eq!(router.links[2].adj_sids[0].sid.label().unwrap().get(), 16003);
    assert_eq!(prefixes(router), ["1.1.1.1/32 5 [11]", "10.9.0.0/16 99 []"]);
    assert_eq!((router.hostname.as_deref(), router.area_border), (Some("r1"), true));
    assert_eq!(router.msd, [(1, 8)]);
    assert_eq!((lan.node, lan.links.len()), (router.links[3].neighbor, 2));
    assert_eq!(prefixes(lan), ["10.0.2.0/24 0 []"]);
}

#[test]
fn router_information_from_another_area_makes_no_node_in_this_one() {
    for (domain, kind, id, local) in [(V2, 11, 4 << 24, v2_router()), (V3, 0xc00c, 0, v3_router())]
    {
        let mut listener = Listener::new();
        listener.packet(0, &emit_update(domain, &[lsa(kind, id, &[&tlv(7, b"r1")])]));
        assert_eq!((listener.0.store.size().adverts, listener.nodes().len()), (1, 0));
        listener.packet(0, &emit_update(domain, &local[..1]));
        assert_eq!(listener.nodes()[0].hostname.as_deref(), Some("r1"));
    }
}

#[test]
fn a_borrowed_address_names_an_unnumbered_link_unless_it_has_a_twin() {
    let te = [tlv(1, &[1]), tlv(2, &[2; 4]), tlv(3, &[1; 4]), tlv(5, &words(&[77]))].concat();
    let extended = [words(&[1 << 24, 0x0202_0202, 0x0101_0101]), tlv(24, &words(&[1]))].concat();
    let alone = ["2.2.2.2 1.1.1.1 Some(10) Some(77) [1]"];
    let twins = [
        "2.2.2.2 7/0 Some(10) None []",
        "2.2.2.2 8/0 Some(10) None []",
        "2.2.2.2 1.1.1.1 None Some(77) [1]",
    ];
    for (count, expected) in [(1, &alone[..]), (2, &twins)] {
        let entries = [0x0202_0202, 7, 1 << 24 | 10, 0x0202_0202, 8, 1 << 24 | 10];
        let lsas = [
            lsa(1, 0x0101_0101, &[&words(&[count as u32]), &words(&entries[..3 * count])]),
            lsa(10, 1 << 24, &[&tlv(2, &te)]),
            lsa(10, 8 << 24, &[&tlv(1, &extended)]),
        ];
        let mut listener = Listener::new();
        listener.packet(0, &emit_update(V2, &lsas));
        assert_eq!(links(&listener.nodes()[0]), expected);
    }
}

#[test]
fn a_prefix_of_unspecified_type_takes_that_of_its_base_lsa() {
    let unspecified = |address, index| {
        tlv(1, &[words(&[16 << 16, address]), tlv(2, &words(&[0, index]))].concat())
    };
    let mut lsas = v2_router();
    lsas.push(lsa(
        10,
        7 << 24 | 1,
        &[&unspecified(0x0a09_0000, 12), &unspecified(0x0a08_0000, 13)],
    ));
    let mut listener = Listener::new();
    listener.packet(0, &emit_update(V2, &lsas));
    let router = &listener.nodes()[0];
    assert_eq!(prefixes(router), ["1.1.1.1/32 5 [11]", "10.9.0.0/16 99 [12]"]);
    assert_eq!(router.prefixes[1].ospf_route_type, Some(2));
}

#[test]
fn an_extended_prefix_does_not_revive_an_unreachable_summary() {
    let extended = tlv(1, &words(&[3 << 24 | 16 << 16, 0x0a09_0000]));
    let summary = lsa(3, 0x0a09_0000, &[&words(&[0xffff_0000, 0xff_ffff])]);
    let mut listener = Listener::new();
    listener.packet(0, &emit_update(V2, &[summary, lsa(10, 7 << 24, &[&extended])]));
    assert_eq!((prefixes(&listener.nodes()[0]), listener.codes()), (vec![], vec![]));
}

#[test]
fn a_prefix_with_the_nu_bit_is_left_out_of_every_kind_of_lsa() {
    for (options, expected) in [(0xfe, 4), (0x01, 0)] {
        let prefix = |subnet| words(&[64 << 24 | options << 16 | 5, 0x2001_0db8, subnet]);
        let with_metric = |subnet| [words(&[5]), prefix(subnet)].concat();
        let lsas = [
            lsa(0x2003, 0, &[&with_metric(1)]),
            lsa(0x2009, 0, &[&words(&[1 << 16 | 0x2001, 0, 0x0101_0101]), &prefix(2)]),
            lsa(0xa023, 0, &[&tlv(3, &with_metric(3))]),
            lsa(0xa029, 0, &[&words(&[0xa021, 0, 0x0101_0101]), &tlv(6, &with_metric(4))]),
        ];
        let mut listener = Listener::new();
        listener.packet(0, &emit_update(V3, &lsas));
        assert_eq!((listener.nodes()[0].prefixes.len(), listener.codes()), (expected, vec![]));
    }
}

#[test]
fn ospfv3_extended_lsas_annotate_the_others_or_stand_alone() {
    let mut listener = Listener::new();
    listener.packet(0, &emit_update(V3, &v3_router()));
    let [router, lan] = &listener.nodes()[..] else { panic!("{:?}", listener.codes()) };
    let expected = [
        "2.2.2.2 1/11 Some(1) None []",
        "2.2.2.2 2/12 Some(2) Some(77) [2]",
        "2.2.2.2 3/13 None None [3]",
    ];
    assert_eq!(links(router), expected);
    assert_eq!(prefixes(router), ["2001:db8:0:1::/64 5 [11]"]);
    assert_eq!(lan.node, Node::Ospfv3Network { designated: ROUTER, interface: 4 });
    assert_eq!(prefixes(lan), ["2001:db8:0:1::/64 5 []"]);

    let mut listener = Listener::new();
    listener.packet(0, &emit_update(V3, &v3_router()[5..]));
    assert_eq!(links(&listener.nodes()[0])[1], "2.2.2.2 3/13 Some(3) None [3]");
}

proptest! {
    #![proptest_config(crate::seeded::config())]

    #[test]
    fn fragments_join_in_any_order_and_twice_over(v3: bool, blocks in 1..20usize, ranks: [[u8; 32]; 3]) {
        let update = if v3 { emit_update(V3, &v3_router()) } else { emit_update(V2, &v2_router()) };
        let mut pieces: Vec<_> = ranks.as_flattened().iter().zip(fragments(&update, 9, blocks * 8)).collect();
        pieces.sort();
        let (mut whole, mut joined) = (Listener::new(), Listener::new());
        whole.packet(0, &update);
        for (_, piece) in pieces.iter().flat_map(|piece| [piece, piece]) {
            joined.packet(0, piece);
        }
        joined.packet(100, &[]);
        prop_assert_eq!((joined.nodes(), joined.codes()), (whole.nodes(), Vec::new()));
    }

    #[test]
    fn a_damaged_body_is_kept_or_reported(v3: bool, damage: [(prop::sample::Index, u8); 2], cut in 0..12usize) {
        let (domain, lsas) = if v3 { (V3, v3_router()) } else { (V2, v2_router()) };
        let mut listener = Listener::new();
        for bytes in &lsas {
            let lsa = Lsa::read(Version::of(domain), &mut Reader(bytes)).unwrap();
            let mut body = lsa.body.to_vec();
            damage.iter().for_each(|(at, octet)| *at.get_mut(&mut body) = *octet % 40);
            body.truncate(body.len() - cut.saturating_sub(6));
            listener.packet(0, &emit_update(domain, &[lsa.header.emit(&body)]));
        }
        let refused = listener.codes().into_iter().filter(|code| *code == Code::MalformedLsa).count();
        prop_assert_eq!(listener.0.store.size().adverts + refused, lsas.len());
        prop_assert!(listener.nodes().iter().all(|node| node.advertiser == RouterId::Ospf(ROUTER)));
    }
}
