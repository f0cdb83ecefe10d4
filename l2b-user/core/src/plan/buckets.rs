//! Shares a set's hash buckets among its members, by weight (RFC 8402 §3.4.1).

use l2b_common::maps::SET_BUCKETS;

use crate::model::LinkId;

/// For each bucket, a place in `members`. A weight of zero gets nothing, unless all are zero.
///
/// Each bucket goes to the member that scores highest for it (rendezvous hashing) among those
/// still short of their share. So the shares are exact, and few flows move when a member goes.
pub fn buckets(members: &[(LinkId, u8)]) -> [u8; SET_BUCKETS] {
    let unweighted = members.iter().all(|(_, weight)| *weight == 0);
    let weights: Vec<usize> =
        members.iter().map(|(_, weight)| if unweighted { 1 } else { (*weight).into() }).collect();
    let total = weights.iter().sum::<usize>().max(1);
    let mut before = 0;
    let mut share = |weight: &usize| {
        before += weight;
        before * SET_BUCKETS / total - (before - weight) * SET_BUCKETS / total
    };
    let mut shares: Vec<usize> = weights.iter().map(&mut share).collect();
    std::array::from_fn(|bucket| {
        let score = |at: usize| weights[at] as f64 / -uniform(members[at].0, bucket).ln();
        let scores = (0..members.len()).filter(|at| shares[*at] > 0).map(|at| (score(at), at));
        let Some((_, best)) = scores.max_by(|a, b| a.0.total_cmp(&b.0)) else { return 0 };
        shares[best] -= 1;
        best as u8
    })
}

/// Strictly between 0 and 1. It never changes, so that flows stay put through an upgrade.
fn uniform(member: LinkId, bucket: usize) -> f64 {
    let mut bits = u64::from(member.0) << 32 | bucket as u64;
    for _ in 0..3 {
        bits = bits.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        bits ^= bits >> 31;
    }
    ((bits >> 12) as f64 + 0.5) / (1u64 << 52) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners(members: &[(u32, u8)]) -> Vec<u32> {
        let members: Vec<_> = members.iter().map(|(id, weight)| (LinkId(*id), *weight)).collect();
        buckets(&members).iter().map(|at| members[usize::from(*at)].0.0).collect()
    }

    #[test]
    fn shares_follow_the_weights() {
        let count = |members: &[(u32, u8)], id| {
            owners(members).iter().filter(|owner| **owner == id).count()
        };
        assert_eq!([1, 2, 3].map(|id| count(&[(1, 1), (2, 3), (3, 0)], id)), [256, 768, 0]);
        assert_eq!([1, 2].map(|id| count(&[(1, 0), (2, 0)], id)), [512, 512]);
    }

    #[test]
    fn few_flows_on_the_survivors_move_when_a_member_goes() {
        let (before, after) =
            (owners(&[(1, 1), (2, 1), (3, 1), (4, 1)]), owners(&[(1, 1), (3, 1), (4, 1)]));
        let moved = before.iter().zip(&after).filter(|(old, new)| **old != 2 && old != new).count();
        assert!(moved < SET_BUCKETS / 16, "{moved} buckets moved");
    }
}
