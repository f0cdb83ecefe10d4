//! A member's JSON, several times faster than through `Serialize`, for lists of millions.
//!
//! Members that follow each other share most of their text, so each part is written once and then
//! copied. A test holds the result against `Serialize`.

use l2b_core::model::{AdjSid, Attributes, Domain, Member, Node, Parent, RouterId, Sid};
use serde::Serialize;

#[derive(Default)]
pub struct MemberText {
    domain: Kept<Domain>,
    router: Kept<RouterId>,
    neighbor: Kept<Node>,
    parent: Kept<Option<Parent>>,
    attributes: Kept<Attributes>,
    /// For IPv4 and IPv6, which alternate.
    sids: [Kept<AdjSid>; 2],
}

impl MemberText {
    pub fn write(&mut self, text: &mut Vec<u8>, member: &Member) -> serde_json::Result<()> {
        let Member { key, remote_id, attributes, adj_sids } = member;
        text.extend(self.domain.json(&key.domain)?.strip_suffix(b"}").unwrap_or_default());
        text.extend(b",\"router\":");
        text.extend(self.router.json(&key.router)?);
        text.extend(b",\"neighbor\":");
        text.extend(self.neighbor.json(&key.neighbor)?);
        text.extend(b",\"parent\":");
        text.extend(self.parent.json(&key.parent)?);
        text.extend(b",\"link_id\":");
        serde_json::to_writer(&mut *text, &key.link_id)?;
        text.extend(b",\"remote_id\":");
        serde_json::to_writer(&mut *text, remote_id)?;
        text.extend(b",\"attributes\":");
        text.extend(self.attributes.json(attributes)?);
        text.extend(b",\"adj_sids\":[");
        for (at, sid) in adj_sids.iter().enumerate() {
            text.extend((at > 0).then_some(b','));
            text.extend(b"{\"label\":");
            serde_json::to_writer(&mut *text, &sid.sid.label())?;
            text.extend(b",\"index\":");
            serde_json::to_writer(&mut *text, &sid.sid.index())?;
            let blank = self.sids[at % 2].json(&AdjSid { sid: Sid::unresolved(0), ..*sid })?;
            text.extend(blank.strip_prefix(br#"{"label":null,"index":0"#).unwrap_or_default());
        }
        text.extend(b"]}");
        Ok(())
    }
}

/// The value that was last written, and its text.
struct Kept<T>(Option<T>, Vec<u8>);

impl<T> Default for Kept<T> {
    fn default() -> Self {
        Self(None, Vec::new())
    }
}

impl<T: Clone + PartialEq + Serialize> Kept<T> {
    fn json(&mut self, value: &T) -> serde_json::Result<&[u8]> {
        let Self(kept, text) = self;
        if kept.as_ref() != Some(value) {
            text.clear();
            serde_json::to_writer(&mut *text, value)?;
            *kept = Some(value.clone());
        }
        Ok(text)
    }
}

#[cfg(test)]
mod tests {
    use l2b_core::model::{Attribute, Label, Level, LinkId, MemberKey, SidFlags, SystemId};
    use proptest::prelude::*;

    use super::*;

    /// Each field has few values, so that neighbours in a list often share it.
    fn member(choices: u16) -> Member {
        let bit = |at: u8| choices >> at & 1 == 1;
        let router = |at| RouterId::Isis(SystemId([bit(at).into(); 6]));
        let ospf = Domain::Ospfv3 { area: 1.into(), instance: 2 };
        let sid = |at: u8| AdjSid {
            sid: if bit(at) { Sid::unresolved(7) } else { Sid::Label(Label::from_field(16)) },
            weight: bit(at + 1).into(),
            flags: if bit(at + 2) { SidFlags::SET } else { SidFlags::IPV6 | SidFlags::VALUE },
            lan_neighbor: bit(at + 3).then(|| router(at)),
        };
        Member {
            key: MemberKey {
                domain: if bit(0) { Domain::isis(Level::One) } else { ospf },
                router: router(1),
                neighbor: router(2).into(),
                parent: bit(3).then_some(Parent::LinkIds { local_id: 1, remote_id: 2 }),
                link_id: LinkId(choices.into()),
            },
            remote_id: LinkId::known(bit(4).into()),
            attributes: bit(5).then_some(Attribute::TeMetric(bit(6).into())).into_iter().collect(),
            adj_sids: [7, 9, 10].map(sid).into_iter().take(usize::from(choices >> 14)).collect(),
        }
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn the_text_is_what_serialize_gives(choices: Vec<u16>) {
            let mut writer = MemberText::default();
            for member in choices.into_iter().map(member) {
                let mut text = Vec::new();
                writer.write(&mut text, &member).unwrap();
                prop_assert_eq!(String::from_utf8(text).unwrap(), serde_json::to_string(&member).unwrap());
            }
        }
    }
}
