//! The XDP program on single frames: description, frame in, verdict, frame out.

use anyhow::{Result, ensure};
use l2b_lab::Rig;
use l2b_lab::bpftool::{self, Verdict};
use l2b_lab::wire::frame::{
    DOT1Q, IPV4, IPV6, MPLS, ethernet, ipv4, ipv6, labelled, stack, tagged,
};
use l2b_lab::wire::{self, Mac, isis};

enum Outcome {
    /// Passed on, unchanged.
    Pass,
    /// Dropped, and counted under this name.
    Drop(&'static str),
    Redirect(Vec<u8>),
}

fn table(rig: &Rig) -> Result<Vec<(&'static str, Vec<u8>, Outcome)>> {
    use Outcome::{Drop, Pass, Redirect};

    let members = [rig.router.mac("m1")?, rig.router.mac("m2")?];
    let out = |member: usize, kind, payload: &[u8]| {
        Redirect(ethernet(Rig::NEIGHBOR_MAC, members[member - 1], kind, payload))
    };
    let plain = |kind, payload: &[u8]| ethernet(rig.mac, Mac::local(9), kind, payload);
    let ours = |ttl, payload: &[u8]| rig.labelled(&[24001], ttl, payload);
    let packet = ipv4(1, 64, 64);
    let above = |inner: &[u8]| {
        let mut frame = ours(64, inner);
        // The first entry is not the bottom of the stack.
        frame[16] &= !1;
        frame
    };
    let inner = stack(&[16005, 16006], 7, &packet);
    let lsp = Rig::lsp(1, &[1]).fragment(9).frame(Mac::local(9));

    Ok(vec![
        ("IPv4 under our label", ours(64, &packet), out(1, IPV4, &ipv4(1, 63, 64))),
        (
            "another member's label",
            rig.labelled(&[24002], 64, &packet),
            out(2, IPV4, &ipv4(1, 63, 64)),
        ),
        (
            "the label's TTL replaces a lower one",
            ours(255, &ipv4(1, 3, 64)),
            out(1, IPV4, &ipv4(1, 254, 64)),
        ),
        ("TTL 2 is the last to pass", ours(2, &packet), out(1, IPV4, &ipv4(1, 1, 64))),
        ("IPv6 under our label", ours(10, &ipv6(1, 64, 80)), out(1, IPV6, &ipv6(1, 9, 80))),
        (
            "a frame of 60 octets is padded to 60 again",
            ours(64, &ipv4(1, 64, 42)),
            out(1, IPV4, &[ipv4(1, 63, 42), vec![0; 4]].concat()),
        ),
        ("a deeper stack keeps its next entry", above(&inner), out(1, MPLS, &inner)),
        (
            "exactly the member's MTU",
            ours(64, &ipv4(1, 64, 1500)),
            out(1, IPV4, &ipv4(1, 63, 1500)),
        ),
        ("one octet over the MTU", ours(64, &ipv4(1, 64, 1501)), Drop("drop_too_big")),
        ("TTL 1", ours(1, &packet), Drop("drop_ttl_expired")),
        ("TTL 0", ours(0, &packet), Drop("drop_ttl_expired")),
        (
            "neither IPv4 nor IPv6 under the last label",
            ours(64, &[0; 64]),
            Drop("drop_bad_payload"),
        ),
        ("half an IPv4 header", ours(64, &packet[..10]), Drop("drop_bad_payload")),
        ("the start of an IPv6 header", ours(64, &ipv6(1, 64, 80)[..7]), Drop("drop_bad_payload")),
        ("an unknown label", rig.labelled(&[24003], 64, &packet), Pass),
        ("an unknown label with TTL 1", rig.labelled(&[24003], 1, &packet), Pass),
        ("our label below another", rig.labelled(&[16001, 24001], 64, &packet), Pass),
        ("our label, for another station", labelled(Mac::local(77), &[24001], 64, &packet), Pass),
        ("our label, broadcast", labelled(Mac([0xff; 6]), &[24001], 64, &packet), Pass),
        ("our label, on a VLAN that we are not on", tagged(DOT1Q, 99, &ours(64, &packet)), Pass),
        ("our label, upstream-assigned", plain(0x8848, &stack(&[24001], 64, &packet)), Pass),
        ("half a label", ours(64, &[])[..16].to_vec(), Pass),
        ("transit IPv4", plain(IPV4, &packet), Pass),
        ("transit IPv6", plain(IPV6, &ipv6(1, 64, 80)), Pass),
        ("ARP", plain(0x0806, &[0; 28]), Pass),
        ("LACP", plain(0x8809, &[1; 110]), Pass),
        ("spanning tree", plain(38, &[0x42; 38]), Pass),
        ("a bare Ethernet header", plain(DOT1Q, &[]), Pass),
        (
            "a hello",
            isis::framed(Rig::NEIGHBOR_MAC, &isis::p2p_hello(Rig::NEIGHBOR, Rig::ROUTER)),
            Pass,
        ),
        ("an LSP cut inside its header", lsp[..30].to_vec(), Pass),
        ("an LSP cut inside TLV 25", lsp[..55].to_vec(), Pass),
        ("an LSP", lsp, Pass),
    ])
}

#[test]
fn each_frame_gets_its_verdict() -> Result<()> {
    let rig = Rig::new(2)?;
    let agent = rig.start_forwarding()?;
    let mut failures = Vec::new();
    for (description, frame, outcome) in table(&rig)? {
        let check = || {
            let before = agent.show("stats")?;
            let (verdict, out) = bpftool::run(&agent, Some("in0"), &frame)?;
            let right = match &outcome {
                Outcome::Pass => verdict == Verdict::Pass && out == frame,
                Outcome::Redirect(expected) => verdict == Verdict::Redirect && out == *expected,
                Outcome::Drop(reason) => {
                    let counted = before["xdp"][reason].as_u64()
                        == agent.counter("xdp", reason)?.checked_sub(1);
                    ensure!(counted, "{verdict:?}, and not counted as {reason}");
                    verdict == Verdict::Drop
                }
            };
            ensure!(right, "{verdict:?} {}", wire::hex(&out));
            Ok(())
        };
        failures.extend(check().err().map(|error| format!("{description}: {error:#}")));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    // The kernel has taken every program in its fastest form.
    let log = agent.log();
    assert!(!log.contains("the plain ones run") && !log.contains("is written the slower"), "{log}");
    Ok(())
}

/// mlx5 may leave the first buffer empty. A test run can make it as short as the Ethernet header
/// from Linux 6.18 on, and before that splits a frame only after its first page.
#[test]
fn frames_are_understood_wherever_their_first_buffer_ends() -> Result<()> {
    let rig = Rig::with_mtu(2, 9000)?;
    let agent = rig.start_forwarding()?;
    let can_split = l2b_lab::host::kernel_version()? >= [6, 18];
    let run = |frame: &[u8], head: usize| {
        let frame = [frame, &[0; 5000]].concat();
        let head = if can_split { head } else { frame.len() };
        let (verdict, out) = bpftool::run_split(&agent, Some("in0"), &frame, head)?;
        anyhow::Ok((verdict, out == frame))
    };
    for (fragment, head) in [(1, 14), (2, 30)] {
        let lsp = wire::Lsp::new(Rig::ROUTER, 1).fragment(fragment);
        let lsp =
            lsp.with(wire::tlv25::labelled(Rig::NEIGHBOR, &[(1, 24100 + u32::from(fragment))]));
        assert_eq!(run(&lsp.frame(Mac::local(9)), head)?, (Verdict::Pass, true));
    }
    agent.wait_labels(&[24001, 24002, 24101, 24102])?;
    // Only its further buffers make this frame too long for the member.
    let (verdict, _) = run(&rig.labelled(&[24001], 64, &ipv4(1, 64, 4500)), 256)?;
    assert_ne!(verdict, Verdict::Redirect);
    // tc pops these.
    for head in [14, 20].into_iter().filter(|_| can_split) {
        assert_eq!(
            run(&rig.labelled(&[24001], 64, &ipv4(1, 64, 64)), head)?,
            (Verdict::Pass, true)
        );
    }
    Ok(())
}
