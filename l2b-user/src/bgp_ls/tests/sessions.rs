//! The state machine and its timers.

use super::*;
use crate::bgp_ls::hex::octets;

fn last_words(bench: &Bench) -> String {
    transcript(bench.session.unwritten()).pop().unwrap()
}

#[test]
fn a_wrong_open_gets_the_notification_that_names_its_fault() {
    let raw = |version: &str, parameters: &str| {
        octets(&format!("{version} fc00 005a c0000209 {parameters}"))
    };
    let cases = [
        (raw("03", "00"), "[2, 1, 0, 4]", "version"),
        (Open { asn: 4_200_000_000, ..PEER }.emit(), "[2, 2]", "AS 4200000000"),
        (Open { router_id: 0.into(), ..PEER }.emit(), "[2, 3]", "0.0.0.0"),
        (Open { router_id: [192, 0, 2, 1].into(), ..PEER }.emit(), "[2, 3]", "192.0.2.1"),
        (raw("04", "02 0100"), "[2, 4]", "optional parameter"),
        (raw("04", "04 0202 4104"), "[2, 0]", "cannot be read"),
        (Open { hold_time: 2, ..PEER }.emit(), "[2, 6]", "hold time"),
        (raw("04", "08 0206 0104 00010001"), "[2, 7, 1, 4, 64, 4, 0, 71]", "link-state"),
    ];
    for (body, notification, words) in cases {
        let mut bench = Bench::connected();
        let Ended(why) = bench.hear(Kind::Open, &body).unwrap_err();
        assert_eq!(last_words(&bench), format!("Notification {notification}"));
        assert!(why.contains(words), "{why}");
    }
}

#[test]
fn a_bad_header_or_a_message_out_of_turn_ends_the_session() {
    let marked = |rest: &str| [vec![0xff; 16], octets(rest)].concat();
    let cases = [
        (b"HTTP/1.1 400 Bad Request\r\n".to_vec(), "[1, 1]"),
        (marked("0012 04"), "[1, 2, 0, 18]"),
        (marked("0014 04"), "[1, 2, 0, 20]"),
        (marked("1001 01"), "[1, 2, 16, 1]"),
        (marked("0013 09"), "[1, 3, 9]"),
        (framed(Kind::Open, &PEER.emit()), "[5, 3, 1]"),
    ];
    for (bytes, notification) in cases {
        let mut bench = Bench::established(PEER);
        bench.hear_bytes(&bytes).unwrap_err();
        assert_eq!(last_words(&bench), format!("Notification {notification}"));
    }
    let mut bench = Bench::connected();
    bench.hear(Kind::Keepalive, &[]).unwrap_err();
    assert_eq!(last_words(&bench), "Notification [5, 1, 4]");
}

#[test]
fn a_notification_is_reported_and_not_answered() {
    let mut bench = Bench::established(PEER);
    let Ended(why) = bench.hear(Kind::Notification, &[6, 1]).unwrap_err();
    assert_eq!(why, "the peer sent NOTIFICATION 6/1 (maximum number of prefixes reached)");
    assert!(bench.session.unwritten().is_empty());
}

#[test]
fn the_shorter_hold_time_sets_both_timers() {
    let mut bench = Bench::established(Open { hold_time: 9, ..PEER });
    bench.wait(2).unwrap();
    assert!(bench.told().is_empty());
    bench.wait(1).unwrap();
    assert_eq!(bench.told(), ["Keepalive"]);
    bench.hear(Kind::Update, &[0xab; 5000]).unwrap();
    bench.wait(8).unwrap();
    bench.wait(1).unwrap_err();
    assert_eq!(last_words(&bench), "Notification [4, 0]");
}

#[test]
fn a_hold_time_of_zero_stops_both_timers_but_not_the_wait_for_an_open() {
    let mut bench = Bench::established(Open { hold_time: 0, ..PEER });
    bench.wait(100_000).unwrap();
    assert!(bench.told().is_empty());
    let mut bench = Bench::connected();
    assert_eq!(bench.told(), ["Open"]);
    bench.wait(240).unwrap_err();
}

#[test]
fn a_peer_that_talks_but_does_not_read_is_dropped() {
    let mut bench = Bench::established(PEER);
    bench.set(key(1), &[bundled(1, 2)]);
    bench.wait(0).unwrap();
    let pass_25_seconds = |bench: &mut Bench| {
        bench.hear(Kind::Keepalive, &[]).unwrap();
        bench.wait(25)
    };
    (0..3).for_each(|_| pass_25_seconds(&mut bench).unwrap());
    bench.session.wrote(1, bench.now);
    (0..3).for_each(|_| pass_25_seconds(&mut bench).unwrap());
    let Ended(why) = pass_25_seconds(&mut bench).unwrap_err();
    assert!(why.contains("send hold timer"), "{why}");
}
