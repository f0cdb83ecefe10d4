//! Map layouts. Integers are in host byte order; identifiers and addresses are octets as on the wire.
//!
//! Pins outlive the agent, and operators read these fields by name with bpftool. Any change to a
//! layout needs a new [`FORMAT_VERSION`] and a migration in the agent's `dataplane`.

use bytemuck::{Pod, Zeroable};

pub const FORMAT_VERSION: u32 = 3;

/// The longest frame handed to the agent whole. A power of two, so that a mask bounds an offset.
pub const MAX_FRAME: usize = 16384;
/// The longest record that the journal keeps: a jumbo frame and its header.
pub const MAX_JOURNAL_RECORD: usize = 9728;
pub const MAX_JOURNAL: usize = 8192;
/// The size of the ring, unless `maps.ring-bytes` is less, or far above its default.
pub const SMALL_RING: u32 = 1 << 19;
/// The keys of `backlog` that each record has to itself.
pub const BACKLOG_PARTS: usize = 16;
pub const MAX_PORTS: usize = 1024;
pub const MAX_INGRESS: usize = 65536;
pub const RECENT_SLOTS: usize = 1 << 13;
pub const FAST_INGRESS_SLOTS: usize = 1 << 10;
pub const SEEN_RECORDS: usize = 64;
pub const MEMBER_BATCH: usize = 64;
pub const MEMBER_SIDS: usize = 4;
pub const SET_MEMBERS: usize = 64;
pub const SET_BUCKETS: usize = 1024;
/// `SO_MARK` on the agent's own frames, which the egress program does not report back.
pub const AGENT_MARK: u32 = 0x6c32_6200;
/// A kernel MPLS route cannot add a VLAN tag. Such a route sends to this prefix and the label as
/// its MAC address, and the egress program then applies that label's next hop.
pub const TAGGING_PREFIX: [u8; 3] = [0x02, 0x6c, 0x32];

/// A test run, as by `bpftool prog run`, arrives on the loopback, where l2b is never attached.
pub const TEST_RUN_IFINDEX: u32 = 1;

/// Which frames XDP can redirect to a member. The tc ingress program forwards the others.
#[repr(u8)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Every = 0,
    None = 1,
    /// Those that fit one buffer.
    SingleBuffer = 2,
}

macro_rules! layouts {
    ($($item:item)*) => {$(
        #[repr(C)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
        $item
    )*};
}

