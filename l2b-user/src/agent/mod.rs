//! The running agent: all the state, on one thread. Each file adds one of its jobs.
//!
//! Inputs only change facts and mark what is stale. [`Agent::settle`] then brings the maps, the
//! kernel's routes and the advertisement into line with those facts, so the result of any history
//! is that of a fresh start.

mod advertise;
mod answer;
mod attacher;
mod event_loop;
mod events;
mod forward;
mod ingest;
mod inherit;
mod interfaces;
mod journal;
mod keys;
mod mirror;
mod notify;
mod ospf;
mod pairing;
mod publish;
mod send;
mod snps;
mod start;
mod teardown;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use event_loop::run;
use foldhash::HashMap;
use l2b_core::config::{Config, ConfigError};
use l2b_core::database::Database;
use l2b_core::isis::Resync;
use l2b_core::model::{Label, Level};
use l2b_core::neighbors::{Adjacency, Circuits};
use l2b_core::plan::Plan;
use l2b_core::ports::Inventory;
use l2b_core::ports::link::Links;
use l2b_core::wire::isis::auth::Signature;
pub use teardown::detach;

use crate::api::{Handle, status};
use crate::bgp_ls::Exporter;
use crate::dataplane::Dataplane;
use crate::kernel::mpls;
use crate::kernel::netlink::Netlink;
use crate::sys;

/// From the command line.
pub struct Options {
    pub config: Option<PathBuf>,
    pub bonds: Vec<String>,
    pub pin_dir: PathBuf,
    pub socket: PathBuf,
    pub state_dir: PathBuf,
}

impl Options {
    fn load_config(&self) -> Result<Config, ConfigError> {
        Ok(crate::config_file::load(self.config.as_deref())?.with_bonds(&self.bonds))
    }
}

struct Agent {
    config: Config,
    started: Duration,
    /// The time of the turn in hand.
    now: Duration,
    stale: Stale,

    dataplane: Dataplane,
    netlink: Netlink,
    sender: send::Sender,

    links: Links,
    /// Where the IS-IS daemon runs. Looked up only while originating.
    isis_interfaces: BTreeSet<u32>,
    isis_finder: crate::kernel::isis_interfaces::Finder,
    inventory: Inventory,
    attacher: attacher::Attacher,
    kernel_routes: HashMap<Label, l2b_core::plan::kernel_route::Route>,
    mpls: mpls::Settings,

    database: Database,
    circuits: Circuits,
    adjacencies: Vec<Adjacency>,
    /// Where the local daemon's own PDUs verify under a configured key, its neighbours' must too.
    own_hellos: BTreeMap<Arc<str>, Signature>,
    own_snps: BTreeMap<Level, Signature>,
    own_lsps: BTreeMap<Level, Signature>,
    resync: Resync,
    /// The first view of the network is complete.
    synchronised: bool,
    ring_losses: u64,
    ospf: ospf::Ospf,

    plan: Plan,
    /// Labels whose last write failed.
    unwritten: BTreeSet<Label>,
    unmirrored: BTreeSet<Label>,
    origination: advertise::Origination,
    pairing: pairing::Pairing,

    exporter: Option<Exporter>,
    report: events::Report,
    stats: status::AgentStats,
}

/// What has to be worked out again.
#[derive(Default)]
struct Stale {
    /// Netlink notices were lost.
    listing: bool,
    inventory: bool,
    attachments: bool,
    /// Ports whose attachment may have gone without notice.
    suspect: BTreeSet<u32>,
    circuits: bool,
    addresses: bool,
    advertisement: bool,
}

impl Agent {
    /// The order matters. A failed member's labels go before anything slow is done, and a label
    /// forwards before it is advertised.
    fn settle(&mut self) {
        self.now = sys::now();
        if self.stale.inventory {
            self.take_inventory();
        }
        if self.stale.circuits {
            self.review_circuits();
        }
        self.apply_changes();
        if self.stale.attachments {
            self.attach_ports();
            self.apply_changes();
        }
        if self.stale.advertisement {
            self.pair_members();
            self.advertise();
        }
        self.report.flush();
    }

    /// Carries what the database and the ports now say into the maps.
    fn apply_changes(&mut self) {
        self.publish();
        self.forward();
    }

    /// Five times a second.
    fn tick(&mut self) {
        self.now = sys::now();
        self.poll_bonds();
        self.poll_attachments();
        self.age_database();
        self.ask_neighbors();
        self.ask_for_purges();
        self.ospf_tick();
        self.plan.review_rerouted();
        self.settle();
        self.flood();
    }

    /// Once a second, for what raises no event and what has to be tried again.
    fn slow_tick(&mut self) {
        self.poll_host();
        self.plan.review(std::mem::take(&mut self.unwritten));
        self.notice_ring_losses();
        self.notice_synchronisation();
        self.send_lldp();
        self.dataplane.flush_log();
        (self.stale.circuits, self.stale.advertisement) = (true, true);
    }
}
