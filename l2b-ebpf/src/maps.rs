//! The maps. The agent sets the sizes that are 1 here from its configuration. The programs reach
//! `fast_state`, `control` and `seen_lock` through `marked`.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::btf_maps::{Array, DevMapHash, HashMap, LruHashMap, PerCpuArray, RingBuf};
use aya_ebpf::macros::btf_map;
use l2b_common::maps::*;
use l2b_common::stamp::StampPort;

use crate::ring::Scratch;

/// Entries take memory only once they exist.
pub const SPARSE: usize = BPF_F_NO_PREALLOC as usize;

#[btf_map(name = "seen")]
pub static SEEN: LruHashMap<LspKey, SeenLsp, 1> = LruHashMap::new();
#[btf_map(name = "seen_lock")]
static SEEN_LOCK: Array<u64, 1> = Array::new();
#[btf_map(name = "accepted")]
pub static ACCEPTED: HashMap<LspKey, LspVersion, 1, SPARSE> = HashMap::new();
#[btf_map(name = "recent")]
pub static RECENT: Array<RecentLsp, RECENT_SLOTS> = Array::new();
#[btf_map(name = "ring")]
pub static RING: RingBuf<RecordHeader, 4096> = RingBuf::new();
#[btf_map(name = "backlog")]
pub static BACKLOG: HashMap<u64, BacklogPart, 1, SPARSE> = HashMap::new();
#[btf_map(name = "scratch")]
pub static SCRATCH: PerCpuArray<Scratch, 2> = PerCpuArray::new();

#[btf_map(name = "ingress")]
pub static INGRESS: HashMap<IngressKey, u32, MAX_INGRESS, SPARSE> = HashMap::new();
/// Not sparse: the kernel frees such entries several times as slowly, and a member may have thousands.
#[btf_map(name = "fib")]
pub static FIB: HashMap<u32, FibEntry, 1> = HashMap::new();
#[btf_map(name = "fast_state")]
static FAST_STATE: Array<FastState, 1> = Array::new();
#[btf_map(name = "fast_ingress")]
pub static FAST_INGRESS: Array<FastIngress, FAST_INGRESS_SLOTS> = Array::new();
#[btf_map(name = "fast_fib")]
pub static FAST_FIB: Array<FibEntry, 1> = Array::new();
#[btf_map(name = "sets")]
pub static SETS: HashMap<u32, NextHopSet, 1, SPARSE> = HashMap::new();
#[btf_map(name = "ports")]
pub static PORTS: DevMapHash<MAX_PORTS> = DevMapHash::new();
#[btf_map(name = "counters")]
pub static COUNTERS: PerCpuArray<Traffic, 1> = PerCpuArray::new();

/// For each attached port, the error with which it lastingly refuses redirects, or zero.
#[btf_map(name = "refusals")]
pub static REFUSALS: HashMap<u32, u32, MAX_PORTS> = HashMap::new();
#[btf_map(name = "watch")]
pub static WATCH: Array<Watch, 1> = Array::new();

#[btf_map(name = "stamp")]
pub static STAMP: HashMap<u32, StampPort, MAX_PORTS, SPARSE> = HashMap::new();

#[btf_map(name = "control")]
static CONTROL: Array<Control, 1> = Array::new();
#[btf_map(name = "stats")]
pub static STATS: PerCpuArray<Stats, 1> = PerCpuArray::new();

#[btf_map(name = "members")]
pub static MEMBERS: HashMap<MemberKey, MemberValue, 1> = HashMap::new();
#[btf_map(name = "member_batch")]
pub static BATCH: Array<MemberBatch, 1> = Array::new();

// Only the agent uses these. They are declared here so that they get BTF.
#[btf_map(name = "journal")]
static JOURNAL: HashMap<JournalKey, JournalEntry, MAX_JOURNAL, SPARSE> = HashMap::new();
#[btf_map(name = "fallbacks")]
static FALLBACKS: HashMap<u32, Fallback, MAX_PORTS, SPARSE> = HashMap::new();
#[btf_map(name = "loaded")]
static LOADED: Array<Provenance, 1> = Array::new();
#[btf_map(name = "format")]
static FORMAT: Array<u32, 1> = Array::new();

/// Adds one to a field of `stats`.
macro_rules! count {
    ($field:ident) => {
        if let Some(stats) = $crate::maps::stats() {
            stats.$field = stats.$field.wrapping_add(1);
        }
    };
}

pub(crate) use count;

#[inline(always)]
pub fn stats() -> Option<&'static mut Stats> {
    // SAFETY: the value is this CPU's alone, and `count!` drops the reference at once.
    STATS.get_ptr_mut(0).map(|stats| unsafe { &mut *stats })
}
