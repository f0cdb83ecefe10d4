//! BFD control packets (RFC 5880 §4.1), and the frames that carry them on a member (RFC 7130).

use std::net::{IpAddr, SocketAddr};

use l2b_common::health::{BFD_LENGTH, BFD_MAC, BFD_PORT};
use serde::Serialize;

use super::Reader;
use super::ethernet::{Content, Frame};
use super::udp::{self, Datagram};
use crate::model::{Mac, Tags};

const VERSION: u8 = 1;
/// RFC 5881 §5.
const TTL: u8 = 255;

const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATED: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

// Diagnostic codes.
pub const DETECTION_TIME_EXPIRED: u8 = 1;
pub const NEIGHBOR_SIGNALED_DOWN: u8 = 3;
pub const PATH_DOWN: u8 = 5;
pub const ADMINISTRATIVELY_DOWN: u8 = 7;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    AdminDown = 0,
    #[default]
    Down = 1,
    Init = 2,
    Up = 3,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Control {
    pub diagnostic: u8,
    pub state: State,
    pub poll: bool,
    pub is_final: bool,
    pub demand: bool,
    pub multiplier: u8,
    pub my_discriminator: u32,
    pub your_discriminator: u32,
    pub desired_min_tx_us: u32,
    pub required_min_rx_us: u32,
}

/// A control packet with its addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    pub source_mac: Mac,
    pub source: SocketAddr,
    pub destination: IpAddr,
    pub control: Control,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Malformed,
    WrongTtl,
    /// It has an authentication section, and l2b uses none.
    Authenticated,
}

impl Control {
    /// Applies those checks of RFC 5880 §6.8.6 that need no session.
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let read = || {
            let mut reader = Reader(bytes);
            let [first, flags, multiplier, length] = reader.array()?;
            let control = Self {
                diagnostic: first & 0x1f,
                state: match flags >> 6 {
                    0 => State::AdminDown,
                    1 => State::Down,
                    2 => State::Init,
                    _ => State::Up,
                },
                poll: flags & POLL != 0,
                is_final: flags & FINAL != 0,
                demand: flags & DEMAND != 0,
                multiplier,
                my_discriminator: reader.u32()?,
                your_discriminator: reader.u32()?,
                desired_min_tx_us: reader.u32()?,
                required_min_rx_us: reader.u32()?,
            };
            let is_sound = first >> 5 == VERSION
                && (BFD_LENGTH..=bytes.len()).contains(&length.into())
                && multiplier != 0
                && flags & MULTIPOINT == 0
                && control.my_discriminator != 0
                && (control.your_discriminator != 0
                    || matches!(control.state, State::Down | State::AdminDown));
            is_sound.then_some((control, flags & AUTHENTICATED != 0))
        };
        match read().ok_or(Fault::Malformed)? {
            (control, false) => Ok(control),
            (_, true) => Err(Fault::Authenticated),
        }
    }

    /// It asks for no echo packets, which micro-BFD does not use.
    pub fn emit(&self) -> Vec<u8> {
        let bit = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        let flags = bit(self.poll, POLL) | bit(self.is_final, FINAL) | bit(self.demand, DEMAND);
        let head = [
            VERSION << 5 | self.diagnostic & 0x1f,
            (self.state as u8) << 6 | flags,
            self.multiplier,
            BFD_LENGTH as u8,
        ];
        let words = [
            u32::from_be_bytes(head),
            self.my_discriminator,
            self.your_discriminator,
            self.desired_min_tx_us,
            self.required_min_rx_us,
            0,
        ];
        words.map(u32::to_be_bytes).concat()
    }
}

