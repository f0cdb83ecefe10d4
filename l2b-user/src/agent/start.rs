//! Starting, adopting an earlier agent's work, and reloading the configuration.

use anyhow::{Context, Result};
use aya::maps::{MapData, RingBuf};
use l2b_core::config::{Config, XdpMode};
use l2b_core::database::{AdvertStore, Database, Rules};
use l2b_core::ports;
use l2b_core::ports::link::Links;
use l2b_core::problem::{Code, Problem};

use super::advertise::{Origination, PURGE_WARNING};
use super::events::Topic;
use super::{Agent, Options, Stale, inherit, send};
use crate::api::Server;
use crate::bgp_ls::Exporter;
use crate::dataplane::{self, Attachments, Dataplane, Pins};
use crate::kernel::driver::Survey;
use crate::kernel::link;
use crate::kernel::netlink::Netlink;
use crate::sys;

/// systemd repeats a start that fails, and each attempt would reset the links that it attached to.
fn check_ports(config: &Config, links: &Links, netlink: &mut Netlink) -> Result<()> {
    let programs = link::xdp_programs(netlink).context("cannot list the XDP programs")?;
    let inventory = ports::Inventory::new(config, links, &Default::default());
    let mut survey = Survey::default();
    for link in inventory.ports.values().map(|port| &port.link) {
        Attachments::foresee(link, &programs, netlink)?;
        if config.xdp_mode == XdpMode::Native
            && let Some(why) = survey.driver(link, None).rules_out_native(link.mtu)
        {
            anyhow::bail!(
                "port {}: xdp-mode = \"native\" cannot be met, though \"auto\" can: {why}",
                link.name
            );
        }
    }
    Ok(())
}

fn exporter(config: &Config) -> Result<Option<Exporter>> {
    config
        .bgp_ls
        .as_ref()
        .map(|table| Exporter::new(table.get_ref(), config.code_points))
        .transpose()
}

impl Agent {
    /// Loads and attaches the programs. `fib` is not touched until [`Self::take_over`].
    pub(super) fn start(
        config: Config,
        options: &Options,
        pins: &Pins,
    ) -> Result<(Self, RingBuf<MapData>)> {
        Self::open(config, options, pins, false)
    }

    /// An agent that is `leaving` runs only to purge, on the ports as they are attached.
    pub(super) fn open(
        config: Config,
        options: &Options,
        pins: &Pins,
        leaving: bool,
    ) -> Result<(Self, RingBuf<MapData>)> {
        let mut netlink = Netlink::open().context("cannot open a netlink socket")?;
        let links = link::list(&mut netlink, None).context("cannot list the interfaces")?;
        if !pins.inherited {
            check_ports(&config, &links, &mut netlink)?;
        } else if !leaving {
            dataplane::resized(pins, &config.maps)?;
            inherit::refuse_misspelling(&config, &links, pins)?;
        }
        let (mut origination, damage) = Origination::open(&config, &options.state_dir)?;
        origination.leaving = leaving;
        let sender = send::Sender::open(&config)?;
        let (dataplane, ring) = Dataplane::load(pins, &config.maps)?;
        let rules = Rules::new(&config);
        let mut agent = Self {
            started: sys::now(),
            now: sys::now(),
            stale: Stale {
                circuits: true,
                addresses: true,
                advertisement: true,
                ..Stale::default()
            },
            links,
            isis_interfaces: Default::default(),
            isis_finder: Default::default(),
            inventory: Default::default(),
            attacher: Default::default(),
            kernel_routes: Default::default(),
            mpls: Default::default(),
            database: Database::new(rules, AdvertStore::tracking()),
            circuits: Default::default(),
            adjacencies: Vec::new(),
            own_hellos: Default::default(),
            own_snps: Default::default(),
            own_lsps: Default::default(),
            resync: Default::default(),
            synchronised: false,
            ring_losses: dataplane.stats.read().ring_full,
            ospf: Default::default(),
            plan: Default::default(),
            unwritten: Default::default(),
            unmirrored: Default::default(),
            pairing: Default::default(),
            exporter: exporter(&config)?.inspect(Exporter::begin),
            report: Default::default(),
            stats: Default::default(),
            origination,
            dataplane,
            netlink,
            sender,
            config,
        };
        damage.inspect(|problem| agent.report.event(problem));
        agent.report.conditions(Topic::Configuration, agent.config.unused_settings());
        agent.poll_host();
        agent.inherit_link_ids();
        agent.take_inventory();
        agent.attach_ports();
        // Once a link has been reset, a failure would reset it again, and so would each new start.
        let may_fail = !pins.inherited && !agent.attacher.has_reset;
        let is_configured = |ifindex: &u32| {
            agent
                .inventory
                .ports
                .get(ifindex)
                .is_some_and(|port| !agent.inventory.is_discovered(port))
        };
        if let Some((_, error)) =
            agent.attacher.errors.iter().find(|(ifindex, _)| may_fail && is_configured(ifindex))
        {
            anyhow::bail!("{error}");
        }
        Ok((agent, ring))
    }

