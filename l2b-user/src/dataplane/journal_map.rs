//! The pinned `journal` map, which holds the records that the next agent replays.

use std::collections::HashSet;
use std::io;

use l2b_common::maps::{JournalEntry, JournalKey, MAX_JOURNAL, MAX_JOURNAL_RECORD, RecordHeader};
use l2b_core::journal::{Key, Record};
use l2b_core::outbox::KeptRecord;

use crate::sys::bpf::Map;

pub struct Journal {
    map: Map<JournalKey, JournalEntry>,
    /// What this agent has kept.
    kept: HashSet<JournalKey>,
}

impl Journal {
    pub(super) fn new(map: Map<JournalKey, JournalEntry>) -> Self {
        Self { map, kept: HashSet::new() }
    }

    pub fn open(pins: &super::Pins) -> anyhow::Result<Option<Self>> {
        pins.map("journal")?.map(|map| Map::new(&map).map(Self::new)).transpose()
    }

    /// Every record, oldest first, as the ring would give it.
    pub fn records(&self) -> io::Result<Vec<Vec<u8>>> {
        let mut records = Vec::new();
        for key in self.map.keys()? {
            let Some(JournalEntry { header, frame }) = self.map.get(&key)? else { continue };
            let frame = frame.get(..header.length as usize).unwrap_or_default();
            records.push((header.time_ns, [bytemuck::bytes_of(&header), frame].concat()));
        }
        records.sort();
        Ok(records.into_iter().map(|(_, record)| record).collect())
    }

    /// Keeps a record in place of the last one with its key, or with `None` only removes that.
    pub fn write(&mut self, key: &Key, record: Option<&KeptRecord>) -> io::Result<()> {
        let key = key.stored();
        // A frame above the jumbo size is not kept.
        let Some((header, bytes)) = record.filter(|(_, bytes)| bytes.len() <= MAX_JOURNAL_RECORD)
        else {
            self.kept.remove(&key);
            return self.map.remove(&key);
        };
        // Anyone on a link can send hellos, so half of the journal is for this router's own records.
        let record = Record { header: *header, bytes };
        let heard = !record.is_own() && !record.is_synthetic();
        if heard && self.kept.len() >= MAX_JOURNAL / 2 && !self.kept.contains(&key) {
            return Ok(());
        }
        let header = RecordHeader { length: bytes.len() as u32, hidden: 0, ..*header };
        let mut entry = JournalEntry { header, frame: [0; _] };
        entry.frame[..bytes.len()].copy_from_slice(bytes);
        self.kept.insert(key);
        self.map.set(&key, &entry)
    }

    /// After a replay, removes what was not kept again. So names need not be the same in every release.
    pub fn sweep(&mut self) -> io::Result<()> {
        self.map.remove_many(
            &self
                .map
                .keys()?
                .into_iter()
                .filter(|key| !self.kept.contains(key))
                .collect::<Vec<_>>(),
        )
    }
}
