//! The seeded campaign on a bundle of veths, beside FRR and gobgpd.

use std::cell::RefCell;
use std::fs;

use anyhow::{Result, ensure};
use l2b_lab::campaign::{Campaign, faults};
use l2b_lab::wire::{Lsp, Mac, SystemId, isis, tlv25};
use l2b_lab::{Namespace, Peering, bpftool, wait};
use nix::mount::{MsFlags, mount};

use crate::bgp_ls::gobgp::Gobgp;

const CONFIG: &str = "[maps]\nring-bytes = 65536\nlabels = 16\nmembers = 256\nseen = 4
[bgp-ls]\nasn = 64512\nrouter-id = '192.0.2.1'
[[bgp-ls.peer]]\naddress = '127.0.0.1'\nport = 1790\nasn = 64512\nconnect-retry = 1";

fn rename(campaign: &mut Campaign) -> Result<()> {
    let at = campaign.victim();
    let (router, name) = (campaign.net.router.clone(), campaign.members[at].name.clone());
    let rename = |from: &str, to: &str| {
        router
            .ip(&format!("link set {from} down\nlink set {from} name {to}\nlink set {to} up"))
            .map(drop)
    };
    campaign.outage(&[at], |_| rename(&name, "unlisted"), |_| rename("unlisted", &name))
}

/// The port keeps its ifindex and its XDP program, but stops being a redirect target.
fn move_away(campaign: &mut Campaign) -> Result<()> {
    let at = campaign.victim();
    let (router, name) = (campaign.net.router.clone(), campaign.members[at].name.clone());
    let away = Namespace::new()?;
    let send = |from: &Namespace, to: &Namespace| {
        from.ip(&format!("link set {name} netns {}", to.path()))?;
        to.ip(&format!("link set {name} up")).map(drop)
    };
    campaign.outage(&[at], |_| send(&router, &away), |_| send(&away, &router))
}

fn replace(campaign: &mut Campaign) -> Result<()> {
    let at = campaign.victim();
    let delete = format!("link del {}", campaign.members[at].name);
    campaign.outage(
        &[at],
        |campaign| campaign.net.router.ip(&delete).map(drop),
        |campaign| campaign.reconnect(at),
    )
}

fn change_a_members_mac(campaign: &mut Campaign) -> Result<()> {
    let (at, mac) = (campaign.victim(), faults::random_mac(campaign));
    campaign
        .net
        .router
        .ip(&format!("link set {} address {mac}", campaign.members[at].name))
        .map(drop)
}

fn change_an_mtu(campaign: &mut Campaign) -> Result<()> {
    let (at, mtu) = (campaign.victim(), campaign.random.u32(1280..9000));
    let change = format!("link set {} mtu {mtu}", campaign.members[at].name);
    campaign.step_at_any_time(|campaign| campaign.net.router.ip(&change).map(drop))
}

/// Notices that the kernel has dropped, on the sockets that listen to links, addresses and MPLS routes.
fn dropped_notices(router: &Namespace) -> Result<u64> {
    let table = router.enter(|| Ok(fs::read_to_string("/proc/thread-self/net/netlink")?))?;
    let drops = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, "0", _, "04000111", _, _, _, _, drops, _] => drops.parse::<u64>().ok(),
        _ => None,
    };
    Ok(table.lines().filter_map(drops).sum())
}

/// The notice that a member is down is among those lost.
fn overflow_netlink(campaign: &mut Campaign) -> Result<()> {
    let at = campaign.victim();
    let (router, name) = (campaign.net.router.clone(), campaign.members[at].name.clone());
    let noise: String =
        (0..1000).map(|number| format!("link set lo alias noise{number}\n")).collect();
    let overflow = |_: &mut Campaign| {
        let before = dropped_notices(&router)?;
        wait::until("the netlink socket to overflow", || {
            router.ip(&noise)?;
            ensure!(dropped_notices(&router)? > before, "it has room");
            Ok(())
        })?;
        router.ip(&format!("link set {name} down")).map(drop)
    };
    campaign.members[at].in_use = false;
    campaign.step(|campaign| campaign.while_frozen(overflow))?;
    campaign.members[at].in_use = true;
    campaign.step(|_| router.ip(&format!("link set {name} up")).map(drop))
}

/// An LSP that only the neighbour can supply afterwards is among the frames lost.
fn overflow_the_ring(campaign: &mut Campaign) -> Result<()> {
    let missed = Lsp::new(SystemId(campaign.random.u64(1 << 16..1 << 32)), 1);
    let overflow = |Campaign { net, .. }: &mut Campaign| {
        // Long ones, and then short ones for the room that is left.
        for length in [1400, 8] {
            let mut garbage = isis::common_header(27, 20).to_vec();
            garbage.resize(length, 0xff);
            let (ingress, frame) =
                (net.outside.socket("in0")?, isis::framed(Mac::local(9), &garbage));
            (0..100).try_for_each(|_| ingress.send(&frame))?;
        }
        net.router.socket(net.circuit)?.send(&missed.frame(net.router.mac(net.circuit)?))?;
        net.observer.wait_lsp(&missed)
    };
    campaign.step(|campaign| {
        campaign.while_frozen(overflow)?;
        campaign.net.agent.wait_problem("ring-overflow")?;
        campaign.net.agent.wait_lsp(&missed)
    })
}

