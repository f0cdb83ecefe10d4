//! Reads the programs' records in order, from the ring or, where it holds only a key, from `backlog`.

use std::os::fd::{AsRawFd, RawFd};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use l2b_common::maps::{BACKLOG_PARTS, BacklogPart, MAX_FRAME, RecordHeader};

use crate::sys::Watchable;
use crate::sys::bpf::Map;

pub struct Ring {
    ring: RingBuf<MapData>,
    /// The pinned one, and any of another size that an earlier agent's programs wrote to.
    backlogs: Vec<Map<u64, BacklogPart>>,
}

impl Ring {
    pub(super) fn new(ring: MapData, backlogs: Vec<Map<u64, BacklogPart>>) -> Result<Self> {
        Ok(Self { ring: RingBuf::try_from(aya::maps::Map::RingBuf(ring))?, backlogs })
    }

    /// Hands the next record to `job`, and gives `false` if there is none. The record is consumed
    /// only afterwards, so a crash loses nothing.
    pub fn read(&mut self, job: impl FnOnce(&[u8])) -> bool {
        let Some(item) = self.ring.next() else { return false };
        let Ok(key) = <[u8; 8]>::try_from(&*item).map(u64::from_ne_bytes) else {
            job(&item);
            return true;
        };
        // No backlog has the record if an earlier agent read it, and died just afterwards.
        for backlog in &self.backlogs {
            let Some((record, keys)) = join(key, |key| backlog.get(&key).ok()?) else { continue };
            job(&record);
            // Removal fails only for a key that is absent.
            let _ = backlog.remove_many(&keys);
            break;
        }
        true
    }
}

/// The record that starts at `first`, and the keys of its parts.
fn join(first: u64, part: impl Fn(u64) -> Option<BacklogPart>) -> Option<(Vec<u8>, Vec<u64>)> {
    const HEADER: usize = size_of::<RecordHeader>();
    let (mut record, mut keys) = (Vec::new(), Vec::new());
    for key in (0..BACKLOG_PARTS as u64).map(|index| first.wrapping_add(index)) {
        record.extend_from_slice(&part(key)?.octets);
        keys.push(key);
        let header: RecordHeader = bytemuck::pod_read_unaligned(&record[..HEADER]);
        let length = HEADER + MAX_FRAME.min(header.length as usize);
        if record.len() >= length {
            record.truncate(length);
            return Some((record, keys));
        }
    }
    None
}

impl Watchable for Ring {}

impl AsRawFd for Ring {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}
