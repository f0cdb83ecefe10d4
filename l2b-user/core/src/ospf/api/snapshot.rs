//! Copies ospfd's database into l2b's, in a session that ends with the copy.
//!
//! l2b never subscribes to changes. ospfd blocks when a client does not read, so a frozen agent
//! would in time freeze ospfd. The ports show every change anyway.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::Arc;
use std::time::Duration;

use super::Input;
use super::connection::{Connection, Event};
use crate::database::Database;
use crate::database::ospf::CatchUp;
use crate::facts::Facts;
use crate::model::Domain;
use crate::outbox::Outbox;
use crate::timing::{Alarm, earliest};
use crate::wire::Reader;
use crate::wire::ospf::Version;
use crate::wire::ospf::lsa::Lsa;

/// The LS types that the database keeps.
const KINDS: &[u8] = &[1, 2, 3, 4, 10, 11];
/// An LSA that a port has seen may take this long to reach ospfd's database.
const IN_FLIGHT: Duration = Duration::from_secs(2);
const LEAST_GAP: Duration = Duration::from_secs(2);
/// Between copies, while an area is on none of l2b's ports.
const POLL: Duration = Duration::from_secs(60);
const MAX_AREAS: usize = 1024;

pub struct Snapshot {
    pub connection: Connection,
    pub has_copied: bool,
    address: Option<SocketAddrV4>,
    is_wanted: bool,
    /// The gaps that a copy has been asked for: each area, and when it would be complete without.
    asked_for: BTreeSet<(Domain, Duration)>,
    /// The session of the copy in progress, and when that began.
    copying: Option<(u64, Duration)>,
    areas: BTreeSet<Domain>,
    not_before: Duration,
    polling: Alarm,
}

impl Snapshot {
    pub fn new(connection: Connection) -> Self {
        Self {
            connection,
            has_copied: false,
            address: None,
            is_wanted: false,
            asked_for: BTreeSet::new(),
            copying: None,
            areas: BTreeSet::new(),
            not_before: Duration::ZERO,
            polling: Alarm::default(),
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.connection.deadline(), self.polling.deadline()])
    }

    pub fn step(
        &mut self,
        (address, candidates): (Option<SocketAddrV4>, &dyn Fn() -> Vec<Ipv4Addr>),
        facts: Facts<'_>,
        catch_up: &CatchUp<Arc<str>>,
        outbox: &mut Outbox,
    ) {
        let now = facts.now;
        self.is_wanted |= std::mem::replace(&mut self.address, address) != address;
        let gaps = || catch_up.incomplete(now).filter(|(domain, _)| area_of(*domain).is_some());
        if self.polling.rings(0, now) {
            let is_heard = |area: &Domain| {
                facts.neighbors.circuits().own_ospf_hellos().any(|(_, heard, _)| heard == *area)
            };
            self.is_wanted |= !self.areas.iter().all(is_heard);
        }
        if !self.is_wanted && address.is_some() && gaps().any(|it| !self.asked_for.contains(&it)) {
            self.is_wanted = true;
        }
        let is_due = self.is_wanted && now >= self.not_before;
        self.polling.set(Some(self.not_before).filter(|_| self.is_wanted && !is_due));
        self.connection.maintain(address.filter(|_| is_due), candidates, now, outbox);
        self.copying = self.copying.filter(|(session, _)| *session == self.connection.id());
        if self.copying.is_none() && self.connection.may_ask() {
            self.connection.list(KINDS, false, now, outbox);
            (self.copying, self.asked_for) = (Some((self.connection.id(), now)), gaps().collect());
            self.areas.clear();
        }
    }

    pub fn receive(
        &mut self,
        input: Input,
        (database, catch_up): (&mut Database, &mut CatchUp<Arc<str>>),
        now: Duration,
        outbox: &mut Outbox,
    ) {
        for event in self.connection.receive(input, now, outbox) {
            let Some((_, began)) = self.copying else { return };
            let (mut turn, stale) = (database.at(now, None), began.saturating_sub(IN_FLIGHT));
            match event {
                Event::Lsa { area, bytes } => {
                    let Some(lsa) = Lsa::read(Version::V2, &mut Reader(&bytes)) else { continue };
                    // ospfd lists those of AS scope last, and l2b keeps them in each area.
                    let mut domains = Vec::new();
                    if lsa.has_as_scope() {
                        domains.extend(&self.areas);
                    } else if self.areas.len() < MAX_AREAS {
                        domains.push(Domain::Ospfv2 { area, instance: 0 });
                    }
                    for domain in domains {
                        self.areas.insert(domain);
                        catch_up.note(domain);
                        let is_new = turn.ospf.adopt(domain, lsa, stale, &mut turn.context);
                        outbox.accepted += u64::from(is_new);
                    }
                }
                Event::Listed => {
                    for domain in &self.areas {
                        turn.ospf.forget_unconfirmed(*domain, stale, &mut turn.context);
                        catch_up.copied(*domain, began);
                    }
                    (self.is_wanted, self.not_before) = (false, now + LEAST_GAP);
                    (self.has_copied, self.polling) = (true, Alarm::default());
                    self.polling.set(Some(now + POLL));
                }
                Event::Answered(..) => {}
            }
        }
    }
}

/// The ID of an area that ospfd can have.
pub fn area_of(domain: Domain) -> Option<Ipv4Addr> {
    if let Domain::Ospfv2 { area, instance: 0 } = domain { Some(area) } else { None }
}
