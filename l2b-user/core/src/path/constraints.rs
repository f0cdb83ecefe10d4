//! Whether the flow may take a hop, on which member, and at what cost.

use std::cmp::Reverse;

use super::hops::{Fault, Hop, Hops};
use super::request::{Metric, Percent, Request};
use crate::model::{Applications, Attribute, Attributes, Bandwidth, Label, Member};
use crate::topology::graph::{Edge, pair_members};

/// One way to cross a hop.
#[derive(Clone, Copy, Debug)]
pub struct Way<'a> {
    /// The member that `label` pins the flow to.
    pub member: Option<&'a Member>,
    pub label: Option<Label>,
    pub cost: u64,
    /// The most that one flow gets, if it is advertised.
    pub capacity: Option<Bandwidth>,
    /// A hash chooses among a bundle's members.
    pub hashed: bool,
}

/// Why the flow may not take a hop. Of a bundle's members, the one that came closest gives the
/// reason, so the later variants are the closer ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Refusal {
    Fault(Fault),
    Overload,
    UnknownMembers,
    Excluded,
    NotInAny,
    NotInAll,
    Anomalous,
    Lossy,
    UnknownBandwidth,
    /// With the bits a second that one flow gets.
    TooSlow(u64),
    /// With the bits a second that are available.
    TooBusy(u64),
    NoDelay,
    /// A member fits, but no label names it and a hash may choose one that does not.
    NoMemberSid,
    Unpaired,
    /// Each direction has a way, but not on one physical link.
    NoCommonMember,
    /// The other direction is refused.
    WayBack,
}

#[derive(Clone, Debug)]
pub struct Passage<'a> {
    /// The best member that a label names.
    pub pinned: Option<Way<'a>>,
    /// The link as a whole, if the flow fits wherever on it it lands.
    pub whole: Option<Way<'a>>,
    /// For a symmetric path, the member at the other end of `pinned`.
    pub pinned_back: Option<Way<'a>>,
}

pub type Verdict<'a> = Result<Passage<'a>, Refusal>;

impl<'a> Passage<'a> {
    pub fn ways(&self) -> impl Iterator<Item = Way<'a>> {
        self.pinned.into_iter().chain(self.whole)
    }
}

/// A member's attributes and then its link's, with those for SR policy first (RFC 9479 §4.2).
struct Layers<'a>(smallvec::SmallVec<[&'a Attributes; 4]>);

impl<'a> Layers<'a> {
    fn new(sets: impl IntoIterator<Item = &'a Attributes>) -> Self {
        let layers = sets.into_iter().flat_map(|set| {
            let aslas = set.applications();
            let named = |asla: &Applications| {
                asla.standard.first().is_some_and(|bits| bits & Applications::SR_POLICY != 0)
            };
            let any_named = aslas.clone().any(named);
            let ours = aslas.filter(move |asla| match any_named {
                true => named(asla),
                false => asla.standard.is_empty() && asla.user_defined.is_empty(),
            });
            let legacy = ours.clone().any(|asla| asla.legacy);
            ours.filter(move |_| !legacy).map(|asla| &asla.attributes).chain([set])
        });
        Self(layers.collect())
    }

    fn first<T>(&self, get: impl Fn(&'a Attributes) -> Option<T>) -> Option<T> {
        self.0.iter().copied().find_map(get)
    }

    fn in_group(&self, bit: u32) -> bool {
        let is_group = |attribute: &Attribute| {
            matches!(attribute, Attribute::AdminGroup(_) | Attribute::ExtendedAdminGroup(_))
        };
        self.first(|set| set.iter().any(is_group).then(|| set.in_group(bit))).unwrap_or(false)
    }

    fn is_anomalous(&self) -> bool {
        self.0.iter().flat_map(|set| set.iter()).any(|attribute| match attribute {
            Attribute::Delay(figure)
            | Attribute::DelayRange { min: figure, .. }
            | Attribute::Loss(figure) => figure.anomalous,
            _ => false,
        })
    }

    fn delay(&self) -> Option<u32> {
        self.first(|set| {
            set.delay_us().or(set.iter().find_map(|attribute| match attribute {
                Attribute::DelayRange { min, .. } => Some(min.value),
                _ => None,
            }))
        })
    }
}

fn bandwidth(attributes: &Attributes) -> Option<Bandwidth> {
    if attributes.bandwidth_is_disputed() {
        return attributes.max_bandwidth();
    }
    Layers::new([attributes]).first(Attributes::max_bandwidth)
}

fn slowest(figures: impl IntoIterator<Item = Option<Bandwidth>>) -> Option<Bandwidth> {
    figures.into_iter().flatten().min_by_key(|figure| figure.bps())
}

pub struct Judge<'a> {
    pub hops: &'a Hops<'a>,
    pub request: &'a Request,
}

