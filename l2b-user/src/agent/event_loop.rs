//! Waits for input, in order of urgency.

use std::time::Duration;

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::MissedTickBehavior;

use super::advertise::PURGE_WARNING;
use super::{Agent, Handle, Options, notify, teardown};
use crate::api::Server;
use crate::api::handle::Query;
use crate::dataplane::Pins;
use crate::kernel::link;
use crate::kernel::monitor::Monitor;
use crate::kernel::netlink::Netlink;
use crate::sys;

const TICK: Duration = Duration::from_millis(200);
const TICKS_IN_A_SECOND: u64 = 5;
const QUEUED_QUERIES: usize = 64;

struct Inputs {
    ring: AsyncFd<RingBuf<MapData>>,
    queries: mpsc::Receiver<Query>,
    server: Server,
}

struct Signals {
    interrupt: Signal,
    terminate: Signal,
    hang_up: Signal,
}

enum Stop {
    LeaveForwarding,
    RemoveEverything,
}

pub fn run(options: &Options) -> Result<()> {
    // Starting and stopping block, and so run outside the runtime's task.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let _entered = runtime.enter();
    // Before anything is installed, so that no signal finds it half done.
    let mut signals = Signals {
        interrupt: signal(SignalKind::interrupt())?,
        terminate: signal(SignalKind::terminate())?,
        hang_up: signal(SignalKind::hangup())?,
    };
    let config = options.load_config()?;
    // Before the first listing, so that no change falls between the two.
    let mut monitor = sys::watch(Monitor::open().context("cannot listen to netlink")?)?;
    let links = link::list(&mut Netlink::open()?, None).context("cannot list the interfaces")?;
    l2b_core::ports::check(&config, &links, !options.pin_dir.join("format").exists())?;

    let pins = Pins::open(&options.pin_dir)?;
    let (asker, queries) = mpsc::channel(QUEUED_QUERIES);
    // The listeners come first, so that a start that fails on one has reset no link.
    let started = Server::start(&options.socket, Handle(asker)).and_then(|mut server| {
        server.set_metrics(config.metrics.as_ref().map(toml::Spanned::get_ref))?;
        let (agent, ring) = Agent::start(config, options, &pins)?;
        Ok((agent, Inputs { ring: sys::watch(ring)?, queries, server }))
    });
    let (mut agent, mut inputs) = match started {
        Ok(started) => started,
        // What an earlier agent left goes on forwarding.
        Err(error) if pins.inherited => return Err(error),
        Err(error) => {
            teardown::uninstall(pins).with_context(|| format!("{error:#}"))?;
            return Err(error);
        }
    };
    agent.take_over(inputs.ring.get_mut());
    log::info!(
        "ready, on {} ports{}",
        agent.inventory.ports.len(),
        if pins.inherited { ", with the pins of an earlier agent" } else { "" }
    );
    notify::systemd("READY=1");

    let stop = runtime.block_on(work(&mut agent, &mut inputs, &mut monitor, &mut signals, options));
    notify::systemd("STOPPING=1");
    inputs.queries.close();
    agent.stop_holding_csnps(inputs.ring.get_mut());
    match stop? {
        Stop::LeaveForwarding => {
            log::info!("stopped; forwarding goes on until the next agent starts, or `l2b detach`");
            drop(inputs);
        }
        Stop::RemoveEverything => {
            if agent.withdraw_everything() {
                log::warn!("{PURGE_WARNING}");
            }
            agent.say_goodbye_in_lldp();
            drop((inputs, agent));
            teardown::remove_kernel_routes()?;
            teardown::uninstall(pins)?;
            log::info!("stopped, and removed everything");
        }
    }
    Ok(())
}

async fn work(
    agent: &mut Agent,
    inputs: &mut Inputs,
    monitor: &mut AsyncFd<Monitor>,
    signals: &mut Signals,
    options: &Options,
) -> Result<Stop> {
    let mut ticker = tokio::time::interval(TICK);
    ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut ticks = 0u64;
    loop {
        tokio::select! {
            biased;
            _ = signals.interrupt.recv() => return Ok(Stop::RemoveEverything),
            _ = signals.terminate.recv() => return Ok(Stop::LeaveForwarding),
            _ = signals.hang_up.recv() => agent.reload(options, &mut inputs.server),
            _ = ticker.tick() => {
                agent.read_notices(monitor.get_mut());
                if ticks.is_multiple_of(TICKS_IN_A_SECOND) {
                    agent.slow_tick();
                    notify::systemd("WATCHDOG=1");
                }
                ticks += 1;
                agent.tick();
            }
            ready = monitor.readable_mut() => {
                let mut ready = ready?;
                if agent.read_notices(ready.get_inner_mut()) {
                    ready.clear_ready();
                }
            }
            Some(query) = inputs.queries.recv() => agent.answer(query),
            ready = inputs.ring.readable_mut() => {
                let mut ready = ready?;
                if agent.read_ring(ready.get_inner_mut()) {
                    ready.clear_ready();
                }
            }
        }
        agent.settle();
        // Lets the runtime poll, so that a link going down is seen between two batches of a flood.
        tokio::task::yield_now().await;
    }
}
