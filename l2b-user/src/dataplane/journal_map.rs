//! Ring records, and the pinned journal of those that forwarding depends on.
//!
//! A restarted agent replays the journal through its ordinary checks. So it knows this router's
//! own LSPs and neighbours before it touches `fib`, and needs no grace period.

use std::collections::HashSet;
use std::io;
use std::time::Duration;

use bytemuck::Zeroable;
use l2b_common::maps::{JournalEntry, JournalKey, MAX_JOURNAL, RecordHeader};
use l2b_core::model::Tags;
use l2b_core::wire::digest::Hash;
use l2b_core::wire::ethernet::Frame;

use crate::sys::bpf::Map;

/// A frame that a BPF program reported.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub header: RecordHeader,
    pub bytes: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn parse(item: &'a [u8]) -> Option<Self> {
        let (header, bytes) = item.split_at_checked(size_of::<RecordHeader>())?;
        Some(Self { header: bytemuck::pod_read_unaligned(header), bytes })
    }

    /// A frame that came from no port.
    pub fn synthetic(time: Duration, bytes: &'a [u8]) -> Self {
        Self {
            header: RecordHeader {
                time_ns: time.as_nanos() as u64,
                length: bytes.len() as u32,
                ..RecordHeader::zeroed()
            },
            bytes,
        }
    }

    pub fn is_synthetic(&self) -> bool {
        self.header.ifindex == 0
    }

    pub fn time(&self) -> Duration {
        Duration::from_nanos(self.header.time_ns)
    }

    /// Whether a daemon on this router sent it.
    pub fn is_own(&self) -> bool {
        self.header.egress != 0
    }

    pub fn frame(&self) -> Option<Frame<'a>> {
        let tag = self.header.vlan;
        Frame::parse(
            self.bytes,
            Tags::default().with(tag.protocol, if tag.protocol == 0 { 0 } else { tag.id })?,
        )
    }
}

pub struct Journal {
    map: Map<JournalKey, JournalEntry>,
    /// What this agent has kept.
    kept: HashSet<JournalKey>,
    /// Set by a failure, until it is taken.
    pub error: Option<io::Error>,
}

impl Journal {
    pub(super) fn new(map: Map<JournalKey, JournalEntry>) -> Self {
        Self { map, kept: HashSet::new(), error: None }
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

    /// Keeps a record in place of the last one with this name. A frame above the jumbo size is not kept.
    pub fn keep(&mut self, name: &str, record: Record<'_>) {
        let header = RecordHeader { length: record.bytes.len() as u32, hidden: 0, ..record.header };
        let mut entry = JournalEntry { header, frame: [0; _] };
        let Some(frame) = entry.frame.get_mut(..record.bytes.len()) else {
            return self.forget(name);
        };
        frame.copy_from_slice(record.bytes);
        let key = key(name);
        // Anyone on a link can send hellos, so half of the journal is for this router's own records.
        let heard = !record.is_own() && !record.is_synthetic();
        if heard && self.kept.len() >= MAX_JOURNAL / 2 && !self.kept.contains(&key) {
            return;
        }
        self.kept.insert(key);
        self.note(self.map.set(&key, &entry));
    }

    pub fn forget(&mut self, name: &str) {
        let key = key(name);
        self.kept.remove(&key);
        self.note(self.map.remove(&key));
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

    fn note(&mut self, outcome: io::Result<()>) {
        self.error = self.error.take().or(outcome.err());
    }
}

fn key(name: &str) -> JournalKey {
    JournalKey { id: Hash::Sha256.digest(&[name.as_bytes()]).try_into().unwrap_or_default() }
}
