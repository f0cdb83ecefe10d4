//! STAMP's unauthenticated packets as a sender sees them (RFC 8762 §4.2.1 and §4.3.1, RFC 8972,
//! RFC 9534). The reflector is [`l2b_common::stamp`].

use std::time::Duration;

use l2b_common::stamp::{
    BASE_LENGTH, ERROR_ESTIMATE, INTEGRITY, MALFORMED, MICRO_SESSION, UNRECOGNIZED,
};

use super::Reader;

/// The Z bit of an error estimate.
const PTP_FORMAT: u16 = 0x4000;

/// The two ends' names for a member. The reflector's is zero while it is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MicroSession {
    pub sender: u16,
    pub reflector: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub sequence: u32,
    /// In NTP's format.
    pub sent: u64,
    pub ssid: u16,
    pub member: MicroSession,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reply {
    /// A stateless reflector repeats the probe's.
    pub sequence: u32,
    /// Zero from a reflector that does not know RFC 8972.
    pub ssid: u16,
    /// How long the reflector held the probe, by its own clock.
    pub held: Duration,
    pub probe_sequence: u32,
    pub probe_sent: u64,
    /// `None` if the reflector did not process that TLV.
    pub member: Option<MicroSession>,
}

impl Probe {
    pub fn emit(&self) -> Vec<u8> {
        let mut out = [
            &self.sequence.to_be_bytes()[..],
            &self.sent.to_be_bytes(),
            &ERROR_ESTIMATE.to_be_bytes(),
            &self.ssid.to_be_bytes(),
        ]
        .concat();
        out.resize(BASE_LENGTH, 0);
        out.extend([UNRECOGNIZED, MICRO_SESSION, 0, 4]);
        out.extend(
            [self.member.sender, self.member.reflector].map(u16::to_be_bytes).as_flattened(),
        );
        out
    }
}

impl Reply {
    /// `None` if it is too short, or says that it left before the probe arrived.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let mut reader = Reader(payload);
        let time = |reader: &mut Reader<'_>| reader.array().map(u64::from_be_bytes);
        let (sequence, left) = (reader.u32()?, time(&mut reader)?);
        let (estimate, ssid, arrived) = (reader.u16()?, reader.u16()?, time(&mut reader)?);
        let (probe_sequence, probe_sent) = (reader.u32()?, time(&mut reader)?);
        reader.take(8)?;
        let held = match estimate & PTP_FORMAT {
            0 => ntp_between(arrived, left)?,
            _ => ptp(left).checked_sub(ptp(arrived))?,
        };
        Some(Self { sequence, ssid, held, probe_sequence, probe_sent, member: member(reader) })
    }
}

/// Follows RFC 8972 §4 on the flags.
fn member(mut tlvs: Reader<'_>) -> Option<MicroSession> {
    let mut found = None;
    while let (Some([flags, kind]), Some(length)) = (tlvs.array(), tlvs.u16()) {
        if flags & INTEGRITY != 0 {
            return None;
        }
        let Some(value) = tlvs.take(length.into()).filter(|_| flags & MALFORMED == 0) else {
            break;
        };
        if let (0, MICRO_SESSION, &[a, b, c, d]) = (flags & UNRECOGNIZED, kind, value) {
            let [sender, reflector] = [[a, b], [c, d]].map(u16::from_be_bytes);
            found = found.or(Some(MicroSession { sender, reflector }));
        }
    }
    found
}

/// The time from one NTP timestamp to a later one, even across the end of an era.
pub fn ntp_between(earlier: u64, later: u64) -> Option<Duration> {
    let ticks = later.wrapping_sub(earlier);
    let nanoseconds = ((ticks & 0xffff_ffff) * 1_000_000_000 + (1 << 31)) >> 32;
    (ticks >> 63 == 0).then(|| Duration::new(ticks >> 32, nanoseconds as u32))
}

