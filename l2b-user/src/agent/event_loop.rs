//! Waits for input, in order of urgency, or else until the agent's next deadline.

use anyhow::{Context, Result};
use tokio::io::unix::AsyncFd;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

use super::{Agent, Options, notify, teardown};
use crate::api::handle::Query;
use crate::api::{Handle, Server};
use crate::dataplane::{Pins, Ring};
use crate::kernel::link;
use crate::kernel::monitor::Monitor;
use crate::kernel::netlink::Netlink;
use crate::sys;

const QUEUED_QUERIES: usize = 64;

struct Inputs {
    ring: AsyncFd<Ring>,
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
        let (agent, ring) = Agent::start(config, options, &pins, false)?;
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
    log::info!(
        "ready, on {} ports{}",
        agent.engine.inventory().ports.len(),
        if pins.inherited { ", with the pins of an earlier agent" } else { "" }
    );
    notify::systemd("READY=1");

    let stop = runtime.block_on(work(&mut agent, &mut inputs, &mut monitor, &mut signals, options));
    notify::systemd("STOPPING=1");
    inputs.queries.close();
    agent.stop(inputs.ring.get_mut());
    match stop? {
        Stop::LeaveForwarding => {
            log::info!("stopped; forwarding goes on until the next agent starts, or `l2b detach`");
            drop(inputs);
        }
        Stop::RemoveEverything => {
            agent.say_goodbye();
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
    let mut has_backlog = true;
    loop {
        let wait = agent.deadline().saturating_sub(sys::now());
        tokio::select! {
            biased;
            _ = signals.interrupt.recv() => return Ok(Stop::RemoveEverything),
            _ = signals.terminate.recv() => return Ok(Stop::LeaveForwarding),
            _ = signals.hang_up.recv() => agent.reload(options, &mut inputs.server),
            () = agent.sentry.news() => agent.sentry.report(&mut agent.engine, &mut agent.events),
            () = tokio::time::sleep(wait) => {}
            ready = monitor.readable_mut() => {
                let mut ready = ready?;
                if agent.read_notices(ready.get_inner_mut()) {
                    ready.clear_ready();
                }
            }
            Some(query) = inputs.queries.recv() => agent.answer(query),
            Some((session, input)) = agent.ospf_api.next() => {
                agent.engine.ospf_api(session, input, sys::now());
            }
            ready = inputs.ring.readable_mut() => ready?.clear_ready(),
            () = std::future::ready(()), if has_backlog => {}
        }
        // After any input too, since a stream of them could keep the timer from ever firing.
        if sys::now() >= agent.deadline() {
            agent.read_notices(monitor.get_mut());
            agent.poll();
        }
        // A failed member does not wait for even one batch.
        if agent.interfaces.has_news() {
            agent.settle();
        }
        has_backlog = !agent.read_ring(inputs.ring.get_mut());
        agent.settle();
        // Lets the runtime poll, so that a link going down is seen between two batches of a flood.
        tokio::task::yield_now().await;
    }
}
