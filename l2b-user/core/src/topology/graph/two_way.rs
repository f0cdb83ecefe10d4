//! The two-way check: matches what the routers at both ends advertise about each link and member.

use std::cell::OnceCell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::{HashMap, HashSet};

use super::{Back, Edge, Graph, Role};
use crate::model::topology::Link;
use crate::model::{LinkId, Member};

/// Something that both ends of a link advertise.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Clue {
    Address(IpAddr),
    LinkId(u32),
    Subnet(IpAddr, u8),
    Member(LinkId),
}

type Clues<'a> = &'a dyn Fn(&Edge) -> Vec<Clue>;

/// What an end says about itself.
fn own(Edge { link: Link { attributes, .. }, .. }: &Edge) -> Vec<Clue> {
    let addresses =
        [attributes.ipv4_address().map(IpAddr::V4), attributes.ipv6_address().map(IpAddr::V6)];
    let id = attributes.link_ids().map(|(local, _)| Clue::LinkId(local));
    addresses.into_iter().flatten().map(Clue::Address).chain(id).collect()
}

/// What an end says about the other.
fn remote(Edge { link: Link { attributes, .. }, .. }: &Edge) -> Vec<Clue> {
    let addresses =
        [attributes.ipv4_neighbor().map(IpAddr::V4), attributes.ipv6_neighbor().map(IpAddr::V6)];
    let id = attributes.link_ids().filter(|ids| ids.1 != 0).map(|ids| Clue::LinkId(ids.1));
    addresses.into_iter().flatten().map(Clue::Address).chain(id).collect()
}

fn own_members(edge: &Edge) -> Vec<Clue> {
    edge.link.members.iter().map(|member| Clue::Member(member.key.link_id)).collect()
}

fn remote_members(edge: &Edge) -> Vec<Clue> {
    edge.link.members.iter().filter_map(|member| member.remote_id).map(Clue::Member).collect()
}

/// Whether `near` names a far end of a kind that `far` has, and it is another.
fn contradicts(near: &Edge, far: &Edge) -> bool {
    let differ = |pair| match pair {
        (Clue::Address(a), Clue::Address(b)) => a.is_ipv4() == b.is_ipv4() && a != b,
        (Clue::LinkId(a), Clue::LinkId(b)) => a != b,
        _ => false,
    };
    remote(near).into_iter().any(|said| own(far).into_iter().any(|has| differ((said, has))))
}

/// The subnet of this length that holds `address`.
fn subnet(address: IpAddr, length: u8) -> Clue {
    let mask = !u128::MAX.checked_shr(length.into()).unwrap_or(0);
    let network = match address {
        IpAddr::V4(address) => IpAddr::V4(address & Ipv4Addr::from((mask >> 96) as u32)),
        IpAddr::V6(address) => IpAddr::V6(address & Ipv6Addr::from(mask)),
    };
    Clue::Subnet(network, length)
}

impl Graph {
    pub(super) fn pair_edges(&mut self) {
        let mut ends: Vec<(usize, usize)> = self.edges.iter().map(|e| (e.from, e.to)).collect();
        ends.dedup();
        let subnets = vec![OnceCell::new(); self.vertices.len()];
        for (a, b) in ends.into_iter().filter(|(a, b)| a < b) {
            let sides = [self.between(a, b), self.between(b, a)];
            let [mut near, mut far] = sides.clone().map(|side| -> Vec<usize> {
                side.filter(|at| self.edges[*at].role != Role::Replaced).collect()
            });
            for (one, other) in self.certain_pairs(&mut near, &mut far, &subnets) {
                (self.edges[one].back, self.edges[other].back) =
                    (Back::Known(other), Back::Known(one));
            }
            // What is left goes side by side, like with like.
            for side in [&mut near, &mut far] {
                side.sort_by_key(|at| {
                    let edge = &self.edges[*at];
                    (
                        !edge.is_bundle(),
                        edge.link.members.len(),
                        edge.link.metric,
                        edge.link.parent(),
                    )
                });
            }
            for (side, other) in [(&near, &far), (&far, &near)] {
                let bundles = other.iter().any(|at| self.edges[*at].is_bundle());
                for (rank, at) in side.iter().enumerate().filter(|_| !other.is_empty()) {
                    let (edge, partner) = (&self.edges[*at], other.get(rank).copied());
                    let apart = |far: &Edge| contradicts(edge, far) || contradicts(far, edge);
                    if !partner.is_some_and(|far| apart(&self.edges[far])) {
                        self.edges[*at].back = Back::Unsure(partner);
                        self.edges[*at].maybe_bundle |= bundles;
                    }
                }
            }
            // Any of a bundle's candidates may be the real link.
            if sides.iter().all(|side| !side.is_empty()) {
                for at in sides.into_iter().flatten() {
                    if self.edges[at].maybe_bundle && self.edges[at].role != Role::StandIn {
                        let edge = &mut self.edges[at];
                        if edge.back == Back::Missing {
                            edge.back = Back::Unsure(None);
                        }
                    }
                }
            }
        }
    }

