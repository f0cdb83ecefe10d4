//! Beside the kernel's own MPLS.

use anyhow::Result;
use fastrand::Rng;
use l2b_lab::wire::frame::{self, MPLS, ethernet, ipv4, ipv6, is_probe};
use l2b_lab::wire::{self, Mac};
use l2b_lab::{Agent, BondedPair, Rig};
use nix::sched::{CpuSet, sched_setaffinity};

const SEED: u64 = 3032;
const KERNEL_LABEL: u32 = 100;
const LAST_FLOW: u16 = 0xffff;

fn ttl(random: &mut Rng) -> u8 {
    if random.u8(..4) == 0 { random.u8(..4) } else { random.u8(..) }
}

fn packet(random: &mut Rng) -> Vec<u8> {
    let (flow, length) = (random.u16(..LAST_FLOW), random.usize(56..1400));
    let mut packet = match random.u8(..5) {
        0 | 1 => ipv6(flow, ttl(random), length),
        _ => ipv4(flow, ttl(random), length),
    };
    // The traffic class, and for IPv6 the flow label.
    packet[1] = random.u8(..);
    if packet[0] == 0x45 {
        let options = random.usize(..3);
        packet[0] += options as u8;
        packet.splice(20..20, vec![1; 4 * options]);
        let total = packet.len() as u16;
        packet[2..6].copy_from_slice([total, random.u16(..)].map(u16::to_be_bytes).as_flattened());
        packet[10..12].fill(0);
        let checksum = frame::checksum(&packet[..20 + 4 * options]);
        packet[10..12].copy_from_slice(&checksum);
    }
    match random.u8(..12) {
        0 => packet[0] = random.u8(..0x40),
        1 => packet[10] ^= 0x10,
        2 => packet.extend([0xee; 6]),
        _ => {}
    }
    packet
}

/// A label stack and its payload. The top label is zero, for the caller to fill in.
fn stack(random: &mut Rng) -> Vec<u8> {
    let depth = random.choice([1, 1, 1, 2, 3, 8]).unwrap_or(1);
    let mut bytes = Vec::new();
    for index in 1..=depth {
        let label = if index == 1 { 0 } else { random.u32(..1 << 20) };
        let entry = label << 12
            | random.u32(..8) << 9
            | u32::from(index == depth) << 8
            | u32::from(ttl(random));
        bytes.extend(entry.to_be_bytes());
    }
    bytes.extend(packet(random));
    bytes
}

#[test]
fn the_pop_equals_the_kernels_byte_for_byte() -> Result<()> {
    let pair = BondedPair::new(2)?;
    pair.r1.enable_mpls("in0")?;
    let neighbor = pair.r2.mac("bond0")?;
    pair.r1.ip(&format!("neighbour add 10.0.12.2 lladdr {neighbor} dev m2"))?;
    pair.r1.run(&format!("ip -M route add {KERNEL_LABEL} via inet 10.0.12.2 dev m2"))?;
    let agent = Agent::start(&pair.r1, &pair.config()?)?;
    pair.ingress.send(&pair.lsp(1)?.frame(Mac::local(9)))?;
    agent.wait_labels(&[24001, 24002])?;

    let wires = pair.wires()?;
    // The kernel queues frames for each CPU, so they stay in order only if one sends them all.
    let mut first_cpu = CpuSet::new();
    first_cpu.set(0)?;
    sched_setaffinity(nix::unistd::Pid::from_raw(0), &first_cpu)?;
    // A second frame down the same path shows when the first has been dropped.
    let outcome = |label: u32, stack: &[u8]| {
        let mut frame = ethernet(pair.mac, Mac::local(9), MPLS, stack);
        frame[14..17]
            .iter_mut()
            .zip((label << 12).to_be_bytes())
            .for_each(|(octet, bits)| *octet |= bits);
        pair.ingress.send(&frame)?;
        pair.send(label, LAST_FLOW)?;
        let mut out = Vec::new();
        loop {
            let (member, frame) = wires.receive(is_probe)?;
            if frame::flow(&frame) == Some(LAST_FLOW) {
                return anyhow::Ok(out);
            }
            out.push((member, wire::hex(&frame)));
        }
    };
    let mut random = Rng::with_seed(SEED);
    let mut forwarded = 0;
    for _ in 0..400 {
        let stack = stack(&mut random);
        let kernel = outcome(KERNEL_LABEL, &stack)?;
        assert_eq!(outcome(24002, &stack)?, kernel, "for {}", wire::hex(&stack));
        forwarded += kernel.len();
    }
    assert!((250..390).contains(&forwarded), "the seed covers too little: {forwarded}");
    agent
        .wait_row("fib", &serde_json::json!({"label": 24002, "packets": 400 + forwarded}))
        .map(drop)
}

#[test]
fn a_label_that_the_kernel_uses_is_left_to_it() -> Result<()> {
    let rig = Rig::new(2)?;
    rig.router.enable_mpls("in0")?;
    rig.router.ip(&format!("neighbour add 10.0.12.2 lladdr {} dev m2", Rig::NEIGHBOR_MAC))?;
    let route =
        |verb| rig.router.run(&format!("ip -M route {verb} 24001 via inet 10.0.12.2 dev m2"));
    route("add")?;
    let agent = rig.start()?;
    rig.inject(&Rig::lsp(1, &[1, 2]))?;
    agent.wait_labels(&[24002])?;
    assert!(agent.wait_problem("label-conflict")?.contains("24001"));
    assert_eq!(rig.steer(24001)?.0, "m2");

    route("del")?;
    agent.wait_labels(&[24001, 24002])?;
    assert_eq!(rig.steer(24001)?.0, "m1");

    route("replace")?;
    agent.wait_labels(&[24002])?;
    assert_eq!(rig.steer(24001)?.0, "m2");
    Ok(())
}
