//! RFC 2328's rules for LSAs, as a listener: checksum, newer instance, ageing and flushes.
//! OSPFv3 has the same.

mod catch_up;
mod content;
mod copy;
mod exchange;
mod intake;
mod reassembly;

use std::collections::BTreeSet;
use std::fmt;
use std::net::Ipv4Addr;
use std::time::Duration;

pub use catch_up::CatchUp;
use content::{Content, Subject};
use exchange::Finished;
use foldhash::HashMap;
pub use intake::{Faults, concerns, validate};
pub use reassembly::Reassembly;

use super::Context;
use super::expiry::Expiry;
use crate::database::{Advert, AdvertId};
use crate::model::{Domain, RouterId, RouterKey};
use crate::problem::Code;
use crate::wire::ospf::Version;
use crate::wire::ospf::lsa::{Header, INITIAL_SEQUENCE, Lsa, MAX_AGE, MAX_SEQUENCE};
use crate::wire::ospf::packet::{Packet, UPDATE};
use crate::wire::{Reader, ip};

/// How long a flush is remembered, so that a late live copy cannot revive the LSA.
const FLUSH_MEMORY: Duration = Duration::from_secs(60);
const MIN_LS_INTERVAL: Duration = Duration::from_secs(5);
/// The lifetime of an LSA with the DoNotAge bit.
const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LsaKey {
    pub router: RouterKey,
    pub id: AdvertId,
}

struct Entry {
    header: Header,
    arrived: Duration,
    /// When a router last showed that it has this instance or a later one.
    confirmed: Duration,
    /// When a router last listed an earlier instance.
    disputed: Option<Duration>,
    /// When a live LSA reaches MaxAge, or a flush is forgotten.
    deadline: Duration,
    subject: Option<Subject>,
}

#[derive(Default)]
pub struct Lsdb {
    entries: HashMap<LsaKey, Entry>,
    expiry: Expiry<LsaKey>,
    /// The Extended Link LSAs of each link, of which the lowest counts (RFC 7684 §3.1).
    rivals: BTreeSet<(RouterKey, Subject, AdvertId)>,
    fragments: Reassembly,
}

impl LsaKey {
    pub fn new(domain: Domain, header: &Header) -> Self {
        let router = RouterKey { domain, router: RouterId::Ospf(header.router) };
        Self { router, id: AdvertId { kind: header.kind, number: header.id } }
    }
}

impl fmt::Display for LsaKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.id.name(self.router))
    }
}

fn lifetime(header: &Header) -> Duration {
    if header.ages() { Duration::from_secs((MAX_AGE - header.seconds()).into()) } else { FOR_EVER }
}

/// For an LSA with the DoNotAge bit, the seconds from the age at which it stands still to MaxAge.
pub fn frozen_lifetime(advert: &Advert) -> Option<u16> {
    let header = Header::parse(Version::V2, &advert.bytes).filter(|header| !header.ages())?;
    Some(MAX_AGE - header.seconds())
}

/// When an LSA in the database arrived.
pub fn arrival(advert: &Advert) -> Duration {
    // The age is in the same place in both versions.
    let header = Header::parse(Version::V2, &advert.bytes);
    advert.expires.saturating_sub(header.as_ref().map_or(Duration::ZERO, lifetime))
}

impl Entry {
    fn new(header: Header, now: Duration, deadline: Duration, subject: Option<Subject>) -> Self {
        Self { header, arrived: now, confirmed: now, disputed: None, deadline, subject }
    }

    /// Notes an instance that a router has. Returns whether it is the one held or a later one.
    fn confirm(&mut self, other: &Header, now: Duration) -> bool {
        let agrees =
            (other.sequence, other.checksum) >= (self.header.sequence, self.header.checksum);
        if agrees {
            self.confirmed = now;
        }
        agrees
    }

    /// Whether the instance held is to give way to this one.
    fn yields_to(&self, new: &Header, now: Duration) -> bool {
        let (mut held, elapsed) = (self.header, now.saturating_sub(self.arrived));
        if held.is_flush() {
            // Routers forget a flush once it is acknowledged, and then count from the start again.
            let forgotten = held.sequence == MAX_SEQUENCE || elapsed >= MIN_LS_INTERVAL;
            // A late copy is older than the flush, unless DoNotAge has stopped its clock.
            let younger = new.ages() && u64::from(new.seconds()) <= elapsed.as_secs();
            if forgotten && (new.sequence == INITIAL_SEQUENCE || younger) && !new.is_flush() {
                return true;
            }
        } else if held.ages() {
            let age = u64::from(held.age).saturating_add(elapsed.as_secs());
            held.age = age.min(u64::from(MAX_AGE) - 1) as u16;
        }
        new.compare(&held).is_gt()
    }
}

