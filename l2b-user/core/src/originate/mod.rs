//! What this router offers to advertise: its members, each with a link identifier and labels.

mod allocation;
mod attachment;
mod bequest;
mod content;
mod damping;
mod local;

use std::collections::BTreeMap;
use std::time::Duration;

pub use allocation::Allocations;
use allocation::{Over, Segment};
pub use attachment::{Attachment, isis as isis_attachments};
pub use content::Bundle;
use content::Draft;
use damping::Damping;
pub use local::Local;

use crate::config::Config;
use crate::database::Database;
use crate::facts::Facts;
use crate::far_ends::FarEnd;
use crate::model::{Label, LinkId, SidFlags};
use crate::plan::Plan;
use crate::ports::Inventory;
use crate::problem::Problem;
use crate::timing::earliest;

const STORE_AGAIN: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Offer {
    pub bundles: Vec<Bundle>,
    pub problems: Vec<Problem>,
    leases: Vec<(Label, Segment)>,
    /// When the same facts will give another offer.
    pub until: Option<Duration>,
}

/// Hands out link identifiers and labels, and sees that they are stored before they are offered.
#[derive(Default)]
pub struct Allocator {
    allocations: Allocations,
    damping: Damping,
    /// What the state file was last asked to hold.
    submitted: Option<Allocations>,
    /// Why it could not, and when to ask again.
    failure: Option<(Problem, Duration)>,
    has_inherited: bool,
}

impl Allocator {
    /// Starts from what the state file holds.
    pub fn restore(&mut self, allocations: Allocations) {
        self.allocations = allocations;
    }

    pub fn allocations(&self) -> &Allocations {
        &self.allocations
    }

    pub fn identify(&mut self, inventory: &mut Inventory, config: &Config) {
        if config.originate().is_some() {
            self.allocations.identify(inventory, config);
        }
    }

    pub fn member_failed(&mut self, member: LinkId, now: Duration) {
        self.damping.failed(member, now);
    }

    /// Keeps the labels that the earlier agent had in use, once its LSPs are in the plan. The state
    /// file lacks them if it is damaged or could not be written, and other routers still send to them.
    pub fn inherit(&mut self, config: &Config, database: &Database, plan: &Plan) {
        let is_first = !std::mem::replace(&mut self.has_inherited, true);
        let Some(settings) = config.originate().filter(|_| is_first) else { return };
        let mut in_use = BTreeMap::new();
        let routers = database.own_routers();
        let isis = routers.iter().filter(|router| router.key.router.system().is_some());
        for member in isis.flat_map(|router| router.members()) {
            in_use.extend(member.adj_sids.iter().filter_map(|sid| {
                let label = sid.sid.label().filter(|label| settings.labels.contains(*label))?;
                let route = plan.route(label)?;
                let segment = Segment {
                    over: match sid.flags.has(SidFlags::SET) {
                        true => Over::Set(route.bundle.to_string()),
                        false => Over::Member(member.key.link_id),
                    },
                    vlans: route.hops.first()?.tags.ids(),
                    lan_neighbor: sid.lan_neighbor,
                    ipv6: sid.flags.has(SidFlags::IPV6),
                };
                Some((label, segment))
            }));
        }
        self.allocations.adopt_labels(in_use);
    }

    /// `None` if [`Self::allocations`] must be stored first, and [`Self::stored`] told of it.
    pub fn offer(
        &mut self,
        attachments: &[Attachment],
        facts: Facts<'_>,
        far_ends: &BTreeMap<u32, FarEnd>,
        plan: &Plan,
    ) -> Option<Offer> {
        let (Some(settings), now) = (facts.config.originate(), facts.now) else {
            return Some(Offer::default());
        };
        let draft = Draft { facts, settings, attachments, far_ends, damping: &self.damping, plan };
        let labels = draft.labels(&mut self.allocations);
        let retry = self.failure.as_ref().map(|(_, retry)| *retry);
        if self.submitted.as_ref() != Some(&self.allocations) || retry.is_some_and(|at| at <= now) {
            return None;
        }
        let bundles = draft.bundles(&labels, self.failure.is_none());
        let (leases, mut problems) = (labels.leases(), labels.problems);
        problems.extend(self.failure.as_ref().map(|(problem, _)| problem.clone()));
        Some(Offer {
            bundles,
            problems,
            leases,
            until: earliest([retry, self.damping.next_return(now)]),
        })
    }

    pub fn stored(&mut self, outcome: Result<(), Problem>, now: Duration) {
        self.submitted = Some(self.allocations.clone());
        self.failure = outcome.err().map(|problem| (problem, now + STORE_AGAIN));
    }
}
