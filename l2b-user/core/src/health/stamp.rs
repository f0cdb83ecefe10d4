//! One member's STAMP sender: makes probes, and finds each one's fate in the replies.

use std::collections::VecDeque;
use std::time::Duration;

use l2b_common::stamp::ntp;

use crate::wire::stamp::{MicroSession, Probe, Reply, ntp_between};

/// A probe that has no reply after this long has none.
pub const TIMEOUT: Duration = Duration::from_secs(3);
/// Only the next reply can tell which way a probe was lost. After this many, it is not waited for.
const UNEXPLAINED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// With half the round trip, less the time that the reflector held it.
    Answered(Duration),
    /// It reached the reflector, and the reply was lost.
    Arrived,
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Malformed,
    WrongMember,
    /// Late, repeated, or an answer to no probe of this session.
    Unexpected,
}

struct Outstanding {
    probe: Probe,
    made: Duration,
    /// The delay, and the reflector's sequence number.
    answer: Option<(Duration, u32)>,
}

pub struct Session {
    ssid: u16,
    member: MicroSession,
    /// Added to the monotonic clock, this gives the time since 1900.
    epoch: Duration,
    sequence: u32,
    outstanding: VecDeque<Outstanding>,
    /// The reflector's sequence number in the last reply that was settled.
    reflected: Option<u32>,
    /// The probes without a reply since then.
    unanswered: usize,
}

impl Session {
    pub fn new(ssid: u16, member: u16, epoch: Duration) -> Self {
        Self {
            ssid,
            member: MicroSession { sender: member, reflector: 0 },
            epoch,
            sequence: 0,
            outstanding: VecDeque::new(),
            reflected: None,
            unanswered: 0,
        }
    }

    fn timestamp(&self, time: Duration) -> u64 {
        ntp((self.epoch + time).as_nanos() as u64)
    }

    /// The first is number 1, where a stateful reflector starts at 0. So equal numbers in a reply
    /// show a stateless one, which cannot tell which way a probe was lost.
    pub fn probe(&mut self, now: Duration) -> Probe {
        self.sequence = self.sequence.wrapping_add(1);
        let Self { sequence, ssid, member, .. } = *self;
        let probe = Probe { sequence, sent: self.timestamp(now), ssid, member };
        self.outstanding.push_back(Outstanding { probe, made: now, answer: None });
        probe
    }

    /// `arrived` is when XDP saw the reply.
    pub fn reply(&mut self, reply: Reply, arrived: Duration) -> Result<(), Rejection> {
        if reply.member.is_some_and(|member| member.sender != self.member.sender) {
            return Err(Rejection::WrongMember);
        }
        let arrived = self.timestamp(arrived);
        let waiting = (self.outstanding.iter_mut())
            .find(|it| it.probe.sequence == reply.probe_sequence && it.answer.is_none())
            .filter(|it| [0, it.probe.ssid].contains(&reply.ssid))
            // tc wrote a later time into the probe as it left.
            .filter(|it| ntp_between(it.probe.sent, reply.probe_sent).is_some())
            .ok_or(Rejection::Unexpected)?;
        let asked = waiting.probe.member.reflector;
        if reply.member.is_some_and(|member| asked != 0 && member.reflector != asked) {
            return Err(Rejection::WrongMember);
        }
        let round_trip = ntp_between(reply.probe_sent, arrived).filter(|it| *it <= TIMEOUT);
        let on_the_wire = round_trip.ok_or(Rejection::Unexpected)?.checked_sub(reply.held);
        waiting.answer = Some((on_the_wire.ok_or(Rejection::Malformed)? / 2, reply.sequence));
        self.member.reflector = reply.member.map_or(0, |member| member.reflector);
        Ok(())
    }

