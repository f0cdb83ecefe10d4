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
    Some(AdjSid { sid: parse_sid(value, flags.has(SidFlags::VALUE))?, weight, flags, lan_neighbor })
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

/// The field that ends a SID's TLV. A label should have three octets and an index four (RFC 8667
/// §2.1.1.1), but some speakers send either in the other's size, so the V flag decides.
pub fn parse_sid(value: &mut Reader<'_>, is_label: bool) -> Option<Sid> {
    let field = value.u32().or_else(|| value.u24())?;
    Some(if is_label { Sid::Label(Label::from_field(field)) } else { Sid::unresolved(field) })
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
            let flags = SidFlags(flagged(sid, flags >> flag_shift(protocol), SidFlags::VALUE.0));
            AdjSid { sid, weight, flags, lan_neighbor }
        })
    }

    /// `flags`, with the V flag as `sid` needs it.
    pub fn flagged(sid: Sid, flags: u8, value_flag: u8) -> u8 {
        if sid.index().is_some() { flags & !value_flag } else { flags | value_flag }
    }

    #[test]
    fn the_v_flag_tells_a_label_from_an_index_of_either_size() {
        let (label, index) = (Sid::Label(Label::from_field(20)), Sid::unresolved(20));
        for field in [&[0, 0, 20][..], &[0, 0, 0, 20]] {
            for (flags, expected) in [(0x30, label), (0, index)] {
                let value = [&[flags, 1, 0, 0], field].concat();
                let isis = crate::model::Domain::isis(crate::model::Level::Two).into();
                assert_eq!(parse(ADJ_SID, &mut Reader(&value), isis).unwrap().sid, expected);
            }
        }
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
