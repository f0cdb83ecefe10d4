//! Micro-BFD (RFC 7130): a session on each member, and the detours that follow from them.
//!
//! [`Sessions`] stands apart from the engine, so that the agent can run it on a thread of its own.
//! It takes a [`Roster`] from the engine, and gives back the members that have failed.

mod member;
mod session;
mod standing;
mod status;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use l2b_common::health::{BfdHeard, BfdSession};
use member::{Member, source_port};
use session::Session;
pub use status::{Counters, Discarded, Status};

use super::roster::{Detours, Roster};
use crate::timing::earliest;
use crate::wire::bfd::{Fault, Packet, State};

/// Between renewals of what the programs may do without the agent. `hold-time` is at least 2 s.
const RENEWAL: Duration = Duration::from_millis(500);

/// What [`Sessions`] asks for. The agent carries it out in the order of the fields.
#[derive(Default)]
pub struct Effects {
    pub detours: Option<Detours>,
    /// A new end for all the detours.
    pub detours_until: Option<Duration>,
    /// Each with its ifindex.
    pub frames: Vec<(u32, Vec<u8>)>,
    /// Entries of the `bfd` map, and with `None` their removal.
    pub entries: Vec<(u32, Option<BfdSession>)>,
    /// [`Sessions::failed`] has changed.
    pub has_verdicts: bool,
}

pub struct Sessions {
    /// By ifindex.
    members: BTreeMap<u32, Member>,
    /// `None` until the engine has had its say. The detours stay as they are until then.
    roster: Option<Roster>,
    failed: BTreeSet<u32>,
    /// Those of them that only damping keeps out.
    held: BTreeSet<u32>,
    detours: Option<Detours>,
    must_reroute: bool,
    next_renewal: Duration,
    started: Duration,
    random: Random,
    pub effects: Effects,
}

/// SplitMix64.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u32 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        ((mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb) >> 32) as u32
    }
}

impl Sessions {
    /// Goes on from the entries that an earlier agent left in `bfd` and `bfd_heard`.
    pub fn new(inherited: &[(u32, BfdSession, BfdHeard)], seed: u64, now: Duration) -> Self {
        let (mut members, mut effects) = (BTreeMap::new(), Effects::default());
        for (ifindex, entry, heard) in inherited {
            match Member::resume(entry, heard, now) {
                Some(member) => _ = members.insert(*ifindex, member),
                None => effects.entries.push((*ifindex, None)),
            }
        }
        Self {
            members,
            roster: None,
            failed: BTreeSet::new(),
            held: BTreeSet::new(),
            detours: None,
            must_reroute: false,
            next_renewal: now,
            started: now,
            random: Random(seed),
            effects,
        }
    }

    /// It asks for the detours at once, and leaves the packets to [`Self::advance`].
    pub fn set_roster(&mut self, roster: Roster, now: Duration) {
        for (ifindex, entry) in &roster.members {
            let Some(wish) = entry.bfd else { continue };
            let (interval_us, multiplier) =
                (wish.settings.interval_ms * 1000, wish.settings.multiplier as u8);
            if !self.members.contains_key(ifindex) {
                let session = Session::new(self.new_discriminator(), interval_us, multiplier);
                self.members.insert(*ifindex, Member::new(session));
            }
            let Some(member) = self.members.get_mut(ifindex) else { continue };
            member.session.configure(interval_us, multiplier);
            if member.is_running && !wish.may_run {
                member.session.reset();
            }
            member.readdress(&wish, now);
            (member.mac, member.strict) = (wish.mac, wish.settings.strict);
            (member.is_running, member.is_direct) = (wish.may_run, wish.is_direct);
            member.is_stale = true;
        }
        for (ifindex, member) in &mut self.members {
            if roster.members.get(ifindex).is_none_or(|entry| entry.bfd.is_none()) {
                member.session.shut_down();
                member.judge(now);
            }
        }
        self.roster = Some(roster);
        self.reroute(now);
    }

    pub fn has_roster(&self) -> bool {
        self.roster.is_some()
    }

    /// One that also gives the session a source port of its own.
    fn new_discriminator(&mut self) -> u32 {
        let taken = self.members.values().map(|it| source_port(it.session.discriminator()));
        let (taken, first) = (BTreeSet::from_iter(taken), self.random.next() >> 1);
        let is_free = |it: &u32| !taken.contains(&source_port(*it));
        (first + 1..=first + 0x4000).find(is_free).unwrap_or(first + 1)
    }

