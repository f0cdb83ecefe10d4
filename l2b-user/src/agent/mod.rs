//! The running agent. It joins the engine, which decides everything, to the types that do I/O.

mod answer;
mod attacher;
mod event_loop;
mod events;
mod forwarder;
mod health;
mod interfaces;
mod mirror;
mod notify;
mod options;
mod ospf_api;
mod preflight;
mod publisher;
mod sender;
mod sentry;
mod teardown;

use std::path::Path;
use std::time::{Duration, SystemTime};

use answer::Answers;
use anyhow::{Context, Result, bail};
pub use event_loop::run;
use events::Events;
use forwarder::Forwarder;
use interfaces::Interfaces;
use l2b_core::config::Config;
use l2b_core::engine::{Engine, Task};
use l2b_core::journal::Record;
use l2b_core::outbox::{Purpose, Topic};
use l2b_core::problem::{Code, Problem};
pub use options::Options;
use ospf_api::OspfApi;
use publisher::Publisher;
use sender::Sender;
use sentry::Sentry;
pub use teardown::detach;

use crate::api::Server;
use crate::api::handle::Query;
use crate::api::status::AgentStats;
use crate::dataplane::{Dataplane, Journal, Pins, Reflectors, Ring, StatsMap};
use crate::drain_file::DrainFile;
use crate::kernel::link;
use crate::kernel::monitor::{Monitor, Notice};
use crate::kernel::netlink::Netlink;
use crate::log_limit::Diagnostics;
use crate::state_file::StateFile;
use crate::sys;

/// Frames between two looks at everything else: about a millisecond's work.
const BATCH: usize = 64;
/// Between looks at what raises no event, and between signs of life for systemd.
const HOUSEKEEPING: Duration = Duration::from_secs(1);

struct Agent {
    engine: Engine,
    interfaces: Interfaces,
    forwarder: Forwarder,
    publisher: Publisher,
    reflectors: Reflectors,
    sender: Sender,
    sentry: Sentry,
    ospf_api: OspfApi,
    journal: Journal,
    drain_file: DrainFile,
    /// Opened when `[originate]` first appears.
    state_file: Option<StateFile>,
    events: Events,
    stats: AgentStats,
    xdp_stats: StatsMap,
    xdp_log: aya_log::EbpfLogger<Diagnostics>,
    ring_losses: u64,
    next_housekeeping: Duration,
}

impl Agent {
    /// Loads and attaches the programs, and takes over from any earlier agent. One that is
    /// `leaving` runs only to purge, on the ports as they are attached.
    fn start(
        config: Config,
        options: &Options,
        pins: &Pins,
        leaving: bool,
    ) -> Result<(Self, Ring)> {
        let mut netlink = Netlink::open().context("cannot open a netlink socket")?;
        let links = link::list(&mut netlink, None).context("cannot list the interfaces")?;
        if !leaving {
            preflight::start(&config, &links, pins)?;
        }
        let state = open_state(&config, &options.state_dir)?;
        let (drain_file, drains, damage) = DrainFile::open(&options.state_dir)?;
        let sender = Sender::open(&config)?;
        let (maps, mut ring) = Dataplane::load(pins, &config.maps)?;
        let (exporter, ring_bytes) = (publisher::exporter(&config)?, config.maps.ring_bytes);
        let mut agent = Self {
            engine: Engine::new(config, sys::now()),
            interfaces: Interfaces::new(
                netlink,
                links,
                maps.attachments,
                maps.stats.clone(),
                maps.uncounted,
            ),
            forwarder: Forwarder::new(maps.fib, maps.control)?,
            publisher: Publisher::new(maps.published),
            reflectors: maps.reflectors,
            sender,
            sentry: Sentry::start(maps.health)?,
            ospf_api: OspfApi::default(),
            journal: maps.journal,
            drain_file,
            state_file: None,
            events: Events::default(),
            stats: AgentStats::default(),
            ring_losses: maps.stats.read().ring_full,
            xdp_stats: maps.stats,
            xdp_log: maps.logger,
            next_housekeeping: Duration::ZERO,
        };
        agent.adopt_state(state);
        agent.engine.set_drains(drains, sys::now());
        damage.inspect(|problem| agent.events.event(problem));
        agent.events.conditions(Topic::Configuration, agent.engine.config().unused_settings());
        agent.keep_house(sys::now());
        agent.interfaces.report(&mut agent.engine, &mut agent.events, sys::now());
        agent.interfaces.attach(leaving, &mut agent.engine, &mut agent.events);
        if let Some(error) = agent.interfaces.fatal_error().filter(|_| !pins.inherited) {
            bail!("{error}");
        }
        agent.publisher.export(exporter, &agent.engine);
        if leaving {
            agent.engine.leave(sys::now());
        }

        // `fib` is touched only once the agent knows what the earlier one did, and what came since.
        agent.replay_journal();
        if let Some((mut old, bytes)) = maps.old_ring {
            agent.catch_up(&mut old, bytes);
        }
        agent.catch_up(&mut ring, ring_bytes);
        agent.engine.plan.review(agent.forwarder.fib().labels());
        agent.settle();
        Ok((agent, ring))
    }

