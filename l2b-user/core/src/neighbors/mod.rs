//! What hellos reveal: this router's IDs, its adjacencies, and its neighbours' addresses.

mod adjacency;
mod circuits;
mod ospf;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use adjacency::Adjacency;
pub use circuits::{CircuitId, Circuits, Destination, HelloBody, LastHello, Noted};

use crate::config::Config;
use crate::journal::{Key, Record};
use crate::model::{Domain, HelloKind, HelloSource, Level, RouterId};
use crate::outbox::Outbox;
use crate::ports::Inventory;
use crate::problem::Code;
use crate::timing::{Alarm, Tracked};
use crate::wire::ethernet::Frame;
use crate::wire::isis::auth::Signature;
use crate::wire::isis::hello::{Hello, Medium};
use crate::wire::isis::pdu::Pdu;

/// A frame, and the L3 interface that it used.
#[derive(Clone, Copy)]
pub struct Arrival<'a> {
    pub record: Record<'a>,
    pub frame: Frame<'a>,
    /// `None` if its port is no longer l2b's, or it came from none.
    pub interface: Option<&'a Arc<str>>,
}

#[derive(Default)]
pub struct Neighbors {
    circuits: Circuits,
    /// How often a hello has said something new.
    news: u64,
    adjacencies: Tracked<Vec<Adjacency>>,
    own_ids: Tracked<Vec<RouterId>>,
    /// Where the daemon's own hellos verify under a configured key, its neighbours' must too.
    own_signatures: BTreeMap<Arc<str>, Signature>,
    /// Every hello up to this time has been heard. Only by it is one judged to have lapsed, so an
    /// agent that has fallen behind its ring takes no adjacency for lost.
    heard_until: Duration,
    alarm: Alarm,
}

impl Neighbors {
    pub fn circuits(&self) -> &Circuits {
        &self.circuits
    }

    pub fn adjacencies(&self) -> &[Adjacency] {
        &self.adjacencies
    }

    pub fn heard_until(&self) -> Duration {
        self.heard_until
    }

    pub fn own_ids(&self) -> &[RouterId] {
        &self.own_ids
    }

    /// Grows whenever [`Self::circuits`] changes.
    pub fn circuits_revision(&self) -> u64 {
        self.news
    }

    pub fn revision(&self) -> u64 {
        self.news + self.adjacencies.revision() + self.own_ids.revision()
    }

    pub fn deadline(&self) -> Option<Duration> {
        self.alarm.deadline()
    }

    /// The adjacencies that a frame may have used: several where the NIC has stripped its tag.
    pub fn adjacencies_of(&self, arrival: &Arrival<'_>, level: Level) -> Vec<&Adjacency> {
        let (Some(interface), frame) = (arrival.interface, arrival.frame) else {
            return Vec::new();
        };
        let used = |adjacency: &&Adjacency| match arrival.record.is_own() {
            true => {
                let CircuitId { interface: own, tags } = &adjacency.circuit;
                (own, *tags, adjacency.level) == (interface, frame.tags, level)
            }
            false => adjacency.carried(interface, frame.tags, frame.source, level),
        };
        self.adjacencies.iter().filter(used).collect()
    }

    pub fn isis_hello(
        &mut self,
        arrival: &Arrival<'_>,
        pdu: Pdu<'_>,
        config: &Config,
        outbox: &mut Outbox,
    ) {
        let (Some(hello), Some(interface)) = (Hello::parse(pdu), arrival.interface) else { return };
        // Hellos have a key of their own, which may not be configured. If the daemon's verify, all must.
        let keys = (config.keys.iter())
            .filter(|key| Level::BOTH.iter().any(|level| key.covers(Domain::isis(*level))));
        let signature = Signature::of(pdu, keys);
        if arrival.record.is_own() {
            self.own_signatures.insert(interface.clone(), signature);
        } else if signature != Signature::Verified
            && self.own_signatures.get(interface) == Some(&Signature::Verified)
        {
            let message = format!(
                "a hello from {} on {interface} is ignored: this router signs its hellos, and that one does not verify",
                hello.source
            );
            return outbox.event(Code::BadAuthentication, message);
        }
        let kind = match hello.medium {
            Medium::Lan { level, .. } => HelloKind::Lan(level),
            Medium::PointToPoint { .. } => HelloKind::PointToPoint,
        };
        let (router, hold_time) = (RouterId::Isis(hello.source), hello.hold_time.into());
        let source = HelloSource { tags: arrival.frame.tags, router, kind };
        self.hear(arrival, source, Duration::from_secs(hold_time), HelloBody::Isis(hello), outbox);
    }

    /// Notes a hello of either protocol that has passed its checks.
    pub fn hear(
        &mut self,
        &Arrival { record, frame, interface }: &Arrival<'_>,
        source: HelloSource,
        hold_time: Duration,
        body: HelloBody,
        outbox: &mut Outbox,
    ) {
        let Some(interface) = interface.filter(|_| frame.source.is_unicast()) else { return };
        let (own, until) = (record.is_own(), record.time() + hold_time);
        let hello = LastHello { mac: frame.source, ifindex: record.header.ifindex, until, body };
        let key = |source| Key::Hello { interface: interface.clone(), own, source };
        match self.circuits.note(interface, own, source, hello, self.heard_until) {
            Noted::Refused => {
                let message = format!(
                    "a hello on {interface} is ignored: too many routers are speaking there"
                );
                return outbox.event(Code::LimitReached, message);
            }
            Noted::Same => {}
            Noted::Changed(evicted) => {
                evicted.inspect(|evicted| outbox.forget(key(*evicted)));
                self.news += 1;
            }
        }
        self.alarm.set(Some(until));
        outbox.keep(key(source), record);
    }

    pub fn caught_up(&mut self, time: Duration) {
        self.heard_until = self.heard_until.max(time);
    }

    /// Works out the adjacencies, and who this router is. `revision` is that of the other two inputs.
    pub fn review(&mut self, config: &Config, inventory: &Inventory, revision: u64) {
        let now = self.heard_until;
        if !self.alarm.rings(revision + self.news, now) {
            return;
        }
        self.alarm.set(self.circuits.next_lapse(now));
        let mut adjacencies = self.circuits.adjacencies(now);
        adjacencies.retain(|it| inventory.interfaces.contains_key(&it.circuit.interface));
        self.adjacencies.update(adjacencies);

        let learnt = self.circuits.own_ids();
        let mut own = Vec::new();
        for (configured, is_isis) in [
            (config.system_id.map(RouterId::Isis), true),
            (config.router_id.map(RouterId::Ospf), false),
        ] {
            let ids = || learnt.iter().filter(|(id, _)| matches!(id, RouterId::Isis(_)) == is_isis);
            // An ID lapses only when the daemon goes on under another.
            let latest = ids().map(|(_, until)| *until).max();
            let current = ids().filter(|(_, until)| **until > now || Some(**until) == latest);
            own.extend(
                configured.map_or_else(|| current.map(|(id, _)| *id).collect(), |id| vec![id]),
            );
        }
        self.own_ids.update(own);
    }
}
