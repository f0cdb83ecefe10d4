//! Whether two processors forward twice as much as one. Each sender's system call carries its
//! frames all the way to the sink.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use l2b_lab::{PacketSocket, Rig};

use crate::figures::{Figures, alternate};
use crate::forward::busy;
use crate::polls::attach;
use crate::router::Router;
use crate::sys::{self, Counter, Object};
use crate::{floors, usage};

const ROUND_FRAMES: usize = 500;

/// A sender on one port of a router, and a sink beyond another.
struct Path {
    socket: PacketSocket,
    frames: Vec<Vec<u8>>,
    arrivals: Counter,
    _sink: Object,
}

impl Path {
    fn new(rig: &Rig, from: &str, member: u32) -> Result<Self> {
        let arrivals = Counter::new()?;
        let _sink = attach(&rig.outside, &format!("m{member}"), &floors::sink(&arrivals)?)?;
        let socket = rig.outside.socket(from)?;
        sys::bypass_qdisc(&socket)?;
        let frames = busy(rig.router.mac(from)?, member).into_iter().cycle().take(ROUND_FRAMES);
        Ok(Self { socket, frames: frames.collect(), arrivals, _sink })
    }

    fn pass(&self) -> Result<()> {
        let (before, start) = (self.arrivals.sum()?, Instant::now());
        sys::send_all(&self.socket, &self.frames)?;
        // Under load the kernel may leave the last frames to a thread of its own.
        while self.arrivals.sum()? - before != ROUND_FRAMES as u64 {
            ensure!(start.elapsed().as_secs() < 30, "frames were lost on the way to the sink");
            thread::sleep(Duration::from_micros(20));
        }
        Ok(())
    }
}

/// Each processor has ports of its own, as it would have queues of its own on a NIC.
pub fn measure(figures: &mut Figures) -> Result<()> {
    const REPEATS: usize = 40;
    let router = Router::start()?;
    let rig = &router.rig;
    let paths = [Path::new(rig, "in0", 1)?, Path::new(rig, "m2", 3)?];
    let processors = usage::processors()?;
    ensure!(processors.len() >= 2, "this machine has one processor");
    let rate = |paths: &[Path]| {
        let barrier = Barrier::new(paths.len());
        let send = |path: &Path, processor| {
            let pinned = usage::stay_on(processor);
            barrier.wait();
            pinned?;
            (0..REPEATS).try_for_each(|_| path.pass())
        };
        let start = Instant::now();
        thread::scope(|scope| {
            let start = |(path, processor)| scope.spawn(move || send(path, processor));
            let senders: Vec<_> = paths.iter().zip(processors.clone()).map(start).collect();
            senders
                .into_iter()
                .try_for_each(|it| it.join().map_err(|_| anyhow!("a sender panicked"))?)
        })?;
        Ok((paths.len() * REPEATS * ROUND_FRAMES) as f64 / start.elapsed().as_secs_f64())
    };
    let [one, two] = alternate(31, [&mut |_| rate(&paths[..1]), &mut |_| rate(&paths)])?;
    figures.ratio("two_cores_speed_up", &two, &one);
    figures.add("one_core_with_sender_frames_per_s", &one);
    Ok(())
}
