//! What STAMP costs the frames that arrive on a measured member.

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use l2b_lab::wire::{frame, stamp};

use crate::figures::{Figures, alternate};
use crate::floors::PASS;
use crate::router::{Router, SENDER};

const ROUNDS: usize = 21;
const RUNS: u32 = 200_000;
/// No more than the reflector answers in a burst.
const PROBES: u32 = 32;
const MEASURE: &str =
    "measure = { local = '192.0.2.1', peer = '192.0.2.2', replies-per-second = 100000 }\n";

fn probe(host: u8) -> Vec<u8> {
    let ends = [([192, 0, 2, host], 50_000), ([192, 0, 2, 1], stamp::PORT)].map(SocketAddr::from);
    stamp::frame([SENDER; 2], ends, 255, &stamp::probe(1, 1, [1, 0]))
}

/// The mean of the kernel's figures for some `calls`, each of which repeats the frame.
fn time(router: &Router, frame: &[u8], calls: u32, repeat: u32) -> Result<f64> {
    let (program, port) = (router.pin("xdp")?, router.rig.router.ifindex("m1")?);
    router.rig.router.enter(|| {
        let run = |_| {
            let (verdict, nanoseconds) = program.test_run_on(port, frame, repeat)?;
            ensure!(verdict == PASS, "the frame was not passed");
            Ok(f64::from(nanoseconds) / f64::from(calls))
        };
        (0..calls).map(run).sum()
    })
}

pub fn cost(figures: &mut Figures) -> Result<()> {
    let (off, on) = (Router::start()?, Router::start_with(MEASURE)?);
    let transit = frame::ethernet(on.rig.mac, SENDER, frame::IPV4, &frame::ipv4(1, 64, 50));
    for (name, frame) in [("transit", transit.clone()), ("foreign", probe(9))] {
        let [without, with] = alternate(
            ROUNDS,
            [&mut |_| time(&off, &frame, 1, RUNS), &mut |_| time(&on, &frame, 1, RUNS)],
        )?;
        figures.add(&format!("stamp_off_{name}_ns"), &without);
        figures.add(&format!("stamp_on_{name}_ns"), &with);
    }
    // A probe becomes its reply, so each has a call to itself. That adds the cost of the timing.
    let rises = [("xdp", "stamp_reflected", PROBES.into())];
    let [answered, timing] = alternate(
        ROUNDS,
        [&mut |_| on.counting(&rises, || time(&on, &probe(2), PROBES, 1)), &mut |_| {
            time(&on, &transit, PROBES, 1)
        }],
    )?;
    figures.add("stamp_single_probe_ns", &answered);
    figures.add("stamp_single_transit_ns", &timing);
    Ok(())
}