    /// Does what the engine asks, until it wants nothing more.
    fn settle(&mut self) {
        self.interfaces.report(&mut self.engine, &mut self.events, sys::now());
        loop {
            let now = sys::now();
            let task = self.engine.next_task(now);
            self.empty_outbox();
            let (engine, events) = (&mut self.engine, &mut self.events);
            match task {
                Some(Task::Abandon(ports)) => self.forwarder.abandon(&ports, &mut engine.plan),
                Some(Task::Watch(roster)) => self.sentry.set_roster(roster, engine, events),
                Some(Task::Program(labels)) => self.forwarder.program(&labels, engine, events),
                Some(Task::Address(addresses)) => self.forwarder.set_addresses(addresses, events),
                Some(Task::Attach) => self.interfaces.attach(engine.is_leaving(), engine, events),
                Some(Task::Store) => {
                    let saved =
                        self.state_file.as_mut().map(|file| file.save(engine.allocations()));
                    // The time after the attempt, or a slow failure would be tried again at once.
                    engine.stored(saved.unwrap_or(Ok(())), sys::now());
                }
                None => return events.flush(),
            }
        }
    }

    fn empty_outbox(&mut self) {
        self.write_journal();
        if let Some(hiding) = self.engine.outbox.hiding.take() {
            self.forwarder.hide(hiding, &mut self.events);
        }
        if let Some(Err(error)) =
            self.engine.outbox.reflectors.take().map(|it| self.reflectors.set(&it))
        {
            self.events.kernel_error("update the `stamp` map", &error);
        }
        for frame in self.engine.outbox.frames.drain(..).filter(|frame| self.sender.send(frame)) {
            self.stats.lsps_sent += u64::from(frame.purpose == Purpose::Lsp);
            self.stats.snps_sent += u64::from(frame.purpose == Purpose::Snp);
        }
        self.engine.outbox.ospf_api.drain(..).for_each(|order| self.ospf_api.carry_out(order));
        self.publisher.publish(&mut self.engine, &mut self.events);
        self.engine.outbox.notices.drain(..).for_each(|notice| self.events.notice(notice));
        self.stats.lsps_accepted += std::mem::take(&mut self.engine.outbox.accepted);
    }

    fn write_journal(&mut self) {
        for (key, record) in self.engine.outbox.journal.drain(..) {
            if let Err(error) = self.journal.write(&key, record.as_ref()) {
                let action = "update the `journal` map, so a restart may interrupt forwarding";
                self.events.kernel_error(action, &error);
            }
        }
    }

    /// When the agent has work to do, if no input comes first.
    fn deadline(&self) -> Duration {
        let polls = self.interfaces.deadline().min(self.next_housekeeping);
        self.engine.deadline().map_or(polls, |deadline| deadline.min(polls))
    }

    /// Polls whatever is due to be polled.
    fn poll(&mut self) {
        let now = sys::now();
        self.interfaces.poll_ports(now);
        if now >= self.next_housekeeping {
            self.keep_house(now);
            notify::systemd("WATCHDOG=1");
        }
    }

    fn keep_house(&mut self, now: Duration) {
        self.next_housekeeping = now + HOUSEKEEPING;
        self.engine.epoch =
            SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().saturating_sub(now);
        self.interfaces.poll_host(self.engine.config(), now);
        self.forwarder.poll(false, &mut self.engine.plan, &mut self.events);
        self.interfaces.poll_traffic(&mut self.engine);
        self.xdp_log.flush();
        let losses = self.xdp_stats.read().ring_full;
        if std::mem::replace(&mut self.ring_losses, losses) != losses {
            self.engine.missed_frames(now);
            self.stats.resyncs += 1;
            let message = "the ring was full, so the agent missed frames (the IGP daemon did not): consider a larger maps.ring-bytes";
            self.events.event(&Problem::new(Code::RingOverflow, message));
        }
    }

    /// Reads one batch, and gives whether the ring is empty.
    fn read_ring(&mut self, ring: &mut Ring) -> bool {
        let now = sys::now();
        for _ in 0..BATCH {
            // The record is consumed only after the journal has it, so a crash loses nothing.
            let was_read = ring.read(|item| {
                self.stats.frames_read += 1;
                if let Some(record) = Record::parse(item) {
                    self.engine.receive(record, now);
                    self.write_journal();
                }
            });
            if !was_read {
                self.engine.caught_up(now);
                return true;
            }
        }
        false
    }

    /// Bounded by the ring's size, because a flood could refill it as fast as it is read.
    fn catch_up(&mut self, ring: &mut Ring, bytes: u32) {
        for _ in 0..bytes / 1024 {
            let is_empty = self.read_ring(ring);
            self.empty_outbox();
            if is_empty {
                break;
            }
        }
    }

