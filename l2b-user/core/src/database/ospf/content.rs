//! What ingest needs from the body of an LSA.

use std::time::Duration;

use super::LsaKey;
use crate::database::{Advert, Context, Rules};
use crate::model::{Member, Node, Parent};
use crate::problem::Code;
use crate::wire::ospf::capability::Information;
use crate::wire::ospf::link::{self, RouterLink};
use crate::wire::ospf::lsa::{Kind, Lsa};
use crate::wire::ospf::tlv::Tlvs;
use crate::wire::ospf::{bundle, prefix};

/// More than these in one LSA say nothing new, and would let one frame cost without bound.
const PROBLEMS_FOR_EACH_LSA: usize = 16;

/// The link that an Extended Link LSA describes.
pub type Subject = (Node, Option<Parent>);

/// An LSA whose body is well formed.
pub struct Content<'a> {
    key: LsaKey,
    lsa: Lsa<'a>,
    links: Vec<RouterLink<'a>>,
}

impl<'a> Content<'a> {
    pub fn parse(key: LsaKey, lsa: Lsa<'a>, rules: &Rules) -> Result<Self, String> {
        let unfit = |what: &str| format!("its length does not fit {what}");
        // This router's own only echo, up to 5 s late, the members that l2b has published itself.
        let has_members =
            rules.code_points.is_member_lsa(&lsa) && !rules.own.contains(&key.router.router);
        let tlvs = if has_members { Some(Tlvs(lsa.body)) } else { lsa.tlvs() };
        let tlvs = tlvs.ok_or_else(|| unfit("its type"))?;
        tlvs.check().map_err(|error| error.to_string())?;
        let links = if has_members { link::extended_links(tlvs) } else { link::links(&lsa) };
        let links = links.ok_or_else(|| unfit("its links"))?;
        links.iter().try_for_each(RouterLink::check).map_err(|error| error.to_string())?;
        prefix::prefixes(&lsa, key.router.domain).ok_or_else(|| unfit("its prefixes"))?;
        if matches!(lsa.kind(), Some(Kind::Network { .. })) && lsa.attached_routers().is_none() {
            return Err(unfit("a list of routers"));
        }
        Ok(Self { key, lsa, links })
    }

    pub fn subject(&self) -> Option<Subject> {
        let link = self.links.first().filter(|_| self.lsa.kind() == Some(Kind::ExtendedLink))?;
        Some((link.neighbor?, link.parent))
    }

    pub fn advert(&self, expires: Duration, context: &mut Context<'_>) -> Advert {
        let Self { key, lsa, links } = self;
        let remote_id = context.rules.code_points.ospf_remote_id(lsa.version);
        let (mut members, mut problems) = (Vec::new(), Vec::new());
        let used = if lsa.kind() == Some(Kind::ExtendedLink) { 1 } else { links.len() };
        for link in links.iter().take(used) {
            bundle::members(link, key.router, remote_id, &mut members, |error| {
                if problems.len() < PROBLEMS_FOR_EACH_LSA && !problems.contains(&error) {
                    problems.push(error);
                }
            });
        }
        for error in problems {
            context.report(error.code(), format!("{key}: {error}"));
        }
        if links.len() > used {
            let why = "every Extended Link TLV after the first is ignored (RFC 7684 §3.1)";
            context.report(Code::MalformedTlv, format!("{key}: {why}"));
        }
        Member::coalesce(&mut members);
        let information =
            lsa.tlvs().filter(|_| lsa.kind() == Some(Kind::RouterInformation)).map(Information);
        Advert {
            id: key.id,
            sequence: lsa.header.sequence.cast_unsigned(),
            checksum: lsa.header.checksum,
            expires,
            frame: context.frame,
            bytes: lsa.bytes.into(),
            members: members.into(),
            deferred: 0,
            srgb: information.and_then(Information::global_block),
            hostname: information.and_then(Information::hostname),
        }
    }
}