layouts! {
    /// Key of `seen` and `accepted`.
    pub struct LspKey {
        pub lsp_id: [u8; 8],
        /// From TLV 7 (RFC 8202); both are zero in the standard instance.
        pub instance: u16,
        pub topology: u16,
        pub level: u32,
    }

    /// Value of `accepted`: the one version of an LSP that the agent need not see again.
    pub struct LspVersion {
        pub sequence: u32,
        pub checksum: u16,
        /// The PDU length, or zero for a purge.
        pub length: u16,
    }

    /// Value of `recent`, an array that holds the entry of `accepted` last written for each slot.
    /// Reading it costs no call into the kernel, where a hash map costs several.
    pub struct RecentLsp {
        pub key: LspKey,
        pub version: LspVersion,
    }

    /// Value of `seen`: the TLV 25 records of one LSP, not validated.
    pub struct SeenLsp {
        pub sequence: u32,
        pub ifindex: u32,
        /// How many of `records` are in use.
        pub count: u32,
        /// 1 if `records` is truncated: the LSP has more than fit, or would take too long to walk.
        /// The agent gets them all.
        pub overflow: u32,
        pub records: [SeenRecord; SEEN_RECORDS],
    }

    /// One SID of one member, or a member that has none.
    pub struct SeenRecord {
        pub neighbor: [u8; 7],
        /// 0: no SID, 1: `sid` is a label, 2: `sid` is an index.
        pub sid_kind: u8,
        pub link_id: u32,
        pub sid: u32,
        /// Zero unless the SID came in sub-TLV 42.
        pub lan_neighbor: [u8; 6],
        pub flags: u8,
        pub weight: u8,
    }

    /// Key of `members`.
    pub struct MemberKey {
        /// 1: IS-IS, 2: OSPFv2, 3: OSPFv3.
        pub protocol: u8,
        pub level: u8,
        /// A system ID, or a router ID and two zeros.
        pub router: [u8; 6],
        /// A system ID and pseudonode, or a router ID (or DR address) and an OSPFv3 interface ID.
        pub neighbor: [u8; 8],
        pub area: [u8; 4],
        pub instance: u16,
        pub topology: u16,
        pub link_id: u32,
        /// 0: none, 4: link identifiers, 6: IPv4, 12: IPv6, as the sub-TLVs are numbered.
        pub parent_kind: u16,
        /// 1 if `neighbor` is a pseudonode or an OSPF transit network.
        pub lan: u16,
        pub parent: [u8; 16],
    }

    /// Value of `members`. An attribute that was not advertised is zero.
    pub struct MemberValue {
        pub max_bandwidth_bps: u64,
        pub remote_id: u32,
        pub admin_group: u32,
        pub te_metric: u32,
        pub delay_us: u32,
        /// All the member's SIDs, of which `adj_sids` holds the first.
        pub sid_count: u64,
        pub adj_sids: [MemberSid; MEMBER_SIDS],
    }

    /// The one value of `member_batch`, where a program that writes entries for the agent copies them
    /// first. Those of `members` are the largest.
    pub struct MemberBatch {
        pub keys: [MemberKey; MEMBER_BATCH],
        pub values: [MemberValue; MEMBER_BATCH],
    }

    pub struct MemberSid {
        /// Zero for an index outside the SRGB.
        pub label: u32,
        pub index: u32,
        pub lan_neighbor: [u8; 6],
        pub flags: u8,
        pub weight: u8,
    }

    /// Key of `ingress`: a frame with these is addressed to this router. The value is 1 if the
    /// port runs native XDP that can redirect.
    pub struct IngressKey {
        pub ifindex: u32,
        /// Outermost first; zero where there is no tag.
        pub vlans: [u16; 2],
        pub mac: [u8; 6],
        pub reserved: u16,
    }

    pub struct VlanTag {
        pub protocol: u16,
        pub id: u16,
    }

    pub struct NextHop {
        pub ifindex: u32,
        pub link_id: u32,
        pub destination_mac: [u8; 6],
        pub source_mac: [u8; 6],
        pub mtu: u16,
        pub vlan_count: u8,
        /// A [`Reach`]. It is 1 for every member that runs generic XDP.
        pub generic: u8,
        pub vlans: [VlanTag; 2],
    }

    /// Value of `fib`, whose key is the label.
    pub struct FibEntry {
        /// Repeats the key. A hash map reuses a replaced entry at once, and this shows a reader
        /// whether that happened while it read.
        pub label: u32,
        /// Where `counters` counts this label.
        pub counter: u32,
        /// Above 1, `sets` holds the next hops, and `next_hop` is only the first of them.
        pub next_hop_count: u32,
        pub next_hop: NextHop,
    }

    /// The one value of `fast_state`. The arrays `fast_fib` and `fast_ingress` repeat entries of
    /// `fib` and `ingress`, so that most frames need no hash lookup. Where two entries share a
    /// slot, one is found only in the hash map.
    pub struct FastState {
        /// Odd while the arrays may be used. The agent adds one before it changes any of the four
        /// maps, and one when they agree again. An array's entry is not written atomically, so a
        /// reader checks afterwards that this has not moved.
        pub version: u32,
        /// A label's slot in `fast_fib` is these bits of it. An empty slot has no next hop.
        pub label_mask: u32,
    }

    /// Value of `fast_ingress`.
    pub struct FastIngress {
        pub key: IngressKey,
        pub native: u32,
    }

    /// Value of `sets`, whose key is the label.
    pub struct NextHopSet {
        pub label: u32,
        /// A flow's hash picks a bucket, which names one of `next_hops`.
        pub buckets: [u8; SET_BUCKETS],
        pub next_hops: [NextHop; SET_MEMBERS],
    }

    /// Value of `counters`, for each CPU. Bytes are counted as frames leave, without the FCS.
    pub struct Traffic {
        pub packets: u64,
        pub bytes: u64,
    }

    /// The one value of `control`.
    pub struct Control {
        /// On the monotonic clock. The agent keeps moving this, so hiding ends if the agent dies.
        pub hide_until_ns: u64,
        /// Hidden LSPs have this system ID, no pseudonode and a fragment in the range below.
        pub system_id: [u8; 6],
        pub first_fragment: u8,
        pub last_fragment: u8,
        /// Mirrors `net.mpls.ip_ttl_propagate`.
        pub propagate_ttl: u32,
        /// 1 if the kernel can redirect a frame that spans several buffers, as it can from 6.3.
        pub redirect_frags: u32,
        /// Until then, the daemon's CSNPs go to the agent instead of the wire. The agent keeps this
        /// a little ahead of the clock, so they leave unchanged soon after it dies.
        pub hold_csnps_until_ns: u64,
    }

    /// Value of `fallbacks`, whose key is the ifindex of a port that refused native XDP.
    pub struct Fallback {
        /// The port's MTU at the time.
        pub mtu: u32,
        /// The driver's error number.
        pub error: u32,
    }

    /// The one value of `loaded`: what the pinned XDP program was made from.
    pub struct Provenance {
        /// A hash of the BPF object.
        pub object: u64,
        /// A hash of the IDs of the pinned maps and of the program itself.
        pub ids: u64,
    }

    /// The one value of `watch`, which tells the tracepoint programs how to know l2b's ports.
    pub struct Watch {
        /// The agent's network namespace, as `SO_NETNS_COOKIE` names it.
        pub cookie: u64,
        /// The offsets of `net_device.ifindex`, `net_device.nd_net` and `net.net_cookie`.
        pub ifindex_at: u64,
        pub net_at: u64,
        pub cookie_at: u64,
    }

    /// What precedes each frame in the ring.
    pub struct RecordHeader {
        /// On the monotonic clock.
        pub time_ns: u64,
        pub ifindex: u32,
        /// The whole frame's length, which is more than follows if it was cut at [`MAX_FRAME`].
        pub length: u32,
        /// A tag that the kernel holds beside a leaving frame; `protocol` is zero if none.
        pub vlan: VlanTag,
        /// 1 if the frame was leaving.
        pub egress: u16,
        /// 1 if the frame went no further: XDP kept it from the IGP daemon, or tc from the wire.
        pub hidden: u16,
    }

    /// Value of `backlog`: a part of a record for which the ring had little room. The ring then
    /// holds only the `u64` key of the first part, and the other parts have the keys that follow.
    pub struct BacklogPart {
        /// With the kernel's own fields, an entry takes just under 2 KiB.
        pub octets: [u8; 1920],
    }

    /// Key of `journal`. The agent gives it meaning.
    pub struct JournalKey {
        pub id: [u8; 32],
    }

    /// Value of `journal`: a ring record that the next agent replays to learn what this one knew.
    pub struct JournalEntry {
        pub header: RecordHeader,
        pub frame: [u8; MAX_JOURNAL_RECORD],
    }
}

