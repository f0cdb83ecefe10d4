//! The engine beside a model of ospfd. It runs only at the deadlines that it names.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::config::{Config, XdpMode};
use crate::engine::{Engine, Ports, Task};
use crate::journal::Record;
use crate::model::{Mac, Tags};
use crate::ospf::api::{Channel, Input};
use crate::outbox::{ApiOrder, Notice, Topic};
use crate::ports::Inventory;
use crate::ports::link::Link;
use crate::wire::ethernet::{Content, Frame};
use crate::wire::ip;
use crate::wire::ospf::api::frame;
use crate::wire::ospf::lsa::{Header, INITIAL_SEQUENCE};

const CONFIG: &str = "bundle = [{ name = 'lag', members = [{ port = 'm1' }] }]\n\
    originate.labels = '24000-24999'\ncode-points.ospfv2-opaque-type = 200\n[ospf-api]";
const OURS: u32 = 200 << 24 | 1;

struct Router {
    engine: Engine,
    now: Duration,
    inputs: VecDeque<(u64, Input)>,
    problems: Vec<String>,
    has_instance: bool,
    /// ospfd's LSAs, by LS type and Link State ID.
    lsas: BTreeMap<(u8, u32), Vec<u8>>,
    /// The type of each request.
    requests: Vec<u8>,
    /// Listing this router's LSAs alone still works, as when another router's is too long.
    fails_to_list: bool,
    is_mute: bool,
    sessions: Vec<u64>,
    listener: u64,
    shunned: Option<u64>,
}

fn lsa(kind: u8, id: u32, router: u8, sequence: i32, body: &[u8]) -> Vec<u8> {
    let (router, sequence) = ([router; 4].into(), INITIAL_SEQUENCE + sequence);
    Header { age: 1, kind: kind.into(), id, router, sequence, checksum: 0 }.emit(body)
}

impl Router {
    fn new() -> Self {
        let (config, now) = (Config::parse(CONFIG).unwrap(), Duration::from_secs(100));
        let name = "m1".into();
        let link =
            Link { ifindex: 2, name, ethernet: true, up: true, carrier: true, ..Link::default() };
        let mut inventory = Inventory::new(&config, &[(2, link)].into(), &[].into());
        inventory.ports.values_mut().for_each(|port| port.xdp = Some(XdpMode::Native));
        let mut engine = Engine::new(config, now);
        engine.set_ports(Ports { inventory, uncovered: None }, false, now);
        let mut router = Self {
            engine,
            now,
            inputs: VecDeque::new(),
            problems: Vec::new(),
            has_instance: true,
            lsas: [((1, 9), lsa(1, 9, 9, 5, &[0; 4]))].into(),
            requests: Vec::new(),
            fails_to_list: false,
            is_mute: false,
            sessions: Vec::new(),
            listener: 1,
            shunned: None,
        };
        router.hello(1, 2);
        router.hello(2, 1);
        router
    }

    /// A hello that holds for the whole test.
    fn hello(&mut self, from: u8, listed: u8) {
        let words = [[2, 1, 0, 48], [from; 4], [0; 4], [0; 4], [0; 4], [0; 4], [0; 4], [0; 4]];
        let mut payload =
            [&words[..], &[[0, 0, 255, 255], [0; 4], [0; 4], [listed; 4]]].concat().concat();
        let sum: u32 =
            payload.as_chunks().0.iter().map(|it| u32::from(u16::from_be_bytes(*it))).sum();
        payload[12..14].copy_from_slice(&(0xffff - (sum % 0xffff) as u16).to_be_bytes());
        let (source, destination) = ([10, 0, 0, from].into(), Ipv4Addr::new(224, 0, 0, 5).into());
        let (ttl, protocol, fragment, missing) = (1, ip::OSPF, None, 0);
        let packet =
            ip::Packet { source, destination, ttl, protocol, fragment, payload: &payload, missing }
                .emit();
        let (source, content) = (Mac([2, 0, 0, 0, 0, from]), Content::Ip(&packet));
        let bytes = Frame { destination: source, source, tags: Tags::default(), content }.emit();
        let mut record = Record::synthetic(self.now, &bytes);
        (record.header.ifindex, record.header.egress) = (2, (from == 1).into());
        self.engine.receive(record, self.now);
    }

    fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        for _ in 0..100_000 {
            self.engine.caught_up(self.now);
            while let Some(task) = self.engine.next_task(self.now) {
                if matches!(task, Task::Store) {
                    self.engine.stored(Ok(()), self.now);
                }
            }
            let outbox = std::mem::take(&mut self.engine.outbox);
            outbox.ospf_api.into_iter().for_each(|order| self.carry_out(order));
            for notice in outbox.notices {
                if let Notice::Conditions(Topic::OspfApi, problems) = notice {
                    self.problems = problems.into_iter().map(|it| it.message).collect();
                }
            }
            if let Some((session, input)) = self.inputs.pop_front() {
                self.engine.ospf_api(session, input, self.now);
            } else if let Some(deadline) = self.engine.deadline().filter(|at| *at < end) {
                self.now = self.now.max(deadline);
            } else {
                return self.now = end;
            }
        }
        panic!("the engine never rests");
    }

    fn carry_out(&mut self, order: ApiOrder) {
        match order {
            ApiOrder::Open(session, _) if self.shunned == Some(self.listener) => {
                self.inputs.push_back((session, Input::Shunned));
            }
            ApiOrder::Open(session, _) => {
                self.sessions.push(session);
                self.inputs.push_back((session, Input::Opened(Some(self.listener))));
            }
            ApiOrder::Shun(listener) => self.shunned = Some(listener),
            ApiOrder::Close(session) => self.lsas.retain(|key, _| session % 2 == 0 || key.0 != 10),
            ApiOrder::Send(session, bytes) if !self.is_mute => self.answer(session, &bytes),
            ApiOrder::Send(..) => {}
        }
    }

    fn answer(&mut self, session: u64, request: &[u8]) {
        let word = |at: usize| u32::from_be_bytes(request[at..at + 4].try_into().unwrap());
        let (kind, sequence, mut status) = (request[1], word(4), 0i8);
        let mut send = |channel, kind, body: &[u8]| {
            for half in frame(kind, sequence, body).chunks(7) {
                self.inputs.push_back((session, Input::Bytes(channel, half.to_vec())));
            }
        };
        self.requests.push(kind);
        match kind {
            5 if request[19] == 9 => status = if self.has_instance { -6 } else { -1 },
            _ if !self.has_instance => panic!("request {kind} would crash ospfd"),
            5 => _ = self.lsas.insert((10, word(20)), lsa(10, word(20), 1, 0, &request[36..])),
            6 => _ = self.lsas.remove(&(10, 200 << 24 | word(16))),
            4 if self.fails_to_list && request[10] != 1 => {
                return self.inputs.push_back((session, Input::Failed("it closed".to_owned())));
            }
            4 => {
                for (_, lsa) in self.lsas.iter().filter(|it| request[10] != 1 || it.0.0 == 10) {
                    send(Channel::Notifications, 12, &[&[0; 12], &lsa[..]].concat());
                }
            }
            19 => send(Channel::Notifications, 20, &[1; 4]),
            _ => assert_eq!((kind, &request[8..10]), (1, &[10, 200][..])),
        }
        send(Channel::Replies, 10, &[status as u8, 0, 0, 0]);
    }

    /// Tells every session that an interface has come (14) or gone (15).
    fn announce(&mut self, kind: u8) {
        for session in &self.sessions {
            let input = Input::Bytes(Channel::Notifications, frame(kind, 0, &[0; 8]));
            self.inputs.push_back((*session, input));
        }
    }

    fn sequences(&self, router: u8) -> Vec<u32> {
        let routers = self.engine.database().store.snapshot();
        let of_it = routers
            .iter()
            .filter(|it| it.key.router.to_string() == Ipv4Addr::from([router; 4]).to_string());
        of_it.flat_map(|it| it.adverts()).map(|it| it.sequence - 0x8000_0001).collect()
    }
}