    fn replay_journal(&mut self) {
        let outcome = self.journal.records().and_then(|records| {
            self.engine.replay(records.iter().filter_map(|it| Record::parse(it)), sys::now());
            self.write_journal();
            self.journal.sweep()
        });
        outcome.unwrap_or_else(|error| self.events.kernel_error("read the journal", &error));
    }

    /// Gives whether the socket is drained.
    fn read_notices(&mut self, monitor: &mut Monitor) -> bool {
        let ((notices, drained), plan) = (monitor.read(), &mut self.engine.plan);
        for notice in notices {
            match notice {
                Notice::Link(link) => self.interfaces.note_link(link),
                Notice::LinkGone(ifindex) => self.interfaces.forget_link(ifindex),
                Notice::Address => self.interfaces.note_address(),
                Notice::Route(label, route) => self.forwarder.note_kernel_route(label, route, plan),
                Notice::Overflow => self.interfaces.note_lost_notices(),
            }
        }
        // Only now, or notices older than the listing would follow it.
        if drained && self.interfaces.mend(&mut self.events) {
            self.forwarder.poll(true, plan, &mut self.events);
        }
        drained
    }

    fn answer(&mut self, query: Query) {
        if let Query::Drain(order, port, reply) = query {
            let outcome = health::drain(order, &port, &mut self.engine, &self.drain_file);
            // The asker may unplug the member as soon as it has the answer.
            self.settle();
            let _ = reply.send(Box::new(|| outcome));
            return;
        }
        let (fib, exporter) = (self.forwarder.fib(), self.publisher.exporter.as_ref());
        let (engine, xdp_stats, stats) = (&self.engine, &self.xdp_stats, self.stats);
        let (sentry, events) = (&self.sentry, &mut self.events);
        Answers { engine, fib, exporter, xdp_stats, stats, sentry, events }.answer(query);
    }

    /// A configuration that cannot be used leaves the old one in force.
    fn reload(&mut self, options: &Options, server: &mut Server) {
        // Every attempt gets its line in the log, even if it fails as the last did.
        self.events.conditions(Topic::Configuration, None);
        let problem = self.reconfigure(options, server).err().map(|error| {
            let message = format!("the old configuration stays in force: {error:#}");
            Problem::new(Code::BadConfiguration, message)
        });
        if problem.is_none() {
            log::info!("the configuration is reloaded");
            self.stats.reloads += 1;
        }
        let problems = problem.into_iter().chain(self.engine.config().unused_settings());
        self.events.conditions(Topic::Configuration, problems);
    }

    /// Whatever can fail comes before whatever changes.
    fn reconfigure(&mut self, options: &Options, server: &mut Server) -> Result<()> {
        let (old, new) = (self.engine.config(), options.load_config()?);
        preflight::reload(old, &new, self.interfaces.links())?;
        let sender = Sender::open(&new)?;
        let state = self.state_file.is_none().then(|| open_state(&new, &options.state_dir));
        let state = state.transpose()?.flatten();
        let exports_alike = (&old.bgp_ls, old.code_points) == (&new.bgp_ls, new.code_points);
        let exporter = (!exports_alike).then(|| publisher::exporter(&new)).transpose()?;
        server.set_metrics(new.metrics.as_ref().map(toml::Spanned::get_ref))?;

        self.adopt_state(state);
        self.engine.reconfigure(new, sys::now());
        // Any purges leave by the old socket, since a passive agent has none.
        self.empty_outbox();
        self.sender = sender;
        if let Some(exporter) = exporter {
            self.publisher.export(exporter, &self.engine);
        }
        self.interfaces.reconfigure(self.engine.config(), sys::now());
        Ok(())
    }

    /// Identifiers that `fib` shows in use stay, even if the state file has lost them.
    fn adopt_state(&mut self, state: Option<(StateFile, Option<Problem>)>) {
        let Some((file, damage)) = state else { return };
        damage.inspect(|problem| self.events.event(problem));
        let mut allocations = file.saved.clone();
        for (ifindex, link_id) in
            std::collections::BTreeMap::from_iter(self.forwarder.fib().members())
        {
            self.interfaces
                .links()
                .get(&ifindex)
                .inspect(|link| allocations.adopt_port(link, link_id));
        }
        self.engine.restore(allocations);
        self.state_file = Some(file);
    }

    /// Lets the daemon's CSNPs leave by themselves, and sends on those that are in the ring.
    fn stop(&mut self, ring: &mut Ring) {
        self.engine.leave(sys::now());
        self.empty_outbox();
        self.catch_up(ring, self.engine.config().maps.ring_bytes);
    }

    /// Takes back everything that l2b has told other routers.
    fn say_goodbye(&mut self) {
        self.engine.say_goodbye(sys::now());
        self.empty_outbox();
    }
}

fn open_state(config: &Config, directory: &Path) -> Result<Option<(StateFile, Option<Problem>)>> {
    config.originate().map(|_| StateFile::open(directory)).transpose()
}
