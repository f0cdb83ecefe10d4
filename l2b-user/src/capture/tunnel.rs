//! Tunnels and remote mirrors: GRE, ERSPAN, VXLAN and IP in IP.

use l2b_core::wire::Reader;
use l2b_core::wire::ip::Packet;

use super::{Payload, link};

const IPV4_IN_IP: u8 = 4;
pub const UDP: u8 = 17;
const IPV6_IN_IP: u8 = 41;
pub const GRE: u8 = 47;

/// RFC 8086.
const GRE_PORT: u16 = 4754;
const VXLAN_PORT: u16 = 4789;
const VXLAN_GPE_PORT: u16 = 4790;
/// Linux's default, from before IANA assigned one.
const LINUX_VXLAN_PORT: u16 = 8472;

const GRE_CHECKSUM: u16 = 0x8000;
const GRE_ROUTING: u16 = 0x4000;
const GRE_KEY: u16 = 0x2000;
const GRE_SEQUENCE: u16 = 0x1000;
const GRE_VERSION: u16 = 0x0007;
const BRIDGED_ETHERNET: u16 = 0x6558;
const ERSPAN_1_OR_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

const VXLAN_HAS_VNI: u8 = 0x08;
const VXLAN_HAS_PROTOCOL: u8 = 0x04;

/// Whether packets of this IP protocol may be a tunnel's.
pub fn may_be(protocol: u8) -> bool {
    matches!(protocol, IPV4_IN_IP | UDP | IPV6_IN_IP | GRE)
}

/// What a whole packet, or a first fragment, carries. `None` if it is no tunnel that l2b reads.
pub fn inside<'a>(packet: &Packet<'a>) -> Option<Payload<'a>> {
    let mut reader = Reader(packet.payload);
    match packet.protocol {
        IPV4_IN_IP | IPV6_IN_IP => link::ip(packet.payload),
        GRE => gre(reader),
        UDP => {
            let (_, port, _) = (reader.u16()?, reader.u16()?, reader.u32()?);
            match port {
                GRE_PORT => gre(reader),
                VXLAN_PORT | VXLAN_GPE_PORT | LINUX_VXLAN_PORT => vxlan(reader, port),
                _ => None,
            }
        }
        _ => None,
    }
}

/// RFC 2784 and RFC 2890.
fn gre(mut reader: Reader<'_>) -> Option<Payload<'_>> {
    let (flags, protocol) = (reader.u16()?, reader.u16()?);
    if flags & (GRE_ROUTING | GRE_VERSION) != 0 {
        return None;
    }
    reader.take(4 * (flags & (GRE_CHECKSUM | GRE_KEY | GRE_SEQUENCE)).count_ones() as usize)?;
    match protocol {
        // Type II has a sequence number and a header, and type I has neither.
        ERSPAN_1_OR_2 if flags & GRE_SEQUENCE != 0 => reader.rest().get(8..).map(Payload::Ethernet),
        ERSPAN_1_OR_2 | BRIDGED_ETHERNET => Some(Payload::Ethernet(reader.rest())),
        ERSPAN_3 => erspan_3(reader),
        _ => Some(link::typed(protocol, reader.rest())),
    }
}

/// draft-foschiano-erspan.
fn erspan_3(mut reader: Reader<'_>) -> Option<Payload<'_>> {
    let (_, last) = (reader.take(10)?, reader.u16()?);
    let (frame_type, has_subheader) = (last >> 10 & 0x1f, last & 1 != 0);
    reader.take(if has_subheader { 8 } else { 0 })?;
    match frame_type {
        0 => Some(Payload::Ethernet(reader.rest())),
        2 => link::ip(reader.rest()),
        _ => None,
    }
}

/// RFC 7348 §5, and draft-ietf-nvo3-vxlan-gpe.
fn vxlan(mut reader: Reader<'_>, port: u16) -> Option<Payload<'_>> {
    let [flags, _, _, protocol, ..] = reader.array::<8>()?;
    let names_protocol = port == VXLAN_GPE_PORT && flags & VXLAN_HAS_PROTOCOL != 0;
    match names_protocol.then_some(protocol) {
        _ if flags & VXLAN_HAS_VNI == 0 => None,
        Some(1 | 2) => link::ip(reader.rest()),
        Some(3) | None => Some(Payload::Ethernet(reader.rest())),
        Some(_) => None,
    }
}
