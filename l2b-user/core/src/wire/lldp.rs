//! LLDPDUs (IEEE 802.1AB §8), as far as they carry a link identifier.

use super::Reader;
use crate::model::Mac;

pub const NEAREST_BRIDGE: Mac = Mac([0x01, 0x80, 0xc2, 0x00, 0x00, 0x0e]);

const END: u16 = 0;
const CHASSIS_ID: u16 = 1;
const PORT_ID: u16 = 2;
const TIME_TO_LIVE: u16 = 3;
const SYSTEM_DESCRIPTION: u16 = 6;
const MANAGEMENT_ADDRESS: u16 = 8;
const CHASSIS_MAC: u8 = 4;
const INTERFACE_NAME: u8 = 5;
const ADDRESS_FAMILY_802: u8 = 6;
const IFINDEX: u8 = 2;
const SYSTEM_PORT_NUMBER: u8 = 3;
/// Tells another l2b that the interface number is the link identifier, and no guess.
const SIGNATURE: &[u8] = b"l2b: the interface number is the link identifier";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lldp {
    /// Zero withdraws what the sender said before.
    pub time_to_live: u16,
    /// From the first Management Address TLV that has one.
    pub interface_number: Option<u32>,
    pub from_l2b: bool,
}

impl Lldp {
    pub fn parse(pdu: &[u8]) -> Option<Self> {
        let mut reader = Reader(pdu);
        let mut tlvs = std::iter::from_fn(|| {
            let header = reader.u16().filter(|header| header >> 9 != END)?;
            Some((header >> 9, reader.take((header & 0x1ff).into())?))
        });
        let [Some((CHASSIS_ID, _)), Some((PORT_ID, _)), Some((TIME_TO_LIVE, seconds))] =
            std::array::from_fn(|_| tlvs.next())
        else {
            return None;
        };
        let mut lldp =
            Self { time_to_live: Reader(seconds).u16()?, interface_number: None, from_l2b: false };
        for (kind, value) in tlvs {
            match kind {
                SYSTEM_DESCRIPTION => lldp.from_l2b = value == SIGNATURE,
                MANAGEMENT_ADDRESS => {
                    lldp.interface_number =
                        lldp.interface_number.or_else(|| interface_number(value))
                }
                _ => {}
            }
        }
        Some(lldp)
    }

    pub fn emit(chassis: Mac, port: &str, link_id: u32, time_to_live: u16) -> Vec<u8> {
        let address = [
            &[7, ADDRESS_FAMILY_802][..],
            &chassis.0,
            &[SYSTEM_PORT_NUMBER],
            &link_id.to_be_bytes(),
            &[0],
        ];
        let tlvs = [
            (CHASSIS_ID, [&[CHASSIS_MAC][..], &chassis.0].concat()),
            (PORT_ID, [&[INTERFACE_NAME], port.as_bytes()].concat()),
            (TIME_TO_LIVE, time_to_live.to_be_bytes().to_vec()),
            (SYSTEM_DESCRIPTION, SIGNATURE.to_vec()),
            (MANAGEMENT_ADDRESS, address.concat()),
            (END, Vec::new()),
        ];
        // A shutdown LLDPDU has only the mandatory TLVs (§9.1.2.2).
        let wanted =
            tlvs.into_iter().filter(|(kind, _)| time_to_live != 0 || *kind <= TIME_TO_LIVE);
        wanted
            .flat_map(|(kind, value)| {
                (kind << 9 | value.len() as u16).to_be_bytes().into_iter().chain(value)
            })
            .collect()
    }
}

fn interface_number(value: &[u8]) -> Option<u32> {
    let mut reader = Reader(value);
    reader.counted()?;
    reader.u8().filter(|numbering| matches!(*numbering, IFINDEX | SYSTEM_PORT_NUMBER))?;
    reader.u32().filter(|number| *number != 0)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn lldpdus_round_trip(port in "[a-z0-9]{1,15}", link_id in 1u32.., time_to_live in 0..3u16) {
            let live = time_to_live != 0;
            let expected = Lldp { time_to_live, interface_number: live.then_some(link_id), from_l2b: live };
            prop_assert_eq!(Lldp::parse(&Lldp::emit(Mac([2; 6]), &port, link_id, time_to_live)), Some(expected));
        }
    }
}
