//! The TLVs that describe a router and its links (RFC 5305, RFC 8667), for tests of the topology.

use super::isis::{self, tlv};
use super::{Lsp, SystemId, tlv25};

/// Router N: `rN`, with an SRGB from 16,000, and 10.0.0.N/32 under node SID index N.
pub fn router(number: u32) -> Lsp {
    let (node_flag, with_sub_tlvs) = (0x40, 0x40);
    let sid = tlv(3, &[&[node_flag, 0][..], &number.to_be_bytes()].concat());
    let address = (0x0a00_0000 + number).to_be_bytes();
    let prefix = [&[0, 0, 0, 10, with_sub_tlvs | 32][..], &address, &[sid.len() as u8], &sid];
    Lsp::new(SystemId(number.into()), 1)
        .with(isis::hostname(&format!("r{number}")))
        .with(isis::srgb(16000, 20000))
        .with(tlv(135, &prefix.concat()))
}

/// A TLV 22 or 23 with one neighbour, or a TLV 222 or 223 in topology 2. The metric is 10.
pub fn neighbor(kind: u8, number: u32, pseudonode: u8, sub_tlvs: &[Vec<u8>]) -> Vec<u8> {
    let (topology, sub_tlvs) = (if kind > 200 { &[0, 2][..] } else { &[] }, sub_tlvs.concat());
    let fixed = [pseudonode, 0, 0, 10, sub_tlvs.len() as u8];
    tlv(kind, &[topology, &SystemId(number.into()).octets(), &fixed, &sub_tlvs].concat())
}

/// Sub-TLV 31, with a label.
pub fn adj_sid(label: u32) -> Vec<u8> {
    tlv(31, &[&[tlv25::LABEL, 0], &label.to_be_bytes()[1..]].concat())
}

/// A link from router A to router B with members of these speeds. The Nth has link identifier
/// 10 B + N and label 24,000 + 100 A + that, and its far end is in sub-TLV 200.
pub fn bundle(from: u32, to: u32, gigabits: &[f32]) -> Vec<u8> {
    let descriptor = |(number, gigabits): (u32, &f32)| {
        let link = 10 * to + number;
        let sub_tlvs = [
            tlv25::bandwidth(gigabits * 1e9),
            tlv25::adj_sids(tlv25::LABEL, 1, &[24000 + 100 * from + link]),
            tlv(200, &(10 * from + number).to_be_bytes()),
        ];
        tlv25::descriptor(&[link], &sub_tlvs)
    };
    let descriptors: Vec<_> = (1..).zip(gigabits).map(descriptor).collect();
    [neighbor(22, to, 0, &[]), tlv25::bundle(SystemId(to.into()), 0, &[], &descriptors)].concat()
}

/// What [`series`] needs in the configuration.
pub const CODE_POINTS: &str = "[code-points]\nisis-remote-id = 200\nisis-lag-bit = 0x8\n";

/// r1, r2 and r3, with two bundles in series.
pub fn series() -> Vec<Lsp> {
    vec![
        router(1).with(bundle(1, 2, &[10.0, 40.0])),
        router(2).with(bundle(2, 1, &[10.0, 40.0])).with(bundle(2, 3, &[10.0, 10.0, 25.0])),
        router(3).with(bundle(3, 2, &[10.0, 10.0, 25.0])),
    ]
}