/// Fills `members`, `seen` and `fib`, and has a member come back while there is no room for it.
fn fill_the_maps(campaign: &mut Campaign, sequence: u32) -> Result<()> {
    let at = campaign.victim();
    let (router, name) = (campaign.net.router.clone(), campaign.members[at].name.clone());
    let (ingress, link_id) = (campaign.net.outside.socket("in0")?, campaign.members[0].link_id);
    let labels =
        (30_000..30_020).flat_map(|label| tlv25::labelled(SystemId(2), &[(link_id, label)]));
    let mut lsps =
        vec![Lsp::new(Peering::ROUTER, sequence).fragment(9).with(labels.collect::<Vec<_>>())];
    let members =
        tlv25::labelled(SystemId(2), &(1..=32).map(|id| (id, 1000 + id)).collect::<Vec<_>>());
    lsps.extend((100..120).map(|system| Lsp::new(SystemId(system), sequence).with(&members)));

    campaign.members[at].in_use = false;
    campaign.step(|_| router.ip(&format!("link set {name} down")).map(drop))?;
    campaign.under_traffic(|Campaign { net, .. }| {
        lsps.iter().try_for_each(|lsp| ingress.send(&lsp.frame(Mac::local(9))))?;
        let says = |limit: &'static str| {
            move |rows: &[serde_json::Value]| rows.iter().any(|row| row.to_string().contains(limit))
        };
        net.agent.wait_rows("problems", "a full database", says("maps.members"))?;
        net.agent.wait_rows("problems", "a full fib", says("maps.labels"))?;
        ensure!(bpftool::dump(&net.agent, "fib")?.len() == 16);
        router.ip(&format!("link set {name} up"))?;
        net.agent.wait_row("ports", &serde_json::json!({"name": name, "usable": true})).map(drop)
    })?;
    campaign.members[at].in_use = true;
    campaign.step_at_any_time(|_| {
        lsps.iter().try_for_each(|lsp| ingress.send(&lsp.purge().frame(Mac::local(9))))
    })
}

/// Mounts a small file system over the state directory, where only the router sees it.
fn confine_the_state(net: &Peering) -> Result<()> {
    let directory = net.agent.state_dir();
    let state = fs::read(directory.join("state.json"))?;
    net.router.enter(|| {
        mount(Some("state"), &directory, Some("tmpfs"), MsFlags::empty(), Some("size=64k"))?;
        Ok(fs::write(directory.join("state.json"), state)?)
    })
}

/// The agent has something to save while `block` keeps it from doing so.
fn block_the_state(
    campaign: &mut Campaign,
    block: impl Fn(bool) -> Result<()> + Sync,
) -> Result<()> {
    let router = campaign.net.router.clone();
    router.enter(|| block(true))?;
    campaign.persistent = false;
    campaign.step_at_any_time(change_a_members_mac)?;
    campaign.net.agent.wait_problem("state-unwritable")?;
    campaign.persistent = true;
    campaign.step_at_any_time(|_| router.enter(|| block(false)))
}

fn fill_the_state_directory(campaign: &mut Campaign) -> Result<()> {
    let ballast = campaign.net.agent.state_dir().join("ballast");
    block_the_state(campaign, |full| {
        ensure!(fs::write(&ballast, vec![0; usize::from(full) << 20]).is_err() == full);
        Ok(())
    })
}

fn protect_the_state_directory(campaign: &mut Campaign) -> Result<()> {
    let (directory, none) = (campaign.net.agent.state_dir(), None::<&str>);
    block_the_state(campaign, |read_only| {
        let access = if read_only { MsFlags::MS_RDONLY } else { MsFlags::empty() };
        Ok(mount(none, &directory, none, MsFlags::MS_REMOUNT | access, none)?)
    })
}

fn start_peer(router: &Namespace) -> Result<Gobgp> {
    Gobgp::start(router, (1790, 64512), ("127.0.0.1", 64512), "")
}

/// The new peer gets the whole table.
fn restart_the_peer(campaign: &mut Campaign, peer: &RefCell<Option<Gobgp>>) -> Result<()> {
    campaign.step_at_any_time(|campaign| {
        peer.take();
        start_peer(&campaign.net.router).map(|new| _ = peer.replace(Some(new)))
    })?;
    wait::until("the peer to hold every route", || {
        let session = &campaign.net.agent.rows("peers")?[0];
        let routes =
            peer.borrow().as_ref().map(|peer| peer.query("global rib -a ls")).transpose()?;
        let held =
            routes.as_ref().and_then(|routes| routes.as_object()).map_or(0, |routes| routes.len());
        ensure!(
            held > 0 && session["nlri_sent"] == held,
            "it holds {held}, and l2b says {session}"
        );
        Ok(())
    })
}

#[test]
fn a_bundle_converges_after_every_fault() -> Result<()> {
    let net = Peering::over_veths(5, CONFIG)?;
    confine_the_state(&net)?;
    let (peer, sequence) = (RefCell::new(Some(start_peer(&net.router)?)), RefCell::new(1));
    Campaign::run(
        net,
        &[
            ("a member flaps", &faults::flap),
            ("a member is renamed", &rename),
            ("two members exchange names", &faults::exchange_names),
            ("a member leaves the namespace and returns", &move_away),
            ("a member is deleted and made again", &replace),
            ("MAC addresses change", &faults::change_macs),
            ("an MTU changes", &change_an_mtu),
            ("the router's isisd restarts", &faults::restart_own_isisd),
            ("the neighbour's isisd restarts", &faults::restart_neighbors_isisd),
            ("the BGP peer restarts", &|campaign| restart_the_peer(campaign, &peer)),
            ("the netlink socket overflows", &overflow_netlink),
            ("the ring overflows", &overflow_the_ring),
            ("the maps fill", &|campaign| {
                fill_the_maps(campaign, sequence.replace_with(|last| *last + 1))
            }),
            ("the state directory is full", &fill_the_state_directory),
            ("the state directory is read-only", &protect_the_state_directory),
        ],
    )
}
