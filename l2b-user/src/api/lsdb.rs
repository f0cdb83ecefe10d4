//! The database's LSPs and LSAs, as rows.

use std::borrow::Cow;
use std::net::Ipv4Addr;
use std::time::Duration;

use l2b_core::database::ospf::frozen_lifetime;
use l2b_core::database::{AdvertId, Router};
use l2b_core::model::{LspId, RouterId, RouterKey};
use serde::ser::{Serialize, SerializeMap, Serializer};

pub struct Entry<'a> {
    pub key: RouterKey,
    pub id: AdvertId,
    pub sequence: u32,
    pub checksum: u16,
    /// In seconds.
    pub remaining_lifetime: u64,
    /// It is an LSA with the DoNotAge bit, so its lifetime stands still.
    pub do_not_age: bool,
    /// In octets.
    pub length: usize,
    /// How many members it mentions.
    pub members: usize,
    /// The router's, whichever advertisement carries it.
    pub hostname: Option<Cow<'a, str>>,
    pub own: bool,
}

/// An [`Entry`] as `decode` prints it: only what names the version.
pub struct Version<'a>(pub Entry<'a>);

pub fn is_isis(router: &Router) -> bool {
    matches!(router.key.router, RouterId::Isis(_))
}

pub fn entries(router: &Router, now: Duration, own: bool) -> impl Iterator<Item = Entry<'_>> {
    let hostname = router.hostname();
    router.adverts().map(move |advert| {
        let frozen = if is_isis(router) { None } else { frozen_lifetime(advert) };
        Entry {
            key: router.key,
            id: advert.id,
            sequence: advert.sequence,
            checksum: advert.checksum,
            remaining_lifetime: frozen
                .map_or(advert.expires.saturating_sub(now).as_secs(), u64::from),
            do_not_age: frozen.is_some(),
            length: advert.bytes.len(),
            members: advert.members.len(),
            hostname: hostname.map(Cow::from),
            own,
        }
    })
}

impl Entry<'_> {
    pub fn into_owned(self) -> Entry<'static> {
        Entry {
            hostname: self.hostname.map(|name| name.into_owned().into()),
            key: self.key,
            id: self.id,
            sequence: self.sequence,
            checksum: self.checksum,
            remaining_lifetime: self.remaining_lifetime,
            do_not_age: self.do_not_age,
            length: self.length,
            members: self.members,
            own: self.own,
        }
    }

    /// `None` for an LSA.
    pub fn lsp_id(&self) -> Option<LspId> {
        match self.key.router {
            RouterId::Isis(system) => Some(self.id.lsp_id(system)),
            RouterId::Ospf(_) => None,
        }
    }

    fn serialize_version<M: SerializeMap>(&self, map: &mut M) -> Result<(), M::Error> {
        if let Some(id) = self.lsp_id() {
            self.key.domain.serialize_scope(map)?;
            map.serialize_entry("lsp_id", &id)?;
        } else {
            map.serialize_entry("protocol", self.key.domain.protocol())?;
            self.key.domain.serialize_scope(map)?;
            map.serialize_entry("type", &self.id.kind)?;
            map.serialize_entry("id", &Ipv4Addr::from(self.id.number))?;
            map.serialize_entry("router", &self.key.router)?;
            map.serialize_entry("checksum", &self.checksum)?;
            if self.do_not_age {
                map.serialize_entry("do_not_age", &true)?;
            }
        }
        map.serialize_entry("sequence", &self.sequence)
    }
}

impl Serialize for Version<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        self.0.serialize_version(&mut map)?;
        map.end()
    }
}

impl Serialize for Entry<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut map = out.serialize_map(None)?;
        self.serialize_version(&mut map)?;
        if self.lsp_id().is_some() {
            map.serialize_entry("router", &self.key.router)?;
            map.serialize_entry("checksum", &self.checksum)?;
        }
        map.serialize_entry("remaining_lifetime", &self.remaining_lifetime)?;
        map.serialize_entry("length", &self.length)?;
        map.serialize_entry("members", &self.members)?;
        map.serialize_entry("hostname", &self.hostname)?;
        map.serialize_entry("own", &self.own)?;
        map.end()
    }
}
