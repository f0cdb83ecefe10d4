//! Delay, loss and utilisation on each member of the bundles that have `measure`.

mod announcer;
mod gauge;
mod window;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

pub use gauge::Reading;
use gauge::{Gauge, Route};
use l2b_common::ethertype::{IPV4, IPV6};
use l2b_common::stamp::StampSettings;

use super::addresses::Evidence;
use super::stamp::Session;
use crate::config::{Bundle, Figure, Measure};
use crate::database::Database;
use crate::facts::Facts;
use crate::journal::Record;
use crate::model::{Attributes, LinkId};
use crate::outbox::{Outbox, Topic};
use crate::ports::Port;
use crate::problem::{Code, Problem};
use crate::timing::{Alarm, earliest};

/// Between two looks at the figures.
const REVIEW: Duration = Duration::from_secs(1);
/// From 1900 to 1970.
const UNIX_EPOCH: Duration = Duration::from_secs(2_208_988_800);

#[derive(Default)]
pub struct Measurements {
    /// By ifindex.
    gauges: BTreeMap<u32, Gauge>,
    /// What the programs were last told. `None` at first, to clear an earlier agent's entries.
    reflectors: Option<BTreeMap<u32, StampSettings>>,
    problems: Vec<Problem>,
    /// Added to the monotonic clock, this gives the time since 1900. It is set once, so that a
    /// step of the wall clock is not measured as delay.
    epoch: Option<Duration>,
    last_ssid: u16,
    next_announcement: Duration,
    reviewing: Alarm,
    probing: Alarm,
}

impl Measurements {
    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.reviewing.deadline(), self.probing.deadline()])
    }

    /// The ports whose counters [`Self::note_octets`] wants once a second.
    pub fn ports(&self) -> Vec<u32> {
        self.gauges.keys().copied().collect()
    }

    pub fn note_octets(&mut self, ifindex: u32, sent: u64, now: Duration) {
        if let Some(gauge) = self.gauges.get_mut(&ifindex) {
            gauge.note_octets(sent, now);
        }
    }

    pub fn reading(&self, ifindex: u32) -> Option<Reading> {
        self.gauges.get(&ifindex).map(Gauge::reading)
    }

    /// Whether a record of an IP packet is for [`Self::reply`]. XDP holds back no other.
    pub(crate) fn is_reply(record: Record<'_>) -> bool {
        record.is_held_back()
    }

    pub(crate) fn reply(&mut self, record: Record<'_>, packet: &[u8]) {
        if let Some(gauge) = self.gauges.get_mut(&record.header.ifindex) {
            gauge.reply(packet, record.time());
        }
    }

    /// Does what is due. After a review, it gives the attributes to advertise for each ifindex.
    /// `unix_epoch` is the Unix time at which the clock showed zero.
    pub(crate) fn run(
        &mut self,
        facts: Facts<'_>,
        database: &Database,
        unix_epoch: Duration,
        outbox: &mut Outbox,
    ) -> Option<BTreeMap<u32, Attributes>> {
        let (now, is_due) = (facts.now, self.reviewing.rings(facts.revision, facts.now));
        if is_due {
            self.review(facts, database, unix_epoch, outbox);
            if now >= self.next_announcement {
                self.next_announcement = now + REVIEW;
                self.gauges.values_mut().for_each(|gauge| gauge.announce(now));
            }
            self.reviewing.set((!self.gauges.is_empty()).then_some(self.next_announcement));
        }
        if self.probing.rings(0, now) || is_due {
            for (ifindex, gauge) in &mut self.gauges {
                self.probing.set(gauge.probe(*ifindex, now, outbox));
            }
        }
        is_due.then(|| self.gauges.iter().map(|(at, gauge)| (*at, gauge.attributes())).collect())
    }

    /// Brings the gauges and the reflectors into line with the configuration and the ports.
    fn review(
        &mut self,
        facts: Facts<'_>,
        database: &Database,
        unix_epoch: Duration,
        outbox: &mut Outbox,
    ) {
        let Facts { config, inventory, now, .. } = facts;
        let epoch = *self.epoch.get_or_insert_with(|| {
            // So that the far end does not take this agent's sessions for the last one's.
            self.last_ssid = now.as_micros() as u16;
            UNIX_EPOCH + unix_epoch
        });
        let mut earlier = std::mem::take(&mut self.gauges);
        let (mut reflectors, mut problems) = (BTreeMap::new(), Vec::new());
        for bundle in &config.bundles {
            let (name, interface) =
                (bundle.name.as_str(), inventory.interfaces.get(bundle.name.as_str()));
            let (Some(settings), Some(interface)) = (&bundle.measure, interface) else { continue };
            let addresses = Evidence::of(facts).addresses(name, settings.local, settings.peer);
            let ports = Vec::from_iter(inventory.ports_of(name));
            let (mut ignored, mut is_overdue) = (Vec::new(), false);
            for (port, micro_session) in ports.iter().zip(micro_sessions(&ports)) {
                let (ifindex, link) = (port.link.ifindex, &port.link);
                let route = addresses.ok().map(|addresses| Route {
                    addresses,
                    mac: interface.local_mac(addresses.tags, port),
                    micro_session,
                });
                reflectors.extend(route.map(|route| (ifindex, reflector(route, settings, epoch))));
                let shown = shown(bundle, settings, port);
                let mut gauge = (earlier.remove(&ifindex)).unwrap_or_else(|| {
                    Gauge::new(advertised(port.link_id, database).as_ref(), &shown, now)
                });
                (gauge.settings, gauge.shown) = (settings.clone(), shown);
                gauge.speed_bps = port.speed_mbps.map(|mbps| u64::from(mbps) * 1_000_000);
                // A member that is out of use is still measured, to show when it is fit again.
                let can_send = link.up && link.carrier && !link.dormant && port.xdp.is_some();
                let start = |member| {
                    self.last_ssid = self.last_ssid.wrapping_add(1).max(1);
                    Session::new(self.last_ssid, member, epoch)
                };
                gauge.direct(route.filter(|_| can_send), start, now);
                ignored.extend(gauge.is_ignored(now).then_some(&*link.name));
                is_overdue |= gauge.lacks_replies(now);
                self.gauges.insert(ifindex, gauge);
            }
            let message = match addresses {
                // The first hellos may still be on their way.
                Err(_) if !is_overdue => continue,
                Err(missing) => {
                    format!("delay and loss are not measured on {name}, because {missing}")
                }
                Ok(_) if ignored.is_empty() => continue,
                Ok(addresses) => format!(
                    "{} has answered no STAMP probe from {} on {} of {name}: make it a reflector for these addresses{}",
                    addresses.peer,
                    addresses.local,
                    ignored.join(", "),
                    addresses.peer_mac.map_or(", and set `neighbor-mac`", |_| "")
                ),
            };
            problems.push(Problem::new(Code::NotMeasured, message));
        }
        if self.reflectors.as_ref() != Some(&reflectors) {
            outbox.reflectors = Some(self.reflectors.insert(reflectors).clone());
        }
        if self.problems != problems {
            outbox.conditions(Topic::Measuring, problems.clone());
            self.problems = problems;
        }
    }
}

