//! l2b's probes, and what it makes of the replies.

use l2b_lab::wire::stamp;

use super::*;

/// The next probe on `m1`: its source port and its payload.
fn next_probe(rig: &Rig) -> Result<(u16, Vec<u8>)> {
    let frame = rig.wires.port("m1")?.receive(stamp::is_probe)?;
    let (from, _, payload) = stamp::datagram(&frame).unwrap_or_default();
    Ok((from, payload.to_vec()))
}

fn reply(rig: &Rig, to: u16, payload: &[u8]) -> Result<Vec<u8>> {
    let macs = [Rig::NEIGHBOR_MAC, rig.router.mac("m1")?];
    Ok(stamp::frame(macs, [end(IPV4[1], stamp::PORT), end(IPV4[0], to)], 255, payload))
}

#[test]
fn each_member_gets_its_own_probes_and_silence_is_no_loss() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = Agent::start(&rig.router, &(config(&rig, IPV6, "interval-ms = 100") + "vlan = 7"))?;
    let mut frames = Vec::new();
    for (port, id) in [("m1", 1), ("m1", 1), ("m2", 2)] {
        let frame = rig.wires.port(port)?.receive(stamp::is_probe)?;
        let (.., payload) = stamp::datagram(&frame).unwrap_or_default();
        assert_eq!(payload[16..], [&[0; 28][..], &[0x80, 11, 0, 4, 0, id, 0, 0]].concat());
        frames.push(frame);
    }
    let fields = ["twamp.test.seq_number", "eth.dst", "vlan.id", "ipv6.dst", "ipv6.hlim"];
    let expected =
        [1, 2, 1].map(|number| format!("{number} {} 7 {} 255", Rig::NEIGHBOR_MAC, IPV6[1]));
    assert_eq!(tshark(&frames, &fields)?, expected);

    assert!(agent.wait_problem("not-measured")?.contains("on m1, m2 of lag0"));
    let row = health(&agent, "m1", |_| true)?;
    assert!(row["delay_us"].is_null() && row["loss_percent"].is_null(), "{row}");
    Ok(())
}

#[test]
fn only_probes_that_are_lost_on_the_way_out_count_and_bad_replies_change_nothing() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent =
        Agent::start(&rig.router, &config(&rig, IPV4, "interval-ms = 100, window-seconds = 2"))?;
    let (m1, m2) = (rig.wires.port("m1")?, rig.wires.port("m2")?);
    let (port, first) = next_probe(&rig)?;
    let good = reply(&rig, port, &stamp::reply(&first, 0, 8))?;
    m2.send(&good)?;
    m1.send(&reply(&rig, port, &stamp::reply(&first, 0, 8)[..40])?)?;
    let mut damaged = good.clone();
    damaged[50] ^= 1;
    m1.send(&damaged)?;
    for (port, counter, count) in
        [("m2", "wrong_member_replies", 1), ("m1", "malformed_replies", 2)]
    {
        let row = health(&agent, port, |row| row["stamp"][counter] == count)?;
        assert!(row["delay_us"].is_null() && row["stamp"]["replies"] == 0, "{row}");
    }

    // Of every five probes, one is lost, and one more loses its reply.
    let mut sequence = 0..;
    wait::until("a loss of a fifth", || {
        for frame in m1.drain()?.iter().filter(|frame| stamp::is_probe(frame)) {
            let (.., probe) = stamp::datagram(frame).unwrap_or_default();
            let turn = u32::from_be_bytes(probe[..4].try_into()?) % 5;
            if let Some(number) =
                (turn != 1).then(|| sequence.next()).flatten().filter(|_| turn != 3)
            {
                m1.send(&reply(&rig, port, &stamp::reply(probe, number, 8))?)?;
            }
        }
        let row = health(&agent, "m1", |_| true)?;
        ensure!(
            row["stamp"]["replies"].as_u64() > Some(40) && row["loss_percent"] == 20.0,
            "{row}"
        );
        Ok(())
    })?;
    assert_eq!(next_probe(&rig)?.1[48..], [0, 1, 0, 8]);
    m1.send(&good)?;
    health(&agent, "m1", |row| row["stamp"]["unexpected_replies"] == 1).map(drop)
}
