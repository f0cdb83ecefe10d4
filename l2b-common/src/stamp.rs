//! STAMP's reflector (RFC 8762, RFC 8972, RFC 9534), which turns a probe into its reply in place.
//!
//! The BPF programs run this on frames, and the agent's tests run it on slices. No input makes it
//! panic.

use bytemuck::{Pod, Zeroable};

use crate::ethertype::{IPV4, IPV6, is_vlan};

pub const REFLECTOR_PORT: u16 = 862;
/// Where l2b's probes come from. It is above the range that Linux hands out to sockets.
pub const SENDER_PORT: u16 = 61862;
/// Only a neighbour can make a packet arrive with this (RFC 5082).
pub const TTL: u8 = 255;
/// The length of an unauthenticated packet without TLVs.
pub const BASE_LENGTH: usize = 44;
/// Not synchronised, NTP's format, and 2^-20 s, which is about a microsecond (RFC 4656 §4.1.2).
pub const ERROR_ESTIMATE: u16 = 0x0c01;

pub const EXTRA_PADDING: u8 = 1;
pub const MICRO_SESSION: u8 = 11;
pub const UNRECOGNIZED: u8 = 0x80;
pub const MALFORMED: u8 = 0x40;
pub const INTEGRITY: u8 = 0x20;

/// Later TLVs go back as they came.
const MAX_TLVS: usize = 8;
const SESSIONS: usize = 8;
/// The packets that a rate limit lets through at once.
const BURST: u64 = 32;
/// Twice the rate at which l2b can be set to send probes.
const REPLY_GAP_NS: u64 = 5_000_000;
const UDP: u8 = 17;
const UDP_HEADER: usize = 8;
const NANOSECONDS: u64 = 1_000_000_000;

/// Value of `stamp`, whose key is the ifindex of a member that is measured.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct StampPort {
    /// The agent writes these. The programs write the rest.
    pub settings: StampSettings,
    /// When the rate limits will have their whole burst again, on the monotonic clock.
    pub probes_rested_ns: u64,
    pub replies_rested_ns: u64,
    pub sessions: [StampSession; SESSIONS],
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct StampSettings {
    /// Added to the monotonic clock, this gives the time since 1900.
    pub epoch_ns: u64,
    /// The time between two reflected probes at the limit.
    pub gap_ns: u64,
    /// An IPv4 address takes the first four octets.
    pub local: [u8; 16],
    pub peer: [u8; 16],
    pub mac: [u8; 6],
    pub micro_session: u16,
    pub ethertype: u16,
    pub reserved: [u16; 3],
}

/// What makes the reflector stateful (RFC 8762 §4).
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct StampSession {
    pub sender_port: u16,
    pub ssid: u16,
    pub replies: u32,
}

/// A whole Ethernet frame. Both methods fail beyond its end.
pub trait Octets {
    fn load<const N: usize>(&self, at: usize) -> Option<[u8; N]>;

    fn store<const N: usize>(&mut self, at: usize, octets: [u8; N]) -> Option<()>;

    #[inline(always)]
    fn half(&self, at: usize) -> Option<u16> {
        self.load(at).map(u16::from_be_bytes)
    }

    #[inline(always)]
    fn word(&self, at: usize) -> Option<u32> {
        self.load(at).map(u32::from_be_bytes)
    }
}

impl Octets for [u8] {
    fn load<const N: usize>(&self, at: usize) -> Option<[u8; N]> {
        self.get(at..)?.first_chunk().copied()
    }

    fn store<const N: usize>(&mut self, at: usize, octets: [u8; N]) -> Option<()> {
        self.get_mut(at..)?.first_chunk_mut().map(|field| *field = octets)
    }
}

/// What became of an arriving frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It is not STAMP between the member's two addresses, and is unchanged.
    Foreign,
    /// It answers one of l2b's probes, and is unchanged.
    Reply,
    /// It is now the reply.
    Reflected,
    /// It is now the reply, and flags a TLV as malformed.
    ReflectedBadTlv,
    Malformed,
    WrongTtl,
    WrongMember,
    TooFast,
}