impl LspKey {
    /// Its place in `recent`.
    #[inline(always)]
    pub fn slot(&self) -> u32 {
        let mixed = u64::from_be_bytes(self.lsp_id)
            .wrapping_add(u64::from(self.level) << 56)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed >> (u64::BITS - RECENT_SLOTS.ilog2())) as u32
    }
}

impl IngressKey {
    /// Its place in `fast_ingress`.
    #[inline(always)]
    pub fn slot(&self) -> u32 {
        let [port, vlans, _, mac_end]: [u32; 4] = bytemuck::cast(*self);
        let mixed = (port ^ vlans.rotate_left(8) ^ mac_end << 16).wrapping_mul(0x9e37_79b9);
        mixed >> (u32::BITS - FAST_INGRESS_SLOTS.ilog2())
    }
}

impl SeenRecord {
    pub const EMPTY: Self = bytemuck::zeroed();
}

macro_rules! stats {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        layouts! {
            /// The one value of `stats`, for each CPU. Transit frames are not counted.
            pub struct Stats {
                $($(#[$doc])* pub $name: u64,)*
            }
        }

        impl Stats {
            pub fn named(&self) -> impl Iterator<Item = (&'static str, u64)> {
                [$((stringify!($name), self.$name),)*].into_iter()
            }
        }
    };
}

stats! {
    /// LSPs that arrived in a version that the agent had not accepted.
    lsp_new,
    lsp_repeat,
    /// LSPs whose header or chain of TLVs is broken. The agent and the daemon still get them.
    lsp_malformed,
    /// Hellos, SNPs, OSPF, LACP and LLDP frames that arrived.
    control_frames,
    /// Frames that the egress program gave to the agent.
    egress_frames,
    /// Frames that the agent missed. The daemon still got them.
    ring_full,
    seen_overflow,
    seen_failed,
    /// Frames popped and sent on a member. A redirect that the kernel refuses is taken off again.
    forwarded,
    /// Frames with a member label that XDP cannot redirect, and leaves to the tc ingress program.
    left_to_kernel,
    /// Copies of the agent's own fragments, kept from the daemon.
    drop_own_fragment,
    drop_ttl_expired,
    drop_too_big,
    /// Under the last label was neither IPv4 nor IPv6, or the frame ended early.
    drop_bad_payload,
    /// The member went, or the label changed, while the frame was in hand.
    drop_no_member,
    /// The driver left no room for the new header.
    drop_no_headroom,
    /// The kernel or the member's driver refused a redirect, or the member's queue was full.
    drop_refused,
    /// STAMP probes that were answered.
    stamp_reflected,
    /// STAMP probes that were answered with a TLV flagged as malformed.
    stamp_bad_tlv,
    /// Replies to the agent's STAMP probes.
    stamp_replies,
    drop_stamp_malformed,
    /// A STAMP probe arrived with a TTL below 255.
    drop_stamp_ttl,
    /// A STAMP probe named another member than the one that it arrived on.
    drop_stamp_member,
    /// STAMP probes or replies came faster than their limit.
    drop_stamp_rate,
}
