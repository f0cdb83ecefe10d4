//! Runs micro-BFD on a thread of its own, and writes the detours. Nothing on that thread waits
//! for netlink, the disk, the log or the engine, so none of them can delay a packet or a detour.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use l2b_common::health::{BFD_RING_BYTES, BfdRecord};
use l2b_core::engine::Engine;
use l2b_core::health::bfd::{Sessions, Status};
use l2b_core::health::roster::Roster;
use nix::poll::{PollFd, PollFlags, ppoll};
use tokio::sync::Notify;

use super::events::Events;
use crate::dataplane::{DetourMaps, HealthMaps, Pins, SessionMaps};
use crate::sys::{self, packet};

/// The longest that `l2b detach` spends on saying AdminDown.
const FAREWELL: Duration = Duration::from_secs(1);
/// Packets that are stuck in one member's queue must not use up the room of the others.
const SOCKET_BYTES: usize = 4 << 20;

pub struct Sentry {
    shared: Arc<Shared>,
    /// A byte wakes the thread, and the end of the stream stops it.
    bell: UnixStream,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    post: Mutex<Post>,
    /// The failed members have changed, or something has gone wrong.
    news: Notify,
}

/// The sessions and what carries out their effects. Whichever thread holds it does so.
struct Post {
    sessions: Sessions,
    maps: SessionMaps,
    detours: Option<DetourMaps>,
    /// Opened for the first packet, because a passive agent has no socket.
    socket: Option<packet::Sender>,
    /// What has failed since the agent last looked, by action.
    errors: BTreeMap<&'static str, io::Error>,
}

impl Sentry {
    /// Until the first roster, XDP goes on answering for the sessions of an earlier agent.
    pub fn start(HealthMaps { sessions, detours, ring }: HealthMaps) -> Result<Self> {
        let post = Mutex::new(Post::new(sessions, Some(detours)));
        let shared = Arc::new(Shared { post, news: Notify::new() });
        let (bell, ear) = UnixStream::pair()?;
        bell.set_nonblocking(true)?;
        let theirs = Arc::clone(&shared);
        let thread = thread::Builder::new().name("bfd".into()).spawn(move || theirs.run(ring, ear));
        Ok(Self { shared, bell, thread: Some(thread.context("cannot start the BFD thread")?) })
    }

    /// The detours are in force when this returns, and the engine knows which members have failed.
    pub fn set_roster(&self, roster: Roster, engine: &mut Engine, events: &mut Events) {
        self.shared.lock().set_roster(roster);
        // If the stream is full, the thread has been woken already.
        let _ = (&self.bell).write(&[0]);
        self.report(engine, events);
    }

    /// Waits until there is something for [`Self::report`].
    pub async fn news(&self) {
        self.shared.news.notified().await
    }

    pub fn report(&self, engine: &mut Engine, events: &mut Events) {
        let (failed, errors): (BTreeSet<u32>, _) = {
            let mut post = self.shared.lock();
            (post.sessions.failed().clone(), std::mem::take(&mut post.errors))
        };
        engine.set_failed_members(failed, sys::now());
        errors.iter().for_each(|(action, error)| events.kernel_error(action, error));
    }

    /// By ifindex.
    pub fn statuses(&self) -> BTreeMap<u32, Status> {
        let post = self.shared.lock();
        let mut statuses = post.sessions.statuses(sys::now());
        for (ifindex, status) in &mut statuses {
            status.counters.include(&post.maps.heard(*ifindex));
        }
        statuses
    }
}