    /// Learns what the earlier agent knew and what has arrived since, and only then reconciles.
    pub(super) fn take_over(&mut self, ring: &mut RingBuf<MapData>) {
        self.review_circuits();
        self.bequeath_interfaces();
        self.replay_journal();
        if let Some((mut old, bytes)) = self.dataplane.old_ring.take() {
            self.catch_up(&mut old, bytes);
        }
        self.catch_up(ring, self.config.maps.ring_bytes);
        self.now = sys::now();
        self.age_database();
        self.plan.review(self.dataplane.fib.labels().chain(self.kernel_routes.keys().copied()));
        self.review_circuits();
        self.apply_changes();
        self.inherit_labels();
        self.settle();
    }

    /// Lets the daemon's CSNPs leave by themselves, and sends on those that are in the ring.
    pub(super) fn stop_holding_csnps(&mut self, ring: &mut RingBuf<MapData>) {
        self.origination.leaving = true;
        self.write_control();
        self.catch_up(ring, self.config.maps.ring_bytes);
    }

    /// Bounded by the ring's size, because a flood could refill it as fast as it is read.
    fn catch_up(&mut self, ring: &mut RingBuf<MapData>, bytes: u32) {
        for _ in 0..bytes / 1024 {
            if self.read_ring(ring) {
                break;
            }
            self.publish();
        }
    }

    /// A configuration that cannot be used leaves the old one in force.
    pub(super) fn reload(&mut self, options: &Options, server: &mut Server) {
        // Every attempt gets its line in the log, even if it fails as the last did.
        self.report.conditions(Topic::Configuration, None);
        let outcome = self.try_reload(options, server);
        let problem = outcome.err().map(|error| {
            Problem::new(
                Code::BadConfiguration,
                format!("the old configuration stays in force: {error:#}"),
            )
        });
        if problem.is_none() {
            log::info!("the configuration is reloaded");
            self.stats.reloads += 1;
        }
        let problems = problem.into_iter().chain(self.config.unused_settings());
        self.report.conditions(Topic::Configuration, problems);
    }

    fn try_reload(&mut self, options: &Options, server: &mut Server) -> Result<()> {
        let config = options.load_config()?;
        l2b_core::ports::check(&config, &self.links, false)?;
        // An interface that was already missing must not block other changes.
        let missing = ports::unavailable(&self.config, &self.links);
        for (name, fault) in ports::unavailable(&config, &self.links) {
            anyhow::ensure!(missing.iter().any(|(old, _)| *old == name), fault);
        }
        anyhow::ensure!(
            config.maps == self.config.maps,
            "a change to [maps] needs a restart, which forwarding survives"
        );
        let sender = send::Sender::open(&config)?;
        let damage = self.origination.reopen(&config, &options.state_dir)?;
        let table = |config: &Config| {
            (config.bgp_ls.clone().map(toml::Spanned::into_inner), config.code_points)
        };
        let new_exporter =
            (table(&config) != table(&self.config)).then(|| exporter(&config)).transpose()?;
        server.set_metrics(config.metrics.as_ref().map(toml::Spanned::get_ref))?;

        self.now = sys::now();
        damage.inspect(|problem| self.report.event(problem));
        let reservation =
            |config: &Config| config.originate().map(|settings| settings.fragments.clone());
        if reservation(&config) != reservation(&self.config)
            && self.withdraw_everything()
            && config.originate().is_none()
        {
            log::warn!("{PURGE_WARNING}");
        }
        // A port's mode may have changed, or someone may have detached a program, which raises no notice.
        self.stale.suspect.extend(self.inventory.ports.keys());
        self.attacher.retry(&self.dataplane.attachments);
        (self.config, self.sender) = (config, sender);
        self.bequeath_interfaces();
        if let Some(new) = new_exporter {
            // A peer would refuse the new connection while it has the old.
            if let Some(old) = self.exporter.take() {
                old.retire();
            }
            self.exporter = new.inspect(Exporter::begin);
            self.export_everything();
        }
        let rules = &mut self.database.rules;
        if (&rules.keys, rules.code_points) != (&self.config.keys, self.config.code_points) {
            let reread = rules.code_points != self.config.code_points;
            (rules.keys, rules.code_points) = (self.config.keys.clone(), self.config.code_points);
            if reread {
                let mut turn = self.database.at(self.now, None);
                turn.isis.reread(&mut turn.context);
                turn.ospf.reread(&mut turn.context);
            }
            self.own_snps.clear();
            self.own_lsps.clear();
            self.resync.lost_frames(self.now);
        }
        self.plan.review_all();
        self.poll_host();
        (
            self.stale.inventory,
            self.stale.attachments,
            self.stale.circuits,
            self.stale.advertisement,
        ) = (true, true, true, true);
        Ok(())
    }
}
