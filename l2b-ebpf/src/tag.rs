//! Finishes frames from the kernel's mirrored routes, which cannot add a VLAN tag themselves.

use l2b_common::maps::TAGGING_PREFIX;

use crate::maps::{FIB, count};
use crate::order::read_last;
use crate::packet::{Leaving, Packet};

/// Gives a frame addressed to a label that label's MAC addresses and tags. `false` if that failed.
#[inline(always)]
pub fn mirrored(packet: Leaving) -> bool {
    let Some([a, b, c, high, middle, low]) = packet.read(0) else { return true };
    if a != TAGGING_PREFIX[0] || b != TAGGING_PREFIX[1] || c != TAGGING_PREFIX[2] {
        return true;
    }
    let label = u32::from_be_bytes([0, high, middle, low]);
    let Some(entry) = FIB.get_ptr(label) else { return true };
    // SAFETY: the pointer is to a map's value, which is plain data and stays readable.
    let (hop, owner) = unsafe { ((*entry).next_hop, read_last(&raw const (*entry).label)) };
    // The agent replaced the entry meanwhile, and the map gave its memory to another label.
    if owner != label {
        count!(drop_no_member);
        return false;
    }
    if hop.vlan_count == 0 {
        return true;
    }
    let [outer, inner] = hop.vlans;
    let done = packet.write(0, &hop.destination_mac)
        && packet.write(6, &hop.source_mac)
        && (hop.vlan_count < 2 || packet.push(inner))
        && packet.push(outer);
    if !done {
        count!(drop_no_headroom);
    }
    done
}