impl Drop for Sentry {
    fn drop(&mut self) {
        let _ = self.bell.shutdown(std::net::Shutdown::Write);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Says AdminDown for the sessions that the last agent left in the `bfd` map.
pub fn say_goodbye(pins: &Pins) -> Result<()> {
    let Some(maps) = SessionMaps::open(pins)? else { return Ok(()) };
    let mut post = Post::new(maps, None);
    post.inherit();
    post.say_goodbye();
    post.errors
        .pop_first()
        .map_or(Ok(()), |(action, error)| Err(error).with_context(|| format!("cannot {action}")))
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Post> {
        self.post.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn run(&self, mut ring: RingBuf<MapData>, mut ear: UnixStream) {
        // The first byte follows the first roster.
        let mut has_rung = true;
        while !has_rung || matches!(ear.read(&mut [0; 64]), Ok(1..)) {
            let mut post = self.lock();
            // Before the ring is read, so that no session expires over a packet that has come.
            let now = sys::now();
            for _ in 0..BFD_RING_BYTES / size_of::<BfdRecord>() {
                let Some(item) = ring.next() else { break };
                let Ok(record) = bytemuck::try_pod_read_unaligned::<BfdRecord>(&item) else {
                    continue;
                };
                let frame = record.frame.get(..record.length as usize).unwrap_or_default();
                post.sessions.receive(record.ifindex, frame, Duration::from_nanos(record.time_ns));
            }
            if post.advance(now) {
                self.news.notify_one();
            }
            let deadline = post.sessions.deadline();
            drop(post);
            let wait = deadline.map(|at| at.saturating_sub(sys::now()).into());
            let mut inputs =
                [ear.as_fd(), ring.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            has_rung = ppoll(&mut inputs, wait, None).is_ok() && inputs[0].any() == Some(true);
        }
    }
}

impl Post {
    fn new(maps: SessionMaps, detours: Option<DetourMaps>) -> Self {
        let sessions = Sessions::new(&[], 0, sys::now());
        Self { sessions, maps, detours, socket: None, errors: BTreeMap::new() }
    }

    /// As late as can be, because the detection time starts to run.
    fn inherit(&mut self) {
        let entries = self.maps.entries().unwrap_or_else(|error| {
            self.errors.insert("read the `bfd` map", error);
            Vec::new()
        });
        self.sessions = Sessions::new(&entries, RandomState::new().hash_one(0), sys::now());
    }

    fn set_roster(&mut self, roster: Roster) {
        if !self.sessions.has_roster() {
            self.inherit();
        }
        self.sessions.set_roster(roster, sys::now());
        // Timers are left to the thread, which reads the ring first.
        self.carry_out();
    }

    /// Gives whether the agent should hear of the outcome.
    fn advance(&mut self, now: Duration) -> bool {
        self.sessions.advance(now);
        self.carry_out()
    }

    fn carry_out(&mut self) -> bool {
        let effects = std::mem::take(&mut self.sessions.effects);
        let mut note = |action, outcome: io::Result<()>| {
            self.errors.extend(outcome.err().map(|error| (action, error)));
        };
        if let Some(maps) = &self.detours {
            let action = "update the `detours` map, so a failed member may keep its traffic";
            note(action, effects.detours.map_or(Ok(()), |detours| maps.set(&detours)));
            note(action, effects.detours_until.map_or(Ok(()), |until| maps.set_until(until)));
        }
        if self.socket.is_none() && !effects.frames.is_empty() {
            let opened = packet::Sender::open().and_then(|it| it.with_room(SOCKET_BYTES));
            note("open a packet socket for BFD", opened.map(|socket| self.socket = Some(socket)));
        }
        for (ifindex, frame) in &effects.frames {
            // A packet that cannot leave is what BFD is there to notice.
            let _ = self.socket.as_ref().map(|socket| socket.send(*ifindex, frame));
        }
        for (ifindex, entry) in &effects.entries {
            note("update the `bfd` map", self.maps.set(*ifindex, entry.as_ref()));
        }
        effects.has_verdicts || !self.errors.is_empty()
    }

    fn say_goodbye(&mut self) {
        let end = sys::now() + FAREWELL;
        self.sessions.shut_down();
        self.advance(sys::now());
        while let Some(next) = self.sessions.deadline().filter(|at| *at < end)
            && !self.sessions.is_empty()
        {
            thread::sleep(next.saturating_sub(sys::now()));
            self.advance(sys::now());
        }
    }
}
