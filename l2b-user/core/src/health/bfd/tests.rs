//! Two ends, joined by wires without delay, on a clock that moves a millisecond at a time.

use std::net::IpAddr;

use super::*;
use crate::config::Bfd;
use crate::health::roster::{Entry, Sender, Wish};
use crate::model::Mac;
use crate::wire::bfd::Control;

const FAST: Bfd = Bfd { local: None, peer: None, interval_ms: 50, multiplier: 3, strict: false };
const HOLD: Duration = Duration::from_secs(30);

fn roster(end: u8, members: u32, settings: Option<Bfd>) -> Roster {
    let address = |end: u8| IpAddr::from([192, 0, 2, 1 + end]);
    let wish = |settings| Wish {
        settings,
        addresses: Some((address(end), address(1 - end))),
        mac: Mac([2 + 2 * end; 6]),
        may_run: true,
        is_direct: true,
    };
    let (bundle, sender, bfd) = ("lag".into(), Sender::Bond(99), settings.map(wish));
    let entry = Entry { bundle, sender, is_linked: true, is_drained: false, bfd };
    Roster { members: (1..=members).map(|it| (it, entry.clone())).collect(), hold_time: HOLD }
}

struct Pair {
    ends: [Sessions; 2],
    now: Duration,
    /// The ends and members whose frames are lost.
    cut: BTreeSet<(usize, u32)>,
    /// What end 0 has sent on member 1, and its maps.
    sent: Vec<(Duration, Control)>,
    entries: BTreeMap<u32, BfdSession>,
    detours: Detours,
    detours_until: Duration,
}

impl Pair {
    fn new(members: u32, settings: [Option<Bfd>; 2]) -> Self {
        let now = Duration::from_secs(1000);
        let ends = [0, 1].map(|end: u8| {
            let mut sessions = Sessions::new(&[], end.into(), now);
            sessions.set_roster(roster(end, members, settings[usize::from(end)]), now);
            sessions
        });
        let (cut, sent, entries, detours, detours_until) = Default::default();
        Self { ends, now, cut, sent, entries, detours, detours_until }
    }

    fn up(members: u32) -> Self {
        let mut pair = Self::new(members, [Some(FAST); 2]);
        pair.run(500);
        assert!(pair.ends[0].statuses(pair.now).values().all(|it| it.detection_ms == Some(150)));
        pair
    }

    fn run(&mut self, milliseconds: u32) {
        for end in (0..milliseconds).flat_map(|_| [0, 1]) {
            self.now += Duration::from_micros(500);
            self.ends[end].advance(self.now);
            let effects = std::mem::take(&mut self.ends[end].effects);
            for (member, frame) in effects.frames {
                if (end, member) == (0, 1) {
                    self.sent.push((self.now, Packet::parse(&frame).unwrap().control));
                }
                if !self.cut.contains(&(end, member)) {
                    self.ends[1 - end].receive(member, &frame, self.now);
                }
            }
            if end == 0 {
                for (member, entry) in effects.entries {
                    self.entries.remove(&member);
                    self.entries.extend(entry.map(|entry| (member, entry)));
                }
                self.detours = effects.detours.unwrap_or(std::mem::take(&mut self.detours));
                self.detours_until = effects.detours_until.unwrap_or(self.detours_until);
            }
        }
    }

    fn failed(&self) -> [Vec<u32>; 2] {
        self.ends.each_ref().map(|end| end.failed().iter().copied().collect())
    }

    fn status(&self, end: usize) -> Status {
        self.ends[end].statuses(self.now)[&1]
    }

    fn restart(&mut self, members: u32, heard: BfdHeard) {
        let inherited = Vec::from_iter(self.entries.iter().map(|(key, it)| (*key, *it, heard)));
        self.ends[0] = Sessions::new(&inherited, 7, self.now);
        self.ends[0].set_roster(roster(0, members, Some(FAST)), self.now);
    }
}

const NONE: [Vec<u32>; 2] = [Vec::new(), Vec::new()];

