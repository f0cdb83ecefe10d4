//! The Adjacency SID and LAN Adjacency SID TLVs (RFC 9085 §2.2.1, §2.2.2).

use super::Protocol;
use super::tlv::List;
use crate::model::{AdjSid, Label, RouterId, Sid, SidFlags, SystemId};
use crate::wire::Reader;

pub const ADJ_SID: u16 = 1099;
pub const LAN_ADJ_SID: u16 = 1100;

/// The flags are the IGP's own. OSPF has no F flag, so its others sit one bit higher than IS-IS's.
fn flag_shift(protocol: Protocol) -> u8 {
    u8::from(!protocol.is_isis())
}

pub fn parse(kind: u16, value: &mut Reader<'_>, protocol: Protocol) -> Option<AdjSid> {
    let [flags, weight, _, _] = value.array()?;
    let lan_neighbor = match kind {
        LAN_ADJ_SID => Some(parse_neighbor(value, protocol.is_isis())?),
        _ => None,
    };
    let flags = SidFlags(flags >> flag_shift(protocol));
    Some(AdjSid { sid: parse_sid(value)?, weight, flags, lan_neighbor })
}

pub fn emit(sid: &AdjSid, protocol: Protocol, out: &mut List) {
    let mut value = vec![sid.flags.0 << flag_shift(protocol), sid.weight, 0, 0];
    value.extend(sid.lan_neighbor.into_iter().flat_map(emit_neighbor));
    value.extend(emit_sid(sid.sid));
    out.push(if sid.lan_neighbor.is_some() { LAN_ADJ_SID } else { ADJ_SID }, value);
}

pub fn parse_neighbor(value: &mut Reader<'_>, isis: bool) -> Option<RouterId> {
    Some(match isis {
        true => RouterId::Isis(SystemId(value.array()?)),
        false => RouterId::Ospf(value.u32()?.into()),
    })
}

pub fn emit_neighbor(neighbor: RouterId) -> Vec<u8> {
    match neighbor {
        RouterId::Isis(system) => system.0.into(),
        RouterId::Ospf(id) => id.octets().into(),
    }
}

/// The field that ends a SID's TLV: three octets are a label, and four an index.
pub fn parse_sid(value: &mut Reader<'_>) -> Option<Sid> {
    let index = value.u32().map(Sid::unresolved);
    index.or_else(|| value.u24().map(Label::from_field).map(Sid::Label))
}

pub fn emit_sid(sid: Sid) -> Vec<u8> {
    match sid {
        Sid::Label(label) => label.get().to_be_bytes()[1..].into(),
        Sid::Index { index, .. } => index.to_be_bytes().into(),
    }
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;

    use super::super::{protocols, tlv};
    use super::*;

    pub fn sids() -> impl Strategy<Value = Sid> {
        any::<(bool, u32)>().prop_map(|(label, field)| match label {
            true => Sid::Label(Label::from_field(field)),
            false => Sid::unresolved(field),
        })
    }

    pub fn adj_sids(protocol: Protocol) -> impl Strategy<Value = AdjSid> {
        (sids(), any::<(u8, u8, Option<[u8; 6]>)>()).prop_map(move |(sid, (weight, flags, lan))| {
            let lan_neighbor =
                lan.and_then(|id| parse_neighbor(&mut Reader(&id), protocol.is_isis()));
            AdjSid { sid, weight, flags: SidFlags(flags >> flag_shift(protocol)), lan_neighbor }
        })
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips((protocol, sid) in protocols().prop_flat_map(|it| (Just(it), adj_sids(it)))) {
            let (mut list, mut read) = (List::default(), Vec::new());
            emit(&sid, protocol, &mut list);
            tlv::read_each(&list.emit(), |kind, value| parse(kind, value, protocol).map(|sid| read.push(sid)))?;
            prop_assert_eq!(read, [sid]);
        }
    }
}
