//! Whether a listener has an area's whole database, and nothing else.
//!
//! Every LSA is flooded again within MaxAge. A database exchange (RFC 2328 §10.6) can show sooner
//! what is missing and what is stale, because it lists every LSA that either side holds. One side
//! may leave out what the other has listed (RFC 5243), so only the two lists together count.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::exchange::Exchanges;
use super::{LsaKey, Lsdb};
use crate::database::Context;
use crate::model::Domain;
use crate::wire::ospf::lsa::{Header, MAX_AGE};
use crate::wire::ospf::packet::{Packet, UPDATE};

/// Areas past these are not followed.
const MAX_AREAS: usize = 1024;

/// `L` names a link.
pub struct CatchUp<L> {
    /// From when no packet has been missed.
    since: Duration,
    areas: BTreeMap<Domain, Area<L>>,
}

struct Area<L> {
    exchanges: Exchanges<L>,
    /// When every LSA that was missed will have been refreshed or have aged out.
    deadline: Duration,
    /// Whether `wanted` is all that is missing.
    listed: bool,
    /// LSAs that an exchange listed, and that have not been seen since. `None` takes any instance.
    wanted: HashMap<LsaKey, Option<Header>>,
}

fn max_age_after(moment: Duration) -> Duration {
    moment.saturating_add(Duration::from_secs(MAX_AGE.into()))
}

impl<L> Area<L> {
    fn new(deadline: Duration) -> Self {
        Self {
            exchanges: Exchanges::default(),
            deadline,
            listed: false,
            wanted: HashMap::default(),
        }
    }

    fn is_complete(&self, now: Duration) -> bool {
        (self.listed && self.wanted.is_empty()) || now >= self.deadline
    }
}

impl<L: Clone + Eq> CatchUp<L> {
    pub fn new(now: Duration) -> Self {
        Self { since: now, areas: BTreeMap::new() }
    }

    /// Starts again, after packets were lost.
    pub fn restart(&mut self, now: Duration) {
        self.since = now;
        self.areas.values_mut().for_each(|area| *area = Area::new(max_age_after(now)));
    }

    pub fn areas(&self) -> impl Iterator<Item = Domain> {
        self.areas.keys().copied()
    }

    /// The areas in which LSAs may be missing, and until when at the latest.
    pub fn incomplete(&self, now: Duration) -> impl Iterator<Item = (Domain, Duration)> {
        let areas = self.areas.iter().filter(move |(_, area)| !area.is_complete(now));
        areas.map(|(domain, area)| (*domain, area.deadline))
    }

    /// Notes that an area exists.
    pub fn note(&mut self, domain: Domain) {
        if self.areas.len() < MAX_AREAS {
            self.areas.entry(domain).or_insert_with(|| Area::new(max_age_after(self.since)));
        }
    }

    /// The daemon's whole database of an area, as it stood at `moment`, has been copied.
    pub fn copied(&mut self, domain: Domain, moment: Duration) {
        if let Some(area) = self.areas.get_mut(&domain).filter(|_| moment >= self.since) {
            (area.listed, area.wanted) = (true, HashMap::default());
        }
    }