/// NTP's 64-bit format (RFC 5905 §6) for a time since 1900.
#[inline(always)]
pub fn ntp(nanoseconds: u64) -> u64 {
    ((nanoseconds / NANOSECONDS) << 32) | (((nanoseconds % NANOSECONDS) << 32) / NANOSECONDS)
}

/// Where a datagram's headers start.
#[derive(Clone, Copy)]
struct Headers {
    source: usize,
    udp: usize,
    ttl: u8,
    /// What the IP header says follows it.
    length: usize,
}

impl Headers {
    /// `None` unless this is a whole UDP datagram of one family, with no options or extensions.
    #[inline(always)]
    fn find(frame: &(impl Octets + ?Sized), ethertype: u16) -> Option<Self> {
        let (mut ip, mut kind) = (14, frame.half(12)?);
        for _ in 0..2 {
            if is_vlan(kind) {
                (ip, kind) = (ip + 4, frame.half(ip + 2)?);
            }
        }
        let (first, second) = (frame.word(ip)?, frame.word(ip + 4)?);
        match kind {
            _ if kind != ethertype => None,
            IPV4 if first >> 24 == 0x45 && second & 0x3fff == 0 => {
                let [ttl, UDP] = frame.load(ip + 8)? else { return None };
                let length = usize::from(first as u16).saturating_sub(20);
                Some(Self { source: ip + 12, udp: ip + 20, ttl, length })
            }
            IPV6 if first >> 28 == 6 && (second >> 8) as u8 == UDP => {
                let (ttl, length) = (second as u8, (second >> 16) as usize);
                Some(Self { source: ip + 8, udp: ip + 40, ttl, length })
            }
            _ => None,
        }
    }

    #[inline(always)]
    fn address_length(self) -> usize {
        (self.udp - self.source) / 2
    }

    #[inline(always)]
    fn runs(self, frame: &(impl Octets + ?Sized), from: &[u8; 16], to: &[u8; 16]) -> bool {
        let length = self.address_length();
        let pairs = from.as_chunks::<4>().0.iter().zip(to.as_chunks::<4>().0);
        for (index, (from, to)) in pairs.enumerate() {
            let at = self.source + 4 * index;
            if 4 * index < length
                && (frame.word(at) != Some(u32::from_be_bytes(*from))
                    || frame.word(at + length) != Some(u32::from_be_bytes(*to)))
            {
                return false;
            }
        }
        true
    }
}

/// Changes a datagram's payload, and then its checksum by as much (RFC 1624). So a probe that was
/// damaged on the way makes a reply that its sender discards.
struct Editor<'a, F: ?Sized> {
    frame: &'a mut F,
    udp: usize,
    change: u64,
}

impl<F: Octets + ?Sized> Editor<'_, F> {
    /// `at` counts from the start of the payload. Gives what was there.
    #[inline(always)]
    fn replace(&mut self, at: usize, new: u32) -> Option<u32> {
        let place = self.udp + UDP_HEADER + at;
        let old = self.frame.word(place)?;
        self.frame.store(place, new.to_be_bytes())?;
        // An odd offset swaps the octets' places in the sum.
        self.change += (u64::from(!old) + u64::from(new)) << (8 * (at & 1));
        Some(old)
    }

    #[inline(always)]
    fn replace_time(&mut self, at: usize, new: u64) -> Option<u64> {
        let seconds = self.replace(at, (new >> 32) as u32)?;
        Some(u64::from(seconds) << 32 | u64::from(self.replace(at + 4, new as u32)?))
    }

    #[inline(always)]
    fn word(&self, at: usize) -> Option<u32> {
        self.frame.word(self.udp + UDP_HEADER + at)
    }

    #[inline(always)]
    fn finish(self) -> Option<()> {
        let old = self.frame.half(self.udp + 6)?;
        // Zero stands for no checksum.
        if old == 0 {
            return Some(());
        }
        let sum = ((u64::from(!old) + self.change) % 0xffff) as u16;
        self.frame.store(self.udp + 6, (!sum).to_be_bytes())
    }

    /// Sets each TLV's flags (RFC 8972 §4), and checks and fills in the member (RFC 9534 §3.2).
    #[inline(always)]
    fn answer_tlvs(&mut self, length: usize, member: u16) -> Option<Outcome> {
        let mut at = BASE_LENGTH;
        for _ in 0..MAX_TLVS {
            if at + 4 > length {
                break;
            }
            let header = self.word(at)?;
            let (kind, size) = ((header >> 16) as u8, usize::from(header as u16));
            let is_broken = at + 4 + size > length || (kind == MICRO_SESSION && size != 4);
            let is_known = matches!(kind, EXTRA_PADDING | MICRO_SESSION);
            let flags = (u8::from(is_broken) * MALFORMED) | (u8::from(!is_known) * UNRECOGNIZED);
            self.replace(at, u32::from(flags) << 24 | header & 0xff_ffff)?;
            if is_broken {
                return Some(Outcome::ReflectedBadTlv);
            }
            if kind == MICRO_SESSION {
                let ids = self.word(at + 4)?;
                if ids as u16 != 0 && ids as u16 != member {
                    return Some(Outcome::WrongMember);
                }
                self.replace(at + 4, ids & 0xffff_0000 | u32::from(member))?;
            }
            at += 4 + size;
        }
        Some(Outcome::Reflected)
    }
}