#[test]
fn packets_are_slow_until_up_and_then_jittered() {
    let mut pair = Pair::new(1, [Some(FAST), None]);
    let gaps = |pair: &mut Pair| {
        pair.sent.clear();
        pair.run(5000);
        let gaps = pair.sent.array_windows().map(|[a, b]| (b.0 - a.0).as_millis());
        (gaps.clone().min().unwrap(), gaps.max().unwrap())
    };
    assert!(matches!(gaps(&mut pair), (750.., ..=1000)));
    assert!(pair.sent.iter().all(|(_, it)| it.desired_min_tx_us == 1_000_000));
    pair.ends[1].set_roster(roster(1, 1, Some(FAST)), pair.now);
    pair.run(200);
    assert!(matches!(gaps(&mut pair), (37..=40, 48..=50)));
    assert!(pair.sent.iter().all(|(_, it)| !it.poll && it.state == State::Up));
}

#[test]
fn a_member_that_fails_one_way_leaves_at_both_ends_within_the_detection_time() {
    let mut pair = Pair::up(64);
    pair.cut.insert((1, 2));
    pair.run(99);
    assert_eq!(pair.failed(), NONE);
    pair.run(53);
    assert_eq!(pair.failed(), [[2], [2]]);
    assert_eq!((pair.detours.len(), pair.detours[&2].len()), (1, 63));
    pair.run(2000);
    assert!((HOLD - RENEWAL..=HOLD).contains(&(pair.detours_until - pair.now)));
    pair.cut.clear();
    pair.run(1100);
    assert_eq!((pair.failed(), pair.detours.len(), pair.detours_until), (NONE, 0, Duration::ZERO));
}

#[test]
fn a_session_that_was_never_up_takes_a_member_out_only_if_strict() {
    let mut pair = Pair::new(2, [Some(Bfd { strict: true, ..FAST }), Some(FAST)]);
    pair.cut.extend([(0, 2), (1, 2)]);
    pair.run(3000);
    assert_eq!(pair.failed(), [vec![2], vec![]]);
}

#[test]
fn admin_down_is_no_failure_even_if_strict_and_the_first_packet_is_lost() {
    let mut pair = Pair::new(1, [Some(FAST), Some(Bfd { strict: true, ..FAST })]);
    pair.run(500);
    let count = pair.sent.len();
    while pair.sent.len() == count {
        pair.run(1);
    }
    pair.ends[0].set_roster(roster(0, 1, None), pair.now);
    pair.cut.insert((0, 1));
    pair.run(1);
    pair.cut.clear();
    pair.run(5000);
    assert_eq!((pair.failed(), pair.status(1).counters.failures), (NONE, 0));
    assert!(pair.ends[0].is_empty() && pair.entries.is_empty());
    assert_eq!(pair.ends[0].deadline(), None);
}

#[test]
fn timers_change_both_ways_without_a_failure() {
    let mut pair = Pair::up(1);
    for interval_ms in [2000, 50, 300, 50] {
        pair.ends[0].set_roster(roster(0, 1, Some(Bfd { interval_ms, ..FAST })), pair.now);
        pair.run(7000);
        for status in [pair.status(0), pair.status(1)] {
            let timers = (status.detection_ms, status.counters.failures);
            assert_eq!(timers, (Some(3 * u64::from(interval_ms)), 0));
        }
    }
}

#[test]
fn the_next_agent_keeps_sessions_and_after_the_hold_time_only_failures() {
    let mut pair = Pair::up(2);
    pair.cut.insert((1, 2));
    pair.run(200);
    pair.restart(2, BfdHeard::default());
    pair.run(1000);
    assert_eq!(pair.failed(), [[2], [2]]);
    assert_eq!((pair.status(1).state, pair.status(1).counters.failures), (State::Up, 0));
    pair.now += HOLD;
    pair.restart(2, BfdHeard::default());
    pair.run(1);
    assert_eq!((&pair.failed()[0], pair.status(0).counters.failures), (&vec![2], 0));
}

#[test]
fn a_goodbye_frees_the_far_end_however_long_the_agent_was_away() {
    let mut pair = Pair::up(1);
    pair.cut.insert((0, 1));
    pair.run(200);
    assert_eq!(pair.failed()[1], [1]);
    pair.now += 2 * HOLD;
    pair.cut.clear();
    pair.restart(1, BfdHeard::default());
    pair.ends[0].shut_down();
    pair.run(10);
    assert!(pair.ends[1].failed().is_empty() && pair.entries.is_empty());
}