#[test]
fn nothing_is_asked_of_a_daemon_that_runs_no_ospf() {
    let mut router = Router::new();
    router.has_instance = false;
    router.run(100);
    assert!(router.problems[0].contains("no interface"), "{:?}", router.problems);
    assert_eq!(router.engine.plan.routes().len(), 1);
    router.has_instance = true;
    router.announce(14);
    router.run(1);
    assert!(router.lsas.contains_key(&(10, OURS)) && router.problems.is_empty());
    router.has_instance = false;
    router.announce(15);
    router.run(100);
}

#[test]
fn an_audit_mends_what_ospfd_changed_and_otherwise_changes_nothing() {
    let mut router = Router::new();
    router.run(1);
    let sound = router.lsas.clone();
    router.requests.clear();
    router.run(50);
    assert!(router.requests.iter().all(|kind| [4, 19].contains(kind)), "{:?}", router.requests);
    router.lsas.insert((10, OURS), lsa(10, OURS, 1, 7, &[0; 4]));
    router.lsas.insert((10, OURS + 1), lsa(10, OURS + 1, 1, 7, &[0; 4]));
    router.run(11);
    assert_eq!(router.lsas, sound);
    router.lsas.remove(&(10, OURS));
    router.run(11);
    assert_eq!(router.lsas, sound);

    // The neighbour no longer lists this router, and is still there.
    router.hello(2, 3);
    router.run(1);
    assert!(!router.lsas.contains_key(&(10, OURS)));
    assert_eq!(router.engine.plan.routes().len(), 1);
}

#[test]
fn a_copy_replaces_and_removes_what_is_stale() {
    let mut router = Router::new();
    router.lsas.insert((1, 8), lsa(1, 8, 8, 0, &[0; 4]));
    router.run(10);
    assert_eq!([router.sequences(8), router.sequences(9)], [[0], [5]]);
    router.lsas.remove(&(1, 8));
    router.lsas.insert((1, 9), lsa(1, 9, 9, 2, &[0; 4]));
    router.engine.missed_frames(router.now);
    router.run(1);
    assert_eq!([router.sequences(8), router.sequences(9)], [vec![], vec![2]]);
}

#[test]
fn a_copy_that_fails_is_tried_ever_later_and_leaves_the_members_flooded() {
    let mut router = Router::new();
    router.fails_to_list = true;
    router.run(300);
    let copies = router.sessions.iter().filter(|session| *session % 2 == 0).count();
    assert_eq!((copies, router.sessions.len() - copies), (10, 1));
    assert!(router.lsas.contains_key(&(10, OURS)));
}

#[test]
fn a_daemon_that_stops_answering_is_reported_and_tried_again() {
    let mut router = Router::new();
    router.run(1);
    router.is_mute = true;
    router.run(45);
    assert!(router.problems[0].contains("has not answered"), "{:?}", router.problems);
    router.is_mute = false;
    router.run(60);
    assert!(router.lsas.contains_key(&(10, OURS)));
}

#[test]
fn a_daemon_that_ends_the_lasting_session_gets_no_other_until_it_restarts() {
    let mut router = Router::new();
    router.run(1);
    router.lsas.remove(&(10, OURS));
    for session in std::mem::take(&mut router.sessions) {
        router.inputs.push_back((session, Input::Failed("it closed".to_owned())));
    }
    router.engine.missed_frames(router.now + Duration::from_secs(1));
    router.run(200);
    assert!(router.sessions.is_empty(), "{:?}", router.sessions);
    assert!(router.problems[0].contains("restart ospfd"), "{:?}", router.problems);
    router.listener += 1;
    router.run(2);
    assert!(router.lsas.contains_key(&(10, OURS)) && router.problems.is_empty());
}

#[test]
fn a_label_that_cannot_be_written_is_withdrawn_until_it_is() {
    let mut router = Router::new();
    router.run(1);
    let (sound, label) = (router.lsas.clone(), crate::model::Label::from_field(24000));
    router.engine.plan.failed(label, true, router.now);
    router.run(0);
    assert_ne!(router.lsas, sound);
    router.run(10);
    assert_eq!(router.lsas, sound);
}