impl Lsdb {
    /// How many LSAs it remembers, flushed ones included.
    #[cfg(test)]
    pub fn tracked(&self) -> usize {
        self.entries.len()
    }

    /// Takes any IP packet, and ignores those that are not OSPF.
    pub fn receive(&mut self, bytes: &[u8], context: &mut Context<'_>) {
        let mut buffer = Vec::new();
        if let Some(ip) = ip::Packet::parse(bytes).filter(concerns)
            && let Some(ip) = self.reassemble(ip, &mut buffer, context)
            && let Some(packet) = validate(&ip, Faults::OfUpdates, context)
        {
            self.update(&packet, context, drop);
        }
    }

    /// The packet itself if it is whole, or the one in `buffer` that this fragment completes.
    pub fn reassemble<'a>(
        &mut self,
        ip: ip::Packet<'a>,
        buffer: &'a mut Vec<u8>,
        context: &mut Context<'_>,
    ) -> Option<ip::Packet<'a>> {
        let Some(fragment) = ip.fragment else { return Some(ip) };
        *buffer = self.fragments.add(&ip, fragment, context)?;
        ip.reassembled(buffer)
    }

    /// Takes the LSAs of an update, and names those that are now the instance held.
    pub fn update(
        &mut self,
        packet: &Packet<'_>,
        context: &mut Context<'_>,
        mut accepted: impl FnMut(LsaKey),
    ) {
        let Packet { domain, source, .. } = *packet;
        for lsa in packet.lsas().take_while(|_| packet.kind == UPDATE) {
            match lsa {
                Ok(lsa) if self.install(domain, lsa, context) => {
                    accepted(LsaKey::new(domain, &lsa.header));
                }
                Ok(_) => {}
                Err(error) => context.report(
                    Code::MalformedPacket,
                    format!("{domain} Link State Update from {source} is read in part: {error}"),
                ),
            }
        }
    }

    /// Whether this instance would be news.
    fn lacks(&self, domain: Domain, header: &Header, now: Duration) -> bool {
        // §13 (4): nobody asks for the flush of an unknown LSA.
        let held = self.entries.get(&LsaKey::new(domain, header));
        header.classify(Version::of(domain)).is_some()
            && held.map_or(!header.is_flush(), |held| held.yields_to(header, now))
    }

    /// Returns whether the LSA is now the instance held.
    fn install(&mut self, domain: Domain, lsa: Lsa<'_>, context: &mut Context<'_>) -> bool {
        let (header, now) = (lsa.header, context.now);
        let key = LsaKey::new(domain, &header);
        let refuse = |context: &mut Context<'_>, code, why: &str| {
            context
                .report(code, format!("{key}, sequence {:#x}, is ignored: {why}", header.sequence));
            false
        };
        if !lsa.checksum_holds() {
            return refuse(context, Code::BadChecksum, "it fails its checksum (RFC 2328 §13)");
        }
        if header.sequence < INITIAL_SEQUENCE {
            return refuse(
                context,
                Code::MalformedLsa,
                "that number is reserved (RFC 2328 §12.1.6)",
            );
        }
        let flush = || Entry::new(header, now, now.saturating_add(FLUSH_MEMORY), None);
        if !self.lacks(domain, &header, now) {
            if let Some(held) = self.entries.get_mut(&key) {
                held.confirm(&header, now);
            } else if lsa.kind().is_some() && self.entries.len() < context.rules.limits.adverts {
                // Like a router that is still loading, l2b may yet hear the instance flushed.
                self.hold(key, flush());
            }
            return false;
        }
        if header.is_flush() {
            let old = self.hold(key, flush());
            context.store.remove(key.router, key.id, context.effects);
            self.settle(key, old, None, context);
            return true;
        }
        let content = match Content::parse(key, lsa, context.rules) {
            Ok(content) => content,
            Err(why) => return refuse(context, Code::MalformedLsa, &why),
        };
        let deadline = now.saturating_add(lifetime(&header));
        let (mut advert, subject) = (content.advert(deadline, context), content.subject());
        let lowest = subject.and_then(|subject| self.rivals(key.router, subject).next());
        if let Some(lowest) = lowest.filter(|lowest| *lowest < key.id && !advert.members.is_empty())
        {
            let lowest = Ipv4Addr::from(lowest.number);
            let why =
                format!("LSA {lowest} describes the same link and comes first (RFC 7684 §3.1)");
            context.report(Code::MalformedTlv, format!("{key}: its members are ignored: {why}"));
            advert.members = Box::default();
        }
        let entries = self.entries.len() + usize::from(!self.entries.contains_key(&key));
        if !context.admits(key.router, &advert, entries) {
            return false;
        }
        let old = self.hold(key, Entry::new(header, now, deadline, subject));
        context.store.insert(key.router, advert, context.effects);
        self.settle(key, old, subject, context);
        true
    }

    /// Reads the members again, after a change to the code points.
    pub fn reread(&self, context: &mut Context<'_>) {
        for key in self.entries.keys() {
            let held = context.store.router(&key.router).and_then(|router| router.advert(key.id));
            let lsa = held.and_then(|advert| {
                Lsa::read(Version::of(key.router.domain), &mut Reader(&advert.bytes))
            });
            if held.is_some_and(|advert| !advert.members.is_empty())
                || lsa.is_some_and(|lsa| context.rules.code_points.is_member_lsa(&lsa))
            {
                reread(*key, true, context);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.expiry.next().into_iter().chain(self.fragments.next_deadline()).min()
    }

    pub fn expire(&mut self, context: &mut Context<'_>) {
        self.fragments.expire(context);
        while let Some((_, key)) = self.expiry.pop_due(context.now) {
            let old = self.entries.remove(&key).and_then(|entry| entry.subject);
            context.store.remove(key.router, key.id, context.effects);
            self.settle(key, old, None, context);
        }
    }

    /// Notes a header from a AdvertStore Description packet.
    fn listed(&mut self, domain: Domain, header: &Header, now: Duration) {
        if let Some(held) = self.entries.get_mut(&LsaKey::new(domain, header))
            && !held.confirm(header, now)
            && !header.is_flush()
        {
            held.disputed = Some(now);
        }
    }

    /// Removes the instances that neither side of a finished exchange has. Returns the LSAs of
    /// which they have an earlier one.
    fn prune(
        &mut self,
        domain: Domain,
        exchange: Finished,
        context: &mut Context<'_>,
    ) -> Vec<LsaKey> {
        let unconfirmed = self.entries.iter().filter(|(key, held)| {
            key.router.domain == domain
                && held.confirmed < exchange.began
                && exchange.covers(&held.header)
        });
        // A flush is never listed, so only a live instance speaks against it.
        let stale: Vec<_> = unconfirmed
            .map(|(key, held)| (*key, held.disputed >= Some(exchange.began), held))
            .filter(|(_, disputed, held)| *disputed || !held.header.is_flush())
            .map(|(key, disputed, held)| (key, disputed, held.deadline))
            .collect();
        for (key, _, deadline) in &stale {
            self.expiry.set(*key, Some(*deadline), context.now);
        }
        self.expire(context);
        stale.into_iter().filter_map(|(key, disputed, _)| disputed.then_some(key)).collect()
    }

    /// Returns the link that the instance before described.
    fn hold(&mut self, key: LsaKey, entry: Entry) -> Option<Subject> {
        let deadline = entry.deadline;
        let old = self.entries.insert(key, entry);
        self.expiry.set(key, old.as_ref().map(|old| old.deadline), deadline);
        old?.subject
    }

    fn rivals(&self, router: RouterKey, subject: Subject) -> impl Iterator<Item = AdvertId> {
        let from = self.rivals.range((router, subject, AdvertId { kind: 0, number: 0 })..);
        from.take_while(move |rival| (rival.0, rival.1) == (router, subject)).map(|rival| rival.2)
    }

    /// After an LSA has moved from one link to another, leaves members only in each link's lowest.
    fn settle(
        &mut self,
        LsaKey { router, id }: LsaKey,
        old: Option<Subject>,
        new: Option<Subject>,
        context: &mut Context<'_>,
    ) {
        if old == new {
            return;
        }
        if let Some(old) = old {
            self.rivals.remove(&(router, old, id));
            if let Some(heir) = self.rivals(router, old).next().filter(|heir| *heir > id) {
                reread(LsaKey { router, id: heir }, true, context);
            }
        }
        if let Some(new) = new {
            if let Some(former) = self.rivals(router, new).next().filter(|former| *former > id) {
                reread(LsaKey { router, id: former }, false, context);
            }
            self.rivals.insert((router, new, id));
        }
    }
}

/// Replaces an LSA in the database with itself, with or without its members.
fn reread(key: LsaKey, with_members: bool, context: &mut Context<'_>) -> Option<()> {
    let held = context.store.router(&key.router)?.advert(key.id)?;
    let (bytes, expires, frame) = (held.bytes.clone(), held.expires, held.frame);
    let lsa = Lsa::read(Version::of(key.router.domain), &mut Reader(&bytes))?;
    // Its problems were reported when it arrived.
    let reported = context.effects.problems.len();
    let mut advert = Content::parse(key, lsa, context.rules).ok()?.advert(expires, context);
    context.effects.problems.truncate(reported);
    advert.frame = frame;
    if !with_members {
        advert.members = Box::default();
    }
    let admitted = context.admits(key.router, &advert, 0);
    admitted.then(|| context.store.insert(key.router, advert, context.effects))
}