    /// Has every session say AdminDown, and leaves the detours as they are.
    pub fn shut_down(&mut self) {
        self.roster = None;
        self.members.values_mut().for_each(|member| member.session.shut_down());
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Takes a frame that arrived on a member at the time `at`. [`Self::advance`] must follow.
    pub fn receive(&mut self, ifindex: u32, frame: &[u8], at: Duration) {
        // What the ring kept from before this agent is out of date.
        let Some(member) = self.members.get(&ifindex).filter(|_| at >= self.started) else {
            return;
        };
        let outcome = self.accept(member, frame);
        let Some(member) = self.members.get_mut(&ifindex) else { return };
        match outcome {
            Ok(packet) if member.can_send() => {
                member.counters.received += 1;
                member.receive(packet.control, at);
            }
            Ok(_) => {}
            Err(counter) => *counter(&mut member.counters.discarded) += 1,
        }
    }

    /// RFC 7130 §2.2. The error picks the counter for a packet that is discarded.
    fn accept(
        &self,
        member: &Member,
        frame: &[u8],
    ) -> Result<Packet, fn(&mut Discarded) -> &mut u64> {
        let packet = match Packet::parse(frame) {
            Ok(packet) => packet,
            Err(Fault::Malformed) => return Err(|it| &mut it.malformed),
            Err(Fault::WrongTtl) => return Err(|it| &mut it.wrong_ttl),
            Err(Fault::Authenticated) => return Err(|it| &mut it.authenticated),
        };
        let yours = packet.control.your_discriminator;
        let is_named = |member: &Member| member.session.discriminator() == yours;
        let is_addressed = member.addresses == Some((packet.destination, packet.source.ip()));
        if is_named(member) || (yours == 0 && is_addressed) {
            Ok(packet)
        } else if self.members.values().any(is_named) {
            Err(|it| &mut it.wrong_member)
        } else {
            Err(|it| &mut it.wrong_session)
        }
    }

    /// Does what is due. Hand it every frame that arrived before `now` first.
    pub fn advance(&mut self, now: Duration) {
        let renews = now >= self.next_renewal;
        if renews {
            self.next_renewal = now + RENEWAL;
        }
        let until = now + self.roster.as_ref().map_or(Duration::ZERO, |roster| roster.hold_time);
        let (effects, random, failed) = (&mut self.effects, &mut self.random, &self.failed);
        self.members.retain(|ifindex, member| {
            if member.deadline().is_some_and(|at| at <= now) {
                member.session.expire(now);
                member.judge(now);
                while let Some(packet) = member.session.transmit(now, || random.next()) {
                    effects.frames.extend(member.frame(packet).map(|frame| (*ifindex, frame)));
                    member.counters.sent += 1;
                }
                member.is_stale = true;
            }
            let is_leaving = member.session.state() == State::AdminDown;
            let stays = !(member.session.has_ended() || (is_leaving && !member.can_send()));
            if std::mem::take(&mut member.is_stale) || renews || !stays {
                effects.entries.push((*ifindex, member.entry(until).filter(|_| stays)));
                self.must_reroute |= (stays && member.is_out()) != failed.contains(ifindex)
                    || member.is_held() != self.held.contains(ifindex);
            }
            stays
        });
        if self.must_reroute {
            self.reroute(now);
        }
        if renews && self.roster.is_some() && self.has_detours() {
            self.effects.detours_until = Some(until);
        }
    }

    /// Works out the failed members and the detours.
    fn reroute(&mut self, now: Duration) {
        self.must_reroute = false;
        let out = self.members.iter().filter(|(_, member)| member.is_out());
        let failed = BTreeSet::from_iter(out.map(|(ifindex, _)| *ifindex));
        self.effects.has_verdicts |= failed != self.failed;
        self.failed = failed;
        let held = self.members.iter().filter(|(_, member)| member.is_held());
        self.held = held.map(|(ifindex, _)| *ifindex).collect();
        let Some(roster) = &self.roster else { return };
        let detours = roster.detours(&self.failed, &self.held);
        if self.detours.as_ref() != Some(&detours) {
            let until = if detours.is_empty() { Duration::ZERO } else { now + roster.hold_time };
            self.effects.detours_until = Some(until);
            self.effects.detours = Some(self.detours.insert(detours).clone());
        }
    }

    fn has_detours(&self) -> bool {
        self.detours.as_ref().is_some_and(|detours| !detours.is_empty())
    }

    pub fn deadline(&self) -> Option<Duration> {
        let renewal = (!self.members.is_empty() || self.has_detours()).then_some(self.next_renewal);
        earliest(self.members.values().map(Member::deadline).chain([renewal]))
    }

    /// The members that BFD keeps out of use, by ifindex.
    pub fn failed(&self) -> &BTreeSet<u32> {
        &self.failed
    }

    pub fn statuses(&self, now: Duration) -> BTreeMap<u32, Status> {
        self.members.iter().map(|(ifindex, member)| (*ifindex, member.status(now))).collect()
    }
}
