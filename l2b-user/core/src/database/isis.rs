//! ISO 10589's update process, as a listener: checksum, authentication, sequence, purge and lifetime.

use std::collections::BTreeSet;
use std::time::Duration;

use foldhash::HashMap;

use super::Context;
use super::expiry::Expiry;
use crate::database::{Advert, AdvertId};
use crate::model::{Domain, Level, LspId, Member, RouterId, RouterKey, SystemId};
use crate::problem::Code;
use crate::wire::isis::bundle::{BundleTlv, TlvError};
use crate::wire::isis::capability::Capability;
use crate::wire::isis::lsp::{Lsp, Summary};
use crate::wire::isis::pdu::{Kind, Pdu};
use crate::wire::isis::{auth, tlv};

/// How long a purge is remembered, so that a late live copy cannot revive the LSP.
pub const ZERO_AGE_LIFETIME: Duration = Duration::from_secs(60);
/// More than these in one LSP say nothing new, and would let one frame cost without bound.
const PROBLEMS_FOR_EACH_LSP: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LspKey {
    pub domain: Domain,
    pub id: LspId,
}

struct Entry {
    summary: Summary,
    /// When a live LSP expires, or a purge is forgotten.
    deadline: Duration,
}

#[derive(Default)]
pub struct Lsdb {
    entries: HashMap<LspKey, Entry>,
    expiry: Expiry<LspKey>,
}

/// An LSP that passed every check.
#[derive(Clone, Copy)]
pub struct Genuine<'a> {
    pub key: LspKey,
    pub lsp: Lsp<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It is now the version held.
    Accepted,
    /// It is the version that was already held.
    Repeated,
    /// It made the version held expire.
    Confused,
    Ignored,
}

impl LspKey {
    /// A fragment of a router's own LSP, in the standard instance.
    pub fn of(system: SystemId, level: Level, fragment: u8) -> Self {
        Self { domain: Domain::isis(level), id: LspId { node: system.into(), fragment } }
    }

    pub fn router(self) -> RouterKey {
        RouterKey { domain: self.domain, router: RouterId::Isis(self.id.node.system) }
    }

    pub fn advert(self) -> AdvertId {
        AdvertId { kind: self.id.node.pseudonode.into(), number: self.id.fragment.into() }
    }
}

impl std::fmt::Display for LspKey {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{} LSP {}", self.domain, self.id)
    }
}

/// Checks an LSP's form, checksum and signature. Other PDUs give `None` and no problem.
pub fn validate<'a>(bytes: &'a [u8], context: &mut Context<'_>) -> Option<Genuine<'a>> {
    let Some(Kind::Lsp(level)) = Kind::of(bytes) else {
        return None;
    };
    let keys = context.rules.keys.iter().filter(|key| key.covers(Domain::isis(level)));
    let checked = || {
        let pdu = Pdu::parse(bytes).map_err(|error| (Code::MalformedLsp, error.to_string()))?;
        let lsp = Lsp::parse(pdu).ok_or((Code::MalformedLsp, String::new()))?;
        if !lsp.checksum_holds() {
            let Summary { sequence, checksum, .. } = lsp.summary;
            let why = format!(
                "sequence {sequence:#x} fails its checksum {checksum:#06x} (ISO 10589 §7.3.14.2)"
            );
            return Err((Code::BadChecksum, why));
        }
        pdu.check_tlvs().map_err(|error| (Code::MalformedLsp, error.to_string()))?;
        auth::verify(pdu, keys).map_err(|error| (Code::BadAuthentication, error.to_string()))?;
        Ok(Genuine { key: LspKey { domain: pdu.domain(level), id: lsp.summary.id }, lsp })
    };
    checked()
        .map_err(|(code, why)| {
            let id =
                Lsp::claimed_id(bytes).map_or_else(|| "with no ID".to_owned(), |id| id.to_string());
            context.report(code, format!("{} LSP {id} is ignored: {why}", Domain::isis(level)));
        })
        .ok()
}

impl Lsdb {
    /// The version held, which may be a purge. Its lifetime is the one it came with.
    pub fn held(&self, key: &LspKey) -> Option<&Summary> {
        self.entries.get(key).map(|entry| &entry.summary)
    }

    /// The routers that are the DIS of some LAN. This passes over the whole database.
    pub fn designated_routers(&self, level: Level) -> BTreeSet<SystemId> {
        let pseudonodes = self.entries.iter().filter(|(key, entry)| {
            key.domain == Domain::isis(level)
                && key.id.node.pseudonode != 0
                && !entry.summary.is_purge()
        });
        pseudonodes.map(|(key, _)| key.id.node.system).collect()
    }

