//! The L2 Bundle Member Attributes TLV (RFC 8668).

use super::SystemId;
use super::isis::tlv;

/// Adj-SID flags: V and L make the SIDs labels; without them they are indexes.
pub const LABEL: u8 = 0x30;
pub const SET: u8 = 0x08;

/// TLV 25. `parent` is the sub-TLV that tells parallel adjacencies apart, or empty.
pub fn bundle(
    neighbor: SystemId,
    pseudonode: u8,
    parent: &[u8],
    descriptors: &[Vec<u8>],
) -> Vec<u8> {
    let flags = if parent.is_empty() { 0 } else { 0x80 };
    tlv(25, &[&neighbor.octets()[..], &[pseudonode, flags], parent, &descriptors.concat()].concat())
}

/// An attribute descriptor: members and the sub-TLVs that they share.
pub fn descriptor(links: &[u32], sub_tlvs: &[Vec<u8>]) -> Vec<u8> {
    let mut body = vec![links.len() as u8];
    body.extend(links.iter().flat_map(|link| link.to_be_bytes()));
    body.extend(sub_tlvs.concat());
    [vec![body.len() as u8], body].concat()
}

fn sid_list(flags: u8, weight: u8, sids: &[u32]) -> Vec<u8> {
    let skipped = usize::from(flags & LABEL == LABEL);
    let values = sids.iter().flat_map(|sid| sid.to_be_bytes().into_iter().skip(skipped));
    [flags, weight].into_iter().chain(values).collect()
}

/// Sub-TLV 41, with one SID for each member.
pub fn adj_sids(flags: u8, weight: u8, sids: &[u32]) -> Vec<u8> {
    tlv(41, &sid_list(flags, weight, sids))
}

/// Sub-TLV 42, with one SID for each member.
pub fn lan_adj_sids(neighbor: SystemId, flags: u8, weight: u8, sids: &[u32]) -> Vec<u8> {
    tlv(42, &[&neighbor.octets()[..], &sid_list(flags, weight, sids)].concat())
}

/// Sub-TLV 9, from bits a second.
pub fn bandwidth(bits: f32) -> Vec<u8> {
    tlv(9, &(bits / 8.0).to_be_bytes())
}

/// As many TLVs as it takes to give each `(link identifier, label)` towards `neighbor`.
pub fn labelled(neighbor: SystemId, members: &[(u32, u32)]) -> Vec<u8> {
    let tlvs = members.chunks(32).flat_map(|chunk| {
        let (links, labels): (Vec<_>, Vec<_>) = chunk.iter().copied().unzip();
        bundle(neighbor, 0, &[], &[descriptor(&links, &[adj_sids(LABEL, 1, &labels)])])
    });
    tlvs.collect()
}
