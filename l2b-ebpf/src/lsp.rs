//! What happens to an LSP: skip a version that the agent has accepted, report any other.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::bpf_ktime_get_coarse_ns;
use aya_ebpf::programs::XdpContext;
use l2b_common::isis::{L1_LSP, LSP_HEADER_LEN, PDU_TYPE_MASK, TLV_INSTANCE};
use l2b_common::maps::{Control, LspKey, LspVersion};

use crate::maps::{ACCEPTED, RECENT, count};
use crate::packet::{Arriving, Packet, Scattered, opaque};
use crate::ring::{self, Scratch};
use crate::{marked, seen, walk};

struct Header {
    key: LspKey,
    version: LspVersion,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Age {
    Accepted,
    Older,
    Other,
}

#[inline(always)]
pub fn arrive(packet: Arriving, at: usize) -> u32 {
    let header = match Header::read(packet, at) {
        None => Header::read(Scattered(packet), at),
        header => header,
    };
    let Some(header) = header else {
        count!(lsp_malformed);
        ring::frame(packet);
        return XDP_PASS;
    };
    let age = header.age();
    // SAFETY: the helper takes no argument.
    let hidden = header
        .reserved_by()
        .is_some_and(|control| unsafe { bpf_ktime_get_coarse_ns() } < control.hide_until_ns);
    if age == Age::Accepted {
        count!(lsp_repeat);
        // The agent has to acknowledge every copy that the daemon does not get.
        if !hidden {
            return XDP_PASS;
        }
    } else {
        count!(lsp_new);
    }
    if let Some(scratch) = ring::copy(packet) {
        scratch.header.hidden = hidden.into();
        if age == Age::Other {
            record(packet, scratch, &header, at);
        }
        ring::send(scratch);
    }
    if !hidden {
        return XDP_PASS;
    }
    count!(drop_own_fragment);
    XDP_DROP
}

/// Whether the agent needs a leaving LSP. It always needs to know that the daemon sent a reserved fragment.
#[inline(always)]
pub fn is_news(packet: impl Packet, at: usize) -> bool {
    Header::read(packet, at)
        .is_none_or(|header| header.age() != Age::Accepted || header.reserved_by().is_some())
}

impl Header {
    #[inline(always)]
    fn read(packet: impl Packet, at: usize) -> Option<Self> {
        // One read is one bounds check. The last octet of the header, its flags, is not needed.
        let header: [u8; LSP_HEADER_LEN - 1] = packet.read(at)?;
        let (&[first, second, lengths, [a, b, c, d], [e, f, g, h], sequence], &[high, low]) =
            header.as_chunks()
        else {
            return None;
        };
        let ([_, header_len, extension, id_len], [pdu_type, version, ..]) = (first, second);
        if usize::from(header_len) != LSP_HEADER_LEN
            || extension != 1
            || version != 1
            || !matches!(id_len, 0 | 6)
        {
            return None;
        }
        let lengths = u32::from_be_bytes(lengths);
        let (length, lifetime) = ((lengths >> 16) as u16, lengths as u16);
        let level = if pdu_type & PDU_TYPE_MASK == L1_LSP { 1 } else { 2 };
        let mut key = LspKey { lsp_id: [a, b, c, d, e, f, g, h], instance: 0, topology: 0, level };
        // Only a leading TLV 7 is seen here. One further in makes every copy take the long way.
        if usize::from(length) >= LSP_HEADER_LEN + 6
            && packet.read(at + LSP_HEADER_LEN)? == [TLV_INSTANCE]
        {
            let [len, a, b, c, d] = packet.read(at + LSP_HEADER_LEN + 1)?;
            (key.instance, key.topology) = walk::instance(len, [a, b, c, d]);
        }
        let length = if lifetime == 0 { 0 } else { length.max(1) };
        Some(Self {
            key,
            version: LspVersion {
                sequence: u32::from_be_bytes(sequence),
                checksum: u16::from_be_bytes([high, low]),
                length,
            },
        })
    }

    #[inline(always)]
    fn age(&self) -> Age {
        let word = |version: &LspVersion| {
            let LspVersion { sequence, checksum, length } = *version;
            u64::from(sequence) | u64::from(checksum) << 32 | u64::from(length) << 48
        };
        let scope = |key: &LspKey| {
            // Opaque, or LLVM reads this from the stack as one word, and stalls on its parts.
            (opaque(key.instance.into()) | opaque(key.topology.into()) << 16, key.level)
        };
        let recent = RECENT.get(self.key.slot()).filter(|recent| {
            u64::from_ne_bytes(recent.key.lsp_id) == u64::from_ne_bytes(self.key.lsp_id)
                && scope(&recent.key) == scope(&self.key)
        });
        let accepted = match recent {
            Some(recent) => recent.version,
            None => match ACCEPTED.get_ptr(&self.key) {
                // SAFETY: the value is plain data, copied at once. A torn copy only costs a report.
                Some(version) => unsafe { version.read() },
                None => return Age::Other,
            },
        };
        let rank = |version: &LspVersion| {
            u64::from(version.sequence) << 1 | u64::from(version.length == 0)
        };
        if word(&accepted) == word(&self.version) {
            Age::Accepted
        } else if rank(&self.version) < rank(&accepted) {
            Age::Older
        } else {
            Age::Other
        }
    }

    /// The control block, if this is one of the fragments that the agent originates.
    #[inline(always)]
    fn reserved_by(&self) -> Option<&'static Control> {
        let control = marked::control();
        let [a, b, c, d, e, f] = control.system_id;
        let fragment = self.key.lsp_id[7];
        let ours = control.hide_until_ns != 0
            && (control.first_fragment..=control.last_fragment).contains(&fragment)
            && u64::from_ne_bytes(self.key.lsp_id)
                == u64::from_ne_bytes([a, b, c, d, e, f, 0, fragment])
            && self.key.instance == 0;
        ours.then_some(control)
    }
}

/// Brings the LSP's entry in `seen` up to date.
#[inline(always)]
fn record(packet: Arriving, scratch: &mut Scratch, header: &Header, at: usize) {
    let mut key = header.key;
    if header.version.length != 0 {
        let end = at + usize::from(header.version.length);
        if end > ring::kept(scratch.header.length as usize)
            || !walk::tlvs(scratch, at + LSP_HEADER_LEN, end)
        {
            count!(lsp_malformed);
            return;
        }
        (key.instance, key.topology) = (scratch.walk.instance, scratch.walk.topology);
        let entry = &mut scratch.walk.seen;
        // A pseudonode has no bundle members.
        if entry.count | entry.overflow != 0 && key.lsp_id[6] == 0 {
            (entry.sequence, entry.ifindex) = (header.version.sequence, scratch.header.ifindex);
            if entry.overflow != 0 {
                count!(seen_overflow);
            }
            if let Err(error) = seen::store(&key, entry) {
                complain(packet, error);
            }
            return;
        }
    }
    seen::remove(&key);
}

#[inline(never)]
fn complain(packet: Arriving, error: i32) {
    count!(seen_failed);
    aya_log_ebpf::warn!(&XdpContext::new(packet.0), "cannot update `seen`: error {}", error);
}
