//! Holds back the daemon's CSNPs, so that a live agent can add its fragments to them.

use aya_ebpf::helpers::{bpf_ktime_get_coarse_ns, bpf_redirect};

use crate::marked;
use crate::packet::{Leaving, Packet};

const SOURCE_AT: usize = 10;
const FIRST_ID_AT: usize = 17;
const LAST_ID_AT: usize = 25;

/// Whether the agent wants this CSNP: it is the daemon's, and its range has a reserved fragment.
#[inline(always)]
pub fn is_awaited(packet: Leaving, at: usize) -> Option<bool> {
    let control = marked::control();
    // SAFETY: the helper takes no argument.
    if unsafe { bpf_ktime_get_coarse_ns() } >= control.hold_csnps_until_ns {
        return Some(false);
    }
    let id =
        |[a, b, c, d, e, f]: [u8; 6], fragment| u64::from_be_bytes([a, b, c, d, e, f, 0, fragment]);
    let source = id(packet.read(at + SOURCE_AT)?, 0);
    let first = u64::from_be_bytes(packet.read(at + FIRST_ID_AT)?);
    let last = u64::from_be_bytes(packet.read(at + LAST_ID_AT)?);
    Some(
        source == id(control.system_id, 0)
            && first <= id(control.system_id, control.last_fragment)
            && last >= id(control.system_id, control.first_fragment),
    )
}

/// The verdict that frees a frame and tells its sender that it left: a redirect to no interface.
/// After a plain drop, isisd would see an error and give up on the rest of its series of CSNPs.
#[inline(always)]
pub fn consume() -> i32 {
    // SAFETY: the helper takes no pointer.
    unsafe { bpf_redirect(0, 0) as i32 }
}