fn ptp(timestamp: u64) -> Duration {
    Duration::new(timestamp >> 32, timestamp as u32)
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;
    use l2b_common::ethertype::{IPV4, IPV6};
    use l2b_common::stamp::{Outcome, StampPort, ntp};
    use proptest::prelude::*;

    use super::*;
    use crate::model::{Mac, Tag, Tags};
    use crate::wire::ethernet::{Content, Frame};
    use crate::wire::udp::Datagram;

    const MEMBER: MicroSession = MicroSession { sender: 3, reflector: 0 };
    const PROBE: Probe = Probe { sequence: 9, sent: 77, ssid: 5, member: MEMBER };

    fn reflector(ipv6: bool) -> StampPort {
        let mut port = StampPort::zeroed();
        (port.settings.local, port.settings.peer) = ([2; 16], [1; 16]);
        (port.settings.mac, port.settings.micro_session) = ([4; 6], 7);
        port.settings.ethertype = if ipv6 { IPV6 } else { IPV4 };
        port
    }

    fn frame(ipv6: bool, tags: u16, payload: &[u8]) -> Vec<u8> {
        let end = |octet, port| match ipv6 {
            true => ([octet; 16], port).into(),
            false => ([octet; 4], port).into(),
        };
        let (source, destination) = (end(1u8, 50_000), end(2, 862));
        let packet = Datagram { source, destination, ttl: 255, traffic_class: 0, payload }.emit();
        let tags = (1..=tags).try_fold(Tags::default(), |tags, id| tags.with(Tag::CUSTOMER, id));
        let content = Content::Ip(&packet);
        Frame { destination: Mac([4; 6]), source: Mac([2; 6]), tags: tags.unwrap(), content }.emit()
    }

    /// Panics unless the checksums hold.
    fn payload(frame: &[u8]) -> &[u8] {
        let Content::Ip(packet) = Frame::parse(frame, Tags::default()).unwrap().content else {
            panic!("not IP")
        };
        Datagram::parse(packet).unwrap().payload
    }

    #[test]
    fn a_reflector_flags_the_tlvs_that_it_cannot_process() {
        for (tlvs, answer, outcome) in [
            (&[0x80, 1, 0, 1, 9][..], &[0, 1, 0, 1, 9][..], Outcome::Reflected),
            (&[0x1f, 200, 0, 0], &[0x80, 200, 0, 0], Outcome::Reflected),
            (&[0x80, 11, 0, 4, 0, 3, 0, 7], &[0, 11, 0, 4, 0, 3, 0, 7], Outcome::Reflected),
            (
                &[0x80, 11, 0, 0, 0x80, 1, 0, 0],
                &[0x40, 11, 0, 0, 0x80, 1, 0, 0],
                Outcome::ReflectedBadTlv,
            ),
            (&[0x80, 1, 0, 2, 9], &[0x40, 1, 0, 2, 9], Outcome::ReflectedBadTlv),
        ] {
            let mut bytes = frame(false, 0, &[&[0; BASE_LENGTH], tlvs].concat());
            assert_eq!(reflector(false).arrive(&mut bytes[..], 1), outcome);
            assert_eq!(&payload(&bytes)[BASE_LENGTH..], answer);
        }
    }

    #[test]
    fn a_reflector_allows_a_burst_and_then_its_rate() {
        let mut port = reflector(false);
        port.settings.gap_ns = 1000;
        let mut answered = |now| {
            let outcomes =
                (0..100).map(|_| port.arrive(&mut frame(false, 0, &PROBE.emit())[..], now));
            outcomes.filter(|outcome| *outcome == Outcome::Reflected).count()
        };
        assert_eq!([answered(1_000_000), answered(1_005_000), answered(9_000_000)], [32, 5, 32]);
    }

    #[test]
    fn replies_from_afar_leave_room_for_the_neighbours() {
        let mut port = reflector(false);
        let mut admitted = |ttl| {
            let mut bytes = frame(false, 0, &PROBE.emit());
            bytes[22] = ttl;
            bytes[34..38].copy_from_slice([862, 61862].map(u16::to_be_bytes).as_flattened());
            (0..100).filter(|_| port.arrive(&mut bytes[..], 1) == Outcome::Reply).count()
        };
        assert_eq!([admitted(254), admitted(255)], [16, 16]);
    }

    #[test]
    fn eight_sessions_are_numbered_apart_even_after_many_have_ended() {
        let (mut port, mut now) = (reflector(false), 0);
        let mut round = |ssids: std::ops::Range<u16>| {
            let mut number = |ssid: u16| {
                let mut bytes = frame(false, 0, &Probe { ssid: 8 * ssid, ..PROBE }.emit());
                now += 1_000_000;
                assert_eq!(port.arrive(&mut bytes[..], now), Outcome::Reflected);
                Reply::parse(payload(&bytes)).unwrap().sequence
            };
            Vec::from_iter(ssids.map(&mut number))
        };
        assert_eq!([round(0..8), round(0..8)], [[0; 8], [1; 8]]);
        let mut rounds = (0..50).map(|_| round(8..16));
        assert!(rounds.any(|numbers| numbers.iter().all(|number| *number >= 5)));
    }

    #[test]
    fn the_time_held_is_read_in_either_format() {
        for (estimate, arrived, left, held) in [
            (0, ntp(5_999_999_000), ntp(6_000_002_000), Some(3000)),
            (0, u64::MAX << 31, 1 << 31, Some(1_000_000_000)),
            (PTP_FORMAT, 5 << 32 | 999_999_000, 6 << 32 | 2000, Some(3000)),
            (0, 9, 8, None),
        ] {
            let mut bytes = [0; BASE_LENGTH];
            bytes[4..12].copy_from_slice(&u64::to_be_bytes(left));
            bytes[12..14].copy_from_slice(&estimate.to_be_bytes());
            bytes[16..24].copy_from_slice(&u64::to_be_bytes(arrived));
            assert_eq!(Reply::parse(&bytes).map(|reply| reply.held.as_nanos()), held);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn a_probe_comes_back_as_a_reply_with_sound_checksums(
            ipv6: bool, tags in 0..=2u16, sequence: u32, sent: u64, ssid: u16,
            now in 0..1u64 << 62, padding in 0..40u8,
        ) {
            let mut bytes = Probe { sequence, sent, ssid, ..PROBE }.emit();
            let tlv = [UNRECOGNIZED, 1, 0, padding].into_iter().chain(0..padding);
            bytes.splice(BASE_LENGTH..BASE_LENGTH, tlv);
            let (mut bytes, mut port) = (frame(ipv6, tags, &bytes), reflector(ipv6));
            prop_assert_eq!(port.arrive(&mut bytes[..], now), Outcome::Reflected);
            prop_assert!(port.has_reflected(&bytes[..]));
            port.leave(&mut bytes[..], now + 2500);
            let (held, member) = (Duration::from_nanos(2500), Some(MicroSession { reflector: 7, ..MEMBER }));
            let reply = Reply { sequence: 0, ssid, held, probe_sequence: sequence, probe_sent: sent, member };
            prop_assert_eq!(Reply::parse(payload(&bytes)), Some(reply));
            prop_assert_eq!(port.arrive(&mut bytes[..], now), Outcome::Malformed);
        }
    }
}
