//! From an IP packet to an OSPF packet that passed every check (RFC 2328 §8.2).

use std::net::IpAddr;

use crate::database::Context;
use crate::problem::Code;
use crate::wire::ip;
use crate::wire::ospf::auth;
use crate::wire::ospf::packet::{HELLO, Packet, UPDATE, is_group};

/// Whether a packet is OSPF, or IPsec between the addresses that OSPF uses.
pub fn concerns(ip: &ip::Packet<'_>) -> bool {
    let on_link =
        |address| matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    match ip.protocol {
        ip::OSPF => true,
        ip::AH | ip::ESP => is_group(ip.destination) || on_link(ip.destination),
        _ => false,
    }
}

/// Which packets' faults are problems.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Faults {
    OfUpdates,
    OfAll,
}

/// Checks a whole packet's form, checksum and signature.
pub fn validate<'a>(
    ip: &ip::Packet<'a>,
    faults: Faults,
    context: &mut Context<'_>,
) -> Option<Packet<'a>> {
    let (source, destination) = (ip.source, ip.destination);
    let parsed = match ip.protocol {
        ip::OSPF => Packet::parse(ip),
        ip::ESP => {
            let Some(packet) = Packet::inside_esp(ip) else {
                let why =
                    "IPsec encrypts them; l2b reads AH, null encryption and RFC 7166's trailer";
                let message = format!("cannot read OSPF from {source} to {destination}: {why}");
                context.report(Code::Unreadable, message);
                return None;
            };
            Ok(packet)
        }
        _ => return None,
    };
    let kind = parsed.map_or(ip.payload.get(1).copied(), |packet| Some(packet.kind));
    let checked = || {
        let packet = parsed.map_err(|error| (Code::MalformedPacket, error.to_string()))?;
        if !packet.checksum_holds() {
            return Err((Code::BadChecksum, "it fails its checksum (RFC 2328 §8.2)".to_owned()));
        }
        let keys = context.rules.keys.iter().filter(|key| key.covers(packet.domain));
        auth::verify(&packet, keys)
            .map_err(|error| (Code::BadAuthentication, error.to_string()))?;
        Ok(packet)
    };
    match checked() {
        Ok(packet) => return Some(packet),
        Err((code, why)) if faults == Faults::OfAll || kind.is_none_or(|kind| kind == UPDATE) => {
            let name = match kind {
                Some(HELLO) => "hello",
                Some(UPDATE) => "Link State Update",
                _ => "packet",
            };
            let area = parsed.map_or("OSPF".to_owned(), |packet| packet.domain.to_string());
            context.report(code, format!("{area} {name} from {source} is ignored: {why}"));
        }
        Err(_) => {}
    }
    None
}
