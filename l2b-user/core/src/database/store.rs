//! Every router's accepted advertisements, and the members that they add up to.

use std::sync::Arc;

use foldhash::HashMap;

use super::router::{Advert, AdvertId, Router};
use crate::model::{Member, RouterKey};
use crate::problem::Problem;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change<M = Member> {
    Added(M),
    Changed(M),
    /// The member as it last stood.
    Removed(M),
}

impl<M> Change<M> {
    pub fn member(&self) -> &M {
        let (Self::Added(member) | Self::Changed(member) | Self::Removed(member)) = self;
        member
    }
}

impl Change<&Member> {
    #[inline]
    pub(super) fn cloned(self) -> Change {
        match self {
            Self::Added(member) => Change::Added(member.clone()),
            Self::Changed(member) => Change::Changed(member.clone()),
            Self::Removed(member) => Change::Removed(member.clone()),
        }
    }
}

/// What some input did. The caller drains it.
#[derive(Default)]
pub struct Effects {
    pub problems: Vec<Problem>,
    /// These two stay empty unless the database was made with [`AdvertStore::tracking`].
    pub changes: Vec<Change>,
    pub routers: Vec<RouterKey>,
}

#[derive(Default)]
pub struct AdvertStore {
    /// Behind `Arc`s, so that a snapshot for another thread copies no advertisement.
    routers: HashMap<RouterKey, Arc<Router>>,
    size: Size,
    tracking: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub adverts: usize,
    /// A member counts once for each advertisement that mentions it; while it is deferred, once
    /// for each mention.
    pub members: usize,
    pub bytes: usize,
}

impl Size {
    fn of(advert: Option<&Advert>) -> Self {
        advert.map_or_else(Self::default, |advert| Self {
            adverts: usize::from(advert.id != AdvertId::LOCAL),
            members: advert.members.len() + advert.deferred,
            bytes: advert.bytes.len(),
        })
    }

    fn exchange(self, old: Self, new: Self) -> Self {
        Self {
            adverts: self.adverts - old.adverts + new.adverts,
            members: self.members - old.members + new.members,
            bytes: self.bytes - old.bytes + new.bytes,
        }
    }
}

impl AdvertStore {
    /// A database that reports each change in [`Effects`].
    pub fn tracking() -> Self {
        Self { tracking: true, ..Self::default() }
    }

    pub fn size(&self) -> Size {
        self.size
    }

    /// The size that the database would have with this advertisement.
    pub fn size_with(&self, key: RouterKey, advert: &Advert) -> Size {
        let old = self.routers.get(&key).and_then(|router| router.advert(advert.id));
        self.size.exchange(Size::of(old), Size::of(Some(advert)))
    }

    pub fn router(&self, key: &RouterKey) -> Option<&Arc<Router>> {
        self.routers.get(key)
    }

    /// Every router, in no order.
    pub fn snapshot(&self) -> Vec<Arc<Router>> {
        self.routers.values().cloned().collect()
    }

    pub fn insert(&mut self, key: RouterKey, advert: Advert, effects: &mut Effects) {
        self.replace(key, advert.id, Some(Arc::new(advert)), effects);
    }

    pub fn remove(&mut self, key: RouterKey, id: AdvertId, effects: &mut Effects) {
        if self.routers.get(&key).is_some_and(|router| router.advert(id).is_some()) {
            self.replace(key, id, None, effects);
        }
    }

    fn replace(
        &mut self,
        key: RouterKey,
        id: AdvertId,
        new: Option<Arc<Advert>>,
        effects: &mut Effects,
    ) {
        let router = self.routers.entry(key).or_insert_with(|| Arc::new(Router::new(key)));
        let router = Arc::make_mut(router);
        self.size = self.size.exchange(Size::of(router.advert(id)), Size::of(new.as_deref()));
        if self.tracking {
            router.replace_and_compare(id, new, &mut effects.changes);
            effects.routers.push(key);
        } else {
            router.replace(id, new);
        }
        if router.sources().next().is_none() {
            self.routers.remove(&key);
        }
    }
}
