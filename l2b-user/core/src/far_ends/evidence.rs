//! Works out each member's remote identifier (the remote identifier draft, §7), and never guesses.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::model::LinkId;
use crate::problem::{Code, Problem};
use crate::timing::next_after;
use crate::wire::lldp::Lldp;

/// Three of LACP's slow periods.
const LACP_TIMEOUT: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FarEnd {
    pub id: LinkId,
    /// `configured`, `lldp` or `lacp`.
    pub source: &'static str,
}

/// What each port has heard from its far end, by ifindex, and until when that holds.
#[derive(Default)]
pub struct Heard {
    lldp: BTreeMap<u32, (Lldp, Duration)>,
    lacp: BTreeMap<u32, (u16, Duration)>,
}

/// A member of the bundle under judgement that is up.
pub struct Near<'a> {
    pub name: &'a str,
    pub ifindex: u32,
    pub link_id: LinkId,
    pub configured: Option<LinkId>,
}

/// The neighbour's own members towards this router, with their remote identifiers.
pub type Theirs = BTreeMap<LinkId, Option<LinkId>>;

#[derive(Default)]
pub struct Judgement {
    pub ends: BTreeMap<u32, FarEnd>,
    pub problems: Vec<Problem>,
}

impl Heard {
    /// Gives whether the port had heard something else, or nothing.
    pub fn lldp(&mut self, ifindex: u32, lldp: Lldp, now: Duration) -> bool {
        let until = now + Duration::from_secs(lldp.time_to_live.into());
        let known =
            self.lldp.get(&ifindex).filter(|(_, until)| *until > now).map(|(known, _)| *known);
        // The far end may run lldpd beside l2b, and only l2b's number is certain.
        if known.is_some_and(|known| known.from_l2b) && !lldp.from_l2b && lldp.time_to_live != 0 {
            return false;
        }
        self.lldp.insert(ifindex, (lldp, until));
        known != Some(lldp)
    }

    pub fn lacp(&mut self, ifindex: u32, port: u16, now: Duration) -> bool {
        let known = self.lacp.insert(ifindex, (port, now + LACP_TIMEOUT));
        known.is_none_or(|(known, until)| known != port || until <= now)
    }

    /// When the next thing that was heard stops holding.
    pub fn next_lapse(&self, now: Duration) -> Option<Duration> {
        let lldp = self.lldp.values().map(|(_, until)| *until);
        next_after(now, lldp.chain(self.lacp.values().map(|(_, until)| *until)))
    }

    /// After a loss of carrier the cable may lead elsewhere. Gives whether anything was known.
    pub fn forget(&mut self, ifindex: u32) -> bool {
        self.lldp.remove(&ifindex).is_some() | self.lacp.remove(&ifindex).is_some()
    }

    /// `theirs` is empty if the neighbour advertises no members.
    pub fn judge(
        &self,
        bundle: &str,
        members: &[Near<'_>],
        theirs: &Theirs,
        trust_lacp: bool,
        now: Duration,
    ) -> Judgement {
        let mut judgement = Judgement::default();
        let lldp = |near: &Near<'_>| {
            self.lldp.get(&near.ifindex).filter(|(_, until)| *until > now).map(|(lldp, _)| *lldp)
        };
        let lacp = |near: &Near<'_>| {
            self.lacp
                .get(&near.ifindex)
                .filter(|(_, until)| *until > now)
                .map(|(port, _)| u32::from(*port))
        };
        let mut unusable = |what: &str, why: &str| {
            judgement.problems.push(Problem::new(
                Code::RemoteIdUnusable,
                format!("{bundle}: {what} are not used as remote identifiers: {why}"),
            ));
        };

        let mut by_lldp = candidates(members, |near| lldp(near)?.interface_number);
        let certain = members.iter().filter_map(lldp).all(|lldp| lldp.from_l2b);
        let ids: BTreeSet<LinkId> = by_lldp.values().copied().collect();
        let confirmed = ids.iter().all(|id| theirs.contains_key(id));
        if ids.len() < by_lldp.len() {
            unusable(
                "LLDP's management interface numbers",
                "the far end gives several ports the same one",
            );
            by_lldp.clear();
        } else if !certain && !theirs.is_empty() && !confirmed {
            unusable(
                "LLDP's management interface numbers",
                "they are not the link identifiers in the neighbour's TLV 25",
            );
            by_lldp.clear();
        } else if !certain && ids.len() == 1 && !(confirmed && members.len() == 1) {
            // One number alone cannot show that the far end has one for each port.
            by_lldp.clear();
        }

