//! Feeds a router as a NIC would: in polls of 64 frames, without socket buffers.
//!
//! ```text
//! send ── stage ─XDP─► in0 ── in0 [router] m1..mN ── m1..mN, which count and drop in XDP
//! ```
//!
//! The router's `in0` is polled by a kernel thread of its own, whose processor time is the cost.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use l2b_lab::wait::PATIENCE;
use l2b_lab::{Namespace, PacketSocket, Rig};

use crate::sys::{self, Counter, Object};
use crate::{floors, usage};

/// Three full polls, which fit veth's ring of 256.
const BURST: usize = 192;
const PAUSE: Duration = Duration::from_millis(1);
/// All three share a processor, so each finishes its burst before the next one starts.
const SENDER_PRIORITY: i32 = 30;
const INGRESS_PRIORITY: i32 = 20;
const SINK_PRIORITY: i32 = 10;

pub fn attach(namespace: &Namespace, port: &str, program: &Object) -> Result<Object> {
    let ifindex = namespace.ifindex(port)?;
    namespace.enter(|| program.attach(ifindex).with_context(|| format!("cannot attach to {port}")))
}

fn processor() -> Result<usize> {
    usage::processors()?.last().copied().context("no processor")
}

/// Makes this thread the sender, for good.
pub fn become_sender() -> Result<()> {
    usage::stay_on(processor()?)?;
    Ok(sys::real_time(0, SENDER_PRIORITY)?)
}

/// The kernel's threads that poll a port of this name, in any namespace.
fn pollers(port: &str) -> Result<BTreeSet<u32>> {
    let prefix = format!("napi/{port}-");
    let poller = |entry: fs::DirEntry| {
        let thread = entry.file_name().to_str()?.parse().ok()?;
        fs::read_to_string(entry.path().join("comm")).ok()?.starts_with(&prefix).then_some(thread)
    };
    Ok(fs::read_dir("/proc")?.flatten().filter_map(poller).collect())
}

/// Gives a port a thread of its own, and returns that. The port must have its program already.
fn poll_in_thread(namespace: &Namespace, port: &str, priority: i32) -> Result<u32> {
    let (before, path) = (pollers(port)?, format!("/sys/class/net/{port}/threaded"));
    namespace.enter(|| fs::write(&path, "1").with_context(|| path.clone()))?;
    let [thread] = Vec::from_iter(&pollers(port)? - &before)[..] else {
        bail!("cannot tell which thread polls {port}: a PID namespace hides the kernel's threads");
    };
    usage::confine(thread, processor()?)?;
    sys::real_time(thread, priority)?;
    Ok(thread)
}

/// The sender before a router, and the sinks beyond its members.
pub struct Feed {
    socket: PacketSocket,
    /// The thread that polls the ingress port.
    thread: u32,
    arrivals: Counter,
    _programs: Vec<Object>,
}

/// Processor time for each frame, in nanoseconds.
pub struct Cost {
    pub router: f64,
    pub sender: f64,
}

impl Feed {
    pub fn new(rig: &Rig) -> Result<Self> {
        let (outside, arrivals) = (&rig.outside, Counter::new()?);
        outside.ip("link add send up type veth peer name stage\nlink set stage up")?;
        outside.wait_up("send")?;
        let mut programs =
            vec![attach(outside, "stage", &floors::redirect(outside.ifindex("in0")?)?)?];
        for member in &rig.members {
            programs.push(attach(outside, member, &floors::sink(&arrivals)?)?);
            poll_in_thread(outside, member, SINK_PRIORITY)?;
        }
        let thread = poll_in_thread(&rig.router, "in0", INGRESS_PRIORITY)?;
        let socket = outside.socket("send")?;
        sys::bypass_qdisc(&socket)?;
        Ok(Self { socket, thread, arrivals, _programs: programs })
    }

    pub fn arrivals(&self) -> Result<u64> {
        Ok(self.arrivals.sum()?)
    }

    /// Sends these frames in turn, over and over.
    pub fn traffic(&self, frames: &[Vec<u8>]) -> Traffic<'_> {
        let bursts = frames.len().div_ceil(BURST);
        let frames = frames.iter().cycle().take(bursts * BURST).cloned().collect();
        Traffic { feed: self, frames, next: Cell::new(0) }
    }
}

pub struct Traffic<'a> {
    feed: &'a Feed,
    /// A whole number of bursts.
    frames: Vec<Vec<u8>>,
    next: Cell<usize>,
}

impl Traffic<'_> {
    /// Fails unless every frame reaches a sink. Call it after [`become_sender`].
    pub fn time(&self, bursts: usize) -> Result<Cost> {
        let feed = self.feed;
        let before = (usage::cpu_time(feed.thread)?, usage::own_cpu_time()?);
        let mut expected = feed.arrivals()?;
        for _ in 0..bursts {
            let first = self.next.replace((self.next.get() + BURST) % self.frames.len());
            sys::send_all(&feed.socket, &self.frames[first..][..BURST])?;
            expected += BURST as u64;
            let start = Instant::now();
            sleep(PAUSE);
            // An emulated processor takes longer.
            while feed.arrivals()? != expected {
                ensure!(start.elapsed() < PATIENCE, "frames were lost on the way to the sink");
                sleep(10 * PAUSE);
            }
        }
        let each = |time: Duration| time.as_nanos() as f64 / (bursts * BURST) as f64;
        Ok(Cost {
            router: each(usage::cpu_time(feed.thread)? - before.0),
            sender: each(usage::own_cpu_time()? - before.1),
        })
    }
}
