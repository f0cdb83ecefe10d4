//! Sorts frames by what l2b has to do with them. Transit frames touch no map.

use l2b_common::ethertype::{IPV4, IPV6, LLDP, SLOW_PROTOCOLS, is_vlan};
use l2b_common::health::BFD_PORT;
use l2b_common::isis::{
    DISCRIMINATOR, ETHERTYPE_JUMBO_LLC, L1_CSNP, L1_LSP, L2_CSNP, L2_LSP, LLC, MAX_802_3_LENGTH,
    PDU_TYPE_MASK,
};
use l2b_common::mpls;
use l2b_common::stamp::REFLECTOR_PORT;

use crate::packet::{Arriving, Head, Packet, Scattered, opaque};

const LACP: u8 = 1;

const TCP: u8 = 6;
const UDP: u8 = 17;
const FRAGMENT: u8 = 44;
const ESP: u8 = 50;
const AH: u8 = 51;
const OSPF: u8 = 89;

/// `at` is where the label stack or the PDU starts.
pub enum Class {
    Transit,
    Labelled {
        at: usize,
        vlans: [u16; 2],
    },
    Lsp {
        at: usize,
    },
    Csnp {
        at: usize,
    },
    /// Micro-BFD, with `at` at its IP header.
    Bfd {
        at: usize,
    },
    /// UDP from or to STAMP's port.
    Stamp,
    /// Anything else that the agent wants a copy of.
    Control,
}

#[inline(always)]
pub fn classify(packet: impl Packet) -> Class {
    sort(packet).unwrap_or(Class::Transit)
}

/// [`classify`] for XDP, which looks beyond the first buffer only if that ends too soon.
#[inline(always)]
pub fn classify_arriving(packet: Arriving) -> Class {
    match sort(packet) {
        Some(class) => class,
        None => match classify(Scattered(packet)) {
            // XDP cannot pop a label that is not in the first buffer, so the frame goes on to tc.
            Class::Labelled { .. } => Class::Transit,
            class => class,
        },
    }
}

/// Whether an untagged IPv4 frame is one of the many that [`sort`] would surely call transit.
#[inline(always)]
pub fn is_plain_transit(head: Head) -> bool {
    let protocol = head.get::<u8, { 14 + 9 }>();
    if protocol == TCP {
        return true;
    }
    let (source, destination) = (head.get::<u16, { 14 + 20 }>(), head.get::<u16, { 14 + 22 }>());
    // Opaque, or LLVM makes a switch of two tests of one field, and the usual frame jumps more.
    opaque(protocol.into()) == usize::from(UDP)
        && source != REFLECTOR_PORT.to_be()
        && destination != REFLECTOR_PORT.to_be()
        && opaque(destination.into()) != usize::from(BFD_PORT.to_be())
}

/// `None` if the headers are cut short.
#[inline(always)]
fn sort(packet: impl Packet) -> Option<Class> {
    let (mut at, mut vlans) = (14, [0; 2]);
    let mut kind = packet.u16(12)?;
    for _ in 0..2 {
        if !is_vlan(kind) {
            break;
        }
        let tag = packet.u32(at)?;
        let id = (tag >> 16) as u16 & 0xfff;
        // VLAN 0 carries only a priority, so it takes no place.
        vlans = if vlans[0] == 0 { [id, 0] } else { [vlans[0], id] };
        (at, kind) = (at + 4, tag as u16);
    }
    let control = match kind {
        IPV4 if let Some(class) = probe::<9, 20, _>(packet, at, vlans) => return Some(class),
        IPV6 if let Some(class) = probe::<6, 40, _>(packet, at, vlans) => return Some(class),
        IPV4 => is_ospfv2(packet, at)?,
        IPV6 => is_ospfv3(packet, at)?,
        mpls::ETHERTYPE => return Some(Class::Labelled { at, vlans }),
        ..=MAX_802_3_LENGTH | ETHERTYPE_JUMBO_LLC => {
            let [dsap, ssap, control, discriminator, _, _, _, pdu_type] = packet.read(at)?;
            let isis = u32::from_ne_bytes([dsap, ssap, control, discriminator])
                == u32::from_ne_bytes([LLC[0], LLC[1], LLC[2], DISCRIMINATOR]);
            match pdu_type & PDU_TYPE_MASK {
                L1_LSP | L2_LSP if isis => return Some(Class::Lsp { at: at + LLC.len() }),
                L1_CSNP | L2_CSNP if isis => return Some(Class::Csnp { at: at + LLC.len() }),
                _ => isis,
            }
        }
        SLOW_PROTOCOLS => packet.read(at)? == [LACP],
        LLDP => true,
        _ => false,
    };
    Some(if control { Class::Control } else { Class::Transit })
}

/// Finds micro-BFD and STAMP behind an IP header of `LENGTH` octets.
#[inline(always)]
fn probe<const PROTOCOL_AT: usize, const LENGTH: usize, P: Packet>(
    packet: P,
    at: usize,
    vlans: [u16; 2],
) -> Option<Class> {
    if P::EGRESS || packet.read(at + PROTOCOL_AT)? != [UDP] {
        return None;
    }
    let ports = packet.u32(at + LENGTH)?;
    match ((ports >> 16) as u16, ports as u16) {
        (_, BFD_PORT) if vlans[0] == 0 && (LENGTH != 20 || packet.read(at)? == [0x45]) => {
            Some(Class::Bfd { at })
        }
        (_, REFLECTOR_PORT) | (REFLECTOR_PORT, _) => Some(Class::Stamp),
        _ => None,
    }
}

/// Neighbours send with a TTL of 1, or 255 under GTSM. Anything else is only passing through,
/// and must not be able to fill the ring.
#[inline(always)]
fn is_ospfv2(packet: impl Packet, at: usize) -> Option<bool> {
    let [ttl, protocol] = packet.read(at + 8)?;
    Some(match protocol {
        OSPF => matches!(ttl, 1 | 255) || packet.read(at + 16)? == [224],
        ESP | AH => matches!(packet.u32(at + 16)?, 0xe000_0005 | 0xe000_0006),
        _ => false,
    })
}

/// OSPFv3 goes to ff02::5, ff02::6 or a link-local address, perhaps fragmented or under IPsec.
#[inline(always)]
fn is_ospfv3(packet: impl Packet, at: usize) -> Option<bool> {
    let [next_header] = packet.read(at + 6)?;
    let wanted = match next_header {
        OSPF | ESP | AH => true,
        FRAGMENT => matches!(packet.read(at + 40)?, [OSPF | ESP | AH]),
        _ => false,
    };
    if !wanted {
        return Some(false);
    }
    Some(match packet.u16(at + 24)? {
        0xff02 => matches!(packet.u32(at + 36)?, 5 | 6),
        0xfe80 => true,
        _ => false,
    })
}
