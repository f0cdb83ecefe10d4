//! The XDP program alone, in the kernel's test runs.

use anyhow::{Result, ensure};
use l2b_lab::Signal;
use l2b_lab::wire::backbone::{self, FULL_SIZE};
use l2b_lab::wire::isis::{LSP_HEADER, tlv};
use l2b_lab::wire::{Lsp, SystemId, frame, tlv25};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::figures::{Figures, alternate, pool, quantile};
use crate::floors::{self, PASS};
use crate::router::{self, ROUTERS, Router, SENDER};
use crate::sys::{Object, Ring};
use crate::usage;

const ROUNDS: usize = 21;
/// Enough runs to hide the cost of the system call around them.
const QUICK_RUNS: u32 = 2_000_000;
/// Few enough to fit half of the ring.
const RING_RUNS: u32 = 4000;
const RING_BYTES: u32 = 16 << 20;
/// Gives the agent such a ring, so that although it is stopped no record goes to `backlog`.
const LARGE_RING: &str = "[maps]\nring-bytes = 536870912\n";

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
    let [ours, empty] = pool(5, || {
        let router = Router::start()?;
        let frame = frame::ethernet(router.rig.mac, SENDER, frame::IPV4, &frame::ipv4(1, 64, 50));
        let (ours, empty) = (router.pin("xdp")?, floors::empty(PASS)?);
        alternate(
            ROUNDS / 3,
            [&mut |_| quick_time(&ours, &frame), &mut |_| quick_time(&empty, &frame)],
        )
    })?;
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
    let router = Router::start_with(LARGE_RING)?;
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

    let crowded = Router::start()?;
    let [ours] = alternate(ROUNDS, [&mut |round| time_new(&crowded, &one(round), RING_RUNS)])?;
    figures.add("lsp_new_backlog_ns", &ours);
    Ok(())
}

/// As many copies of `unit` as fit a full-size LSP after `start`, and then padding.
fn stuffed(start: &[u8], unit: &[u8]) -> Vec<u8> {
    let room = FULL_SIZE - LSP_HEADER - start.len();
    let padding = tlv(8, &[]).repeat(room % unit.len() / 2);
    [start, &unit.repeat(room / unit.len()), &padding].concat()
}

/// Each drives another part of the walk as hard as it can be driven.
fn costly_tlvs() -> [(&'static str, Vec<u8>); 8] {
    let bundle = |descriptors: &[Vec<u8>]| tlv25::bundle(SystemId(10), 0, &[], descriptors);
    let (links, empty) = (Vec::from_iter(1..=58), tlv(250, &[]));
    let (many, none) = (tlv25::descriptor(&links, &[]), tlv25::descriptor(&[], &[]));
    let sid = tlv25::adj_sids(tlv25::LABEL, 1, &[16]);
    let buried = bundle(&[tlv25::descriptor(&[1], &[empty.repeat(3), sid.clone()])]);
    // These leave `seen` full, so that the whole entry is written too.
    let full =
        [&links[..], &links[..6]].map(|links| bundle(&[tlv25::descriptor(links, &[])])).concat();
    [
        ("732_tlvs", stuffed(&[], &empty)),
        ("348_members", stuffed(&[], &bundle(std::slice::from_ref(&many)))),
        ("702_descriptors", stuffed(&[], &bundle(&vec![none; 117]))),
        ("full_then_tlvs", stuffed(&full, &empty)),
        ("sub_tlvs", stuffed(&full, &bundle(&[tlv25::descriptor(&[1], &[empty.repeat(110)])]))),
        ("sids", stuffed(&[], &bundle(&[tlv25::descriptor(&[1], &[sid.repeat(33)])]))),
        ("buried_sids", stuffed(&full, &[empty.repeat(8), buried].concat())),
        // The second descriptor overruns, which voids the records of the first.
        ("voided", stuffed(&[], &bundle(&[many, vec![9]]))),
    ]
}

pub fn worst_lsp(figures: &mut Figures) -> Result<()> {
    const RUNS: u32 = 1000;
    let (router, mut worst) = (Router::start_with(LARGE_RING)?, Vec::new());
    for ((name, tlvs), index) in costly_tlvs().iter().zip(3..) {
        let lsp = |round| Lsp::new(SystemId(u64::from(index)), 1 + round as u32).with(tlvs);
        let [costly, usual] = alternate(
            ROUNDS,
            [&mut |round| time_new(&router, &[lsp(round).frame(SENDER)], RUNS), &mut |round| {
                time_new(&router, &[ordinary(index, 1 + round as u32)], RUNS)
            }],
        )?;
        figures.add(&format!("worst_lsp_{name}_ns"), &costly);
        let ratios = Vec::from_iter(costly.iter().zip(usual).map(|(costly, usual)| costly / usual));
        if worst.is_empty() || quantile(&ratios, 0.5) > quantile(&worst, 0.5) {
            worst = ratios;
        }
    }
    figures.add("worst_lsp", &worst);
    Ok(())
}

pub fn verifier(figures: &mut Figures) -> Result<()> {
    let instructions = Router::start()?.pin("xdp")?.info("verified_insns")?;
    figures.add("verifier_6_1_instructions", &[instructions as f64]);
    Ok(())
}
