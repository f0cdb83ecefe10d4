//! Keeps the arrays that repeat `fib` and `ingress` for speed. [`FastState`] gives the protocol.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{Ordering, fence};

use bytemuck::Zeroable;
use l2b_common::maps::{FAST_INGRESS_SLOTS, FastIngress, FastState, FibEntry, IngressKey};

use crate::sys::bpf::Map;

pub struct Fast {
    state: Map<u32, FastState>,
    fib: Map<u32, FibEntry>,
    ingress: Map<u32, FastIngress>,
    version: u32,
    /// What may have changed since the arrays were last written.
    labels: Vec<u32>,
    addresses: bool,
}

impl Fast {
    /// Takes the arrays out of use, because an earlier agent may have died while it wrote them.
    pub fn adopt(
        state: Map<u32, FastState>,
        fib: Map<u32, FibEntry>,
        ingress: Map<u32, FastIngress>,
    ) -> io::Result<Self> {
        let version = state.get(&0)?.map_or(0, |state| state.version);
        // One label for each slot.
        let labels = (0..fib.capacity() as u32).collect();
        let mut fast = Self { state, fib, ingress, version, labels, addresses: true };
        fast.suspend()?;
        Ok(fast)
    }

    /// Call this before these labels change in `fib`.
    pub fn changing_labels(&mut self, labels: &[u32]) -> io::Result<()> {
        if labels.is_empty() {
            return Ok(());
        }
        self.labels.extend(labels);
        self.suspend()
    }

    /// Call this before `ingress` changes.
    pub fn changing_addresses(&mut self) -> io::Result<()> {
        self.addresses = true;
        self.suspend()
    }

    /// Makes the arrays agree with the hash maps, which hold these, and puts them back in use.
    pub fn resume(
        &mut self,
        entries: &foldhash::HashMap<u32, FibEntry>,
        addresses: &HashMap<IngressKey, u32>,
    ) -> io::Result<()> {
        if self.is_in_use() {
            return Ok(());
        }
        // The last write to a slot wins, so the labels that have gone come first.
        self.labels.sort_by_cached_key(|label| entries.contains_key(label));
        for labels in self.labels.chunks(1024) {
            let entry = |label| entries.get(label).copied().unwrap_or(FibEntry::zeroed());
            let slots: Vec<_> = labels.iter().map(|label| label & self.label_mask()).collect();
            self.fib.set_many(&slots, &labels.iter().map(entry).collect::<Vec<_>>())?;
        }
        self.labels = Vec::new();
        if self.addresses {
            let mut values = vec![FastIngress::zeroed(); FAST_INGRESS_SLOTS];
            for (&key, &native) in addresses {
                values[key.slot() as usize] = FastIngress { key, native };
            }
            self.ingress.set_many(&Vec::from_iter(0..FAST_INGRESS_SLOTS as u32), &values)?;
            self.addresses = false;
        }
        self.advance()
    }

    fn is_in_use(&self) -> bool {
        self.version % 2 == 1
    }

    /// The array's size is a power of two.
    fn label_mask(&self) -> u32 {
        self.fib.capacity() as u32 - 1
    }

    fn suspend(&mut self) -> io::Result<()> {
        if self.is_in_use() { self.advance() } else { Ok(()) }
    }

    fn advance(&mut self) -> io::Result<()> {
        let version = self.version.wrapping_add(1);
        // A system call is no memory barrier, and on arm64 the writes could be seen in any order.
        fence(Ordering::SeqCst);
        self.state.set(&0, &FastState { version, label_mask: self.label_mask() })?;
        fence(Ordering::SeqCst);
        self.version = version;
        Ok(())
    }
}
