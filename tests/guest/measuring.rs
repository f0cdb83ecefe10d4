//! Delay and loss on a real bond, against what netem adds.

use anyhow::Result;
use l2b_lab::router::{Router, label_of, members_of};
use l2b_lab::{Agent, BondedPair};
use serde_json::Value;

#[test]
fn the_advertised_figures_are_netems_and_a_path_takes_the_quickest_member() -> Result<()> {
    const PROBES: f64 = 200.0;
    let _steady = crate::WALL_CLOCK.read();
    // The delays are long, because a busy host makes an emulated guest's netem milliseconds late.
    let pair = BondedPair::new(3)?;
    for end in [&pair.r1, &pair.r2] {
        end.ip("address flush dev bond0")?;
        end.run("tc qdisc add dev m2 root netem delay 100ms")?;
    }
    pair.r2.run("tc qdisc add dev m1 root netem delay 200ms")?;
    let routers = [
        Router::start(&pair.r1, 1, &[("bond0", 12)], "")?,
        Router::start(&pair.r2, 2, &[("bond0", 12)], "")?,
    ];
    // The filter drops a fifth of r1's probes on m1, and nothing of LACP's or the IGP's.
    pair.r1.run(
        "tc qdisc add dev m1 root handle 1: prio bands 2 priomap 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0",
    )?;
    pair.r1.run("tc qdisc add dev m1 parent 1:1 netem delay 200ms")?;
    pair.r1.run("tc qdisc add dev m1 parent 1:2 netem delay 200ms loss 20%")?;
    pair.r1.run(
        "tc filter add dev m1 parent 1: protocol ip u32 match ip dport 862 0xffff flowid 1:2",
    )?;
    let witness = Router::witness(&routers)?;
    let config = "[[bundle]]\nname = 'bond0'\nmeasure = { interval-ms = 50, advertise-seconds = 10 }\n\
                  members = [{ port = 'm1', link-id = 1 }, { port = 'm2', link-id = 2 }, { port = 'm3', link-id = 3 }]\n\
                  [originate]\nlabels = '24000-24999'";
    let agents = [Agent::start(&pair.r1, config)?, Agent::start(&pair.r2, config)?];

    for (router, m1_loss) in [(1, 0.2), (2, 0.0)] {
        let far = &agents[2 - usize::from(router)];
        let members =
            members_of(far, router, 3, |member| member["attributes"]["delay_us"].is_u64())?;
        for (member, (netem_us, loss)) in
            members.iter().zip([(200_000.0, m1_loss), (100_000.0, 0.0), (0.0, 0.0f64)])
        {
            let figure = |name: &str| member["attributes"][name].as_f64().unwrap_or(f64::NAN);
            eprintln!("r{router}, netem {netem_us} us and {loss}: {}", member["attributes"]);
            let tolerance = if netem_us == 0.0 { 10_000.0 } else { netem_us / 10.0 };
            assert!((figure("delay_us") - netem_us).abs() < tolerance, "{member}");
            // Four standard deviations.
            let chance = 4.0 * (loss * (1.0 - loss) / PROBES).sqrt();
            assert!((figure("loss_percent") / 100.0 - loss).abs() <= chance, "{member}");
        }
    }
    let path: Value = serde_json::from_str(&agents[1].cli("path r1 r2 --metric delay --json")?)?;
    let quickest = &members_of(&agents[1], 1, 3, |_| true)?[2];
    assert_eq!(path["path"]["labels"][0], label_of(quickest)?, "{path}");
    witness.check()
}
