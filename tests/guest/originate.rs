//! Origination on a real bond: VLANs, LACP, and labels that arrive through the kernel.

use anyhow::{Result, ensure};
use l2b_lab::router::{Router, label_of, members_of};
use l2b_lab::wire::frame;
use l2b_lab::{Agent, BondedPair, Signal, wait};
use serde_json::json;

/// A label that r1's kernel pops and looks under, as it would its own node SID.
const NODE_SID: u32 = 100;

fn steer(pair: &BondedPair, labels: &[u32], flow: u16) -> Result<(String, Vec<u8>)> {
    let wires = pair.wires()?;
    pair.ingress.send(&frame::labelled(pair.mac, labels, 64, &frame::ipv4(flow, 64, 64)))?;
    wires.receive(frame::is_probe).map(|(port, frame)| (port.to_owned(), frame))
}

fn kernel_labels(pair: &BondedPair) -> Result<usize> {
    Ok(pair.r1.run("ip -M route show")?.matches("proto 125").count())
}

/// `link` is `bond0`, or a VLAN device on it. `header` is what follows the MAC addresses.
fn labels_work_in_xdp_and_under_the_node_sid(link: &str, header: &[u8]) -> Result<()> {
    let _steady = crate::WALL_CLOCK.read();
    let pair = BondedPair::new(3)?;
    for end in [&pair.r1, &pair.r2] {
        end.ip("address flush dev bond0\nlink add link bond0 name v7 up type vlan id 7")?;
    }
    let routers = [
        Router::start_with_mpls(&pair.r1, 1, &[(link, 12)], "")?,
        Router::start_with_mpls(&pair.r2, 2, &[(link, 12)], "")?,
    ];
    pair.r1.sysctl("net.mpls.conf.in0.input", "1")?;
    pair.r1.run(&format!("ip -M route add {NODE_SID} dev lo"))?;
    let witness = Router::witness(&routers)?;
    // Link identifiers that are the LACP port numbers, and no LLDP.
    let config = |top: &str| {
        let members = "members = [{ port = 'm1', link-id = 1 }, { port = 'm2', link-id = 2 }, { port = 'm3', link-id = 3 }]";
        format!(
            "{top}\n[[bundle]]\nname = 'bond0'\n{members}\n[originate]\nlabels = '24000-24999'\nset-sid = true\nsend-lldp = false\n[code-points]\nisis-remote-id = 200"
        )
    };
    let mut r1 = Agent::start(&pair.r1, &config("ports = ['in0']"))?;
    let r2 = Agent::start(&pair.r2, &config(""))?;
    let members = members_of(&r2, 1, 3, |member| member["remote_id"] == member["link_id"])?;
    r1.wait_row("ports", &json!({"name": "m2", "remote_id_source": "lacp"}))?;

    let expected = [&pair.r2.mac(link)?.0[..], &pair.r1.mac(link)?.0, header].concat();
    for (member, port) in members.iter().zip(&pair.bond.members) {
        for labels in [&[label_of(member)?][..], &[NODE_SID, label_of(member)?]] {
            let (used, frame) = steer(&pair, labels, 1)?;
            assert_eq!((&used, &frame[..expected.len()]), (port, &expected[..]), "{labels:?}");
        }
    }
    assert_eq!(kernel_labels(&pair)?, 4);

    let lost = label_of(&members[1])?;
    r1.write_config(&config("ports = ['in0']\non-member-down = 'bundle'\nmember-down-hold = 15"))?;
    r1.signal(Signal::SIGHUP)?;
    r1.wait_counter("agent", "reloads", 1)?;
    pair.r2.ip("link set m2 down")?;
    r1.wait_row("fib", &json!({"label": lost, "rerouted": true}))?;
    let mut used = std::collections::BTreeSet::new();
    for flow in 0..16 {
        used.insert(steer(&pair, &[NODE_SID, lost][usize::from(flow % 2)..], flow)?.0);
    }
    assert_eq!(Vec::from_iter(used), ["m1", "m3"]);
    members_of(&r2, 1, 2, |_| true)?;
    wait::until("the hold time to end", || {
        ensure!(!r1.labels()?.contains(&lost) && kernel_labels(&pair)? == 3);
        Ok(())
    })?;

    pair.r1.ip("link set m3 nomaster")?;
    members_of(&r2, 1, 1, |member| member["link_id"] == 1)?;

    r1.cli("detach")?;
    assert_eq!(kernel_labels(&pair)?, 0);
    assert!(pair.r1.run("ip -M route show")?.contains(&format!("{NODE_SID} dev lo")));
    members_of(&r2, 1, 0, |_| true)?;
    witness.check()
}

#[test]
fn on_the_bond_itself() -> Result<()> {
    labels_work_in_xdp_and_under_the_node_sid("bond0", &[0x08, 0x00])
}

#[test]
fn on_a_vlan_over_the_bond() -> Result<()> {
    labels_work_in_xdp_and_under_the_node_sid("v7", &[0x81, 0x00, 0, 7, 0x08, 0x00])
}
