//! What a far end gets back for its probes.

use std::time::{Instant, SystemTime};

use l2b_lab::Signal;
use l2b_lab::wire::{Mac, frame, stamp};

use super::*;

const FROM: u16 = 50_000;

fn probe(rig: &Rig, [local, peer]: Pair, ttl: u8, payload: &[u8]) -> Result<Vec<u8>> {
    let macs = [Rig::NEIGHBOR_MAC, rig.router.mac("m2")?];
    Ok(stamp::frame(macs, [end(peer, FROM), end(local, stamp::PORT)], ttl, payload))
}

/// Sends a frame on `m2`, and gives the next reply, which must come on `m2`.
fn exchange(rig: &Rig, frame: &[u8]) -> Result<Vec<u8>> {
    rig.wires.port("m2")?.send(frame)?;
    let (port, reply) = rig.wires.receive(stamp::is_reply)?;
    ensure!(port == "m2", "the reply came on {port}");
    Ok(reply)
}

fn payload(frame: &[u8]) -> &[u8] {
    stamp::datagram(frame).unwrap_or_default().2
}

#[test]
fn a_probe_is_answered_on_its_member_with_or_without_an_agent() -> Result<()> {
    let mut replies = Vec::new();
    for (pair, mode, vlan) in [
        (IPV4, "native", None),
        (IPV6, "generic", None),
        (IPV4, "generic", Some(7)),
        (IPV6, "native", Some(7)),
    ] {
        let rig = Rig::new(2)?;
        let tag =
            |frame: Vec<u8>| vlan.map_or(frame.clone(), |id| frame::tagged(0x8100, id, &frame));
        let mut agent =
            Agent::start(&rig.router, &format!("xdp-mode = '{mode}'\n{}", config(&rig, pair, "")))?;
        for sequence in 0..3u32 {
            let sent = stamp::probe(40 + sequence, 9, [5, 0]);
            let reply = exchange(&rig, &tag(probe(&rig, pair, 255, &sent)?))?;
            let (found, mut expected) = (payload(&reply), stamp::reply(&sent, sequence, 2));
            let [left, arrived] =
                [4, 16].map(|at| u64::from_be_bytes(found[at..][..8].try_into().unwrap()));
            let since_1900 = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() + 2_208_988_800;
            assert!(
                arrived < left && (left >> 32).abs_diff(since_1900 % (1 << 32)) < 60,
                "{arrived} {left}"
            );
            for own in [4..14, 16..24] {
                expected[own.clone()].copy_from_slice(&found[own]);
            }
            let macs = [rig.router.mac("m2")?, Rig::NEIGHBOR_MAC];
            let ends = [end(pair[0], stamp::PORT), end(pair[1], FROM)];
            assert_eq!(reply, tag(stamp::frame(macs, ends, 255, &expected)), "{mode} {vlan:?}");
            replies.push(reply);
            match sequence {
                0 => _ = agent.stop(Signal::SIGKILL)?,
                1 => agent.launch()?,
                _ => assert_eq!(agent.counter("xdp", "stamp_reflected")?, 3),
            }
        }
    }
    let fields = ["twamp.test.seq_number", "twamp.test.sender_seq_number", "twamp.test.sender_ttl"];
    assert_eq!(tshark(&replies, &fields)?, ["0 40 255", "1 41 255", "2 42 255"].repeat(4));
    Ok(())
}

#[test]
fn bad_probes_are_counted_and_change_nothing() -> Result<()> {
    for pair @ [local, peer] in [IPV4, IPV6] {
        let rig = Rig::new(2)?;
        let agent = Agent::start(&rig.router, &config(&rig, pair, ""))?;
        let (good, macs) = (stamp::probe(1, 9, [5, 2]), [Rig::NEIGHBOR_MAC, Mac::local(9)]);
        let whole = probe(&rig, pair, 255, &good)?;
        let between = |from, to| [end(from, stamp::PORT), end(to, stamp::PORT)];
        let bad = [
            ("drop_stamp_ttl", probe(&rig, pair, 254, &good)?),
            ("drop_stamp_member", probe(&rig, pair, 255, &stamp::probe(1, 9, [5, 1]))?),
            ("drop_stamp_malformed", probe(&rig, pair, 255, &good[..43])?),
            ("drop_stamp_malformed", whole[..whole.len() - 1].to_vec()),
            // Another reflector's reply, and a frame made to look like one of this router's.
            (
                "drop_stamp_malformed",
                stamp::frame(macs, between(peer, local), 255, &stamp::reply(&good, 0, 2)),
            ),
            ("drop_stamp_malformed", stamp::frame(macs, between(local, peer), 255, &good)),
        ];
        for ((counter, frame), sequence) in bad.into_iter().zip(0u32..) {
            let before = agent.counter("xdp", counter)?;
            rig.wires.port("m2")?.send(&frame)?;
            agent.wait_counter("xdp", counter, before + 1)?;
            let reply = exchange(&rig, &probe(&rig, pair, 255, &stamp::probe(77, 9, [5, 2]))?)?;
            assert_eq!(
                (&payload(&reply)[..4], payload(&reply)[27]),
                (&sequence.to_be_bytes()[..], 77)
            );
        }
        let cut_tlv = exchange(&rig, &probe(&rig, pair, 255, &good[..51])?)?;
        assert_eq!(payload(&cut_tlv)[44..], [0x40, 11, 0, 4, 0, 5, 0]);
        assert_eq!(agent.counter("xdp", "stamp_bad_tlv")?, 1);
    }
    Ok(())
}

#[test]
fn only_the_peer_is_answered_on_measured_members_and_within_the_limit() -> Result<()> {
    let rig = Rig::new(2)?;
    let mut agent = Agent::start(&rig.router, &config(&rig, IPV4, "replies-per-second = 10"))?;
    let (payload, member) = (stamp::probe(1, 9, [5, 0]), rig.wires.port("m2")?);
    let good = probe(&rig, IPV4, 255, &payload)?;
    let passes = |wire: &l2b_lab::PacketSocket, port, frame: &[u8]| {
        let stack = rig.router.socket(port)?;
        wire.send(frame)?;
        stack.receive(|passed| passed == frame).map(drop)
    };
    passes(&rig.ingress, "in0", &good)?;
    passes(member, "m2", &probe(&rig, [IPV4[0], "192.0.2.3"], 255, &payload)?)?;
    passes(member, "m2", &probe(&rig, ["198.51.100.1", IPV4[1]], 255, &payload)?)?;

    let start = Instant::now();
    (0..200).try_for_each(|_| member.send(&good))?;
    wait::until_equal("every probe to be counted", 200, || {
        Ok(agent.counter("xdp", "stamp_reflected")? + agent.counter("xdp", "drop_stamp_rate")?)
    })?;
    let allowed = 33 + start.elapsed().as_millis() as usize / 100;
    let answered = rig.wires.drain(stamp::is_reply)?.len();
    assert!((32..=allowed).contains(&answered), "{answered}");

    agent.write_config(&rig.config())?;
    agent.signal(Signal::SIGHUP)?;
    wait::until_equal("the reflector to go", 0, || {
        Ok(l2b_lab::bpftool::dump(&agent, "stamp")?.len())
    })?;
    passes(member, "m2", &good)
}
