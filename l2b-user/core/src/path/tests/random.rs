//! Random networks, held against a plainer algorithm.

use proptest::prelude::*;

use super::*;

const ROUTERS: usize = 7;

/// All shortest distances, by Floyd and Warshall.
fn distances(
    links: impl Iterator<Item = (usize, usize, u64)>,
) -> [[u64; ROUTERS + 1]; ROUTERS + 1] {
    let mut far = [[u64::from(u32::MAX); ROUTERS + 1]; ROUTERS + 1];
    (0..=ROUTERS).for_each(|at| far[at][at] = 0);
    links.for_each(|(a, b, cost)| (far[a][b], far[b][a]) = (cost, cost));
    for via in 1..=ROUTERS {
        for (a, b) in (1..=ROUTERS).flat_map(|a| (1..=ROUTERS).map(move |b| (a, b))) {
            far[a][b] = far[a][b].min(far[a][via] + far[via][b]);
        }
    }
    far
}

proptest! {
    #![proptest_config(crate::seeded::config())]

    /// Follows the labels as routers would, down every branch that a hash could take.
    #[test]
    fn the_labels_carry_the_flow_on_links_that_fit(
        links in prop::collection::btree_map(
            (1..=ROUTERS, 1..=ROUTERS),
            (1..4u64, prop::collection::vec(prop::sample::select(&[10, 40, 40][..]), 1..3)),
            10..30,
        ),
        msd in 0..8u8,
    ) {
        let links: Vec<_> = links.into_iter().filter(|((a, b), _)| a < b).collect();
        let mut net = Net::isis();
        (1..=ROUTERS).for_each(|router| _ = net.router(router as u32));
        for ((a, b), (metric, speeds)) in &links {
            match speeds[..] {
                [only] => net.link(*a as u32, *b as u32, *metric as u32).both(*a as u32, *b as u32, speed(only)),
                _ => net.bundle(*a as u32, *b as u32, *metric as u32, speeds),
            };
        }
        let all = || links.iter().map(|((a, b), (metric, speeds))| (*a, *b, *metric, speeds));
        let igp = distances(all().map(|(a, b, metric, _)| (a, b, metric)));
        let fitting = distances(all().filter(|link| link.3.contains(&40)).map(|(a, b, metric, _)| (a, b, metric)));
        let least = fitting[1][ROUTERS];
        let within = |msd: u8| answer(&net, &format!("r1 r{ROUTERS} --flow 25G --msd {msd}"));
        let answer = within(msd);
        let Some(path) = answer.path else {
            prop_assert!(least >= u32::MAX.into() || answer.obstacles[0].constraint == "msd" && msd < 5);
            if let Some(depth) = (msd..8).find(|msd| within(*msd).path.is_some()) {
                let needs = format!("the path needs {depth} and");
                prop_assert!(answer.obstacles[0].message.contains(&needs));
            }
            return Ok(());
        };
        let (mut at, mut cost) = (1, 0);
        for label in numbers(&path).into_iter().map(|label| label as usize) {
            let (from, to, member) = match label {
                100_000.. => (label / 100_000, label % 100_000, None),
                20_000.. => (label / 1000 % 10, label / 100 % 10, Some(label % 100 - 1)),
                _ => (label / 10 % 10, label % 10, None),
            };
            prop_assert_eq!(from, at);
            let on_a_shortest_path = |a: usize, b: usize, metric| igp[from][a] + metric + igp[b][to] == igp[from][to];
            for (a, b, metric, speeds) in all() {
                let used = match label {
                    100_000.. => on_a_shortest_path(a, b, metric) || on_a_shortest_path(b, a, metric),
                    _ => (a, b) == (from.min(to), from.max(to)),
                };
                prop_assert!(!used || member.map_or(!speeds.contains(&10), |member| speeds[member] == 40));
                cost += if used && label < 100_000 { metric } else { 0 };
            }
            cost += if label < 100_000 { 0 } else { igp[from][to] };
            at = to;
        }
        prop_assert_eq!((at, cost), (ROUTERS, path.cost));
        prop_assert!(path.depth <= msd && usize::from(path.depth) + 1 >= path.labels.len());
        prop_assert!(cost == least || msd < 5);
    }
}
