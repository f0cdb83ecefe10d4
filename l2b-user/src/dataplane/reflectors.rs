//! The `stamp` map, which tells the programs where to reflect and to timestamp.

use std::collections::BTreeMap;
use std::io;

use bytemuck::Zeroable;
use l2b_common::stamp::{StampPort, StampSettings};

use crate::sys::bpf::Map;

pub struct Reflectors(pub(super) Map<u32, StampPort>);

impl Reflectors {
    /// Makes these the map's entries. A member keeps its sessions, so that the far end sees its
    /// sequence numbers go on through a restart.
    pub fn set(&self, wanted: &BTreeMap<u32, StampSettings>) -> io::Result<()> {
        for ifindex in self.0.keys()?.iter().filter(|ifindex| !wanted.contains_key(ifindex)) {
            self.0.remove(ifindex)?;
        }
        for (ifindex, settings) in wanted {
            let old = self.0.get(ifindex)?.unwrap_or_else(StampPort::zeroed);
            if old.settings != *settings {
                // The old limit's debt could silence a reflector with a higher one.
                self.0
                    .set(ifindex, &StampPort { settings: *settings, probes_rested_ns: 0, ..old })?;
            }
        }
        Ok(())
    }
}
