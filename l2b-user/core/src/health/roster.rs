//! The members as plain values, for the thread that runs BFD, and where each one's frames go.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::config::Bfd;
use crate::model::Mac;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roster {
    /// By ifindex.
    pub members: BTreeMap<u32, Entry>,
    /// For how long the programs carry on without the agent.
    pub hold_time: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub bundle: Arc<str>,
    pub sender: Sender,
    /// It could carry traffic, were it not for BFD or a drain.
    pub is_linked: bool,
    pub is_drained: bool,
    pub bfd: Option<Wish>,
}

/// Whose frames leave on a member. Only a member with the same sender can take them over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    Bond(u32),
    /// Ports outside a bond are one link to the far end only if they share an address.
    Address(Mac),
}

/// The session that a member should have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wish {
    pub settings: Bfd,
    /// The local address and the peer's, if they are known at present.
    pub addresses: Option<(IpAddr, IpAddr)>,
    pub mac: Mac,
    pub may_run: bool,
    /// XDP can redirect a frame back out of this member.
    pub is_direct: bool,
}

/// For each member that is out of use, those that take its frames.
pub type Detours = BTreeMap<u32, Vec<u32>>;

impl Wish {
    /// Whether addresses that were learnt earlier agree with the configuration.
    pub fn allows(&self, (local, peer): (IpAddr, IpAddr)) -> bool {
        self.settings.local.is_none_or(|it| it == local)
            && self.settings.peer.is_none_or(|it| it == peer)
    }
}

impl Roster {
    /// Frames go to the members that work. Failing those, a drained member is better than a dead
    /// one, and after it a failed one that is only `held` by damping. Failing that too, they stay
    /// where the bond put them, and the IGP judges the link.
    ///
    /// A target never has a detour of its own, so no frame goes round.
    pub fn detours(&self, failed: &BTreeSet<u32>, held: &BTreeSet<u32>) -> Detours {
        let mut detours = Detours::new();
        let rank = |(ifindex, entry): &(&u32, &Entry)| (failed.contains(ifindex), entry.is_drained);
        for (ifindex, entry) in self.members.iter().filter(|it| rank(it) != (false, false)) {
            let alive = self.members.iter().filter(|(other, it)| {
                (&it.bundle, it.sender) == (&entry.bundle, entry.sender)
                    && it.is_linked
                    && (!failed.contains(other) || held.contains(other))
            });
            let best = alive.clone().map(|it| rank(&it)).min();
            let targets = alive.filter(|it| Some(rank(it)) == best);
            let targets = Vec::from_iter(targets.map(|(other, _)| *other));
            if !targets.is_empty() && !targets.contains(ifindex) {
                detours.insert(*ifindex, targets);
            }
        }
        detours
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One letter for each member, from ifindex 1: Working, Failed, Held, Drained, Unplugged, or
    /// Other bond.
    fn detours(members: &str) -> Vec<(u32, Vec<u32>)> {
        let entry = |letter| Entry {
            bundle: "lag".into(),
            sender: Sender::Bond(if letter == 'O' { 98 } else { 99 }),
            is_linked: letter != 'U',
            is_drained: letter == 'D',
            bfd: None,
        };
        let numbered = || (1..).zip(members.chars());
        let members = numbered().map(|(ifindex, letter)| (ifindex, entry(letter))).collect();
        let [failed, held] = ["FH", "H"].map(|letters| {
            numbered().filter(|it| letters.contains(it.1)).map(|(ifindex, _)| ifindex).collect()
        });
        Vec::from_iter(Roster { members, ..Roster::default() }.detours(&failed, &held))
    }

    #[test]
    fn frames_go_to_working_members_then_to_drained_ones_and_else_stay() {
        assert_eq!(detours("WW"), []);
        assert_eq!(detours("FDWWUO"), [(1, vec![3, 4]), (2, vec![3, 4])]);
        assert_eq!(detours("FDD"), [(1, vec![2, 3])]);
        assert_eq!(detours("FHD"), [(1, vec![3]), (2, vec![3])]);
        assert_eq!(detours("FH"), [(1, vec![2])]);
        assert_eq!(detours("FFUO"), []);
        assert_eq!(detours("DD"), []);
    }
}