    pub fn receive(
        &mut self,
        Genuine { key, lsp }: &Genuine<'_>,
        context: &mut Context<'_>,
    ) -> Verdict {
        let (key, summary) = (*key, lsp.summary);
        let held = self.held(&key);
        let entries = self.entries.len() + usize::from(held.is_none());
        match held {
            Some(held) if summary.is_confused_with(held) => {
                let why = "has two contents, so it counts as expired (ISO 10589 §7.3.16.2)";
                context.report(
                    Code::LspConfusion,
                    format!("{key}: sequence {:#x} {why}", summary.sequence),
                );
                self.purge(key, summary, context.now, context);
                return Verdict::Confused;
            }
            Some(held) if summary.compare(held).is_eq() => return Verdict::Repeated,
            Some(held) if summary.compare(held).is_lt() => return Verdict::Ignored,
            // §7.3.16.4: the purge of an unknown LSP is not kept.
            None if summary.is_purge() => return Verdict::Ignored,
            _ => {}
        }
        if summary.is_purge() {
            self.purge(key, summary, context.now, context);
            return Verdict::Accepted;
        }
        let advert = read(key, lsp, context);
        if !context.admits(key.router(), &advert, entries) {
            return Verdict::Ignored;
        }
        self.hold(key, summary, advert.expires);
        context.store.insert(key.router(), advert, context.effects);
        Verdict::Accepted
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.expiry.next()
    }

    /// Ages the database, and names each LSP that expired or was forgotten.
    pub fn expire(&mut self, context: &mut Context<'_>, mut gone: impl FnMut(LspKey)) {
        while let Some((deadline, key)) = self.expiry.pop_due(context.now) {
            if let Some(entry) = self.entries.remove(&key)
                && !entry.summary.is_purge()
            {
                self.purge(key, entry.summary, deadline, context);
            }
            gone(key);
        }
    }

    /// Reads the members of every stored LSP again, after the rules for them have changed.
    pub fn reread(&self, context: &mut Context<'_>) {
        for router in context.store.snapshot() {
            let Domain::Isis { .. } = router.key.domain else { continue };
            for old in router.adverts().filter(|old| old.members.len() + old.deferred > 0) {
                let Some(lsp) = Pdu::parse(&old.bytes).ok().and_then(Lsp::parse) else { continue };
                let new =
                    read(LspKey { domain: router.key.domain, id: lsp.summary.id }, &lsp, context);
                let new = Advert { expires: old.expires, frame: old.frame, ..new };
                context.store.insert(router.key, new, context.effects);
            }
        }
    }

    fn purge(&mut self, key: LspKey, summary: Summary, when: Duration, context: &mut Context<'_>) {
        self.hold(key, Summary { lifetime: 0, ..summary }, when.saturating_add(ZERO_AGE_LIFETIME));
        context.store.remove(key.router(), key.advert(), context.effects);
    }

    fn hold(&mut self, key: LspKey, summary: Summary, deadline: Duration) {
        let old = self.entries.insert(key, Entry { summary, deadline });
        self.expiry.set(key, old.map(|old| old.deadline), deadline);
    }
}

/// Reads what ingest needs from a live LSP.
fn read(key: LspKey, lsp: &Lsp<'_>, context: &mut Context<'_>) -> Advert {
    let (mut members, mut deferred, mut srgb, mut hostname) = (Vec::new(), 0, None, None);
    let defer = context.rules.defer_members;
    if !defer {
        // Counting first costs less than moving the members each time their list grows.
        let bundles = lsp.pdu.tlvs().of_type(tlv::BUNDLE_MEMBERS).flat_map(BundleTlv::parse);
        members.reserve_exact(bundles.map(|tlv| tlv.mentions()).sum());
    }
    let of_router = key.id.node.pseudonode == 0;
    let remote_id = context.rules.code_points.isis_remote_id;
    let mut problems = Vec::new();
    let mut report = |code, what: &str, why: &dyn std::fmt::Display| {
        if problems.len() < PROBLEMS_FOR_EACH_LSP {
            problems.push((code, format!("{key}, TLV 25{what}: {why}")));
        }
    };
    for (kind, value) in lsp.pdu.tlvs() {
        match kind {
            tlv::BUNDLE_MEMBERS => {
                match if of_router { BundleTlv::parse(value) } else { Err(TlvError::Pseudonode) } {
                    Ok(tlv) if defer => {
                        deferred += tlv.mentions();
                        tlv.check(remote_id, |error| report(error.code(), "", &error));
                    }
                    Ok(tlv) => tlv.members(key.router(), remote_id, &mut members, |error| {
                        report(error.code(), "", &error)
                    }),
                    Err(error) => report(Code::MalformedTlv, " is ignored", &error),
                }
            }
            tlv::HOSTNAME if of_router && hostname.is_none() && !value.is_empty() => {
                hostname = Some(String::from_utf8_lossy(value).into());
            }
            tlv::CAPABILITY if of_router && srgb.is_none() => {
                srgb = Capability::parse(value)
                    .and_then(|capability| capability.global_block())
                    .map(|(_, srgb)| srgb);
            }
            _ => {}
        }
    }
    problems.dedup();
    problems.into_iter().for_each(|(code, message)| context.report(code, message));
    Member::coalesce(&mut members);
    Advert {
        id: key.advert(),
        sequence: lsp.summary.sequence,
        checksum: lsp.summary.checksum,
        expires: context.now.saturating_add(Duration::from_secs(lsp.summary.lifetime.into())),
        frame: context.frame,
        bytes: lsp.pdu.bytes.into(),
        members: members.into(),
        deferred,
        srgb,
        hostname,
    }
}
