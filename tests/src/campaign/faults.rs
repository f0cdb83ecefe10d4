//! The faults that need no particular kind of bundle.

use anyhow::Result;

use super::Campaign;
use crate::Signal;
use crate::wire::Mac;

/// A member goes down, or loses its carrier because the far end does.
pub fn flap(campaign: &mut Campaign) -> Result<()> {
    let at = campaign.victim();
    let (net, member) = (&campaign.net, &campaign.members[at]);
    let (end, name) = match campaign.random.bool() {
        true => (net.router.clone(), member.name.clone()),
        false => (net.neighbor.clone(), member.far_name.clone()),
    };
    let set = |state| end.ip(&format!("link set {name} {state}")).map(drop);
    campaign.outage(&[at], |_| set("down"), |_| set("up"))
}

/// Two members exchange their names, and later change back. Each label must stay with its wire.
pub fn exchange_names(campaign: &mut Campaign) -> Result<()> {
    let (a, b) = (campaign.victim(), campaign.victim());
    let exchange = |campaign: &mut Campaign| {
        let [x, y] = [a, b].map(|at| campaign.members[at].name.clone());
        campaign.net.router.ip(&format!(
            "link set {x} down\nlink set {y} down\nlink set {x} name spare\nlink set {y} name {x}\n\
             link set spare name {y}\nlink set {x} up\nlink set {y} up"
        ))?;
        (campaign.members[a].name, campaign.members[b].name) = (y, x);
        Ok(())
    };
    campaign.step_at_any_time(exchange)?;
    campaign.step_at_any_time(exchange)
}

pub fn random_mac(campaign: &mut Campaign) -> Mac {
    let [a, b, c, d] = campaign.random.u32(..).to_be_bytes();
    Mac([2, 0xfa, a, b, c, d])
}

/// The circuit gets a new address at each end, and so does the port where the traffic arrives.
pub fn change_macs(campaign: &mut Campaign) -> Result<()> {
    let [ours, theirs, ingress] = [(); 3].map(|()| random_mac(campaign));
    campaign.step_at_any_time(|Campaign { net, .. }| {
        let circuit = net.circuit;
        net.router
            .ip(&format!("link set {circuit} address {ours}\nlink set in0 address {ingress}"))?;
        net.neighbor.ip(&format!("link set {circuit} address {theirs}")).map(drop)
    })
}

fn restart_isisd(campaign: &mut Campaign, end: usize) -> Result<()> {
    let signal = if campaign.random.bool() { Signal::SIGKILL } else { Signal::SIGTERM };
    campaign.step_at_any_time(|Campaign { net, .. }| {
        net.daemons[end].restart("isisd", signal)?;
        net.daemons.iter().try_for_each(|daemon| daemon.wait_adjacencies(1))
    })
}

pub fn restart_own_isisd(campaign: &mut Campaign) -> Result<()> {
    restart_isisd(campaign, 0)
}

pub fn restart_neighbors_isisd(campaign: &mut Campaign) -> Result<()> {
    restart_isisd(campaign, 1)
}
