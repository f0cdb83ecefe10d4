//! Whether a listener that started late has seen an area's whole database yet.
//!
//! Every LSA is flooded again within MaxAge. A database exchange (RFC 2328 §10.6) can show sooner
//! that nothing is missing, because it lists every LSA that either side holds.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;

use super::{LsaKey, Lsdb};
use crate::lsdb::Context;
use crate::model::Domain;
use crate::wire::ospf::lsa::{Header, MAX_AGE};
use crate::wire::ospf::packet::{Description, Packet, UPDATE, is_group};

/// Areas and exchanges past these are not followed.
const MAX_AREAS: usize = 1024;
const MAX_EXCHANGES: usize = 256;

/// `L` names a link.
pub struct CatchUp<L> {
    /// From when no packet has been missed.
    since: Duration,
    /// `None` once the area is complete.
    areas: BTreeMap<Domain, Option<Area<L>>>,
}

struct Area<L> {
    exchanges: Vec<Exchange<L>>,
    /// Whether some exchange was seen from end to end.
    listed: bool,
    /// LSAs that an exchange listed, and that have not been seen since.
    wanted: HashMap<LsaKey, Header>,
}

struct Exchange<L> {
    link: L,
    neighbor: IpAddr,
    /// Whether the neighbour, and this router, have sent their last header.
    finished: [bool; 2],
}

impl<L> Default for Area<L> {
    fn default() -> Self {
        Self { exchanges: Vec::new(), listed: false, wanted: HashMap::default() }
    }
}

impl<L: Clone + Eq> CatchUp<L> {
    pub fn new(now: Duration) -> Self {
        Self { since: now, areas: BTreeMap::new() }
    }

    /// Starts again, after packets were lost.
    pub fn restart(&mut self, now: Duration) {
        self.since = now;
        self.areas.values_mut().for_each(|area| *area = Some(Area::default()));
    }

    /// When every LSA that was missed will have been refreshed or have aged out.
    pub fn deadline(&self) -> Duration {
        self.since.saturating_add(Duration::from_secs(MAX_AGE.into()))
    }

    pub fn areas(&self) -> impl Iterator<Item = Domain> {
        self.areas.keys().copied()
    }

    /// The areas in which LSAs may be missing.
    pub fn incomplete(&self, now: Duration) -> impl Iterator<Item = Domain> {
        self.areas().filter(move |domain| self.areas[domain].is_some() && now < self.deadline())
    }

    /// Notes that an area exists.
    pub fn note(&mut self, domain: Domain) {
        if self.areas.len() < MAX_AREAS {
            self.areas.entry(domain).or_insert_with(|| Some(Area::default()));
        }
    }

    /// Notes a genuine packet that this router sent or received.
    pub fn observe(
        &mut self,
        packet: &Packet<'_>,
        (link, sent): (&L, bool),
        lsdb: &Lsdb,
        context: &Context<'_>,
    ) {
        let (domain, deadline) = (packet.domain, self.deadline());
        self.note(domain);
        let Some(slot) = self.areas.get_mut(&domain).filter(|_| context.now >= self.since) else {
            return;
        };
        let Some(area) = slot else { return };
        if let Some(description) = packet.description() {
            area.follow(packet, description, link, sent);
            for header in description.headers() {
                if lsdb.lacks(domain, &header, context.now) {
                    area.wanted.insert(LsaKey::new(domain, &header), header);
                }
            }
            if area.wanted.len() > context.rules.limits.adverts {
                *area = Area::default();
            }
        } else if packet.kind == UPDATE && !area.wanted.is_empty() {
            for lsa in packet.lsas().flatten().filter(|lsa| lsa.checksum_holds()) {
                let key = LsaKey::new(domain, &lsa.header);
                if area.wanted.get(&key).is_some_and(|wanted| lsa.header.compare(wanted).is_ge()) {
                    area.wanted.remove(&key);
                }
            }
        }
        if (area.listed && area.wanted.is_empty()) || context.now >= deadline {
            *slot = None;
        }
    }
}

impl<L: Clone + Eq> Area<L> {
    fn follow(&mut self, packet: &Packet<'_>, description: Description<'_>, link: &L, sent: bool) {
        let neighbor = if sent { packet.destination } else { packet.source };
        // On a point-to-point link the packets go to a group, and there is only one neighbour.
        let at = self.exchanges.iter().position(|exchange| {
            exchange.link == *link && (exchange.neighbor == neighbor || is_group(neighbor))
        });
        let room = self.exchanges.len() < MAX_EXCHANGES;
        match at.and_then(|at| self.exchanges.get_mut(at)) {
            Some(exchange) if description.first => exchange.finished = [false; 2],
            Some(exchange) => {
                exchange.finished[usize::from(sent)] = !description.more;
                self.listed |= exchange.finished == [true; 2];
            }
            None if description.first && !sent && room => {
                self.exchanges.push(Exchange {
                    link: link.clone(),
                    neighbor,
                    finished: [false; 2],
                });
            }
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::lsdb::Rules;
    use crate::members::{Database, Size};
    use crate::pipeline::Pipeline;
    use crate::wire::ip;
    use crate::wire::ospf::packet::{DESCRIPTION, emit_update};

    const AREA: Domain = Domain::Ospfv2 { area: Ipv4Addr::UNSPECIFIED, instance: 0 };

    fn lsa(sequence: i32) -> Vec<u8> {
        Header { age: 1, kind: 1, id: 1, router: 1.into(), sequence, checksum: 0 }.emit(&[0; 4])
    }

    /// An update's count of LSAs is where a description has its flags.
    fn description(flags: u8, lsa: &[u8]) -> Vec<u8> {
        let mut bytes = emit_update(AREA, &[&[0; 4], lsa.get(..Header::LEN).unwrap_or_default()]);
        (bytes[21], bytes[47]) = (DESCRIPTION, flags);
        bytes
    }

    /// How many areas are incomplete after each `(sent, packet)`.
    fn follow(catch_up: &mut CatchUp<()>, packets: &[(bool, Vec<u8>)]) -> Vec<usize> {
        let limits = Size { adverts: 9, members: 9, bytes: 999 };
        let mut pipeline = Pipeline::new(Rules { limits, ..Rules::default() }, Database::default());
        let turn = pipeline.at(Duration::ZERO, None);
        let step = |(sent, bytes): &(bool, Vec<u8>)| {
            let packet = Packet::parse(&ip::Packet::parse(bytes).unwrap()).unwrap();
            catch_up.observe(&packet, (&(), *sent), turn.ospf, &turn.context);
            catch_up.incomplete(Duration::ZERO).count()
        };
        packets.iter().map(step).collect()
    }

    #[test]
    fn an_area_is_complete_once_all_that_an_exchange_listed_is_seen() {
        let packets = [
            (false, description(7, &[])),
            (true, description(0, &lsa(2))),
            (false, description(1, &[])),
            (true, emit_update(AREA, &[lsa(1)])),
            (true, emit_update(AREA, &[lsa(2)])),
        ];
        assert_eq!(follow(&mut CatchUp::new(Duration::ZERO), &packets), [1, 1, 1, 1, 0]);

        // Without the start of the exchange, only time tells.
        let mut late = CatchUp::new(Duration::ZERO);
        assert_eq!(follow(&mut late, &packets[1..]), [1; 4]);
        let incomplete = |second| late.incomplete(Duration::from_secs(second)).count();
        assert_eq!([3599, 3600].map(incomplete), [1, 0]);
    }
}
