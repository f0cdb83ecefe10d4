//! Programs and publishes the members that no LSP of l2b's carries: those of OSPF links, and with
//! `flood = false` all of them. They depend on hellos alone, and never on what the IGP does with them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::attachment::{self, Attachment, NOBODY, Standing};
use super::bequest::Bequest;
use super::{Allocator, Bundle, Offer};
use crate::database::{Change, Database};
use crate::facts::Facts;
use crate::journal::Record;
use crate::model::{Label, Member, Parent, RouterId, RouterKey};
use crate::outbox::{Outbox, Topic};
use crate::plan::Plan;
use crate::timing::{Alarm, Tracked, next_after};
use crate::wire::Reader;
use crate::wire::ospf::lsa::{Kind, Lsa};
use crate::wire::ospf::{Version, link};

/// After a restart, the next hellos have this long to confirm a link before its labels go.
const FIRST_HELLOS: Duration = Duration::from_secs(12);
/// A new fragment may yet be displaced by a purge from an earlier life, and lose its labels.
const HANDOVER: Duration = Duration::from_secs(12);

#[derive(Default)]
pub struct Local {
    /// When the earlier agent last heard anything, and until when that counts.
    inherited: Option<(Duration, Duration)>,
    /// After a change to `flood = true`, this lasts until the fragments have every label.
    serves_isis: bool,
    /// When it ends, if the fragments keep them.
    handover_ends: Option<Duration>,
    attachments: Vec<Attachment>,
    published: Tracked<Vec<Bundle>>,
    /// The members whose labels only forward.
    unpublished: Vec<Member>,
    bequest: Bequest,
    watching: Alarm,
    offering: Alarm,
}

impl Local {
    pub fn deadline(&self) -> Option<Duration> {
        crate::timing::earliest([self.watching.deadline(), self.offering.deadline()])
    }

    pub fn reconsider(&mut self) {
        self.offering.set_now();
    }

    pub fn published(&self) -> &Tracked<Vec<Bundle>> {
        &self.published
    }