#[test]
fn a_resumed_session_learns_timers_that_only_xdp_heard() {
    let mut pair = Pair::up(1);
    let before = pair.entries.clone();
    pair.ends[1].set_roster(roster(1, 1, Some(Bfd { interval_ms: 5000, ..FAST })), pair.now);
    pair.run(500);
    pair.entries = before;
    pair.restart(1, BfdHeard::default());
    pair.run(6000);
    assert_eq!((pair.status(0).counters.failures, pair.status(0).detection_ms), (0, Some(15_000)));
}

#[test]
fn addresses_that_work_stay_until_the_configuration_rules_them_out() {
    let mut pair = Pair::up(1);
    let [local, peer] = [0, 1].map(|host| IpAddr::from([10, 0, 0, host]));
    let mut wish = |settings, addresses| {
        let mut changed = roster(0, 1, Some(settings));
        changed
            .members
            .values_mut()
            .flat_map(|it| &mut it.bfd)
            .for_each(|it| it.addresses = addresses);
        pair.ends[0].set_roster(changed, pair.now);
        pair.run(1000);
        (pair.ends[0].statuses(pair.now).get(&1).and_then(|it| it.local), pair.failed())
    };
    assert_eq!(wish(FAST, Some((local, peer))), (Some([192, 0, 2, 1].into()), NONE));
    assert_eq!(wish(Bfd { local: Some(local), ..FAST }, None), (None, NONE));
}

#[test]
fn a_damped_member_takes_the_frames_when_no_other_works() {
    let mut pair = Pair::up(2);
    for _ in 0..5 {
        pair.cut.insert((1, 1));
        pair.run(200);
        pair.cut.clear();
        pair.run(1100);
    }
    pair.cut.insert((1, 2));
    pair.run(200);
    assert_eq!((&pair.failed()[0], &pair.detours), (&vec![1, 2], &[(2, vec![1])].into()));
}

#[test]
fn admin_down_that_only_xdp_heard_is_no_failure() {
    let mut pair = Pair::up(1);
    pair.cut.insert((1, 1));
    pair.restart(1, BfdHeard { admin_down: 1, ..BfdHeard::default() });
    pair.run(1000);
    assert!(pair.ends[0].failed().is_empty());
}

#[test]
fn an_agent_that_was_held_up_gives_the_link_one_more_detection_time() {
    let mut pair = Pair::up(2);
    pair.cut.extend([(0, 2), (1, 2)]);
    pair.now += Duration::from_secs(2);
    pair.run(152);
    assert_eq!(pair.failed(), [[2], [2]]);
}

#[test]
fn a_member_whose_link_returns_waits_for_its_session() {
    let mut pair = Pair::up(1);
    let mut unplugged = roster(0, 1, Some(FAST));
    unplugged.members.values_mut().flat_map(|it| &mut it.bfd).for_each(|it| it.may_run = false);
    pair.ends[0].set_roster(unplugged, pair.now);
    pair.sent.clear();
    pair.run(3000);
    assert_eq!((pair.failed(), pair.sent.len()), ([vec![1], vec![1]], 0));
    pair.ends[0].set_roster(roster(0, 1, Some(FAST)), pair.now);
    pair.run(10);
    assert_eq!(pair.failed(), NONE);
}

#[test]
fn packets_for_another_member_or_session_are_counted_and_change_nothing() {
    let mut pair = Pair::up(2);
    let down = |your_discriminator, host: u8| {
        let control = Control {
            multiplier: 3,
            my_discriminator: 9,
            your_discriminator,
            ..Control::default()
        };
        let (source, destination) = (([192, 0, 2, host], 49152).into(), [192, 0, 2, 1].into());
        Packet { source_mac: Mac([4; 6]), source, destination, control }.emit()
    };
    let other = pair.entries[&2].local_discriminator;
    for frame in [down(other, 2), down(!other, 2), down(0, 3), down(0, 2)[..60].to_vec()] {
        pair.ends[0].receive(1, &frame, pair.now);
    }
    pair.run(10);
    let expected =
        Discarded { wrong_member: 1, wrong_session: 2, malformed: 1, ..Discarded::default() };
    let Counters { discarded, failures, .. } = pair.status(0).counters;
    assert_eq!((discarded, failures, pair.failed()), (expected, 0, NONE));
}
