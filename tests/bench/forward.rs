//! Forwarding over veths. The sender's system call carries each frame all the way to the sink.

use std::io::{self, Write};
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use l2b_lab::wire::{Mac, frame};
use l2b_lab::{Namespace, PacketSocket, Rig, tools};

use crate::figures::{Figures, alternate, pool};
use crate::floors::{self, DROP};
use crate::router::{LABELS, MEMBERS, Router, SENDER, labels_of};
use crate::sys::{self, Counter, Object};
use crate::usage;

const FRAME_LEN: usize = 64;
/// Many short rounds, so that an interruption spoils few of them.
const ROUNDS: usize = 51;
const SET_UPS: usize = 9;
const ROUND_FRAMES: usize = 500;
/// The labels that carry traffic, unless a figure says that all of a member's do.
const BUSY_LABELS: usize = 100;

fn attach(namespace: &Namespace, port: &str, program: &Object) -> Result<Object> {
    let ifindex = namespace.ifindex(port)?;
    namespace.enter(|| program.attach(ifindex).with_context(|| format!("cannot attach to {port}")))
}

fn labelled(destination: Mac, member: u32, labels: usize) -> Vec<Vec<u8>> {
    let packet = frame::ipv4(1, 64, FRAME_LEN - 18);
    let labels = labels_of(member).take(labels).cycle().take(labels.max(ROUND_FRAMES));
    labels.map(|label| frame::labelled(destination, &[label], 64, &packet)).collect()
}

/// A sender on one port of a router, and a sink beyond another.
struct Path {
    socket: PacketSocket,
    frames: Vec<Vec<u8>>,
    arrivals: Counter,
    _sink: Object,
}

impl Path {
    fn new(rig: &Rig, from: &str, to: &str, frames: Vec<Vec<u8>>) -> Result<Self> {
        let arrivals = Counter::new()?;
        let _sink = attach(&rig.outside, to, &floors::sink(&arrivals)?)?;
        let socket = rig.outside.socket(from)?;
        // The cheaper the sender, the less noise its subtraction adds.
        sys::bypass_qdisc(&socket)?;
        Ok(Self { socket, frames, arrivals, _sink })
    }

    /// The second of two passes, because the other contenders have emptied the caches.
    fn time_until(&self, expected: usize) -> Result<f64> {
        self.pass(expected).and_then(|_| self.pass(expected))
    }

    /// Nanoseconds for each frame, until `expected` of them have been counted at the sink.
    fn pass(&self, expected: usize) -> Result<f64> {
        let (before, start) = (self.arrivals.sum()?, Instant::now());
        sys::send_all(&self.socket, &self.frames)?;
        let mut elapsed = start.elapsed();
        // Under load the kernel may leave the last frames to a thread of its own.
        while self.arrivals.sum()? - before != expected as u64 {
            ensure!(elapsed.as_secs() < 30, "frames were lost on the way to the sink");
            thread::sleep(Duration::from_micros(20));
            elapsed = start.elapsed();
        }
        Ok(elapsed.as_nanos() as f64 / self.frames.len() as f64)
    }

    fn time(&self) -> Result<f64> {
        self.time_until(self.frames.len())
    }
}

/// A router like l2b's, with something else in l2b's place.
struct Contender {
    path: Path,
    _program: Option<Object>,
    _rig: Rig,
}

impl Contender {
    fn new(prepare: impl FnOnce(&Rig) -> Result<(Option<Object>, Vec<Vec<u8>>)>) -> Result<Self> {
        let rig = Rig::new(MEMBERS)?;
        let (program, frames) = prepare(&rig)?;
        let _program = program.map(|program| attach(&rig.router, "in0", &program)).transpose()?;
        Ok(Self { path: Path::new(&rig, "in0", "m1", frames)?, _program, _rig: rig })
    }

    fn xdp(program: impl FnOnce(u32) -> Result<Object>) -> Result<Self> {
        Self::new(|rig| {
            Ok((Some(program(rig.router.ifindex("m1")?)?), labelled(rig.mac, 1, BUSY_LABELS)))
        })
    }

    fn kernel_ipv4() -> Result<Self> {
        Self::new(|rig| {
            rig.router.sysctl("net.ipv4.ip_forward", "1")?;
            rig.router.ip(&format!(
                "address add 198.51.100.2/24 dev in0\naddress add 10.0.12.1/24 dev m1\n\
                 neighbour add 10.0.12.2 lladdr {} dev m1\nroute add 203.0.113.0/24 via 10.0.12.2",
                Rig::NEIGHBOR_MAC
            ))?;
            let packet = frame::ipv4(1, 64, FRAME_LEN - 14);
            Ok((None, vec![frame::ethernet(rig.mac, SENDER, frame::IPV4, &packet); ROUND_FRAMES]))
        })
    }