    /// Takes the journal's synthetic records, and the time of its last record of any kind.
    pub fn inherit(
        &mut self,
        (records, last): (&[Record<'_>], Option<Duration>),
        allocator: &mut Allocator,
        now: Duration,
        outbox: &mut Outbox,
    ) {
        self.inherited = last.map(|last| (last, now + FIRST_HELLOS));
        self.bequest = Bequest::read(records);
        self.serves_isis = self.bequest.with_isis;
        allocator.allocations.adopt_labels(self.bequest.leases.iter().cloned().collect());
        self.bequest.write(&Bequest::default(), now, outbox);
    }

    /// Gives a plan that was cleared the labels that are in no database.
    pub fn claim(&self, plan: &mut Plan) {
        self.unpublished.iter().for_each(|member| plan.apply(&Change::Added(member.clone())));
    }

    /// The links to make an offer for, if one is due. `own` is the revision of this router's
    /// advertisements, and `content` that of whatever else the members depend on beyond the facts.
    pub fn review(
        &mut self,
        facts: Facts<'_>,
        database: &Database,
        (own, content): (u64, u64),
    ) -> Option<&[Attachment]> {
        if self.watching.rings(facts.revision + own, facts.neighbors.heard_until()) {
            let attachments = self.find(facts, database);
            if attachments != self.attachments {
                self.attachments = attachments;
                self.reconsider();
            }
        }
        self.offering.rings(facts.revision + content, facts.now).then_some(&self.attachments)
    }

    fn find(&mut self, facts: Facts<'_>, database: &Database) -> Vec<Attachment> {
        let (Facts { config, neighbors, .. }, now) = (facts, facts.neighbors.heard_until());
        self.inherited = self.inherited.filter(|(_, until)| *until > now);
        let Some(settings) = config.originate() else {
            self.serves_isis = false;
            return Vec::new();
        };
        let hands_over = settings.flood && self.serves_isis && self.is_in_lsps(database);
        self.handover_ends = hands_over.then(|| self.handover_ends.unwrap_or(now + HANDOVER));
        self.watching.set(next_after(now, self.handover_ends));
        let has_ended = self.handover_ends.is_some_and(|end| end <= now);
        self.serves_isis = !settings.flood || (self.serves_isis && !has_ended);
        let at = |moment| {
            let mut found = attachment::ospf(facts, moment);
            for system in neighbors.own_ids().iter().filter_map(|id| id.system()) {
                if self.serves_isis {
                    found.extend(attachment::isis(
                        &neighbors.circuits().adjacencies(moment),
                        system,
                    ));
                }
            }
            found.retain(|it| {
                let interface = facts.inventory.interfaces.get(&it.circuit.interface);
                interface.is_some_and(|interface| interface.bundle.is_some())
            });
            found
        };
        let mut found = at(now);
        for link in found.iter_mut().filter(|link| is_left_out(link, database)) {
            link.standing = Standing::Heard;
        }
        // The ring may have had no room for the hellos that came while no agent ran.
        for link in self.inherited.into_iter().flat_map(|(last, _)| at(last)) {
            if !found.contains(&link) {
                found.push(Attachment { standing: Standing::Heard, ..link });
            }
        }
        if !found.is_empty() {
            self.watching.set(neighbors.circuits().next_lapse(now));
            self.watching.set(self.inherited.map(|(_, until)| until));
        }
        found.extend(attachment::configured(facts).filter(|_| !settings.flood));
        found
    }

    /// Whether this router's LSPs have taken over every label of an IS-IS link.
    fn is_in_lsps(&self, database: &Database) -> bool {
        let mut bundles = self.published.iter().filter(|it| it.key.router.system().is_some());
        // A new agent knows the labels only once it has made its first offer.
        let knows = self.inherited.is_none() || bundles.clone().next().is_some();
        knows
            && bundles.all(|bundle| {
                let lsps = database.store.router(&bundle.key).into_iter();
                let members = lsps.flat_map(|it| it.adverts()).flat_map(|lsp| &lsp.members);
                labels(&bundle.members).is_subset(&labels(members))
            })
    }

    /// Brings the database and the plan into line with an offer.
    pub fn adopt(
        &mut self,
        offer: Offer,
        database: &mut Database,
        plan: &mut Plan,
        now: Duration,
        outbox: &mut Outbox,
    ) {
        self.offering.set(next_after(now, offer.until));
        outbox.conditions(Topic::Local, offer.problems);
        let bequest = Bequest { with_isis: self.serves_isis, leases: offer.leases };
        bequest.write(&self.bequest, now, outbox);
        self.bequest = bequest;

        let (published, rest): (Vec<_>, Vec<_>) =
            offer.bundles.into_iter().partition(|bundle| bundle.is_adjacent);
        let mut routers: BTreeMap<RouterKey, Vec<Member>> =
            self.published.iter().map(|bundle| (bundle.key, Vec::new())).collect();
        for bundle in &published {
            routers.entry(bundle.key).or_default().extend_from_slice(&bundle.members);
        }
        routers.into_iter().for_each(|(key, members)| database.set_local(key, members));
        self.published.update(published);

        // Under another name, so that the plan keeps these claims apart from the database's.
        let mut unpublished: Vec<_> = rest.into_iter().flat_map(|bundle| bundle.members).collect();
        unpublished.iter_mut().for_each(|member| member.key.router = RouterId::Ospf(NOBODY));
        Member::coalesce(&mut unpublished);
        if unpublished != self.unpublished {
            let old = std::mem::replace(&mut self.unpublished, unpublished);
            old.into_iter().for_each(|member| plan.apply(&Change::Removed(member)));
            self.claim(plan);
        }
    }
}

fn labels<'a>(members: impl IntoIterator<Item = &'a Member>) -> BTreeSet<Label> {
    let sids = members.into_iter().flat_map(|member| &member.adj_sids);
    sids.filter_map(|sid| sid.sid.label()).collect()
}

/// Whether this router's router LSAs are known, and do not list the link. Hellos cannot
/// show that an adjacency is full, or tell a LAN before its election from a point-to-point link.
fn is_left_out(link: &Attachment, database: &Database) -> bool {
    let key = RouterKey { domain: link.domain, router: link.router };
    let router = database.store.router(&key).filter(|_| link.router.system().is_none());
    let lsas: Vec<_> = (router.into_iter().flat_map(|router| router.adverts()))
        .filter_map(|advert| Lsa::read(Version::of(link.domain), &mut Reader(&advert.bytes)))
        .filter(|lsa| matches!(lsa.kind(), Some(Kind::Router { .. })))
        .collect();
    let mut links = lsas.iter().filter_map(link::links).flatten();
    // An unnumbered link has an address in its hellos and an index in the LSA.
    let is_another = |listed: Option<Parent>| match (listed, link.parent) {
        (Some(Parent::Ipv4(a)), Some(Parent::Ipv4(b))) => a != b,
        (Some(Parent::LinkIds { local_id: a, .. }), Some(Parent::LinkIds { local_id: b, .. })) => {
            a != b
        }
        _ => false,
    };
    !lsas.is_empty()
        && links.all(|listed| listed.neighbor != Some(link.neighbor) || is_another(listed.parent))
}
