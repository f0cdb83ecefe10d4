//! Takes OSPF packets from the ring to the database and the circuits.

mod journal;
mod neighborhood;

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use l2b_core::database::ospf::{self, CatchUp, Faults};
use l2b_core::model::{HelloKind, HelloSource, Parent, RouterId};
use l2b_core::neighbors::HelloBody;
use l2b_core::problem::{Code, Problem};
use l2b_core::wire::ethernet::Frame;
use l2b_core::wire::ip;
use l2b_core::wire::key::Key;
use l2b_core::wire::ospf::Version;
use l2b_core::wire::ospf::packet::{Hello, Packet, is_group};
use neighborhood::Neighborhood;

use super::Agent;
use super::events::Topic;
use crate::dataplane::Record;
use crate::sys;

/// OSPFv2's dead interval has 32 bits, and a forged one must not hold a place for years.
const LONGEST_HOLD: u32 = 0xffff;

pub struct Ospf {
    neighborhood: Neighborhood,
    journaled: journal::Journaled,
    catch_up: CatchUp<Arc<str>>,
    /// The catch-up's deadlines as times of day, kept so that the two clocks' drift changes none.
    complete_by: HashMap<Duration, String>,
    /// The ring's losses and the keys at the last tick. A change in either means missed packets.
    premises: Option<(u64, Vec<Key>)>,
}

impl Default for Ospf {
    fn default() -> Self {
        Self {
            neighborhood: Neighborhood::default(),
            journaled: journal::Journaled::default(),
            catch_up: CatchUp::new(sys::now()),
            complete_by: HashMap::default(),
            premises: None,
        }
    }
}

impl Ospf {
    /// Whether no area that has been heard may lack LSAs.
    pub fn is_complete(&self, now: Duration) -> bool {
        self.catch_up.incomplete(now).next().is_none()
    }
}

/// A moment on the agent's clock, rounded up to a minute.
fn time_of_day(moment: Duration) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let minutes = (now + moment.saturating_sub(sys::now())).as_secs().div_ceil(60);
    format!("{:02}:{:02} UTC", minutes / 60 % 24, minutes % 60)
}

impl Agent {
    pub(super) fn ospf_frame(&mut self, record: Record<'_>, frame: &Frame<'_>, bytes: &[u8]) {
        let Some(ip) = ip::Packet::parse(bytes).filter(ospf::concerns) else { return };
        if record.header.ifindex == 0 {
            return self.replay_lsa(record, ip);
        }
        let (sent, now) = (record.is_own(), record.time());
        let Some(interface) = self.trunk_of(record) else { return };
        if !self.ospf.neighborhood.admits(&ip, sent, now) {
            return;
        }
        let (mut turn, mut buffer) = (self.database.at(now, None), Vec::new());
        let whole = turn.ospf.reassemble(ip, &mut buffer, &mut turn.context);
        let Some(packet) =
            whole.and_then(|ip| ospf::validate(&ip, Faults::OfAll, &mut turn.context))
        else {
            return;
        };
        let (rules, mut own) = (turn.context.rules, false);
        turn.ospf.update(&packet, &mut turn.context, |key| {
            self.stats.lsps_accepted += 1;
            own |= rules.own.contains(&key.router.router);
        });
        self.ospf.catch_up.observe(&packet, (&interface, sent), turn.ospf, &mut turn.context);
        if own {
            self.journal_lsas();
        }
        if let Some(hello) = packet.hello() {
            self.ospf_hello(record, frame, &packet, hello);
        }
    }

    fn ospf_hello(
        &mut self,
        record: Record<'_>,
        frame: &Frame<'_>,
        packet: &Packet<'_>,
        hello: Hello<'_>,
    ) {
        let hold_time = Duration::from_secs(hello.dead_interval.min(LONGEST_HOLD).into());
        if let (IpAddr::V4(source), true) = (packet.source, is_group(packet.destination)) {
            self.ospf.neighborhood.greeted(source, record.is_own(), record.time() + hold_time);
        }
        let (link, kind) = match (Version::of(packet.domain), packet.source) {
            (Version::V2, IpAddr::V4(source)) => (Parent::Ipv4(source), HelloKind::Ospfv2),
            _ => (Parent::LinkIds { local_id: hello.interface, remote_id: 0 }, HelloKind::Ospfv3),
        };
        let speaker = HelloSource { tags: frame.tags, router: RouterId::Ospf(packet.router), kind };
        let neighbors = hello.neighbors.iter().copied().map(Ipv4Addr::from).collect();
        self.greet(record, frame, speaker, hold_time, HelloBody::Ospf { link, neighbors });
    }

    /// Five times a second, after the database has aged.
    pub(super) fn ospf_tick(&mut self) {
        let premises = (self.ring_losses, self.database.rules.keys.clone());
        if self.ospf.premises.as_ref().is_some_and(|before| *before != premises) {
            self.ospf.catch_up.restart(self.now);
        }
        self.ospf.premises = Some(premises);
        self.ospf.neighborhood.expire(self.now);
        self.journal_lsas();
        let before = std::mem::take(&mut self.ospf.complete_by);
        let incomplete = self.ospf.catch_up.incomplete(self.now).map(|(domain, deadline)| {
            let time = before.get(&deadline).cloned().unwrap_or_else(|| time_of_day(deadline));
            let message = format!(
                "{domain} may lack LSAs that were flooded while l2b was not listening, until {time} \
                 at the latest; restarting the local daemon ends this sooner"
            );
            self.ospf.complete_by.insert(deadline, time);
            Problem::new(Code::IncompleteView, message)
        });
        self.report.conditions(Topic::Ospf, incomplete);
    }
}
