//! The client of FRR's OSPF API. The agent only opens sockets for it and carries their bytes.
//!
//! Copying the database and flooding have a session each. ospfd ends a session that meets a long
//! LSA, and that must not flush the members.

mod connection;
mod flooder;
mod guard;
mod packing;
mod snapshot;

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use connection::Connection;
use flooder::Flooder;
use guard::Guard;
use snapshot::Snapshot;

use crate::database::Database;
use crate::database::ospf::CatchUp;
use crate::facts::Facts;
use crate::model::Parent;
use crate::originate::Bundle;
use crate::outbox::{Outbox, Topic};
use crate::plan::Plan;
use crate::problem::Problem;
use crate::timing::earliest;

const MAX_PROBES: usize = 4096;

/// What happened to the sockets of one session.
#[derive(Debug)]
pub enum Input {
    /// Both channels are connected. The number, if it is known, tells ospfd's listener from that of
    /// any other ospfd process.
    Opened(Option<u64>),
    /// Nothing was opened, because of the [`Guard`].
    Shunned,
    Bytes(Channel, Vec<u8>),
    /// The session is over, for this reason.
    Failed(String),
}

#[derive(Clone, Copy, Debug)]
pub enum Channel {
    Replies,
    Notifications,
}

/// What the client reads.
#[derive(Clone, Copy)]
pub struct Scene<'a> {
    pub facts: Facts<'a>,
    /// The members that this router publishes, and their revision.
    pub bundles: &'a [Bundle],
    pub revision: u64,
    pub plan: &'a Plan,
    /// An agent that is stopping opens no session.
    pub is_leaving: bool,
}

pub struct Client {
    snapshot: Snapshot,
    flooder: Flooder,
    pub guard: Guard,
    reported: Vec<Problem>,
}

impl Default for Client {
    fn default() -> Self {
        Self {
            snapshot: Snapshot::new(Connection::new(0)),
            flooder: Flooder::new(Connection::new(1)),
            guard: Guard::default(),
            reported: Vec::new(),
        }
    }
}

impl Client {
    pub fn deadline(&self) -> Option<Duration> {
        earliest([self.snapshot.deadline(), self.flooder.deadline()])
    }

    /// Does what is due. `addresses` are this router's, each with its mask.
    pub fn step(
        &mut self,
        scene: Scene<'_>,
        addresses: &[(Ipv4Addr, Ipv4Addr)],
        catch_up: &CatchUp<Arc<str>>,
        outbox: &mut Outbox,
    ) {
        let address =
            scene.facts.config.ospf_api.filter(|_| !scene.is_leaving).map(|it| it.address);
        // OSPF is likeliest to run where hellos have left.
        let candidates = || {
            let hellos = scene.facts.neighbors.circuits().own_ospf_hellos();
            let greeted = hellos.filter_map(|(.., link)| match link {
                Parent::Ipv4(address) => Some(address),
                _ => None,
            });
            let rest = addresses.iter().map(|(own, _)| *own).filter(|own| !own.is_loopback());
            greeted.chain(rest).take(MAX_PROBES).collect()
        };
        self.snapshot.step((address, &candidates), scene.facts, catch_up, outbox);
        // Its session stays open even with nothing to flood, so that the guard sees ospfd end it.
        self.flooder.step((address, &candidates), self.snapshot.has_copied, scene, outbox);
        let problems = self.snapshot.connection.problem().into_iter();
        let mut problems: Vec<_> = problems.chain(self.flooder.problems()).collect();
        problems.dedup();
        if problems != self.reported {
            outbox.conditions(Topic::OspfApi, problems.iter().cloned());
            self.reported = problems;
        }
    }

    /// Input for a session that has ended is dropped.
    pub fn receive(
        &mut self,
        (session, input): (u64, Input),
        (database, catch_up): (&mut Database, &mut CatchUp<Arc<str>>),
        now: Duration,
        outbox: &mut Outbox,
    ) {
        if session == self.snapshot.connection.id() {
            self.snapshot.receive(input, (database, catch_up), now, outbox);
        } else if session == self.flooder.connection.id() {
            self.guard.watch(session, &input, now, outbox);
            self.flooder.receive(input, database, now, outbox);
        }
    }
}
