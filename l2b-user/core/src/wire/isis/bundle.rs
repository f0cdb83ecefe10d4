//! Reading TLV 25, L2 Bundle Member Attributes (RFC 8668). `bundle_packing` writes it.

use std::slice::ChunksExact;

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

    /// Reports what [`Self::members`] would, and builds nothing.
    pub fn check(&self, remote_id: Option<u8>, mut report: impl FnMut(SubTlvError)) {
        for descriptor in &self.descriptors {
            Description::default().read(descriptor, remote_id, &mut report);
        }
    }

    /// Appends the members, one for each mention. `remote_id` is the remote identifier's code point.
    pub fn members(
        &self,
        RouterKey { domain, router }: RouterKey,
        remote_id: Option<u8>,
        out: &mut Vec<Member>,
        mut report: impl FnMut(SubTlvError),
    ) {
        let (neighbor, parent) = (Node::Isis(self.neighbor), self.parent);
        for descriptor in &self.descriptors {
            let mut description = Description::default();
            description.read(descriptor, remote_id, &mut report);
            let Description { attributes, sids, remote_ids } = &description;
            let attributes =
                Attributes::sharing(attributes, out.last().map(|last| &last.attributes));
            let start = out.len();
            let mut first_sids = sids.first().map(Sids::each);
            out.extend(descriptor.link_ids.iter().enumerate().map(|(at, id)| {
                let link_id = LinkId(u32::from_be_bytes(*id));
                Member {
                    key: MemberKey { domain, router, neighbor, parent, link_id },
                    remote_id: remote_ids
                        .get(at)
                        .and_then(|id| LinkId::known(u32::from_be_bytes(*id))),
                    attributes: attributes.clone(),
                    adj_sids: (first_sids.as_mut().and_then(Iterator::next))
                        .map_or_else(SmallVec::new, |sid| SmallVec::from_buf([sid])),
                }
            }));
            for sids in sids.iter().skip(1) {
                out[start..]
                    .iter_mut()
                    .zip(sids.each())
                    .for_each(|(member, sid)| member.add_sid(sid));
            }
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

/// What a descriptor's valid sub-TLVs say about its members.
#[derive(Default)]
struct Description<'a> {
    attributes: SmallVec<[Attribute; 8]>,
    sids: SmallVec<[Sids<'a>; 2]>,
    /// One for each member, or none.
    remote_ids: &'a [[u8; 4]],
}

impl<'a> Description<'a> {
    fn read(
        &mut self,
        Descriptor { link_ids, sub_tlvs }: &Descriptor<'a>,
        remote_id: Option<u8>,
        report: &mut impl FnMut(SubTlvError),
    ) {
        let (members, repeats) = (link_ids.len(), repeated_kinds(*sub_tlvs));
        let mut rest = *sub_tlvs;
        for (kind, value) in &mut rest {
            let outcome = match in_bundle(kind) {
                Applicability::Forbidden => Err(SubTlvError::Forbidden(kind)),
                Applicability::Unshareable if members > 1 => Err(SubTlvError::Unshareable(kind)),
                _ if repeats(kind) && !is_multi_part(kind) => Err(SubTlvError::Duplicate(kind)),
                _ if has_forbidden_flags(kind, value) => Err(SubTlvError::ForbiddenFlags(kind)),
                Applicability::PerMember => {
                    Sids::parse(kind, value, members).map(|sids| self.sids.push(sids))
                }
                // The remote identifier draft, §5.
                _ if Some(kind) == remote_id => (value.len() == 4 * members)
                    .then(|| self.remote_ids = value.as_chunks().0)
                    .ok_or(SubTlvError::Count(kind)),
                _ => link_attributes::parse(kind, value, &mut self.attributes)
                    .ok_or(SubTlvError::Malformed(kind)),
            };
            outcome.unwrap_or_else(&mut *report);
        }
        if let Some(kind) = rest.overrun() {
            report(SubTlvError::Overrun(kind));
        }
    }
}

/// Tells whether a type occurs more than once.
fn repeated_kinds(sub_tlvs: Tlvs<'_>) -> impl Fn(u8) -> bool {
    let place = |kind: u8| (usize::from(kind / 64), 1u64 << (kind % 64));
    let (mut once, mut again) = ([0; 4], [0; 4]);
    for (word, bit) in sub_tlvs.map(|(kind, _)| place(kind)) {
        again[word] |= once[word] & bit;
        once[word] |= bit;
    }
    move |kind| again[place(kind).0] & place(kind).1 != 0
}

/// The bits for local protection (RFC 5029) and for flooding (RFC 9667) describe a whole link.
fn has_forbidden_flags(kind: u8, value: &[u8]) -> bool {
    kind == link_attributes::LINK_FLAGS && matches!(value, [_, low] if low & 0x7 != 0)
}

/// A sub-TLV 41 or 42 that holds one SID for each member (RFC 8668 §4).
struct Sids<'a> {
    flags: SidFlags,
    weight: u8,
    lan_neighbor: Option<RouterId>,
    fields: ChunksExact<'a, u8>,
}

impl<'a> Sids<'a> {
    fn parse(kind: u8, value: &'a [u8], members: usize) -> Result<Self, SubTlvError> {
        debug_assert!(matches!(kind, SUB_MEMBER_SID | SUB_MEMBER_LAN_SID));
        let mut reader = Reader(value);
        let short = SubTlvError::Malformed(kind);
        let lan_neighbor = match kind {
            SUB_MEMBER_LAN_SID => Some(RouterId::Isis(SystemId(reader.array().ok_or(short)?))),
            _ => None,
        };
        let [flags, weight] = reader.array().ok_or(short)?;
        let width = sid_width(flags).ok_or(SubTlvError::SidFlags(kind))?;
        if reader.rest().len() != width * members {
            return Err(SubTlvError::Count(kind));
        }
        let (flags, fields) =
            (SidFlags(flags & MEMBER_SID_FLAGS), reader.rest().chunks_exact(width));
        Ok(Self { flags, weight, lan_neighbor, fields })
    }

    fn each(&self) -> impl Iterator<Item = AdjSid> {
        let Self { flags, weight, lan_neighbor, .. } = *self;
        self.fields.clone().filter_map(sid).map(move |sid| AdjSid {
            sid,
            weight,
            flags,
            lan_neighbor,
        })
    }
}

/// A SID/Index/Label field, told apart by its length (RFC 8667 §2.1.1.1).
pub fn sid(field: &[u8]) -> Option<Sid> {
    match *field {
        [a, b, c] => Some(Sid::Label(Label::from_field(u32::from_be_bytes([0, a, b, c])))),
        [a, b, c, d] => Some(Sid::unresolved(u32::from_be_bytes([a, b, c, d]))),
        _ => None,
    }
}
