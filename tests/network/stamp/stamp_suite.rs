//! Both roles against stamp-suite, which other people wrote.

use l2b_lab::Process;

use super::*;

/// A rig whose far end has an address on `m2`, and the MAC address that the router sends to.
fn rig([local, peer]: Pair) -> Result<Rig> {
    let rig = Rig::new(2)?;
    rig.outside.sysctl("net.ipv6.conf.m2.disable_ipv6", "0")?;
    // XDP must see the checksum that a NIC would have filled in.
    rig.outside.run("ethtool -K m2 tx off")?;
    let (own, far) = (Rig::NEIGHBOR_MAC, rig.router.mac("m2")?);
    let length = if local.contains(':') { "64 nodad" } else { "24" };
    rig.outside.ip(&format!(
        "link set m2 address {own}\naddress add {peer}/{length} dev m2\nneighbor add {local} lladdr {far} dev m2"
    ))?;
    Ok(rig)
}

#[test]
fn its_sender_gets_every_reply() -> Result<()> {
    for pair @ [local, peer] in [IPV4, IPV6] {
        let rig = rig(pair)?;
        let agent = Agent::start(&rig.router, &config(&rig, pair, ""))?;
        let line = format!(
            "stamp-suite --local-addr {peer} --remote-addr {local} --ttl 255 --count 20 --send-delay 10 \
             --ssid 9 --micro-session-id 5 --timestamp-info --output-format json"
        );
        let report: Value = serde_json::from_str(&rig.outside.run(&line)?)?;
        assert!(report["packets_received"] == 20 && report["packets_lost"] == 0, "{report}");
        assert_eq!(agent.counter("xdp", "stamp_reflected")?, 20);
    }
    Ok(())
}

#[test]
fn its_reflector_gives_l2b_a_delay() -> Result<()> {
    for (pair, options) in [(IPV4, "--stateful-reflector"), (IPV6, "--clock-source PTP")] {
        let rig = rig(pair)?;
        let mut command = rig.outside.command("stamp-suite");
        command.args(["-i", "--local-addr", pair[1], "--reflector-member-link-id", "8"]);
        let _reflector = Process::spawn(command.args(options.split(' ')))?;
        let agent = Agent::start(&rig.router, &config(&rig, pair, "interval-ms = 20"))?;
        let row = health(&agent, "m2", |row| row["stamp"]["replies"].as_u64() > Some(50))?;
        assert!(row["delay_us"].is_u64() && row["loss_percent"] == 0.0, "{row}");
        for counter in ["malformed_replies", "wrong_member_replies", "unexpected_replies"] {
            assert_eq!(row["stamp"][counter], 0, "{row}");
        }
    }
    Ok(())
}
