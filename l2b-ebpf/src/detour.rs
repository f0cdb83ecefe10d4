//! Hands the frames that a bond has hashed to a failed or drained member to a working one.

use aya_ebpf::btf_maps::{Array, HashMap};
use aya_ebpf::helpers::{bpf_get_hash_recalc, bpf_ktime_get_coarse_ns, bpf_redirect};
use aya_ebpf::macros::btf_map;
use l2b_common::ethertype::{IPV4, IPV6, LLDP, SLOW_PROTOCOLS};
use l2b_common::health::{DETOUR_TARGETS, Detour};
use l2b_common::maps::{AGENT_MARK, MAX_PORTS};

use crate::bfd::is_dedicated_mac;
use crate::maps::SPARSE;
use crate::order::read_last;
use crate::packet::{Leaving, Packet, opaque};

#[btf_map(name = "detours")]
static DETOURS: HashMap<u32, Detour, MAX_PORTS, SPARSE> = HashMap::new();
/// On the monotonic clock. The agent keeps moving this, so every detour ends if the agent dies.
#[btf_map(name = "detours_until")]
static UNTIL: Array<u64, 1> = Array::new();

/// IEEE 802.1X, which authenticates one port.
const EAPOL: u16 = 0x888e;

/// The verdict for a frame that must leave on another member, whose own program then sees it.
#[inline(always)]
pub fn divert(packet: Leaving) -> Option<i32> {
    let until = *UNTIL.get(0)?;
    if until == 0 {
        return None;
    }
    let ifindex = packet.ifindex();
    let detour = DETOURS.get_ptr(ifindex)?;
    // SAFETY: the helper takes no argument.
    if unsafe { bpf_ktime_get_coarse_ns() } >= until || belongs_to_the_member(packet)? {
        return None;
    }
    // The bond has used the low bits of this very hash, so they are stirred.
    // SAFETY: the context is valid while the program runs.
    let hash = unsafe { bpf_get_hash_recalc(packet.0) }.wrapping_mul(0x9e37_79b9);
    // SAFETY: the pointer is to a map's value, which is plain data and stays readable.
    let (target, owner) = unsafe {
        let choice = (u64::from(hash) * u64::from((*detour).count)) >> 32;
        let choice = opaque(choice as usize) & (DETOUR_TARGETS - 1);
        ((*detour).targets[choice], read_last(&raw const (*detour).ifindex))
    };
    // SAFETY: the helper takes two numbers.
    (owner == ifindex).then(|| unsafe { bpf_redirect(target, 0) as i32 })
}

/// Link protocols and probes. The agent's only IP packets are its probes.
#[inline(always)]
fn belongs_to_the_member(packet: Leaving) -> Option<bool> {
    // SAFETY: the context is valid while the program runs.
    let is_from_the_agent = unsafe { (*packet.0).mark } == AGENT_MARK;
    Some(match packet.u16(12)? {
        SLOW_PROTOCOLS | LLDP | EAPOL => true,
        IPV4 | IPV6 => is_from_the_agent || is_dedicated_mac(packet.read(0)?),
        _ => false,
    })
}