    /// Takes the pairs that are certain out of the edges in the two directions.
    fn certain_pairs(
        &self,
        near: &mut Vec<usize>,
        far: &mut Vec<usize>,
        subnets: &[OnceCell<HashSet<Clue>>],
    ) -> Vec<(usize, usize)> {
        let mut pairs = Vec::new();
        let parallel = near.len() > 1 || far.len() > 1;
        let subnet = |edge: &Edge| self.subnets(edge, &subnets[edge.from]);
        let passes: [(Clues<'_>, Clues<'_>); 5] = [
            (&remote, &own),
            (&own, &remote),
            (&subnet, &subnet),
            (&remote_members, &own_members),
            (&own_members, &remote_members),
        ];
        for (of_near, of_far) in passes.into_iter().filter(|_| parallel) {
            let (ours, theirs) = (self.sole_holders(near, of_near), self.sole_holders(far, of_far));
            let mut taken = HashSet::default();
            near.retain(|at| {
                let clues =
                    of_near(&self.edges[*at]).into_iter().filter(|clue| ours[clue].is_some());
                let found =
                    clues.filter_map(|clue| *theirs.get(&clue)?).find(|far| taken.insert(*far));
                pairs.extend(found.map(|far| (*at, far)));
                found.is_none()
            });
            far.retain(|at| !taken.contains(at));
        }
        if let ([one], [other]) = (&near[..], &far[..]) {
            let (a, b) = (&self.edges[*one], &self.edges[*other]);
            if !parallel || !(contradicts(a, b) || contradicts(b, a)) {
                pairs.push((*one, *other));
                near.clear();
                far.clear();
            }
        }
        pairs
    }

    /// For each clue, the edge that has it, unless several do.
    fn sole_holders(&self, edges: &[usize], clues: Clues<'_>) -> HashMap<Clue, Option<usize>> {
        let mut holders = HashMap::default();
        for at in edges {
            for clue in clues(&self.edges[*at]) {
                let holder = holders.entry(clue).or_insert(Some(*at));
                *holder = holder.filter(|holder| holder == at);
            }
        }
        holders
    }

    /// The longest prefix of the router's that holds each of the link's addresses.
    fn subnets(&self, edge: &Edge, of_router: &OnceCell<HashSet<Clue>>) -> Vec<Clue> {
        let longest = |clue| {
            let Clue::Address(address) = clue else { return None };
            let advertised = of_router.get_or_init(|| {
                let prefixes = self.info(edge.from).into_iter().flat_map(|info| &info.prefixes);
                prefixes.map(|prefix| subnet(prefix.address, prefix.length)).collect()
            });
            let lengths = 0..if address.is_ipv4() { 32 } else { 128 };
            lengths
                .rev()
                .map(|length| subnet(address, length))
                .find(|clue| advertised.contains(clue))
        };
        own(edge).into_iter().filter_map(longest).collect()
    }
}

/// For each of `near`, the member of `far` at the other end of its cable.
///
/// Two members are a pair if each names the other, or if one does and nothing says otherwise.
pub fn pair_members(near: &[Member], far: &[Member]) -> Vec<Option<usize>> {
    let claims = |members: &[Member]| {
        let mut claims = HashMap::<LinkId, Vec<usize>>::default();
        for (at, member) in members.iter().enumerate() {
            member.remote_id.into_iter().for_each(|id| claims.entry(id).or_default().push(at));
        }
        claims
    };
    let (by_near, by_far) = (claims(near), claims(far));
    let position: HashMap<LinkId, usize> = far.iter().map(|m| m.key.link_id).zip(0..).collect();
    let mut taken = vec![false; far.len()];
    let partner = |member: &Member| {
        let claimants = by_far.get(&member.key.link_id).map_or(&[][..], Vec::as_slice);
        let at = match (member.remote_id, claimants) {
            (Some(remote), _) => {
                position.get(&remote).copied().filter(|at| match far[*at].remote_id {
                    Some(back) => back == member.key.link_id,
                    None => claimants.is_empty() && by_near[&remote].len() == 1,
                })
            }
            (None, [only]) => Some(*only).filter(|at| !by_near.contains_key(&far[*at].key.link_id)),
            (None, _) => None,
        };
        at.filter(|at| !std::mem::replace(&mut taken[*at], true))
    };
    near.iter().map(partner).collect()
}
