//! The OPEN message (RFC 4271 §4.2) and its capabilities (RFC 5492).

use std::net::Ipv4Addr;

use super::PADDED_FAMILY;
use super::notification::{Notification, Reason};
use crate::wire::Reader;

const VERSION: u8 = 4;
const AS_TRANS: u16 = 23_456;
const CAPABILITIES: u8 = 2;
/// RFC 9072: as the first parameter's type, says that lengths take two octets.
const EXTENDED_PARAMETERS: u8 = 255;

const MULTIPROTOCOL: u8 = 1;
const ROUTE_REFRESH: u8 = 2;
const EXTENDED_MESSAGE: u8 = 6;
const GRACEFUL_RESTART: u8 = 64;
const FOUR_OCTET_AS: u8 = 65;

/// The capability without which a session is of no use.
pub const LINK_STATE_CAPABILITY: [u8; 6] = {
    let [a, b, c, d] = PADDED_FAMILY;
    [MULTIPROTOCOL, 4, a, b, c, d]
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Open {
    pub asn: u32,
    pub hold_time: u16,
    pub router_id: Ipv4Addr,
    pub link_state: bool,
    pub four_octet_as: bool,
    pub extended_messages: bool,
    pub route_refresh: bool,
    /// Emitted with no address family, which promises only End-of-RIB (RFC 4724 §3).
    pub graceful_restart: bool,
}

/// An AS number for a two-octet field (RFC 6793 §4.2).
pub fn two_octet_as(asn: u32) -> u16 {
    asn.try_into().unwrap_or(AS_TRANS)
}

impl Open {
    pub fn parse(body: &[u8]) -> Result<Self, Notification> {
        let mut reader = Reader(body);
        if reader.u8() != Some(VERSION) {
            return Err(Reason::UNSUPPORTED_VERSION.with(&[0, VERSION]));
        }
        let (mut open, parameters) = Self::split(reader).ok_or(Reason::MALFORMED_OPEN)?;
        for (kind, value) in parameters {
            if kind != CAPABILITIES {
                return Err(Reason::UNSUPPORTED_PARAMETER.into());
            }
            open.read_capabilities(value).ok_or(Reason::MALFORMED_OPEN)?;
        }
        Ok(open)
    }

    /// The fixed fields, and each optional parameter.
    fn split(mut reader: Reader<'_>) -> Option<(Self, Vec<(u8, Reader<'_>)>)> {
        let open = Self {
            asn: reader.u16()?.into(),
            hold_time: reader.u16()?,
            router_id: reader.u32()?.into(),
            link_state: false,
            four_octet_as: false,
            extended_messages: false,
            route_refresh: false,
            graceful_restart: false,
        };
        let mut total = u16::from(reader.u8()?);
        let extended = total != 0 && reader.rest().first() == Some(&EXTENDED_PARAMETERS);
        if extended {
            (_, total) = (reader.u8()?, reader.u16()?);
        }
        if reader.rest().len() != usize::from(total) {
            return None;
        }
        let mut parameters = Vec::new();
        while let Some(kind) = reader.u8() {
            let length = if extended { reader.u16()? } else { reader.u8()?.into() };
            parameters.push((kind, Reader(reader.take(length.into())?)));
        }
        Some((open, parameters))
    }

    fn read_capabilities(&mut self, mut reader: Reader<'_>) -> Option<()> {
        while let Some(code) = reader.u8() {
            let value = reader.counted()?;
            match code {
                MULTIPROTOCOL => {
                    let [high, low, _, safi] = value.try_into().ok()?;
                    self.link_state |= [high, low, safi] == super::FAMILY;
                }
                FOUR_OCTET_AS => {
                    self.asn = u32::from_be_bytes(value.try_into().ok()?);
                    self.four_octet_as = true;
                }
                ROUTE_REFRESH => self.route_refresh = true,
                EXTENDED_MESSAGE => self.extended_messages = true,
                GRACEFUL_RESTART => self.graceful_restart = true,
                _ => {}
            }
        }
        Some(())
    }

    pub fn emit(&self) -> Vec<u8> {
        let [a, b, c, d] = self.asn.to_be_bytes();
        let offers: [(bool, &[u8]); 5] = [
            (self.link_state, &LINK_STATE_CAPABILITY),
            (self.route_refresh, &[ROUTE_REFRESH, 0]),
            (self.extended_messages, &[EXTENDED_MESSAGE, 0]),
            (self.graceful_restart, &[GRACEFUL_RESTART, 2, 0, 0]),
            (self.four_octet_as, &[FOUR_OCTET_AS, 4, a, b, c, d]),
        ];
        let offered = offers.into_iter().filter_map(|(offered, bytes)| offered.then_some(bytes));
        let capabilities = offered.collect::<Vec<_>>().concat();
        let length = capabilities.len() as u8;
        [
            &[VERSION][..],
            &two_octet_as(self.asn).to_be_bytes(),
            &self.hold_time.to_be_bytes(),
            &self.router_id.octets(),
            &[length + 2, CAPABILITIES, length],
            &capabilities,
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::octets;
    use super::*;

    #[test]
    fn extended_parameters_and_unknown_capabilities_are_read() {
        let body =
            "04 5ba0 005a c0000209 ff ff 0015  02 0006 010440040047  02 0009 4901aa 4104fa56ea00";
        let open = Open::parse(&octets(body)).unwrap();
        assert_eq!((open.asn, open.hold_time, open.link_state), (4_200_000_000, 90, true));
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(asn: u32, hold_time: u16, id: u32, offers: [bool; 5]) {
            let [link_state, four_octet_as, extended_messages, route_refresh, graceful_restart] = offers;
            let open = Open {
                asn: if four_octet_as { asn } else { asn >> 16 },
                hold_time,
                router_id: id.into(),
                link_state, four_octet_as, extended_messages, route_refresh, graceful_restart,
            };
            let body = open.emit();
            prop_assert_eq!(Open::parse(&body), Ok(open));
            prop_assert!((0..body.len()).all(|cut| Open::parse(&body[..cut]).is_err()));
        }
    }
}
