//! OSPF beside the local daemon: takes its packets to the database and the neighbours.

pub mod api;
mod kept;
mod neighborhood;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use kept::KeptLsas;
use neighborhood::Neighborhood;

use crate::database::Database;
use crate::database::ospf::{self, CatchUp, Faults};
use crate::model::{HelloKind, HelloSource, Parent, RouterId};
use crate::neighbors::{Arrival, HelloBody, Neighbors};
use crate::outbox::{Outbox, Topic};
use crate::problem::{Code, Problem};
use crate::timing::{Alarm, earliest};
use crate::wire::ip;
use crate::wire::ospf::Version;
use crate::wire::ospf::packet::{Packet, is_group};

/// OSPFv2's dead interval has 32 bits, and a forged one must not hold a place for years.
const LONGEST_HOLD: u32 = 0xffff;

pub struct Ospf {
    pub neighborhood: Neighborhood,
    pub api: api::Client,
    kept: KeptLsas,
    catch_up: CatchUp<Arc<str>>,
    /// The catch-up's deadlines as times of day, kept so that the two clocks' drift changes none.
    complete_by: HashMap<Duration, String>,
    reporting: Alarm,
}

impl Ospf {
    pub fn new(now: Duration) -> Self {
        Self {
            neighborhood: Neighborhood::default(),
            api: api::Client::default(),
            kept: KeptLsas::default(),
            catch_up: CatchUp::new(now),
            complete_by: HashMap::default(),
            reporting: Alarm::default(),
        }
    }

    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.reporting.deadline(), self.api.deadline()])
    }

    /// Asks of ospfd's API whatever is due.
    pub fn use_api(&mut self, scene: api::Scene<'_>, outbox: &mut Outbox) {
        self.api.step(scene, &self.neighborhood.addresses, &self.catch_up, outbox);
    }

    pub fn api_input(
        &mut self,
        input: (u64, api::Input),
        database: &mut Database,
        now: Duration,
        outbox: &mut Outbox,
    ) {
        self.api.receive(input, (database, &mut self.catch_up), now, outbox);
        self.reporting.set_now();
    }

    /// Whether no area that has been heard may lack LSAs.
    pub fn is_complete(&self, now: Duration) -> bool {
        self.catch_up.incomplete(now).next().is_none()
    }

    /// Packets were lost, or were refused under other keys.
    pub fn missed_packets(&mut self, now: Duration) {
        self.catch_up.restart(now);
        self.reporting.set_now();
    }

    pub fn packet(
        &mut self,
        arrival: &Arrival<'_>,
        bytes: &[u8],
        database: &mut Database,
        neighbors: &mut Neighbors,
        outbox: &mut Outbox,
    ) {
        let Some(ip) = ip::Packet::parse(bytes).filter(ospf::concerns) else { return };
        let (sent, now) = (arrival.record.is_own(), arrival.record.time());
        let (mut turn, mut buffer) = (database.at(now, None), Vec::new());
        self.reporting.set_now();
        if arrival.record.is_synthetic() {
            // OSPF signs packets and not LSAs, so one from the journal is not checked again.
            let whole = turn.ospf.reassemble(ip, &mut buffer, &mut turn.context);
            if let Some(packet) = whole.and_then(|ip| Packet::parse(&ip).ok()) {
                turn.ospf.update(&packet, &mut turn.context, drop);
                self.catch_up.note(packet.domain);
            }
            return;
        }
        let admitted = arrival.interface.filter(|_| self.neighborhood.admits(&ip, sent, now));
        let Some(interface) = admitted else { return };
        let whole = turn.ospf.reassemble(ip, &mut buffer, &mut turn.context);
        let packet = whole.and_then(|ip| ospf::validate(&ip, Faults::OfAll, &mut turn.context));
        let Some(packet) = packet else { return };
        turn.ospf.update(&packet, &mut turn.context, |_| outbox.accepted += 1);
        self.catch_up.observe(&packet, (interface, sent), turn.ospf, &mut turn.context);

        let Some(hello) = packet.hello() else { return };
        let hold_time = Duration::from_secs(hello.dead_interval.min(LONGEST_HOLD).into());
        if let (IpAddr::V4(source), true) = (packet.source, is_group(packet.destination)) {
            self.neighborhood.greeted(source, sent, now, now + hold_time);
        }
        let (link, kind) = match (Version::of(packet.domain), packet.source) {
            (Version::V2, IpAddr::V4(source)) => (Parent::Ipv4(source), HelloKind::Ospfv2),
            _ => (Parent::LinkIds { local_id: hello.interface, remote_id: 0 }, HelloKind::Ospfv3),
        };
        let source =
            HelloSource { tags: arrival.frame.tags, router: RouterId::Ospf(packet.router), kind };
        let listed = hello.neighbors.iter().copied().map(Ipv4Addr::from).collect();
        neighbors.hear(
            arrival,
            source,
            hold_time,
            HelloBody::Ospf {
                link,
                address: packet.source,
                domain: packet.domain,
                designated: hello.designated,
                neighbors: listed,
            },
            outbox,
        );
    }

    /// Makes the journal agree with the database about this router's LSAs.
    pub fn journal(&mut self, database: &Database, outbox: &mut Outbox) {
        self.kept.update(self.catch_up.areas(), database, outbox);
    }

    /// Says which areas may lack LSAs. `epoch` is the Unix time at which the clock showed zero.
    pub fn report(&mut self, now: Duration, epoch: Duration, outbox: &mut Outbox) {
        if !self.reporting.rings(0, now) {
            return;
        }
        let before = std::mem::take(&mut self.complete_by);
        let incomplete = self.catch_up.incomplete(now).map(|(domain, deadline)| {
            let minutes = (epoch + deadline).as_secs().div_ceil(60);
            let time = || format!("{:02}:{:02} UTC", minutes / 60 % 24, minutes % 60);
            let time = before.get(&deadline).cloned().unwrap_or_else(time);
            let message = format!(
                "{domain} may lack LSAs that were flooded while l2b was not listening, until {time} \
                 at the latest; restarting the local daemon ends this sooner"
            );
            self.complete_by.insert(deadline, time);
            self.reporting.set(Some(deadline));
            Problem::new(Code::IncompleteView, message)
        });
        outbox.conditions(Topic::Ospf, incomplete);
    }
}
