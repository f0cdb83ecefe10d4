//! What ospfd's API sends, through the engine's client and into the database.

use std::net::Ipv4Addr;
use std::time::Duration;

use l2b_core::config::Config;
use l2b_core::engine::{ApiChannel, ApiInput, Engine};
use l2b_core::outbox::ApiOrder;
use l2b_core::ports::link::OwnAddress;
use l2b_core::wire::checksum;
use l2b_core::wire::ospf::api::frame;
use l2b_core::wire::ospf::lsa::{Header, INITIAL_SEQUENCE};

use super::records::{self, Record, set};

const CONFIG: &str =
    "code-points = { ospfv2-opaque-type = 200, ospfv2-remote-id = 32770 }\n[ospf-api]";
/// Where an LSA starts in its message.
const LSA: usize = 20;

/// Each record is what one read gave. Its variant is the channel for replies.
pub fn run(input: &[u8]) {
    let mut now = Duration::from_secs(1);
    let mut engine = Engine::new(Config::parse(CONFIG).expect("it is valid"), now);
    let (tags, address) = (Default::default(), [10, 0, 0, 1].into());
    engine.set_addresses(vec![OwnAddress { ifindex: 1, tags, address, prefix_length: 24 }]);
    let mut session = 0;
    for mut record in records::split(input) {
        now += record.pause();
        engine.caught_up(now);
        for _ in 0..2 {
            while engine.next_task(now).is_some() {}
            for order in std::mem::take(&mut engine.outbox).ospf_api {
                if let ApiOrder::Open(new, _) = order {
                    session = new;
                    engine.ospf_api(session, ApiInput::Opened(None), now);
                }
            }
        }
        if record.wants_mending() {
            mend(&mut record.bytes);
        }
        let channel =
            if record.is_variant() { ApiChannel::Replies } else { ApiChannel::Notifications };
        engine.ospf_api(session, ApiInput::Bytes(channel, record.bytes), now);
    }
    engine.ospf_api(session, ApiInput::Failed(String::new()), now);
    for router in engine.database().store.snapshot() {
        l2b_core::topology::describe(&router, &engine.config().code_points);
    }
}

/// Makes the record one message, with one LSA whose length and checksum are right.
fn mend(message: &mut [u8]) {
    let length = message.len();
    set(message, 2, length.saturating_sub(8));
    if (LSA + Header::LEN..=0xffff).contains(&length) {
        set(message, LSA + 18, length - LSA);
        checksum::fill(&mut message[LSA + 2..], 14);
    }
}

/// A whole session that copies one LSA with a member.
pub fn seeds() -> Vec<Vec<u8>> {
    let (router, sequence) = (Ipv4Addr::new(2, 2, 2, 2), INITIAL_SEQUENCE);
    let link = [[0, 1, 0, 32], [1, 0, 0, 0], [1; 4], [10, 0, 0, 2]];
    let member = [[0, 24, 0, 16], [0, 0, 0, 7], [0, 2, 0, 7], [0x60, 0, 0, 1], [0, 93, 192, 0]];
    let header = Header { age: 1, kind: 10, id: 200 << 24, router, sequence, checksum: 0 };
    let lsa = header.emit(&[link.concat(), member.concat()].concat());
    let replies = [(1, -6i8), (2, 0), (3, 0)]
        .map(|(sequence, status)| frame(10, sequence, &[status as u8, 0, 0, 0]));
    let notifications = [
        frame(12, 2, &[&[0; 12], &lsa[..]].concat()),
        frame(16, 0, &[0; 12]),
        frame(20, 3, &[1; 4]),
    ];
    let seed =
        |raw| [records::join(raw | Record::VARIANT, &replies), records::join(raw, &notifications)];
    [0, Record::RAW].map(|raw| seed(raw).concat()).into()
}
