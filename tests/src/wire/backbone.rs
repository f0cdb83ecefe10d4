//! The LSPs of a large network, in which every router has four bundles.

use super::isis::{LSP_HEADER, tlv};
use super::{Lsp, SystemId, network, tlv25};

/// The usual LSP MTU.
pub const FULL_SIZE: usize = 1492;
pub const BUNDLES: u32 = 4;
/// The lab's own routers have lower numbers.
const FIRST: u32 = 1000;

/// The LSP of the router with this index, with its addresses, links, traffic engineering and segment
/// routing. Each bundle has `members` members, and one label of them all follows `sequence`.
pub fn lsp(index: u32, sequence: u32, members: u32) -> Lsp {
    let number = FIRST + index;
    let area_and_protocols = [tlv(1, &[3, 0x49, 0, 1]), tlv(129, &[0xcc])].concat();
    let mut lsp = Lsp { sequence, ..network::router(number) }.with(area_and_protocols);
    let mut subnets = Vec::new();
    for (bundle, neighbor) in (0..BUNDLES).zip([number - 100, number - 1, number + 1, number + 100])
    {
        let subnet = 0x6440_0000 + 2 * (BUNDLES * index + bundle);
        let attributes = [
            tlv(3, &[0, 0, 0, 1]),
            tlv(6, &subnet.to_be_bytes()),
            tlv(8, &(subnet + 1).to_be_bytes()),
            tlv25::bandwidth(members as f32 * 100e9),
            tlv(18, &[0, 0, 10]),
            network::adj_sid(15000 + bundle),
        ];
        let links: Vec<_> = (1..=members).map(|member| 100 * bundle + member).collect();
        let mut labels: Vec<_> = links.iter().map(|link| 50_000 + link).collect();
        if let Some(first) = labels.first_mut().filter(|_| bundle == 0) {
            *first = 60_000 + sequence % 1000;
        }
        let shared = [tlv25::bandwidth(100e9), tlv25::adj_sids(tlv25::LABEL, 1, &labels)];
        let descriptor = tlv25::descriptor(&links, &shared);
        lsp = lsp.with(network::neighbor(22, neighbor, 0, &attributes)).with(tlv25::bundle(
            SystemId(neighbor.into()),
            0,
            &[],
            &[descriptor],
        ));
        subnets.extend(prefix(subnet, 31));
    }
    lsp.with(tlv(135, &subnets))
}

fn prefix(address: u32, length: u8) -> Vec<u8> {
    [&[0, 0, 0, 10, length][..], &address.to_be_bytes()].concat()
}

/// `lsp` with prefixes and a little padding added, to make it [`FULL_SIZE`].
pub fn filled(mut lsp: Lsp) -> Lsp {
    const PREFIX_LEN: usize = 9;
    let room = |lsp: &Lsp| FULL_SIZE - LSP_HEADER - lsp.tlvs.len() - 2;
    while room(&lsp) >= 2 + PREFIX_LEN {
        let first = 0xac10_0000 + lsp.tlvs.len() as u32;
        let count = ((room(&lsp) - 2) / PREFIX_LEN).min(255 / PREFIX_LEN);
        let prefixes: Vec<_> = (first..).take(count).flat_map(|host| prefix(host, 32)).collect();
        lsp = lsp.with(tlv(135, &prefixes));
    }
    let padding = vec![0; room(&lsp)];
    lsp.with(tlv(8, &padding))
}
