//! Leaves in the journal the labels that no LSP carries, so that the next agent keeps them even if
//! the state file is damaged or could not be written.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::allocation::Segment;
use crate::journal::{Key, Record};
use crate::model::Label;
use crate::outbox::Outbox;

/// Starts each record. It is no frame that l2b reads, so a replay passes over it.
const HEADING: &[u8] = b"the labels that no LSP carries\n";
const LEASES_IN_A_RECORD: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bequest {
    /// Whether the members of IS-IS links are among them.
    pub with_isis: bool,
    pub leases: Vec<(Label, Segment)>,
}

impl Bequest {
    pub fn read(records: &[Record<'_>]) -> Self {
        let texts = records.iter().filter_map(|record| record.bytes.strip_prefix(HEADING));
        let mut whole = Self::default();
        for piece in texts.filter_map(|text| serde_json::from_slice::<Self>(text).ok()) {
            whole.with_isis |= piece.with_isis;
            whole.leases.extend(piece.leases);
        }
        whole
    }

    /// Writes the records in which this differs from what the journal holds.
    pub fn write(&self, held: &Self, now: Duration, outbox: &mut Outbox) {
        let (new, old) = (self.pieces(), held.pieces());
        for (piece, content) in new.iter().enumerate().filter(|(at, it)| old.get(*at) != Some(it)) {
            let text = [HEADING, &serde_json::to_vec(content).unwrap_or_default()].concat();
            outbox.keep(Key::Leases { piece }, Record::synthetic(now, &text));
        }
        (new.len()..old.len()).for_each(|piece| outbox.forget(Key::Leases { piece }));
    }

    fn pieces(&self) -> Vec<Self> {
        let piece = |leases: &[_]| Self { with_isis: self.with_isis, leases: leases.to_vec() };
        self.leases.chunks(LEASES_IN_A_RECORD).map(piece).collect()
    }
}
