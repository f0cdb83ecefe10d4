//! Adds l2b's fragments to the daemon's CSNPs.
//!
//! A neighbour resends whatever a CSNP omits (ISO 10589 §7.3.15.2), and FRR runs SPF for every
//! copy that it hears, even of a version that it has.

use std::time::Duration;

use crate::model::LspId;
use crate::wire::isis::lsp::Summary;
use crate::wire::isis::pdu::Pdu;
use crate::wire::isis::snp::Snp;
use crate::wire::isis::tlv;

/// How far ahead the agent lets tc hold CSNPs back. They are lost for so long if it dies, and one
/// that has waited longer describes a database that may have moved on.
pub const CSNP_HOLD: Duration = Duration::from_secs(2);

/// Whether l2b can write this CSNP again and lose nothing of it.
pub fn can_amend(pdu: Pdu<'_>) -> bool {
    pdu.tlvs().all(|(kind, _)| matches!(kind, tlv::LSP_ENTRIES | tlv::AUTHENTICATION))
}

/// CSNPs that cover the same range, and list `fragments` too. What the daemon lists stays as it is.
///
/// Only the daemon knows the circuit's MTU, so none is longer than its own, or than 512 octets.
pub fn amend(csnp: &Snp, fragments: impl Iterator<Item = Summary>) -> Vec<Snp> {
    let Some((mut first, last)) = csnp.range else { return Vec::new() };
    let is_omitted = |id| csnp.covers(id) && csnp.entries.iter().all(|entry| entry.id != id);
    let mut entries = csnp.entries.clone();
    entries.extend(fragments.filter(|fragment| is_omitted(fragment.id)));
    entries.sort_by_key(|entry| entry.id);

    let mut parts = Vec::new();
    let mut rest = &entries[..];
    let room = csnp.entries.len().max(Snp::MAX_ENTRIES);
    while let Some((part @ [.., end], after @ [_, ..])) = rest.split_at_checked(room) {
        parts.push(Snp { range: Some((first, end.id)), entries: part.to_vec(), ..*csnp });
        let next = u64::from_be_bytes(end.id.octets()).saturating_add(1);
        (first, rest) = (LspId::from_octets(next.to_be_bytes()), after);
    }
    parts.push(Snp { range: Some((first, last)), entries: rest.to_vec(), ..*csnp });
    parts
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::{Level, SystemId};

    fn id(number: u64) -> LspId {
        LspId::from_octets(number.to_be_bytes())
    }

    fn entry(number: u64, sequence: u32) -> Summary {
        Summary { lifetime: 9, id: id(number), sequence, checksum: 1 }
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn the_parts_say_what_the_whole_did_and_list_the_fragments(
            listed in prop::collection::btree_set(100..400u64, 0..90),
            fragments in prop::collection::btree_set(90..410u64, 0..64),
        ) {
            let entries = listed.iter().map(|number| entry(*number, 1)).collect();
            let csnp = Snp { level: Level::Two, source: SystemId([1; 6]), range: Some((id(100), id(399))), entries };
            let parts = amend(&csnp, fragments.iter().map(|number| entry(*number, 2)));
            for number in 90..410 {
                let covering: Vec<_> = parts.iter().filter(|part| part.covers(id(number))).collect();
                prop_assert_eq!(covering.len(), usize::from(csnp.covers(id(number))));
                let found = covering.iter().flat_map(|part| &part.entries).find(|entry| entry.id == id(number));
                let added = fragments.contains(&number) && csnp.covers(id(number));
                let expected = listed.contains(&number).then_some(1).or(added.then_some(2));
                prop_assert_eq!(found.map(|entry| entry.sequence), expected);
            }
            let longest = csnp.emit().len().max(512 - 69);
            prop_assert!(parts.iter().all(|part| part.emit().len() <= longest));
        }
    }
}