    /// Gives the fates that have become known, in order. There are none before the first reply,
    /// because a far end that is no reflector loses nothing.
    pub fn settle(&mut self, now: Duration, mut settled: impl FnMut(Fate)) {
        let is_over = |it: &mut Outstanding| it.answer.is_some() || now >= it.made + TIMEOUT;
        while let Some(Outstanding { probe, answer, .. }) = self.outstanding.pop_front_if(is_over) {
            let Some((delay, sequence)) = answer else {
                self.unanswered += usize::from(self.reflected.is_some());
                match self.unanswered {
                    ..UNEXPLAINED => {}
                    UNEXPLAINED => (0..UNEXPLAINED).for_each(|_| settled(Fate::Lost)),
                    _ => settled(Fate::Lost),
                }
                // The far end discards probes that name a member as it no longer does.
                if self.outstanding.iter().all(|it| it.answer.is_none()) {
                    self.member.reflector = 0;
                }
                continue;
            };
            let unanswered = std::mem::take(&mut self.unanswered);
            let before = self.reflected.replace(sequence).filter(|_| sequence != probe.sequence);
            let skipped =
                before.map(|before| sequence.wrapping_sub(before).wrapping_sub(1) as usize);
            let arrived = skipped.filter(|skipped| *skipped <= unanswered).unwrap_or(0);
            for at in (0..unanswered).take_while(|_| unanswered < UNEXPLAINED) {
                settled(if at < arrived { Fate::Arrived } else { Fate::Lost });
            }
            settled(Fate::Answered(delay));
        }
    }

    pub fn was_answered(&self) -> bool {
        self.reflected.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn answer(probe: Probe, sequence: u32) -> Reply {
        let member = Some(MicroSession { reflector: 7, ..probe.member });
        let Probe { ssid, sequence: probe_sequence, sent: probe_sent, .. } = probe;
        Reply { sequence, ssid, held: 4 * MS, probe_sequence, probe_sent, member }
    }

    /// In `events`, `>` is a probe that is lost, `<` a reply that is lost, and `.` an exchange.
    fn fates(events: &str, stateful: bool) -> String {
        let (mut session, mut count, mut fates) =
            (Session::new(1, 3, Duration::ZERO), 0.., String::new());
        for (second, event) in (0..).zip(events.chars()) {
            let now = Duration::from_secs(second);
            let probe = session.probe(now);
            let number = (event != '>').then(|| count.next().unwrap());
            if let (Some(number), '.') = (number, event) {
                let reply = answer(probe, if stateful { number } else { probe.sequence });
                session.reply(reply, now + 10 * MS).unwrap();
            }
        }
        session.settle(Duration::from_secs(99), |fate| {
            fates.push(match fate {
                Fate::Answered(delay) if delay == 3 * MS => '.',
                Fate::Answered(_) => '?',
                Fate::Arrived => '<',
                Fate::Lost => '>',
            })
        });
        fates
    }

    #[test]
    fn a_stateful_reflector_shows_which_way_a_probe_was_lost() {
        assert_eq!(fates(".<.>.<<>.", true), ".<.>.<<>.");
        assert_eq!(fates(".<.>.<<>.", false), ".>.>.>>>.");
    }

    #[test]
    fn silence_is_loss_only_after_a_reply_and_once_it_lasts() {
        assert_eq!(fates(">>>>>>>", true), "");
        assert_eq!(fates(">>.>>", true), ".");
        assert_eq!(fates(".>>>>>>.", true), ".>>>>>>.");
    }

    #[test]
    fn a_reply_that_does_not_fit_its_probe_changes_nothing() {
        let mut session = Session::new(1, 3, Duration::from_secs(1 << 31));
        let first = session.probe(MS);
        session.reply(answer(first, 0), 9 * MS).unwrap();
        let good = answer(session.probe(10 * MS), 1);
        let member = |sender, reflector| Some(MicroSession { sender, reflector });
        for (reply, rejection) in [
            (Reply { member: member(4, 7), ..good }, Rejection::WrongMember),
            (Reply { member: member(3, 8), ..good }, Rejection::WrongMember),
            (Reply { ssid: 2, ..good }, Rejection::Unexpected),
            (Reply { probe_sent: first.sent, ..good }, Rejection::Unexpected),
            (answer(first, 0), Rejection::Unexpected),
            (Reply { held: 11 * MS, ..good }, Rejection::Malformed),
        ] {
            assert_eq!(session.reply(reply, 20 * MS), Err(rejection));
        }
        assert_eq!(session.reply(good, 20 * MS), Ok(()));
    }

    #[test]
    fn the_far_ends_name_for_the_member_is_forgotten_when_it_falls_silent() {
        let mut session = Session::new(1, 3, Duration::ZERO);
        let probe = session.probe(MS);
        session.reply(answer(probe, 0), 9 * MS).unwrap();
        assert_eq!(session.probe(10 * MS).member.reflector, 7);
        session.settle(2 * TIMEOUT, drop);
        assert_eq!(session.probe(2 * TIMEOUT).member.reflector, 0);
    }
}