    /// Notes a genuine packet that this router sent or received. One that ends an exchange removes
    /// the LSAs that it shows to be stale.
    pub fn observe(
        &mut self,
        packet: &Packet<'_>,
        (link, sent): (&L, bool),
        lsdb: &mut Lsdb,
        context: &mut Context<'_>,
    ) {
        let (domain, now) = (packet.domain, context.now);
        self.note(domain);
        let Some(area) = self.areas.get_mut(&domain).filter(|_| now >= self.since) else { return };
        let complete = area.is_complete(now);
        if complete {
            (area.listed, area.wanted) = (true, HashMap::default());
        }
        if let Some(description) = packet.description() {
            for header in description.headers() {
                lsdb.listed(domain, &header, now);
                if !complete && lsdb.lacks(domain, &header, now) {
                    area.wanted.insert(LsaKey::new(domain, &header), Some(header));
                }
            }
            if let Some(exchange) = area.exchanges.follow(packet, description, (link, sent), now) {
                area.listed |= exchange.is_full();
                // The routers' own instance may have passed already, and been refused as older.
                for key in lsdb.prune(domain, exchange, context) {
                    area.wanted.insert(key, None);
                    area.deadline = max_age_after(now);
                }
            }
            if area.wanted.len() > context.rules.limits.adverts {
                *area = Area::new(area.deadline);
            }
        } else if packet.kind == UPDATE && !area.wanted.is_empty() {
            for lsa in packet.lsas().flatten().filter(|lsa| lsa.checksum_holds()) {
                let key = LsaKey::new(domain, &lsa.header);
                let wanted = area.wanted.get(&key).copied().flatten();
                if wanted.is_none_or(|wanted| lsa.header.compare(&wanted).is_ge()) {
                    area.wanted.remove(&key);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::database::{AdvertStore, Database, Rules, Size};
    use crate::wire::ip;
    use crate::wire::ospf::packet::{DESCRIPTION, emit_update};

    const AREA: Domain = Domain::Ospfv2 { area: Ipv4Addr::UNSPECIFIED, instance: 0 };
    const OPAQUE: u8 = 0x40;

    /// Whether this router sent it, and its octets.
    type Sent = (bool, Vec<u8>);

    /// An opaque LSA.
    fn lsa(id: u32, sequence: i32) -> Vec<u8> {
        Header { age: 1, kind: 10, id, router: 1.into(), sequence, checksum: 0 }.emit(&[0; 4])
    }

    fn update(lsas: &[Vec<u8>]) -> Sent {
        (false, emit_update(AREA, lsas))
    }

    /// An update's count of LSAs is where a description has its options and flags.
    fn description(flags: u8, sequence: u32, lsas: &[Vec<u8>]) -> Vec<u8> {
        let sequence = sequence.to_be_bytes();
        let headers = lsas.iter().map(|lsa| &lsa[..Header::LEN]);
        let mut bytes =
            emit_update(AREA, &[&sequence[..]].into_iter().chain(headers).collect::<Vec<_>>());
        (bytes[21], bytes[46], bytes[47]) = (DESCRIPTION, OPAQUE, flags);
        bytes
    }

    /// The neighbour is the master.
    fn exchange(own: &[Vec<u8>], neighbors: &[Vec<u8>]) -> Vec<Sent> {
        vec![
            (false, description(7, u32::MAX, &[])),
            (true, description(7, 40, &[])),
            (true, description(2, u32::MAX, own)),
            (false, description(3, 0, neighbors)),
            (true, description(0, 0, &[])),
            (false, description(1, 1, &[])),
            (true, description(0, 1, &[])),
        ]
    }

    struct Listener {
        catch_up: CatchUp<()>,
        database: Database,
        now: Duration,
    }

    impl Listener {
        fn holding(lsas: &[Vec<u8>]) -> Self {
            let limits = Size { adverts: 9, members: 9, bytes: 9999 };
            let database =
                Database::new(Rules { limits, ..Rules::default() }, AdvertStore::default());
            let now = Duration::ZERO;
            let mut listener = Self { catch_up: CatchUp::new(now), database, now };
            listener.hear(&[update(lsas)]);
            listener
        }

        /// Takes a packet a second. Returns the IDs held afterwards, and whether that is all.
        fn hear(&mut self, packets: &[Sent]) -> (Vec<u32>, bool) {
            for (sent, bytes) in packets {
                self.now += Duration::from_secs(1);
                let mut turn = self.database.at(self.now, None);
                let packet = Packet::parse(&ip::Packet::parse(bytes).unwrap()).unwrap();
                turn.ospf.update(&packet, &mut turn.context, drop);
                self.catch_up.observe(&packet, (&(), *sent), turn.ospf, &mut turn.context);
            }
            let routers = self.database.store.snapshot();
            let held = routers.iter().flat_map(|router| router.adverts()).map(|lsa| lsa.id.number);
            (held.collect(), self.catch_up.incomplete(self.now).next().is_none())
        }
    }

    #[test]
    fn an_area_is_complete_once_all_that_an_exchange_listed_is_seen() {
        let mut listener = Listener::holding(&[]);
        assert_eq!(listener.hear(&exchange(&[lsa(1, 2)], &[])), (vec![], false));
        assert_eq!(listener.hear(&[update(&[lsa(1, 1)])]), (vec![1], false));
        assert_eq!(listener.hear(&[update(&[lsa(1, 2)])]), (vec![1], true));
    }

    #[test]
    fn an_exchange_removes_only_what_neither_side_has() {
        for own_master in [false, true] {
            let mut listener = Listener::holding(&[1, 2, 3, 4, 5].map(|id| lsa(id, 5)));
            let mut packets = exchange(&[lsa(1, 5), lsa(3, 4)], &[lsa(2, 5), lsa(3, 5)]);
            // Flooded between the first packet and its retransmission, so in neither list.
            let meanwhile =
                [update(&[lsa(5, 5), lsa(6, 5)]), packets[0].clone(), packets[2].clone()];
            packets.splice(3..3, meanwhile);
            packets.iter_mut().for_each(|(sent, _)| *sent ^= own_master);
            assert_eq!(listener.hear(&packets), (vec![1, 2, 3, 5, 6], true));
        }
    }

    #[test]
    fn lower_numbers_after_a_restart_leave_even_a_complete_area_incomplete() {
        let mut listener = Listener::holding(&[lsa(1, 9)]);
        assert_eq!(listener.hear(&exchange(&[lsa(1, 9)], &[])), (vec![1], true));
        let mut packets = exchange(&[], &[lsa(1, 2)]);
        packets.insert(5, update(&[lsa(1, 2)]));
        assert_eq!(listener.hear(&packets), (vec![], false));
        let deadlines: Vec<_> = listener.catch_up.incomplete(listener.now).collect();
        assert_eq!(deadlines, [(AREA, max_age_after(listener.now))]);
        assert_eq!(listener.hear(&[update(&[lsa(1, 3)])]), (vec![1], true));
    }

    #[test]
    fn an_exchange_with_a_packet_missing_proves_nothing() {
        for missed in [0, 2, 3, 4, 5, 6] {
            let (mut listener, mut packets) = (Listener::holding(&[lsa(1, 5)]), exchange(&[], &[]));
            packets.remove(missed);
            assert_eq!(listener.hear(&packets), (vec![1], false), "{missed}");
            let incomplete = |at| listener.catch_up.incomplete(Duration::from_secs(at)).count();
            assert_eq!([3599, 3600].map(incomplete), [1, 0]);
        }
    }

    #[test]
    fn opaque_lsas_stay_if_either_side_does_not_take_them() {
        for own in [false, true] {
            let mut packets = exchange(&[], &[]);
            packets.iter_mut().filter(|(sent, _)| *sent == own).for_each(|(_, it)| it[46] = 0);
            assert_eq!(Listener::holding(&[lsa(1, 5)]).hear(&packets), (vec![1], own));
        }
    }
}
