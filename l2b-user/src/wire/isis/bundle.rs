//! Reading TLV 25, L2 Bundle Member Attributes (RFC 8668). `bundle_packing` writes it.

use l2b_common::isis::{
    MEMBER_SID_FLAGS, PARENT_KEY_FLAG, SUB_IPV4_ADDRESS, SUB_LINK_IDS, SUB_MEMBER_LAN_SID,
    SUB_MEMBER_SID, is_parent_key, sid_width,
};
use smallvec::SmallVec;

use super::applicability::{Applicability, in_bundle, is_multi_part};
use super::link_attributes;
use super::tlv::Tlvs;
use crate::model::{
    AdjSid, Attribute, Attributes, Label, LinkId, Member, MemberKey, Node, NodeId, Parent,
    RouterId, RouterKey, Sid, SidFlags, SystemId,
};
use crate::problem::Code;
use crate::wire::Reader;

/// Voids the whole TLV.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TlvError {
    #[error("it ends inside the parent neighbour descriptor (RFC 8668 §3)")]
    Short,
    #[error(
        "its P flag is set, but no sub-TLV 4, 6 or 12 of the right length follows (RFC 8668 §3.1)"
    )]
    ParentKey,
    #[error("it has no attribute descriptor (RFC 8668 §3)")]
    Empty,
    #[error("descriptor {0} runs past the end of the TLV (RFC 8668 §3)")]
    Overrun(usize),
    #[error("descriptor {0} is too short for the members that it counts (RFC 8668 §3)")]
    MemberCount(usize),
    #[error("a pseudonode has no bundle members (RFC 8668 §3)")]
    Pseudonode,
}

/// Voids one sub-TLV, whose type comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SubTlvError {
    #[error("sub-TLV {0} runs past the end of its descriptor (RFC 8668 §3)")]
    Overrun(u8),
    #[error("sub-TLV {0} has a length or value that its definition does not allow")]
    Malformed(u8),
    #[error("sub-TLV {0} has only one of the V and L flags (RFC 8668 §4)")]
    SidFlags(u8),
    #[error(
        "sub-TLV {0} does not hold exactly one value for each member of its descriptor (RFC 8668 §4)"
    )]
    Count(u8),
    #[error("sub-TLV {0} may not appear in TLV 25 (RFC 8668 §5)")]
    Forbidden(u8),
    #[error("sub-TLV {0} sets a bit that may not appear in TLV 25 (IANA's L2BM column)")]
    ForbiddenFlags(u8),
    #[error("sub-TLV {0} may not be shared by several members (RFC 8668 §5)")]
    Unshareable(u8),
    #[error("sub-TLV {0} repeats in one descriptor, which voids every copy (RFC 8668 §3.2)")]
    Duplicate(u8),
}

impl SubTlvError {
    pub fn code(self) -> Code {
        match self {
            Self::Forbidden(_) | Self::ForbiddenFlags(_) => Code::ForbiddenSubTlv,
            Self::Unshareable(_) => Code::UnshareableSubTlv,
            Self::Duplicate(_) => Code::DuplicateSubTlv,
            _ => Code::MalformedSubTlv,
        }
    }
}

/// A TLV 25 whose descriptors all fit.
pub struct BundleTlv<'a> {
    neighbor: NodeId,
    parent: Option<Parent>,
    descriptors: SmallVec<[Descriptor<'a>; 4]>,
}

struct Descriptor<'a> {
    link_ids: &'a [[u8; 4]],
    sub_tlvs: Tlvs<'a>,
}

impl<'a> BundleTlv<'a> {
    pub fn parse(value: &'a [u8]) -> Result<Self, TlvError> {
        let mut reader = Reader(value);
        let [neighbor @ .., flags] = reader.array::<8>().ok_or(TlvError::Short)?;
        let parent = match flags & PARENT_KEY_FLAG {
            0 => None,
            _ => Some(parent_key(&mut reader).ok_or(TlvError::ParentKey)?),
        };
        let mut descriptors = SmallVec::new();
        while !reader.is_empty() {
            let number = descriptors.len() + 1;
            let mut body = Reader(reader.counted().ok_or(TlvError::Overrun(number))?);
            let link_ids = body.u8().and_then(|count| body.take(4 * usize::from(count)));
            let link_ids = link_ids.ok_or(TlvError::MemberCount(number))?.as_chunks().0;
            descriptors.push(Descriptor { link_ids, sub_tlvs: Tlvs(body.rest()) });
        }
        if descriptors.is_empty() {
            return Err(TlvError::Empty);
        }
        Ok(Self { neighbor: NodeId::from_octets(neighbor), parent, descriptors })
    }

    /// How many members [`Self::members`] appends.
    pub fn mentions(&self) -> usize {
        self.descriptors.iter().map(|descriptor| descriptor.link_ids.len()).sum()
    }