        let mut by_lacp = candidates(members, lacp);
        let ids: BTreeSet<LinkId> = by_lacp.values().copied().collect();
        let contradicted = members.iter().any(|near| {
            by_lacp
                .get(&near.ifindex)
                .and_then(|id| *theirs.get(id)?)
                .is_some_and(|back| back != near.link_id)
        });
        let plausible = match trust_lacp {
            true => theirs.is_empty() || ids.iter().all(|id| theirs.contains_key(id)),
            false => !ids.is_empty() && ids.iter().eq(theirs.keys()),
        };
        if by_lldp.is_empty() && ((plausible && contradicted) || (trust_lacp && !plausible)) {
            let message = format!(
                "{bundle}: the far end's LACP port numbers disagree with the neighbour's TLV 25, so they are not used"
            );
            judgement.problems.push(Problem::new(Code::RemoteIdMismatch, message));
        }
        if !by_lldp.is_empty() || ids.len() < by_lacp.len() || !plausible || contradicted {
            by_lacp.clear();
        }

        for near in members {
            let sources = [
                ("configured", near.configured),
                ("lldp", by_lldp.get(&near.ifindex).copied()),
                ("lacp", by_lacp.get(&near.ifindex).copied()),
            ];
            let Some(end) =
                sources.into_iter().find_map(|(source, id)| Some(FarEnd { id: id?, source }))
            else {
                continue;
            };
            judgement.ends.insert(near.ifindex, end);
            let disagreement = match (by_lldp.get(&near.ifindex), theirs.get(&end.id)) {
                (Some(heard), _) if *heard != end.id => format!("LLDP says {heard}"),
                (_, Some(Some(back))) if *back != near.link_id => {
                    format!("the neighbour pairs that with {back}")
                }
                (_, None) if !theirs.is_empty() && end.source == "configured" => {
                    "the neighbour advertises no such member".to_owned()
                }
                _ => continue,
            };
            let message = format!(
                "{bundle}: {} (link {}) has the far end {} ({}), but {disagreement}",
                near.name, near.link_id, end.id, end.source
            );
            judgement.problems.push(Problem::new(Code::RemoteIdMismatch, message));
        }
        judgement
    }
}

fn candidates(
    members: &[Near<'_>],
    number: impl Fn(&Near<'_>) -> Option<u32>,
) -> BTreeMap<u32, LinkId> {
    members.iter().filter_map(|near| Some((near.ifindex, LinkId::known(number(near)?)?))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Members 1 and 2 hear these numbers; zero is silence. Gives their far ends and the problems.
    fn judge(
        lldp: [u32; 2],
        lacp: [u16; 2],
        theirs: &[(u32, u32)],
        configured: u32,
    ) -> ([u32; 2], Vec<Code>) {
        let (mut heard, now) = (Heard::default(), Duration::ZERO);
        for (ifindex, (lldp, lacp)) in (1..).zip(lldp.into_iter().zip(lacp)) {
            heard.lldp(
                ifindex,
                Lldp { time_to_live: 120, interface_number: Some(lldp), from_l2b: false },
                now,
            );
            heard.lacp(ifindex, lacp, now);
        }
        let near = [(1, configured), (2, 0)].map(|(id, far)| Near {
            name: "eth",
            ifindex: id,
            link_id: LinkId(id),
            configured: LinkId::known(far),
        });
        let theirs = theirs.iter().map(|(id, back)| (LinkId(*id), LinkId::known(*back))).collect();
        let judgement = heard.judge("bond0", &near, &theirs, false, now);
        (
            [1, 2].map(|id| judgement.ends.get(&id).map_or(0, |end| end.id.0)),
            judgement.problems.iter().map(|problem| problem.code).collect(),
        )
    }

    #[test]
    fn lldp_counts_only_with_a_number_for_each_port() {
        assert_eq!(judge([8, 7], [0, 0], &[], 0), ([8, 7], vec![]));
        assert_eq!(judge([7, 0], [0, 0], &[(7, 0), (8, 0)], 0), ([0, 0], vec![]));
        assert_eq!(judge([7, 7], [0, 0], &[], 0), ([0, 0], vec![Code::RemoteIdUnusable]));
        assert_eq!(
            judge([8, 7], [0, 0], &[(7, 0), (9, 0)], 0),
            ([0, 0], vec![Code::RemoteIdUnusable])
        );
    }

    #[test]
    fn lacp_counts_only_when_the_neighbour_bears_it_out() {
        assert_eq!(judge([0, 0], [2, 1], &[], 0).0, [0, 0]);
        assert_eq!(judge([0, 0], [2, 1], &[(2, 0), (3, 0)], 0).0, [0, 0]);
        assert_eq!(
            judge([0, 0], [2, 1], &[(1, 1), (2, 2)], 0),
            ([0, 0], vec![Code::RemoteIdMismatch])
        );
        assert_eq!(judge([0, 0], [2, 1], &[(1, 0), (2, 0)], 0).0, [2, 1]);
    }

    #[test]
    fn ends_that_disagree_are_reported() {
        assert_eq!(judge([0, 0], [0, 0], &[(7, 2)], 7), ([7, 0], vec![Code::RemoteIdMismatch]));
        assert_eq!(judge([8, 7], [0, 0], &[], 9), ([9, 7], vec![Code::RemoteIdMismatch]));
    }
}
