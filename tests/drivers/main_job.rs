//! The whole job: FRR routers advertise and pair the members, and every label delivers.

use anyhow::{Context, Result, ensure};
use l2b_lab::nics::Driver;
use l2b_lab::router::{Router, label_of, members_of};
use l2b_lab::wire::network::CODE_POINTS;
use l2b_lab::{Agent, Witness, wait};
use serde_json::{Value, json};

use crate::site::Site;

/// The routers of a site on which every driver is both an ingress port and a member.
struct Network {
    agents: [Agent; 2],
    witness: Witness,
    routers: [Router; 2],
    site: Site,
}

impl Network {
    /// `settings` are top-level keys for r1.
    fn start(mtu: usize, settings: &str) -> Result<Self> {
        let site = Site::new(&Driver::ALL, &Driver::ALL, mtu)?;
        let routers = [
            Router::start(&site.r1, 1, &[("bond0", 12)], "")?,
            Router::start(&site.r2, 2, &[("bond0", 12)], "")?,
        ];
        let witness = Router::witness(&routers)?;
        let originate = format!("[originate]\nlabels = '24000-24999'\n{CODE_POINTS}");
        let agents = [
            Agent::start(&site.r1, &format!("{settings}\n{}{originate}", site.config()))?,
            Agent::start(&site.r2, &format!("[[bundle]]\nname = 'bond0'\n{originate}"))?,
        ];
        Ok(Self { agents, witness, routers, site })
    }

    /// Waits until each router hears of the other's members, paired as they are cabled. Gives r1's
    /// labels as r2 has learnt them, in the order of the members.
    fn advertised(&self) -> Result<Vec<u32>> {
        let Self { agents: [r1, r2], site, .. } = self;
        // A member that is waiting for its port's reset may still be withdrawn.
        r1.wait_rows("ports", "every port to be in use", |rows| {
            rows.iter().all(|row| row["usable"] == true)
        })?;
        let cable =
            |port: &String| Ok([json!(site.r1.ifindex(port)?), json!(site.r2.ifindex(port)?)]);
        let cables = site.bond.members.iter().map(cable).collect::<Result<Vec<_>>>()?;
        let is_cable = |near: &Value, far: &Value| cables.contains(&[near.clone(), far.clone()]);
        members_of(r1, 2, cables.len(), |it| is_cable(&it["remote_id"], &it["link_id"]))?;
        let members =
            members_of(r2, 1, cables.len(), |it| is_cable(&it["link_id"], &it["remote_id"]))?;
        wait::until("r2's isisd to hold r1's fragment", || {
            ensure!(!self.routers[1].live_lsps("r1.00-f")?.is_empty(), "it does not");
            Ok(())
        })?;
        let label = |[near, _]: &[Value; 2]| {
            label_of(members.iter().find(|it| it["link_id"] == *near).context("no such member")?)
        };
        cables.iter().map(label).collect()
    }

    fn expect_the_job_done(&self, mtu: usize) -> Result<()> {
        let labels = self.advertised()?;
        self.site.bond.wait_distributing()?;
        self.site.expect_delivery(&labels, mtu)
    }

    /// Waits until the kernel runs l2b's program natively on exactly the ports of these drivers.
    fn expect_native(&self, drivers: &[Driver]) -> Result<()> {
        let Site { r1, ingress, bond, .. } = &self.site;
        let ports = ingress.iter().map(|(port, _)| port).zip(Driver::ALL);
        let ports: Vec<_> = ports.chain(bond.members.iter().zip(Driver::ALL)).collect();
        wait::until("each port's XDP mode", || {
            let links = r1.ip("link show")?;
            for (port, driver) in &ports {
                let mode = if drivers.contains(driver) { " xdp " } else { " xdpgeneric " };
                let line = links.lines().find(|line| line.contains(&format!(": {port}: ")));
                ensure!(line.is_some_and(|line| line.contains(mode)), "{driver:?} is {line:?}");
            }
            Ok(())
        })
    }
}

/// The drivers that take the program natively on this kernel.
fn native_at(mtu: usize) -> Result<&'static [Driver]> {
    Ok(match (l2b_lab::host::kernel_version()? >= [6, 12], mtu) {
        (true, 1500) => &[Driver::Virtio, Driver::Igb, Driver::Vmxnet3],
        (true, _) => &[Driver::Virtio],
        (false, 1500) => &[Driver::Virtio, Driver::Igb],
        (false, _) => &[],
    })
}

#[test]
fn every_pair_of_drivers_delivers_at_mtu_9000_and_turns_native_at_1500() -> Result<()> {
    let network = Network::start(9000, "")?;
    network.expect_native(native_at(9000)?)?;
    network.expect_the_job_done(9000)?;

    network.site.set_mtu(1500)?;
    network.site.r2.ip("link set bond0 mtu 1500")?;
    network.expect_native(native_at(1500)?)?;
    network.expect_the_job_done(1500)?;
    network.witness.check_recovered()
}

#[test]
fn every_pair_of_drivers_delivers_from_a_first_start_at_mtu_1500() -> Result<()> {
    let network = Network::start(1500, "")?;
    network.expect_native(native_at(1500)?)?;
    network.expect_the_job_done(1500)?;
    network.witness.check_recovered()
}

#[test]
fn every_pair_of_drivers_delivers_in_generic_mode() -> Result<()> {
    let network = Network::start(9000, "xdp-mode = 'generic'")?;
    network.expect_native(&[])?;
    network.expect_the_job_done(9000)?;
    network.witness.check()
}