impl Packet {
    /// Reads a whole frame, which may have a priority tag and any destination MAC address.
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let frame = Frame::parse(bytes, Tags::default()).filter(|it| it.tags == Tags::default());
        let Some(Frame { source: source_mac, content: Content::Ip(ip), .. }) = frame else {
            return Err(Fault::Malformed);
        };
        let Datagram { source, destination, ttl, payload, .. } = Datagram::parse(ip)
            .ok()
            .filter(|it| it.destination.port() == BFD_PORT)
            .ok_or(Fault::Malformed)?;
        if ttl != TTL {
            return Err(Fault::WrongTtl);
        }
        let control = Control::parse(payload)?;
        Ok(Self { source_mac, source, destination: destination.ip(), control })
    }

    /// The frame: untagged, and always to the dedicated MAC address.
    pub fn emit(&self) -> Vec<u8> {
        let datagram = Datagram {
            source: self.source,
            destination: SocketAddr::new(self.destination, BFD_PORT),
            ttl: TTL,
            traffic_class: udp::NETWORK_CONTROL,
            payload: &self.control.emit(),
        };
        let (destination, source, tags) = (Mac(BFD_MAC), self.source_mac, Tags::default());
        Frame { destination, source, tags, content: Content::Ip(&datagram.emit()) }.emit()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const UP: [u8; 24] =
        [0x20, 0xe0, 3, 24, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0xc3, 0x50, 0, 4, 0x93, 0xe0, 0, 0, 0, 0];

    fn packet(ipv6: bool, control: Control) -> Packet {
        let (source, destination) =
            if ipv6 { ("[fe80::1]:49152", "fe80::2") } else { ("192.0.2.1:49152", "192.0.2.2") };
        let (source, destination) = (source.parse().unwrap(), destination.parse().unwrap());
        Packet { source_mac: Mac([2; 6]), source, destination, control }
    }

    #[test]
    fn each_field_is_where_the_rfc_puts_it() {
        let control = Control {
            state: State::Up,
            poll: true,
            multiplier: 3,
            my_discriminator: 1,
            your_discriminator: 2,
            desired_min_tx_us: 50_000,
            required_min_rx_us: 300_000,
            ..Control::default()
        };
        assert_eq!((Control::parse(&UP), control.emit()), (Ok(control), UP.to_vec()));
    }

    #[test]
    fn what_must_be_discarded_is() {
        for (at, octet) in [(0, 0x40), (3, 23), (3, 25), (2, 0), (1, 0xc1), (7, 0), (11, 0)] {
            let mut bytes = UP;
            bytes[at] = octet;
            assert_eq!(Control::parse(&bytes), Err(Fault::Malformed), "octet {at}");
        }
        assert!((0..24).all(|end| Control::parse(&UP[..end]) == Err(Fault::Malformed)));
        let mut signed = [&UP[..], &[1, 4, 1, b'x']].concat();
        (signed[1], signed[3]) = (0xc4, 28);
        assert_eq!(Control::parse(&signed), Err(Fault::Authenticated));
    }

    #[test]
    fn a_checksum_is_right_or_left_to_a_nic() {
        let packet = packet(false, Control::parse(&UP).unwrap());
        let mut frame = packet.emit();
        // c000 + 0201 + c000 + 0202 + 17 + 32, with the carry added in.
        frame[40..42].copy_from_slice(&[0x84, 0x35]);
        assert_eq!(Packet::parse(&frame), Ok(packet));
        // The IP header's checksum, and then UDP's.
        for at in [25, 41] {
            let mut frame = frame.clone();
            frame[at] ^= 1;
            assert_eq!(Packet::parse(&frame), Err(Fault::Malformed), "octet {at}");
        }
    }

    #[test]
    fn only_port_6784_is_micro_bfd() {
        let packet = packet(false, Control::parse(&UP).unwrap());
        for (port, outcome) in [(6784u16, Ok(packet)), (3784, Err(Fault::Malformed))] {
            let mut frame = packet.emit();
            frame[36..38].copy_from_slice(&port.to_be_bytes());
            // IPv4 allows UDP without a checksum.
            frame[40..42].fill(0);
            assert_eq!(Packet::parse(&frame), outcome);
        }
    }

    #[test]
    fn the_hop_limit_must_be_255() {
        let mut frame = packet(true, Control::parse(&UP).unwrap()).emit();
        frame[21] = 254;
        assert_eq!(Packet::parse(&frame), Err(Fault::WrongTtl));
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn packets_round_trip(
            ipv6: bool, flags: [bool; 3], diagnostic in 0..32u8, state in 0..4usize,
            multiplier in 1..=255u8, words in prop::array::uniform4(1..=u32::MAX),
        ) {
            let control = Control {
                diagnostic,
                state: [State::AdminDown, State::Down, State::Init, State::Up][state],
                poll: flags[0],
                is_final: flags[1],
                demand: flags[2],
                multiplier,
                my_discriminator: words[0],
                your_discriminator: words[1],
                desired_min_tx_us: words[2],
                required_min_rx_us: words[3],
            };
            let packet = packet(ipv6, control);
            prop_assert_eq!(Packet::parse(&packet.emit()), Ok(packet));
        }
    }
}