/// Whether a packet is within a rate limit, by the generic cell rate algorithm.
#[inline(always)]
fn admit(rested_ns: &mut u64, gap_ns: u64, burst: u64, now_ns: u64) -> bool {
    let next = (*rested_ns).max(now_ns).wrapping_add(gap_ns);
    let admitted = next.wrapping_sub(now_ns) <= gap_ns.wrapping_mul(burst);
    if admitted {
        *rested_ns = next;
    }
    admitted
}

impl StampPort {
    /// Judges a frame that arrived at `now_ns` on the monotonic clock, and reflects a probe.
    #[inline(always)]
    pub fn arrive(&mut self, frame: &mut (impl Octets + ?Sized), now_ns: u64) -> Outcome {
        let StampSettings { local, peer, ethertype, .. } = &self.settings;
        let Some(headers) = Headers::find(frame, *ethertype) else { return Outcome::Foreign };
        let Some(ports) = frame.word(headers.udp) else { return Outcome::Foreign };
        let (from, to) = ((ports >> 16) as u16, ports as u16);
        if !headers.runs(frame, peer, local) {
            // tc would take this for a reply that XDP has made, and send it out.
            let is_forged = from == REFLECTOR_PORT && headers.runs(frame, local, peer);
            return if is_forged { Outcome::Malformed } else { Outcome::Foreign };
        }
        match (from, to) {
            (_, REFLECTOR_PORT) => {
                self.reflect(frame, headers, from, now_ns).unwrap_or(Outcome::Malformed)
            }
            (REFLECTOR_PORT, SENDER_PORT) => {
                // Half of the burst is kept for a neighbour, so no distant host can crowd it out.
                let burst = if headers.ttl == TTL { BURST } else { BURST / 2 };
                match admit(&mut self.replies_rested_ns, REPLY_GAP_NS, burst, now_ns) {
                    true => Outcome::Reply,
                    false => Outcome::TooFast,
                }
            }
            _ => Outcome::Foreign,
        }
    }

