//! Takes a copy of the local daemon's database, which overrules whatever l2b heard long before.

use std::time::Duration;

use super::{LsaKey, Lsdb};
use crate::database::Context;
use crate::model::Domain;
use crate::wire::ospf::lsa::Lsa;

impl Lsdb {
    /// Takes an LSA that the daemon holds, and gives whether it was news. It replaces even a later
    /// instance, unless a router has shown that one since `stale`.
    pub fn adopt(
        &mut self,
        domain: Domain,
        lsa: Lsa<'_>,
        stale: Duration,
        context: &mut Context<'_>,
    ) -> bool {
        let key = LsaKey::new(domain, &lsa.header);
        if let Some(held) = self.entries.get(&key).filter(|held| held.confirmed < stale)
            && (held.header.sequence, held.header.checksum)
                > (lsa.header.sequence, lsa.header.checksum)
            && lsa.checksum_holds()
        {
            self.expiry.set(key, Some(held.deadline), context.now);
            self.expire(context);
        }
        self.install(domain, lsa, context)
    }

    /// After a whole copy, removes the live LSAs that nobody has shown since `stale`.
    pub fn forget_unconfirmed(
        &mut self,
        domain: Domain,
        stale: Duration,
        context: &mut Context<'_>,
    ) {
        for (key, held) in &self.entries {
            if key.router.domain == domain && held.confirmed < stale && !held.header.is_flush() {
                self.expiry.set(*key, Some(held.deadline), context.now);
            }
        }
        self.expire(context);
    }
}
