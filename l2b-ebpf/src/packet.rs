//! Bounds-checked access to a frame, the same for XDP and tc.

use aya_ebpf::bindings::{__sk_buff, xdp_md};
use aya_ebpf::helpers::{
    bpf_skb_load_bytes, bpf_skb_store_bytes, bpf_skb_vlan_push, bpf_xdp_adjust_head,
    bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
};
use l2b_common::maps::{AGENT_MARK, VlanTag};

use crate::marked;
use crate::unaligned::{self, Word};

pub trait Packet: Copy {
    const EGRESS: bool;

    /// Reads from the headers. [`Arriving`] sees only the first buffer this way.
    fn read<const N: usize>(self, at: usize) -> Option<[u8; N]>;

    /// Fills `into` from the start of the frame, across buffers.
    fn copy(self, into: &mut [u8]) -> bool;

    fn length(self) -> usize;

    fn ifindex(self) -> u32;

    /// A VLAN tag that the kernel holds beside the frame.
    fn detached_tag(self) -> VlanTag {
        VlanTag { protocol: 0, id: 0 }
    }

    #[inline(always)]
    fn u16(self, at: usize) -> Option<u16> {
        self.read(at).map(u16::from_be_bytes)
    }

    #[inline(always)]
    fn u32(self, at: usize) -> Option<u32> {
        self.read(at).map(u32::from_be_bytes)
    }
}

/// A frame whose label can be popped.
pub trait Labelled: Packet {
    fn put<const N: usize>(self, at: usize, bytes: [u8; N]) -> Option<()>;

    /// Adds zeros to the end.
    fn grow(self, by: usize) -> bool;
}

/// Holds the context that the kernel gave the XDP program.
#[derive(Clone, Copy)]
pub struct Arriving(pub *mut xdp_md);

/// Reads an arriving frame whose headers are not in its first buffer. mlx5 leaves that buffer
/// empty at a jumbo MTU. Each read costs a call into the kernel.
#[derive(Clone, Copy)]
pub struct Scattered(pub Arriving);

/// An arriving frame with at least [`Head::LENGTH`] octets in its first buffer. One bounds check
/// covers them all. It is void once the frame's start has moved.
#[derive(Clone, Copy)]
pub struct Head {
    pub packet: Arriving,
    start: usize,
    end: usize,
}

/// Holds the context that the kernel gave the tc program.
#[derive(Clone, Copy)]
pub struct Leaving(pub *mut __sk_buff);

impl Arriving {
    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        // Volatile, or the optimiser may carry these around as 32-bit numbers, which ends their life as pointers.
        // SAFETY: the context is valid while the program runs.
        unsafe {
            (
                (&raw const (*self.0).data).read_volatile() as usize,
                (&raw const (*self.0).data_end).read_volatile() as usize,
            )
        }
    }

    #[inline(always)]
    fn field<const N: usize>(self, at: usize) -> Option<*mut [u8; N]> {
        let (start, end) = self.bounds();
        let field = opaque(start + at);
        (opaque(field + N) <= end).then_some(field as *mut [u8; N])
    }

    #[inline(always)]
    pub fn head(self) -> Option<Head> {
        let (start, end) = self.bounds();
        (opaque(start + Head::LENGTH) <= end).then_some(Head { packet: self, start, end })
    }

    /// Octets in the first buffer.
    #[inline(always)]
    pub fn head_length(self) -> usize {
        let (start, end) = self.bounds();
        end - start
    }

    /// The frame's length, if its first buffer, of `length` octets, is the only one.
    #[inline(always)]
    fn sole_length(self, length: usize) -> Option<usize> {
        // SAFETY: the context is valid while the program runs.
        unsafe { marked::is_one_buffer(self.0, length) }.then_some(length)
    }

    /// Moves the start of the frame: forwards by a positive `delta`.
    #[inline(always)]
    pub fn move_start(self, delta: i32) -> bool {
        // SAFETY: the helper checks `delta`, and no pointer into the frame outlives this call.
        unsafe { bpf_xdp_adjust_head(self.0, delta) == 0 }
    }
}

impl Packet for Arriving {
    const EGRESS: bool = false;

    #[inline(always)]
    fn read<const N: usize>(self, at: usize) -> Option<[u8; N]> {
        // SAFETY: `field` has checked that these bytes lie inside the frame.
        self.field(at).map(|field| unsafe { unaligned::read(field) })
    }

    #[inline(always)]
    fn copy(self, into: &mut [u8]) -> bool {
        // SAFETY: the helper writes exactly the length given, which is the slice's.
        unsafe { bpf_xdp_load_bytes(self.0, 0, into.as_mut_ptr().cast(), into.len() as u32) == 0 }
    }

    #[inline(always)]
    fn length(self) -> usize {
        // SAFETY: the context is valid while the program runs.
        self.sole_length(self.head_length())
            .unwrap_or_else(|| unsafe { bpf_xdp_get_buff_len(self.0) as usize })
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).ingress_ifindex }
    }
}