    /// `None` for a malformed probe.
    #[inline(always)]
    fn reflect(
        &mut self,
        frame: &mut (impl Octets + ?Sized),
        headers: Headers,
        sender_port: u16,
        now_ns: u64,
    ) -> Option<Outcome> {
        let Headers { source, udp, ttl, .. } = headers;
        if ttl != TTL {
            return Some(Outcome::WrongTtl);
        }
        let length = usize::from(frame.half(udp + 4)?);
        let sender_mac = frame.load::<6>(6)?;
        if length != headers.length || length < UDP_HEADER + BASE_LENGTH || sender_mac[0] & 1 == 1 {
            return None;
        }
        frame.load::<1>(udp + length - 1)?;
        let mut editor = Editor { frame, udp, change: 0 };
        // Another reflector's reply has a receive timestamp, and answering it would start a loop.
        if sender_port == REFLECTOR_PORT && editor.word(16)? | editor.word(20)? != 0 {
            return None;
        }
        let outcome = editor.answer_tlvs(length - UDP_HEADER, self.settings.micro_session)?;
        if outcome == Outcome::WrongMember {
            return Some(outcome);
        }
        if !admit(&mut self.probes_rested_ns, self.settings.gap_ns, BURST, now_ns) {
            return Some(Outcome::TooFast);
        }

        let estimate_and_ssid = editor.word(12)?;
        let ssid = estimate_and_ssid as u16;
        let sequence = self.next_reply(sender_port, ssid, now_ns)?;

        let now = ntp(now_ns.wrapping_add(self.settings.epoch_ns));
        let sender_sequence = editor.replace(0, sequence)?;
        editor.replace(24, sender_sequence)?;
        let sent = editor.replace_time(4, now)?;
        editor.replace_time(28, sent)?;
        editor.replace(12, u32::from(ERROR_ESTIMATE) << 16 | u32::from(ssid))?;
        editor.replace_time(16, now)?;
        editor.replace(36, estimate_and_ssid & 0xffff_0000)?;
        editor.replace(40, u32::from(ttl) << 24)?;
        editor.finish()?;

        // Swapping the addresses and the ports changes no checksum.
        frame
            .store(udp, (u32::from(REFLECTOR_PORT) << 16 | u32::from(sender_port)).to_be_bytes())?;
        let StampSettings { local, peer, mac, .. } = &self.settings;
        if headers.address_length() == 4 {
            frame.store(source, *local.first_chunk::<4>()?)?;
            frame.store(source + 4, *peer.first_chunk::<4>()?)?;
        } else {
            frame.store(source, *local)?;
            frame.store(source + 16, *peer)?;
        }
        frame.store(0, sender_mac)?;
        frame.store(6, *mac)?;
        Some(outcome)
    }

    /// Numbers a session's replies from zero. A new session takes a free place, or else one chosen
    /// by the clock, so that two live sessions do not keep displacing each other.
    #[inline(always)]
    fn next_reply(&mut self, sender_port: u16, ssid: u16, now_ns: u64) -> Option<u32> {
        let mut place = (now_ns.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize;
        let mut sequence = 0;
        for (index, session) in self.sessions.iter().enumerate() {
            // Places are taken in order and never freed, so no session lies beyond a free one.
            if session.replies == 0 || (session.sender_port, session.ssid) == (sender_port, ssid) {
                (place, sequence) = (index, session.replies);
                break;
            }
        }
        let session = self.sessions.get_mut(place % SESSIONS)?;
        *session = StampSession { sender_port, ssid, replies: sequence.wrapping_add(1) };
        Some(sequence)
    }

    /// Where the UDP header starts, if this is a probe or a reply of this router's.
    #[inline(always)]
    fn own(&self, frame: &(impl Octets + ?Sized), source_port: u16) -> Option<usize> {
        let StampSettings { local, peer, ethertype, .. } = &self.settings;
        let headers = Headers::find(frame, *ethertype)?;
        let is_own = frame.half(headers.udp)? == source_port && headers.runs(frame, local, peer);
        is_own.then_some(headers.udp)
    }

    /// Whether [`Self::arrive`] has made this frame.
    #[inline(always)]
    pub fn has_reflected(&self, frame: &(impl Octets + ?Sized)) -> bool {
        self.own(frame, REFLECTOR_PORT).is_some()
    }

    /// Writes the time into a probe or a reply that is leaving. Both keep it in the same place.
    #[inline(always)]
    pub fn leave(&self, frame: &mut (impl Octets + ?Sized), now_ns: u64) -> Option<()> {
        let udp = self.own(frame, SENDER_PORT).or_else(|| self.own(frame, REFLECTOR_PORT))?;
        let mut editor = Editor { frame, udp, change: 0 };
        editor.replace_time(4, ntp(now_ns.wrapping_add(self.settings.epoch_ns)))?;
        editor.finish()
    }
}
