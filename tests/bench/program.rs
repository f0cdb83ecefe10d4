//! The XDP program alone, in the kernel's test runs.

use anyhow::{Result, ensure};
use l2b_lab::Signal;
use l2b_lab::wire::backbone::{self, FULL_SIZE};
use l2b_lab::wire::isis::{LSP_HEADER, tlv};
use l2b_lab::wire::{Lsp, SystemId, frame, tlv25};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::figures::{Figures, alternate};
use crate::floors::{self, PASS};
use crate::router::{self, ROUTERS, Router, SENDER};
use crate::sys::{Object, Ring};
use crate::usage;

const ROUNDS: usize = 21;
/// Enough runs to hide the cost of the system call around them.
const QUICK_RUNS: u32 = 2_000_000;
/// Few enough to fit the ring.
const RING_RUNS: u32 = 4000;
/// The agent's default.
const RING_BYTES: u32 = 16 << 20;

/// The kernel's own figure is in whole nanoseconds, which is too coarse for these runs.
fn quick_time(program: &Object, frame: &[u8]) -> Result<f64> {
    let start = usage::own_cpu_time()?;
    ensure!(program.test_run(frame, QUICK_RUNS)?.0 == PASS, "the frame was not passed");
    Ok((usage::own_cpu_time()? - start).as_nanos() as f64 / f64::from(QUICK_RUNS))
}

/// Runs a program `repeat` times on each frame, and gives the mean of the kernel's figures.
fn time(program: &Object, frames: &[Vec<u8>], repeat: u32) -> Result<f64> {
    let mut total = 0.0;
    for frame in frames {
        let (verdict, nanoseconds) = program.test_run(frame, repeat)?;
        ensure!(verdict == PASS, "the frame was not passed");
        total += f64::from(nanoseconds);
    }
    Ok(total / frames.len() as f64)
}

/// 32 members in 4 bundles, among ordinary TLVs.
fn ordinary(index: u32, sequence: u32) -> Vec<u8> {
    backbone::filled(backbone::lsp(index, sequence, 8)).frame(SENDER)
}

pub fn transit(figures: &mut Figures) -> Result<()> {
    let router = Router::start()?;
    let frame = frame::ethernet(router.rig.mac, SENDER, frame::IPV4, &frame::ipv4(1, 64, 50));
    let (ours, empty) = (router.pin("xdp")?, floors::empty(PASS)?);
    let [ours, empty] = alternate(
        ROUNDS,
        [&mut |_| quick_time(&ours, &frame), &mut |_| quick_time(&empty, &frame)],
    )?;
    figures.ratio("transit", &ours, &empty);
    figures.add("transit_ns", &ours);
    figures.add("transit_empty_ns", &empty);
    Ok(())
}

pub fn lsp_repeat(figures: &mut Figures) -> Result<()> {
    let router = Router::start()?;
    let frames: Vec<_> = (0..ROUTERS).map(|index| ordinary(index, 1)).collect();
    router.learn(&frames[..5000])?;
    let (ours, empty) = (router.pin("xdp")?, floors::empty(PASS)?);
    let rises = [("xdp", "lsp_repeat", QUICK_RUNS.into()), ("xdp", "lsp_new", 0)];
    let [ours, empty] = alternate(
        ROUNDS,
        [
            &mut |round| router.counting(&rises, || quick_time(&ours, &frames[round])),
            &mut |round| quick_time(&empty, &frames[round]),
        ],
    )?;
    figures.ratio("lsp_repeat", &ours, &empty);
    figures.add("lsp_repeat_ns", &ours);
    figures.add("lsp_repeat_empty_ns", &empty);
    Ok(())
}

