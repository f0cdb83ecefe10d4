//! Getting IS-IS from the ports to the agent, without taking it from the daemon.

use anyhow::Result;
use l2b_lab::wire::frame::{self, DOT1AD, DOT1Q, tagged};
use l2b_lab::wire::{Key, Lsp, Mac, isis};
use l2b_lab::{Agent, Rig, Signal};
use serde_json::json;

use crate::seen;

#[test]
fn every_encapsulation_is_read_at_both_levels_on_a_jumbo_port() -> Result<()> {
    let rig = Rig::with_mtu(1, 9000)?;
    let agent = rig.start()?;
    agent.wait_row("ports", &json!({"name": "in0", "xdp_mode": "native", "mtu": 9000}))?;
    let stack = rig.router.socket("in0")?;

    let tags: [&[u16]; 4] = [&[], &[DOT1Q], &[DOT1Q, DOT1AD], &[DOT1Q, DOT1Q]];
    let mut sent = Vec::new();
    for (level, tags) in [1, 2].into_iter().flat_map(|level| tags.map(|tags| (level, tags))) {
        // The padding puts TLV 25 past the first page of the frame.
        for (padding, jumbo_llc) in [(0, false), (0, true), (34, true)] {
            let link = sent.len() as u32 + 1;
            let lsp = Lsp::new(Rig::NEIGHBOR, 1).level(level).fragment(link as u8);
            let lsp = lsp
                .with(isis::tlv(250, &[25; 255]).repeat(padding))
                .with(Rig::lsp(1, &[link]).tlvs);
            let mut frame = lsp.frame(Mac::local(9));
            if jumbo_llc {
                frame[12..14].copy_from_slice(&isis::JUMBO_LLC.to_be_bytes());
            }
            let frame = tags.iter().fold(frame, |frame, tpid| tagged(*tpid, 10, &frame));
            rig.ingress.send(&frame)?;
            assert_eq!(stack.receive(|_| true)?, frame);
            sent.push((lsp, link));
        }
    }
    agent.wait_rows("members", "a member from each LSP", |rows| rows.len() == sent.len())?;
    let entries = seen::entries(&agent)?;
    for (lsp, link) in sent {
        let links = entries.get(&(lsp.level, lsp.id())).map(|entry| entry.column("link_id"));
        assert_eq!(links, Some(json!([link])), "{}", lsp.id());
    }
    Ok(())
}

#[test]
fn only_the_accepted_version_is_skipped() -> Result<()> {
    let rig = Rig::new(1)?;
    let key = Key::Md5("secret");
    let agent = Agent::start(&rig.router, &(rig.config() + &key.config()))?;
    let real = Rig::lsp(1, &[1]).signed(key);

    // It has the real one's header, checksum and all.
    let mut corrupt = real.frame(Mac::local(9));
    corrupt[70] ^= 1;
    rig.ingress.send(&corrupt)?;
    agent.wait_problem("bad-checksum")?;
    rig.inject(&Rig::lsp(1, &[2]).signed(Key::Md5("forged")))?;
    agent.wait_problem("bad-authentication")?;
    rig.inject(&real)?;
    agent.wait_labels(&[24001])?;
    assert_eq!((agent.counter("xdp", "lsp_new")?, agent.counter("xdp", "lsp_repeat")?), (3, 0));

    let stack = rig.router.socket("in0")?;
    let aged = real.clone().lifetime(900).frame(Mac::local(9));
    rig.ingress.send(&aged)?;
    assert_eq!(stack.receive(|_| true)?, aged);
    assert_eq!((agent.counter("xdp", "lsp_new")?, agent.counter("xdp", "lsp_repeat")?), (3, 1));

    // A purge may keep the checksum of the LSP that it purges.
    let mut purge = real.purge().frame(Mac::local(9));
    purge[41..43].copy_from_slice(&aged[41..43]);
    rig.ingress.send(&purge)?;
    agent.wait_labels(&[])
}

#[test]
fn the_routers_own_lsp_is_read_as_it_leaves() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start()?;
    let frame = Rig::lsp(1, &[1, 2]).frame(rig.router.mac("m1")?);
    rig.router.socket("m1")?.send(&frame)?;
    agent.wait_labels(&[24001, 24002])?;
    assert_eq!(rig.wires.receive(|arrived| arrived == frame)?.0, "m1");
    Ok(())
}

#[test]
fn the_daemon_gets_every_pdu_when_the_ring_is_full() -> Result<()> {
    let rig = Rig::new(1)?;
    let mut agent = Agent::start(&rig.router, &(rig.config() + "[maps]\nring-bytes = 4096\n"))?;
    let stack = rig.router.socket("in0")?;
    agent.signal(Signal::SIGSTOP)?;
    for fragment in 0..=255 {
        let frame = Rig::lsp(1, &[1]).fragment(fragment).frame(Mac::local(9));
        rig.ingress.send(&frame)?;
        assert_eq!(stack.receive(|_| true)?, frame);
    }
    agent.signal(Signal::SIGCONT)?;
    assert!(agent.counter("xdp", "ring_full")? > 0);
    Ok(())
}

#[test]
fn a_port_without_native_xdp_falls_back_and_is_reported() -> Result<()> {
    let rig = Rig::new(1)?;
    rig.router.ip("link add br0 up type bridge\nlink set in0 master br0")?;
    rig.router.wait_up("br0")?;
    let agent = Agent::start(&rig.router, &rig.config().replace("in0", "br0"))?;
    agent.wait_row("ports", &json!({"name": "br0", "xdp_mode": "generic"}))?;
    agent.wait_row("ports", &json!({"name": "m1", "xdp_mode": "native"}))?;
    assert!(agent.wait_problem("generic-xdp")?.contains("br0"));
    rig.inject(&Rig::lsp(1, &[1]))?;
    agent.wait_labels(&[24001])
}

#[test]
fn generic_mode_does_the_whole_job() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = Agent::start(&rig.router, &format!("xdp-mode = \"generic\"\n{}", rig.config()))?;
    agent.wait_row("ports", &json!({"name": "in0", "xdp_mode": "generic"}))?;
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_labels(&[24001, 24002])?;
    let expected = frame::ethernet(
        Rig::NEIGHBOR_MAC,
        rig.router.mac("m2")?,
        frame::IPV4,
        &frame::ipv4(1, 63, 64),
    );
    assert_eq!(rig.steer(24002)?, ("m2", expected));
    Ok(())
}
