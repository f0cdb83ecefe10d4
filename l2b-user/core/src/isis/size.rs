//! How large a fragment may be.
//!
//! A fragment that one link cannot carry leaves a placeholder in the routers beyond it. FRR's SPF
//! stops there, and loses the routes in any fragment of that router that it learns afterwards.

use std::collections::BTreeMap;
use std::time::Duration;

use l2b_common::isis::{LLC, LSP_HEADER_LEN};

use super::contention::is_l2b_fragment;
use crate::config::Originate;
use crate::facts::Facts;
use crate::wire::isis::lsp::Lsp;
use crate::wire::isis::{auth, tlv};
use crate::wire::key::Key;

/// Every IS-IS link carries this: it is ISO 10589's least originatingLSPBufferSize.
const ALWAYS_CARRIED: usize = 512;

/// The sizes of the LSPs that routing daemons flood in one level.
#[derive(Default)]
pub struct Flooded {
    /// When the last LSP of each length expires.
    until: BTreeMap<usize, Duration>,
}

impl Flooded {
    /// Gives whether the level is now known to carry more. Another l2b's fragment proves nothing,
    /// since that may not get everywhere either.
    pub fn note(&mut self, lsp: &Lsp<'_>, now: Duration) -> bool {
        let length = lsp.pdu.bytes.len();
        if length <= ALWAYS_CARRIED || is_l2b_fragment(lsp.pdu) {
            return false;
        }
        let is_larger = length > self.largest(now).0;
        let until = self.until.entry(length).or_default();
        *until = (now + Duration::from_secs(lsp.summary.lifetime.into())).max(*until);
        is_larger
    }

    /// The largest LSP that the level is known to carry, and until when.
    pub fn largest(&self, now: Duration) -> (usize, Option<Duration>) {
        let live = self.until.iter().rev().find(|(_, until)| **until > now);
        live.map_or((ALWAYS_CARRIED, None), |(length, until)| (*length, Some(*until)))
    }
}

/// The size for fragments, and the size to which they may grow.
pub fn choose(settings: &Originate, flooded: Option<&Flooded>, facts: Facts<'_>) -> [usize; 2] {
    let known =
        [ALWAYS_CARRIED, flooded.map_or(ALWAYS_CARRIED, |sizes| sizes.largest(facts.now).0)];
    let circuits = facts.neighbors.adjacencies().iter().map(|adjacency| &adjacency.circuit);
    let ports = circuits.flat_map(|circuit| facts.inventory.ports_of(&circuit.interface));
    let narrowest = ports.map(|port| (port.link.mtu as usize).saturating_sub(LLC.len())).min();
    let sizes = settings.lsp_mtu.map_or(known, |size| [size as usize; 2]);
    sizes.map(|size| size.min(narrowest.unwrap_or(size)))
}

/// Octets for TLVs in a fragment of this size.
pub fn room(size: usize, key: Option<&Key>) -> usize {
    size.saturating_sub(LSP_HEADER_LEN + auth::overhead(key))
}

/// The longest value for a TLV. Two of the longest that IS-IS allows just miss the smallest
/// fragment, which would then stay half empty.
pub fn longest_value(size: usize, key: Option<&Key>) -> usize {
    (room(size, key) / 2).saturating_sub(2).min(tlv::MAX_VALUE)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Level, LspId};
    use crate::wire::isis::lsp::Summary;
    use crate::wire::isis::pdu::Pdu;

    #[test]
    fn only_a_daemons_live_lsp_shows_that_more_than_512_octets_are_carried() {
        let mut flooded = Flooded::default();
        for (kind, count, lifetime) in [
            (tlv::IPV4_PREFIXES, 3, 200),
            (tlv::IPV4_PREFIXES, 4, 100),
            (tlv::BUNDLE_MEMBERS, 5, 900),
        ] {
            let summary =
                Summary { lifetime, id: LspId::from_octets([1; 8]), sequence: 1, checksum: 0 };
            let tlvs = [&[kind, 198][..], &[0; 198]].concat().repeat(count);
            let pdu = Lsp::emit(Level::Two, &summary, 3, &tlvs);
            flooded.note(&Lsp::parse(Pdu::parse(&pdu).unwrap()).unwrap(), Duration::ZERO);
        }
        let sizes = [0, 100, 200].map(|now| flooded.largest(Duration::from_secs(now)).0);
        assert_eq!(sizes, [827, 627, 512]);
    }
}