impl Labelled for Arriving {
    #[inline(always)]
    fn put<const N: usize>(self, at: usize, bytes: [u8; N]) -> Option<()> {
        // SAFETY: `field` has checked that these bytes lie inside the frame.
        self.field(at).map(|field| unsafe { unaligned::write(field, bytes) })
    }

    #[inline(always)]
    fn grow(self, by: usize) -> bool {
        // SAFETY: the helper checks the room, and no pointer into the frame outlives this call.
        unsafe { bpf_xdp_adjust_tail(self.0, by as i32) == 0 }
    }
}

impl Head {
    /// The shortest frame that Ethernet carries, without its checksum.
    pub const LENGTH: usize = 60;

    /// The frame's length, if it has only one buffer.
    #[inline(always)]
    pub fn sole_length(self) -> Option<usize> {
        self.packet.sole_length(self.end - self.start)
    }

    /// The word at `AT`, with its octets as they are on the wire. This takes one instruction.
    #[inline(always)]
    pub fn get<W: Word, const AT: usize>(self) -> W {
        const { assert!(AT + size_of::<W>() <= Self::LENGTH) };
        // SAFETY: the word lies inside the head.
        unsafe { W::load::<AT>(self.start as *const u8) }
    }

    #[inline(always)]
    pub fn set<W: Word, const AT: usize>(self, word: W) {
        const { assert!(AT + size_of::<W>() <= Self::LENGTH) };
        // SAFETY: the word lies inside the head.
        unsafe { word.store::<AT>(self.start as *mut u8) }
    }
}

impl Packet for Scattered {
    const EGRESS: bool = false;

    #[inline(always)]
    fn read<const N: usize>(self, at: usize) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        // SAFETY: the helper writes exactly the length given, which is the array's.
        let result =
            unsafe { bpf_xdp_load_bytes(self.0.0, at as u32, bytes.as_mut_ptr().cast(), N as u32) };
        (result == 0).then_some(bytes)
    }

    #[inline(always)]
    fn copy(self, into: &mut [u8]) -> bool {
        self.0.copy(into)
    }

    #[inline(always)]
    fn length(self) -> usize {
        self.0.length()
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        self.0.ifindex()
    }
}

impl Leaving {
    /// Made on this router, and not by the agent. A bridged or routed frame has an ingress port.
    #[inline(always)]
    pub fn is_from_a_daemon(self) -> bool {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).mark != AGENT_MARK && (*self.0).ingress_ifindex == 0 }
    }

    #[inline(always)]
    pub fn write(self, at: usize, bytes: &[u8; 6]) -> bool {
        // SAFETY: the helper checks the offset, and reads exactly the array's length.
        unsafe { bpf_skb_store_bytes(self.0, at as u32, bytes.as_ptr().cast(), 6, 0) == 0 }
    }

    #[inline(always)]
    pub fn push(self, tag: VlanTag) -> bool {
        // SAFETY: the helper checks its arguments.
        unsafe { bpf_skb_vlan_push(self.0, tag.protocol.to_be(), tag.id) == 0 }
    }

    #[inline(always)]
    fn load(self, at: usize, into: &mut [u8]) -> bool {
        let (to, len) = (into.as_mut_ptr().cast(), into.len() as u32);
        // SAFETY: the helper writes exactly the length given, which is the slice's.
        unsafe { bpf_skb_load_bytes(self.0.cast(), at as u32, to, len) == 0 }
    }
}

impl Packet for Leaving {
    const EGRESS: bool = true;

    #[inline(always)]
    fn read<const N: usize>(self, at: usize) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.load(at, &mut bytes).then_some(bytes)
    }

    #[inline(always)]
    fn copy(self, into: &mut [u8]) -> bool {
        self.load(0, into)
    }

    #[inline(always)]
    fn length(self) -> usize {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).len as usize }
    }

    #[inline(always)]
    fn ifindex(self) -> u32 {
        // SAFETY: the context is valid while the program runs.
        unsafe { (*self.0).ifindex }
    }

    #[inline(always)]
    fn detached_tag(self) -> VlanTag {
        // SAFETY: the context is valid while the program runs.
        let (present, protocol, control) =
            unsafe { ((*self.0).vlan_present, (*self.0).vlan_proto, (*self.0).vlan_tci) };
        let protocol = if present == 0 { 0 } else { u16::from_be(protocol as u16) };
        VlanTag { protocol, id: control as u16 }
    }
}

/// Hides a value's history from the optimiser, which would otherwise rearrange or drop a bounds
/// check until the verifier no longer recognises it. The JIT drops the move.
#[inline(always)]
pub fn opaque(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    let value = {
        let mut value = value;
        // SAFETY: this moves a register to itself. An empty template would upset the BTF line info.
        unsafe { core::arch::asm!("{0} = {0}", inout(reg) value, options(pure, nomem, nostack)) };
        value
    };
    value
}

/// Copies a value in a way that keeps the optimiser from giving the two the same place.
#[inline(always)]
pub fn detached(value: usize) -> usize {
    #[cfg(target_arch = "bpf")]
    let value = {
        let copy;
        // SAFETY: this moves one register to another.
        unsafe {
            core::arch::asm!("{} = {}", out(reg) copy, in(reg) value, options(nomem, nostack))
        };
        copy
    };
    value
}
