//! From the kernel's notice that a member is down to the removal of its last label, in a flood.

use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use l2b_lab::Rig;
use l2b_lab::wait::{self, PATIENCE};
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, sockopt,
};
use nix::sys::time::TimeVal;

use crate::figures::{Figures, quantile};
use crate::router::{ROUTERS, Router, flood, labels_of};
use crate::sys::{self, Labels};

const FAILURES: usize = 200;
const MEMBER: u32 = 1;
const PORT: &str = "m1";

fn link_notices() -> Result<OwnedFd> {
    let (family, protocol) = (AddressFamily::Netlink, SockProtocol::NetlinkRoute);
    let notices = socket::socket(family, SockType::Raw, SockFlag::SOCK_CLOEXEC, protocol)?;
    socket::bind(notices.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
    let limit = TimeVal::new(PATIENCE.as_secs().try_into()?, 0);
    socket::setsockopt(&notices, sockopt::ReceiveTimeout, &limit)?;
    Ok(notices)
}

/// Waits for the notice, and gives the milliseconds from then until the labels have gone.
fn watch(notices: &OwnedFd, ifindex: u32, fib: &Labels) -> Result<f64> {
    let mut message = [0; 32];
    loop {
        socket::recv(notices.as_raw_fd(), &mut message, MsgFlags::empty())?;
        // `struct nlmsghdr`, then `struct ifinfomsg`.
        let word = |index: usize| u32::from_ne_bytes(message.as_chunks().0[index]);
        if word(5) == ifindex && word(6) & libc::IFF_LOWER_UP as u32 == 0 {
            break;
        }
    }
    let (start, mut gone) = (Instant::now(), None);
    // The clock stops when the last label to be seen goes, not when the rest have been checked.
    for label in labels_of(MEMBER).rev() {
        while fib.holds(label)? {
            ensure!(start.elapsed() < PATIENCE, "label {label} stayed");
            sleep(Duration::from_micros(50));
            gone = None;
        }
        gone.get_or_insert_with(|| start.elapsed());
    }
    Ok(gone.unwrap_or_default().as_secs_f64() * 1e3)
}

fn set_far_end(rig: &Rig, state: &str) -> Result<()> {
    rig.outside.ip(&format!("link set {PORT} {state}"))?;
    // The kernel may put its notice off for a second, unless someone asks about the carrier.
    rig.router.attribute(PORT, "carrier").map(drop)
}

fn fail_once(router: &Router, fib: &Labels) -> Result<f64> {
    let rig = &router.rig;
    let (ifindex, notices) = (rig.router.ifindex(PORT)?, rig.router.enter(link_notices)?);
    let time = thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            sys::run_first()?;
            let cable = scope.spawn(|| set_far_end(rig, "down"));
            let time = watch(&notices, ifindex, fib);
            cable.join().map_err(|_| anyhow!("`ip` panicked"))?.and(time)
        });
        watcher.join().map_err(|_| anyhow!("the watcher panicked"))?
    })?;
    set_far_end(rig, "up")?;
    wait::until("the labels to return", || {
        for label in labels_of(MEMBER).rev() {
            ensure!(fib.holds(label)?, "label {label} is missing");
        }
        Ok(time)
    })
}

/// Sends ever newer LSPs until told to stop. They are made in bulk and sent at full speed.
fn keep_flooding(router: &Router, stop: &AtomicBool) -> Result<()> {
    let mut frames = flood(ROUTERS, 1);
    for sequence in (2..u32::MAX).take_while(|_| !stop.load(Ordering::Relaxed)) {
        for burst in frames.chunks_mut(100) {
            for frame in burst.iter_mut() {
                let pdu = &mut frame[17..];
                pdu[20..24].copy_from_slice(&sequence.to_be_bytes());
                l2b_lab::wire::isis::set_checksum(pdu);
            }
            sys::send_all(&router.rig.ingress, burst)?;
        }
    }
    Ok(())
}

pub fn measure(figures: &mut Figures) -> Result<()> {
    let router = Router::start()?;
    router.learn(&flood(ROUTERS, 1))?;
    let (fib, stop) = (Labels::new(router.pin("fib")?)?, AtomicBool::new(false));
    let (before, start) = (router.agent.counter("agent", "lsps_accepted")?, Instant::now());
    let times = thread::scope(|scope| {
        let flood = scope.spawn(|| keep_flooding(&router, &stop));
        let times: Result<Vec<_>> = (0..FAILURES).map(|_| fail_once(&router, &fib)).collect();
        stop.store(true, Ordering::Relaxed);
        flood.join().map_err(|_| anyhow!("the sender panicked"))?.and(times)
    })?;
    let accepted = router.agent.counter("agent", "lsps_accepted")? - before;
    figures.add("link_down_flood_lsps_per_s", &[accepted as f64 / start.elapsed().as_secs_f64()]);
    figures.add("link_down_ms", &times);
    figures.add("link_down_p99_ms", &[quantile(&times, 0.99)]);
    Ok(())
}
