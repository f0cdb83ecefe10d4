//! Joins the fragments of tunnels' packets. A mirrored frame of full size seldom fits one packet.

use std::net::IpAddr;

use foldhash::HashMap;
use l2b_core::database::Context;
use l2b_core::database::ospf::Reassembly;
use l2b_core::wire::ip::{Fragment, Packet};

use super::census::Census;
use super::traffic::{Traffic, holds_routing};

/// Past this many packets, the older half is forgotten.
const MAX_WATCHED: usize = 4096;

#[derive(Default)]
pub struct Fragments {
    reassembly: Reassembly,
    /// By source, destination and identification.
    watched: HashMap<(IpAddr, IpAddr, u32), Watched>,
}

struct Watched {
    frame: u64,
    routing: bool,
    whole: bool,
}

impl Fragments {
    /// Returns the whole payload if this fragment was the last one missing.
    pub fn add(
        &mut self,
        packet: &Packet<'_>,
        fragment: Fragment,
        context: &mut Context<'_>,
        census: &mut Census,
    ) -> Option<Vec<u8>> {
        // Most fragments are transit traffic, whose faults are not the IGP's problems.
        let problems = context.effects.problems.len();
        self.reassembly.expire(context);
        let whole = self.reassembly.add(packet, fragment, context);
        context.effects.problems.truncate(problems);

        let frame = context.frame.unwrap_or_default();
        let watched = (self.watched.entry((packet.source, packet.destination, fragment.id)))
            .or_insert(Watched { frame, routing: false, whole: false });
        watched.routing |= fragment.offset == 0 && holds_routing(packet.payload);
        watched.whole |= whole.is_some();
        if self.watched.len() > MAX_WATCHED {
            // Reassembly gave up on all but the latest packets long ago.
            self.retire(frame.saturating_sub(MAX_WATCHED as u64 / 2), census);
        }
        whole
    }

    /// Forgets the packets that began up to this frame, and counts those that are incomplete.
    pub fn retire(&mut self, last_frame: u64, census: &mut Census) {
        self.watched.retain(|_, watched| {
            let old = watched.frame <= last_frame;
            if old && !watched.whole {
                census.count(watched.frame, Traffic::Fragment, watched.routing);
            }
            !old
        });
    }
}