/// Each port's link identifier if that fits 16 bits, and otherwise a number that no other has.
fn micro_sessions(ports: &[&Port]) -> Vec<u16> {
    let own = |port: &&Port| port.link_id.and_then(|id| u16::try_from(id.0).ok());
    let mut spare =
        (1..=u16::MAX).rev().filter(|id| ports.iter().all(|port| own(port) != Some(*id)));
    ports.iter().map(|port| own(port).or_else(|| spare.next()).unwrap_or(0)).collect()
}

/// A configured `delay-us` overrides the measured one (RFC 8570 §9), and might lie outside its range.
fn shown(bundle: &Bundle, settings: &Measure, port: &Port) -> Vec<Figure> {
    let fixed = bundle.settings(&port.link.name).and_then(|own| own.delay_us).or(bundle.delay_us);
    let is_free =
        |it: &Figure| fixed.is_none() || !matches!(it, Figure::Delay | Figure::MinMaxDelay);
    settings.advertise.iter().copied().filter(is_free).collect()
}

/// What this router advertises for a member now.
fn advertised(link_id: Option<LinkId>, database: &Database) -> Option<Attributes> {
    let routers = database.own_routers();
    let mut members = routers.iter().flat_map(|router| router.members());
    members.find(|member| Some(member.key.link_id) == link_id).map(|it| it.attributes.clone())
}

fn reflector(route: Route, settings: &Measure, epoch: Duration) -> StampSettings {
    let octets = |address| match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    };
    StampSettings {
        epoch_ns: epoch.as_nanos() as u64,
        gap_ns: 1_000_000_000 / u64::from(settings.replies_per_second),
        local: octets(route.addresses.local),
        peer: octets(route.addresses.peer),
        mac: route.mac.0,
        micro_session: route.micro_session,
        ethertype: if route.addresses.local.is_ipv4() { IPV4 } else { IPV6 },
        reserved: [0; 3],
    }
}
