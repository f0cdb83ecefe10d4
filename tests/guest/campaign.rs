//! The seeded campaign on a real bond, with the faults that only a guest can have.

use std::fs;

use anyhow::{Result, ensure};
use l2b_lab::campaign::{Campaign, faults};
use l2b_lab::{Peering, Signal};
use nix::sys::time::TimeSpec;
use nix::time::{ClockId, clock_gettime, clock_settime};

fn enslave(port: &str) -> String {
    format!("link set {port} down\nlink set {port} master bond0\n")
}

fn leave_and_rejoin(campaign: &mut Campaign) -> Result<()> {
    let at = campaign.victim();
    let (router, name) = (campaign.net.router.clone(), campaign.members[at].name.clone());
    campaign.outage(
        &[at],
        |_| router.ip(&format!("link set {name} nomaster")).map(drop),
        |_| router.ip(&enslave(&name)).map(drop),
    )
}

/// The carrier stays, so only LACP tells the router.
fn neighbor_releases(campaign: &mut Campaign) -> Result<()> {
    let at = campaign.victim();
    let (neighbor, name) = (campaign.net.neighbor.clone(), campaign.members[at].far_name.clone());
    campaign.outage(
        &[at],
        |_| neighbor.ip(&format!("link set {name} nomaster\nlink set {name} up")).map(drop),
        |_| neighbor.ip(&enslave(&name)).map(drop),
    )
}

fn remake_the_bond(campaign: &mut Campaign) -> Result<()> {
    let (router, mtu) =
        (campaign.net.router.clone(), campaign.net.router.attribute("bond0", "mtu")?);
    let mut order: Vec<_> = (0..campaign.members.len()).collect();
    campaign.random.shuffle(&mut order);
    let members: String = order.iter().map(|at| enslave(&campaign.members[*at].name)).collect();
    let remake = format!(
        "link add bond0 up mtu {mtu} type bond mode 802.3ad miimon 100 lacp_rate fast\n\
         {members}address add 10.0.12.1/24 dev bond0"
    );
    let remake = |Campaign { net, .. }: &mut Campaign| {
        router.ip(&remake)?;
        // FRR 8.4's zebra can crash when a bond is deleted and made again.
        let (frr, daemons) = (&mut net.daemons[0], ["zebra", "isisd"]);
        for daemon in daemons {
            let process = frr.process(daemon)?;
            process.signal(Signal::SIGKILL).ok();
            process.wait()?;
        }
        daemons.into_iter().try_for_each(|daemon| frr.launch(daemon))
    };
    campaign.outage(&order, |_| router.ip("link del bond0").map(drop), remake)
}

fn empty_the_kernels_table(campaign: &mut Campaign) -> Result<()> {
    campaign.step_at_any_time(|Campaign { net, .. }| {
        net.router.sysctl("net.mpls.platform_labels", "0")?;
        net.router.enable_mpls("in0")
    })
}

fn change_the_mtu(campaign: &mut Campaign) -> Result<()> {
    let change = format!("link set bond0 mtu {}", campaign.random.u32(1500..3000));
    campaign.step_at_any_time(|Campaign { net, .. }| {
        [&net.router, &net.neighbor].into_iter().try_for_each(|end| end.ip(&change).map(drop))
    })
}

/// A member flaps while the clock is years out, so that timers have to work at that time.
fn jump_the_clock(campaign: &mut Campaign) -> Result<()> {
    ensure!(
        fs::read_to_string("/proc/cmdline")?.contains("virtme"),
        "only a guest's clock may be set"
    );
    let jump =
        |by| clock_settime(ClockId::CLOCK_REALTIME, clock_gettime(ClockId::CLOCK_REALTIME)? + by);
    let seconds = campaign.random.i64(100_000_000..300_000_000);
    let by = TimeSpec::new(if campaign.random.bool() { seconds } else { -seconds }, 0);
    jump(by)?;
    let outcome = faults::flap(campaign);
    jump(-by)?;
    outcome.and_then(|()| campaign.step(|_| Ok(())))
}

#[test]
fn a_bond_converges_after_every_fault() -> Result<()> {
    let _alone = crate::WALL_CLOCK.write();
    Campaign::run(
        Peering::over_a_bond(3, "")?,
        &[
            ("two members exchange names", &faults::exchange_names),
            ("a member leaves the bond and rejoins", &leave_and_rejoin),
            ("the neighbour takes a member out of its bond", &neighbor_releases),
            ("the bond is deleted and made again", &remake_the_bond),
            ("MAC addresses change", &faults::change_macs),
            ("the MTU changes", &change_the_mtu),
            ("the kernel's MPLS table is emptied", &empty_the_kernels_table),
            ("the wall clock jumps, and a member flaps", &jump_the_clock),
        ],
    )
}