impl<'a> Judge<'a> {
    /// A verdict for each hop, on a path that starts at `head`.
    pub fn verdicts(&self, head: usize) -> Vec<Verdict<'a>> {
        let opposites = self.request.symmetric.then(|| self.hops.opposites());
        let verdict = |(at, hop): (usize, &'a Hop<'a>)| {
            if hop.from != head && self.hops.overloaded(hop.from) {
                return Err(Refusal::Overload);
            }
            let passage = self.one_way(hop)?;
            match &opposites {
                Some(opposites) => self.both_ways(
                    hop,
                    &self.hops.all[opposites[at].ok_or(Refusal::Unpaired)?],
                    passage,
                ),
                None => Ok(passage),
            }
        };
        self.hops.all.iter().enumerate().map(verdict).collect()
    }

    pub fn one_way(&self, hop: &'a Hop<'a>) -> Verdict<'a> {
        if let Some(fault) = hop.fault {
            return Err(Refusal::Fault(fault));
        }
        let members = self.members(hop);
        let labelled = members.iter().flatten().filter(|way| way.label.is_some());
        let pinned = labelled.min_by_key(|way| preference(way)).copied();
        match (pinned, self.whole(hop, &members)) {
            (None, Err(_)) if members.iter().any(Result::is_ok) => Err(Refusal::NoMemberSid),
            (None, Err(refusal)) => Err(refusal),
            (pinned, whole) => Ok(Passage { pinned, whole: whole.ok(), pinned_back: None }),
        }
    }

    fn both_ways(&self, hop: &'a Hop<'a>, back: &'a Hop<'a>, there: Passage<'a>) -> Verdict<'a> {
        self.one_way(back).map_err(|_| Refusal::WayBack)?;
        if !there.ways().any(|way| way.hashed || way.member.is_some()) {
            return Ok(there);
        }
        // On a LAN a member ends at a switch, and so has no far end to pair with.
        let partners = pair_members(&hop.edge.link.members, &back.edge.link.members);
        if hop.lan.is_some() || partners.iter().all(Option::is_none) {
            return Err(Refusal::Unpaired);
        }
        let returns = self.members(back);
        let pairs = self.members(hop).into_iter().zip(partners).filter_map(|(way, partner)| {
            let pair = (way.ok()?, returns[partner?].ok()?);
            (pair.0.label.is_some() && pair.1.label.is_some()).then_some(pair)
        });
        let best = pairs.min_by_key(|(way, _)| preference(way)).ok_or(Refusal::NoCommonMember)?;
        Ok(Passage { pinned: Some(best.0), whole: None, pinned_back: Some(best.1) })
    }

    /// The way over each of the hop's members.
    fn members(&self, hop: &'a Hop<'a>) -> Vec<Result<Way<'a>, Refusal>> {
        let near = &hop.edge.link.members;
        if near.is_empty() {
            return Vec::new();
        }
        let far = hop.far.filter(|_| hop.lan.is_none()).map_or(&[][..], |far| &far.link.members);
        let exit = self.lan_exit(hop);
        let way = |(member, partner): (&'a Member, Option<usize>)| {
            let far = partner.and_then(|at| bandwidth(&far[at].attributes));
            let own = slowest([bandwidth(&member.attributes), far]);
            // No member is faster than its bundle.
            let bound = own.or(bandwidth(&hop.edge.link.attributes));
            let cost = self.admit(hop, Some(member), own, slowest([bound, exit?]))?;
            let (label, capacity) =
                (self.hops.label(hop, &member.adj_sids), own.and(slowest([own, exit?])));
            Ok(Way { member: Some(member), label, cost, capacity, hashed: false })
        };
        near.iter().zip(pair_members(near, far)).map(way).collect()
    }

    /// The way over the link, whichever member a hash may choose.
    fn whole(
        &self,
        hop: &Hop<'_>,
        members: &[Result<Way<'a>, Refusal>],
    ) -> Result<Way<'a>, Refusal> {
        let label = self.hops.label(hop, &hop.edge.link.adj_sids);
        if let Some(closest) = members.iter().filter_map(|way| way.err()).max() {
            return Err(closest);
        }
        let ways = || members.iter().flatten();
        if let Some(cost) = ways().map(|way| way.cost).max() {
            let known = ways().all(|way| way.capacity.is_some());
            let capacity = slowest(ways().map(|way| way.capacity)).filter(|_| known);
            return Ok(Way { member: None, label, cost, capacity, hashed: true });
        }
        // The far end may list the members that this one does not.
        let far = hop.far.filter(|far| far.is_bundle());
        let end = far.filter(|_| hop.lan.is_none()).unwrap_or(hop.edge);
        let least = self.unpinned_capacity(end)?;
        let bound = slowest([least, bandwidth(&hop.edge.link.attributes), self.lan_exit(hop)?]);
        let known = end.link.members.iter().all(|member| bandwidth(&member.attributes).is_some());
        let own = least.filter(|_| known);
        let cost = self.admit(hop, None, own, bound)?;
        let hashed = hop.edge.is_bundle() || hop.edge.maybe_bundle || far.is_some();
        Ok(Way { member: None, label, cost, capacity: own.and(bound), hashed })
    }

    /// What one flow gets on the link from a LAN's switch to the hop's end, which no label steers.
    fn lan_exit(&self, hop: &Hop<'_>) -> Result<Option<Bandwidth>, Refusal> {
        hop.lan.and(hop.far).map_or(Ok(None), |far| self.unpinned_capacity(far))
    }

    fn unpinned_capacity(&self, edge: &Edge) -> Result<Option<Bandwidth>, Refusal> {
        match &edge.link.members[..] {
            [] if !edge.link.lag && !edge.maybe_bundle => Ok(bandwidth(&edge.link.attributes)),
            // The LAG indication draft, §1: the bandwidth is the sum over unknown members.
            [] if self.request.flow.is_some() => Err(Refusal::UnknownMembers),
            members => Ok(slowest(members.iter().map(|member| bandwidth(&member.attributes)))),
        }
    }

    /// The cost, if the constraints hold. The flow's `capacity` is at most `bound`.
    fn admit(
        &self,
        hop: &Hop<'_>,
        member: Option<&Member>,
        capacity: Option<Bandwidth>,
        bound: Option<Bandwidth>,
    ) -> Result<u64, Refusal> {
        let Request { flow, exclude, include_any, include_all, .. } = self.request;
        let link = &hop.edge.link;
        let layers =
            Layers::new(member.map(|m| &m.attributes).into_iter().chain([&link.attributes]));
        let has = |bit: &u32| layers.in_group(*bit);
        let is_short = |bps: &u64| flow.is_some_and(|flow| *bps < flow.0);
        let short = bound.map(Bandwidth::bps).filter(is_short);
        let Request { available, max_loss, avoid_anomalous, .. } = *self.request;
        let spare = available.then(|| layers.first(Attributes::available_bandwidth)).flatten();
        // Loss is advertised in steps of 0.000003%, so 1% may come as a little more.
        let is_lossy = |most: Percent| {
            layers.first(Attributes::loss).is_some_and(|loss| loss.percent() > most.0 + 2e-6)
        };
        let refusals = [
            exclude.as_ref().filter(|groups| groups.0.iter().any(has)).map(|_| Refusal::Excluded),
            include_any
                .as_ref()
                .filter(|groups| !groups.0.iter().any(has))
                .map(|_| Refusal::NotInAny),
            include_all
                .as_ref()
                .filter(|groups| !groups.0.iter().all(has))
                .map(|_| Refusal::NotInAll),
            (avoid_anomalous && layers.is_anomalous()).then_some(Refusal::Anomalous),
            max_loss.is_some_and(is_lossy).then_some(Refusal::Lossy),
            short.map(Refusal::TooSlow),
            spare.map(Bandwidth::bps).filter(is_short).map(Refusal::TooBusy),
            (self.request.known_bandwidth && capacity.is_none())
                .then_some(Refusal::UnknownBandwidth),
        ];
        if let Some(refusal) = refusals.into_iter().flatten().next() {
            return Err(refusal);
        }
        let cost = match self.request.metric {
            Metric::Igp => link.metric,
            Metric::Te => layers.first(Attributes::te_metric).or(link.metric),
            Metric::Delay => layers.delay(),
        };
        cost.map(u64::from).ok_or(Refusal::NoDelay)
    }
}

/// Cheapest first, then the soundest, then the most room. A tie goes to the lowest link identifier.
fn preference(way: &Way<'_>) -> impl Ord + use<> {
    let own = Layers::new(way.member.map(|member| &member.attributes));
    let loss = own.first(Attributes::loss).map_or(0, |loss| loss.value);
    let room = own.first(Attributes::available_bandwidth).or(way.capacity);
    (way.cost, own.is_anomalous(), loss, Reverse(room.map(Bandwidth::bps)))
}