    fn kernel_mpls() -> Result<Self> {
        Self::new(|rig| {
            rig.router.sysctl("net.mpls.platform_labels", "120000")?;
            rig.router.sysctl("net.mpls.conf.in0.input", "1")?;
            rig.router
                .ip(&format!("neighbour add 10.0.12.2 lladdr {} dev m1", Rig::NEIGHBOR_MAC))?;
            // The kernel's table is an array, so routes that carry nothing would cost it nothing.
            let mut routes = tempfile::NamedTempFile::new()?;
            for label in labels_of(1).take(BUSY_LABELS) {
                writeln!(routes, "route add {label} via inet 10.0.12.2 dev m1")?;
            }
            tools::output(rig.router.command("ip").args(["-M", "-batch"]).arg(routes.path()))?;
            Ok((None, labelled(rig.mac, 1, BUSY_LABELS)))
        })
    }
}

/// Runs `job` on a thread that stays on one processor.
fn on_one_processor<T: Send>(job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let processor = *usage::processors()?.last().context("no processor")?;
    thread::scope(|scope| scope.spawn(|| usage::stay_on(processor).and_then(|()| job())).join())
        .map_err(|_| anyhow!("a sender panicked"))?
}

/// The sender's times; then, each less the sender's in the same round, those of l2b, of l2b over
/// all of a member's labels, of a bare redirect and of the kernel.
fn race(kernel: &Contender, prepare: fn() -> io::Result<()>) -> Result<[Vec<f64>; 5]> {
    let router = Router::start()?;
    let ours = Path::new(&router.rig, "in0", "m1", labelled(router.rig.mac, 1, BUSY_LABELS))?;
    let all_labels = labelled(router.rig.mac, 2, (LABELS / MEMBERS) as usize);
    let scattered = Path::new(&router.rig, "in0", "m2", all_labels)?;
    let (sender, floor) =
        (Contender::xdp(|_| floors::empty(DROP))?, Contender::xdp(floors::redirect)?);
    let mut times = on_one_processor(|| {
        prepare()?;
        alternate(
            ROUNDS,
            [
                &mut |_| sender.path.time_until(0),
                &mut |_| ours.time(),
                &mut |_| scattered.time(),
                &mut |_| floor.path.time(),
                &mut |_| kernel.path.time(),
            ],
        )
    })?;
    router.agent.wait_counter(
        "xdp",
        "forwarded",
        ours.arrivals.sum()? + scattered.arrivals.sum()?,
    )?;
    let [sender, others @ ..] = &mut times;
    for other in others {
        other.iter_mut().zip(&*sender).for_each(|(time, sender)| *time -= sender);
    }
    Ok(times)
}

pub fn against_floor_and_ipv4(figures: &mut Figures) -> Result<()> {
    let [sender, ours, scattered, floor, kernel] =
        pool(SET_UPS, || race(&Contender::kernel_ipv4()?, sys::run_first))?;
    figures.ratio("forward_floor", &ours, &floor);
    figures.ratio("forward_ipv4", &kernel, &ours);
    figures.add("forward_ns", &ours);
    figures.add("forward_2500_labels_ns", &scattered);
    figures.add("forward_bare_redirect_ns", &floor);
    figures.add("forward_kernel_ipv4_ns", &kernel);
    figures.add("forward_sender_ns", &sender);
    Ok(())
}

pub fn against_mpls(figures: &mut Figures) -> Result<()> {
    let [sender, ours, _, floor, kernel] = race(&Contender::kernel_mpls()?, || Ok(()))?;
    figures.ratio("forward_mpls", &kernel, &ours);
    figures.add("guest_forward_ns", &ours);
    figures.add("guest_bare_redirect_ns", &floor);
    figures.add("guest_kernel_mpls_ns", &kernel);
    figures.add("guest_sender_ns", &sender);
    Ok(())
}

/// Each processor has ports of its own, as it would have queues of its own on a NIC.
pub fn two_cores(figures: &mut Figures) -> Result<()> {
    const REPEATS: usize = 40;
    let router = Router::start()?;
    let rig = &router.rig;
    let paths = [
        Path::new(rig, "in0", "m1", labelled(rig.mac, 1, BUSY_LABELS))?,
        Path::new(rig, "m2", "m3", labelled(rig.router.mac("m2")?, 3, BUSY_LABELS))?,
    ];
    let processors = usage::processors()?;
    ensure!(processors.len() >= 2, "this machine has one processor");
    let rate = |paths: &[Path]| {
        let barrier = Barrier::new(paths.len());
        let send = |path: &Path, processor| {
            let pinned = usage::stay_on(processor);
            barrier.wait();
            pinned?;
            (0..REPEATS).try_for_each(|_| path.pass(ROUND_FRAMES).map(drop))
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