    /// Appends the members, one for each mention. `remote_id` is the remote identifier's code point.
    pub fn members(
        &self,
        RouterKey { domain, router }: RouterKey,
        remote_id: Option<u8>,
        out: &mut Vec<Member>,
        mut report: impl FnMut(SubTlvError),
    ) {
        for descriptor in &self.descriptors {
            let start = out.len();
            out.extend(descriptor.link_ids.iter().map(|id| {
                let link_id = LinkId(u32::from_be_bytes(*id));
                Member::new(MemberKey {
                    domain,
                    router,
                    neighbor: Node::Isis(self.neighbor),
                    parent: self.parent,
                    link_id,
                })
            }));
            describe(&mut out[start..], descriptor.sub_tlvs, remote_id, &mut report);
        }
    }
}

fn parent_key(reader: &mut Reader<'_>) -> Option<Parent> {
    let (kind, mut value) = (reader.u8()?, Reader(reader.counted()?));
    is_parent_key(kind, value.rest().len()).then_some(())?;
    Some(match kind {
        SUB_LINK_IDS => Parent::LinkIds { local_id: value.u32()?, remote_id: value.u32()? },
        SUB_IPV4_ADDRESS => Parent::Ipv4(value.u32()?.into()),
        _ => Parent::Ipv6(value.array::<16>()?.into()),
    })
}

/// Applies one descriptor's sub-TLVs to its members.
fn describe(
    members: &mut [Member],
    sub_tlvs: Tlvs<'_>,
    remote_id: Option<u8>,
    report: &mut impl FnMut(SubTlvError),
) {
    let mut copies = [0u8; 256];
    sub_tlvs.for_each(|(kind, _)| copies[usize::from(kind)] += 1);
    let mut shared = SmallVec::<[Attribute; 8]>::new();
    for (kind, value) in sub_tlvs {
        let outcome = match in_bundle(kind) {
            Applicability::Forbidden => Err(SubTlvError::Forbidden(kind)),
            Applicability::Unshareable if members.len() > 1 => Err(SubTlvError::Unshareable(kind)),
            _ if copies[usize::from(kind)] > 1 && !is_multi_part(kind) => {
                Err(SubTlvError::Duplicate(kind))
            }
            _ if has_forbidden_flags(kind, value) => Err(SubTlvError::ForbiddenFlags(kind)),
            Applicability::PerMember => add_sids(members, kind, value),
            _ if Some(kind) == remote_id => add_remote_ids(members, kind, value),
            _ => {
                link_attributes::parse(kind, value, &mut shared).ok_or(SubTlvError::Malformed(kind))
            }
        };
        outcome.unwrap_or_else(&mut *report);
    }
    if let Some(kind) = sub_tlvs.overrun() {
        report(SubTlvError::Overrun(kind));
    }
    let shared: Attributes = shared.into_iter().collect();
    members.iter_mut().for_each(|member| member.attributes = shared.clone());
}

/// The bits for local protection (RFC 5029) and for flooding (RFC 9667) describe a whole link.
fn has_forbidden_flags(kind: u8, value: &[u8]) -> bool {
    kind == link_attributes::LINK_FLAGS && matches!(value, [_, low] if low & 0x7 != 0)
}

fn add_sids(members: &mut [Member], kind: u8, value: &[u8]) -> Result<(), SubTlvError> {
    debug_assert!(matches!(kind, SUB_MEMBER_SID | SUB_MEMBER_LAN_SID));
    let mut reader = Reader(value);
    let short = SubTlvError::Malformed(kind);
    let lan_neighbor = match kind {
        SUB_MEMBER_LAN_SID => Some(RouterId::Isis(SystemId(reader.array().ok_or(short)?))),
        _ => None,
    };
    let [flags, weight] = reader.array().ok_or(short)?;
    let width = sid_width(flags).ok_or(SubTlvError::SidFlags(kind))?;
    if reader.rest().len() != width * members.len() {
        return Err(SubTlvError::Count(kind));
    }
    let flags = SidFlags(flags & MEMBER_SID_FLAGS);
    for (member, sid) in members.iter_mut().zip(reader.rest().chunks_exact(width).filter_map(sid)) {
        member.add_sid(AdjSid { sid, weight, flags, lan_neighbor });
    }
    Ok(())
}

/// A SID/Index/Label field, told apart by its length (RFC 8667 §2.1.1.1).
pub fn sid(field: &[u8]) -> Option<Sid> {
    match *field {
        [a, b, c] => Some(Sid::Label(Label::from_field(u32::from_be_bytes([0, a, b, c])))),
        [a, b, c, d] => Some(Sid::unresolved(u32::from_be_bytes([a, b, c, d]))),
        _ => None,
    }
}

/// The remote identifier draft, §5.
fn add_remote_ids(members: &mut [Member], kind: u8, value: &[u8]) -> Result<(), SubTlvError> {
    if value.len() != 4 * members.len() {
        return Err(SubTlvError::Count(kind));
    }
    for (member, id) in members.iter_mut().zip(value.as_chunks().0) {
        member.remote_id = LinkId::known(u32::from_be_bytes(*id));
    }
    Ok(())
}