/// Times new LSPs. The agent is stopped meanwhile, so that each stays new however often it comes.
/// Then the counters must show that every run was parsed, and reached the agent through the ring.
fn time_new(router: &Router, frames: &[Vec<u8>], repeat: u32) -> Result<f64> {
    let (program, agent) = (router.pin("xdp")?, Pid::from_raw(router.process.try_into()?));
    let runs = frames.len() as u64 * u64::from(repeat);
    let rises = [
        ("xdp", "lsp_new", runs),
        ("xdp", "lsp_repeat", 0),
        ("xdp", "lsp_malformed", 0),
        ("xdp", "seen_failed", 0),
        ("xdp", "ring_full", 0),
        ("agent", "frames_read", runs),
        ("agent", "lsps_accepted", frames.len() as u64),
    ];
    router.counting(&rises, || {
        kill(agent, Signal::SIGSTOP)?;
        usage::wait_state(router.process, 'T')?;
        let nanoseconds = time(&program, frames, repeat);
        kill(agent, Signal::SIGCONT)?;
        nanoseconds
    })
}

pub fn lsp_new(figures: &mut Figures) -> Result<()> {
    let router = Router::start()?;
    router.learn(&router::flood(ROUTERS, 1))?;
    let (ring, length) = (Ring::new(RING_BYTES)?, ordinary(0, 1).len());
    let copier = floors::ring_copy(&ring, length as u32)?;
    let time_copy = |frames: &[Vec<u8>], repeat| {
        let nanoseconds = time(&copier, frames, repeat)?;
        let copied = ring.discard()? as usize;
        ensure!(copied >= frames.len() * repeat as usize * length, "the floor's ring was full");
        Ok(nanoseconds)
    };

    let one = |round| [ordinary(round as u32, 2)];
    let [ours, floor] = alternate(
        // These rounds are short, and a slow spell of the machine can last for dozens.
        5 * ROUNDS,
        [&mut |round| time_new(&router, &one(round), RING_RUNS), &mut |round| {
            time_copy(&one(round), RING_RUNS)
        }],
    )?;
    figures.ratio("lsp_new", &ours, &floor);
    figures.add("lsp_new_ns", &ours);
    figures.add("lsp_new_ring_copy_ns", &floor);

    let many = |round| (0..2000).map(|index| ordinary(index, 3 + round as u32)).collect::<Vec<_>>();
    let [ours, floor] = alternate(
        ROUNDS,
        [&mut |round| time_new(&router, &many(round), 1), &mut |round| time_copy(&many(round), 1)],
    )?;
    figures.add("lsp_new_distinct_ns", &ours);
    figures.add("lsp_new_distinct_ring_copy_ns", &floor);
    Ok(())
}

pub fn worst_lsp(figures: &mut Figures) -> Result<()> {
    let router = Router::start()?;
    let bundles = |descriptors: &[Vec<u8>]| -> Vec<u8> {
        let bundle = |neighbor| tlv25::bundle(SystemId(neighbor), 0, &[], descriptors);
        (10..16).flat_map(bundle).collect()
    };
    let links: Vec<_> = (1..=58).collect();
    let shapes = [
        ("worst_lsp_732_tlvs_ns", tlv(8, &[]).repeat((FULL_SIZE - LSP_HEADER) / 2)),
        ("worst_lsp_348_members_ns", bundles(&[tlv25::descriptor(&links, &[])])),
        ("worst_lsp_702_descriptors_ns", bundles(&vec![tlv25::descriptor(&[], &[]); 117])),
    ];
    for ((name, tlvs), system) in shapes.iter().zip(3..) {
        let frame = |round| Lsp::new(SystemId(system), 1 + round as u32).with(tlvs).frame(SENDER);
        let [times] = alternate(ROUNDS, [&mut |round| time_new(&router, &[frame(round)], 1000)])?;
        figures.add(name, &times);
    }
    Ok(())
}

pub fn verifier(figures: &mut Figures) -> Result<()> {
    let instructions = Router::start()?.pin("xdp")?.info("verified_insns")?;
    figures.add("verifier_6_1_instructions", &[instructions as f64]);
    Ok(())
}
