//! The records that the BPF programs report, and the names under which the next agent finds those
//! that forwarding depends on.
//!
//! A restarted agent replays the journal through its ordinary checks. So it knows this router's
//! own LSPs and neighbours before it touches `fib`, and needs no grace period.

use std::sync::Arc;
use std::time::Duration;

use bytemuck::Zeroable;
use l2b_common::maps::{JournalKey, RecordHeader};

use crate::database::isis::LspKey;
use crate::database::ospf::LsaKey;
use crate::model::{HelloSource, Mac, Tags};
use crate::wire::digest::Hash;
use crate::wire::ethernet::{Content, Frame};

/// A frame that a BPF program reported.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub header: RecordHeader,
    pub bytes: &'a [u8],
}

impl<'a> Record<'a> {
    pub fn parse(item: &'a [u8]) -> Option<Self> {
        let (header, bytes) = item.split_at_checked(size_of::<RecordHeader>())?;
        Some(Self { header: bytemuck::pod_read_unaligned(header), bytes })
    }

    /// A frame that came from no port.
    pub fn synthetic(time: Duration, bytes: &'a [u8]) -> Self {
        let (time_ns, length) = (time.as_nanos() as u64, bytes.len() as u32);
        Self { header: RecordHeader { time_ns, length, ..RecordHeader::zeroed() }, bytes }
    }

    pub fn is_synthetic(&self) -> bool {
        self.header.ifindex == 0
    }

    pub fn time(&self) -> Duration {
        Duration::from_nanos(self.header.time_ns)
    }

    /// Whether a daemon on this router sent it.
    pub fn is_own(&self) -> bool {
        self.header.egress != 0
    }

    /// Whether the frame went no further: XDP kept it from the daemon, or tc from the wire.
    pub fn is_held_back(&self) -> bool {
        self.header.hidden != 0
    }

    pub fn frame(&self) -> Option<Frame<'a>> {
        let tag = self.header.vlan;
        let control = if tag.protocol == 0 { 0 } else { tag.id };
        Frame::parse(self.bytes, Tags::default().with(tag.protocol, control)?)
    }
}

/// The bytes for a synthetic record of a PDU.
pub fn unaddressed(content: Content<'_>) -> Vec<u8> {
    let (destination, source, tags) = (Mac::default(), Mac::default(), Tags::default());
    Frame { destination, source, tags, content }.emit()
}

/// What a record is kept for. A later record with the same key replaces it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Key {
    Hello {
        interface: Arc<str>,
        own: bool,
        source: HelloSource,
    },
    Lsp(LspKey),
    Lsa {
        key: LsaKey,
        piece: usize,
    },
    Lldp {
        ifindex: u32,
        from_l2b: bool,
    },
    Lacp {
        ifindex: u32,
    },
    /// Some of the labels that no LSP carries.
    Leases {
        piece: usize,
    },
    /// The names in the configuration.
    Interfaces,
    /// The listener of an ospfd that has closed its API.
    Shunned,
}

impl Key {
    /// The first line of the record for [`Self::Interfaces`], whose other lines are the names. It
    /// is no frame that l2b reads, so a replay passes over it.
    pub const INTERFACES: &str = "the configured interfaces";

    /// The key in the `journal` map.
    pub fn stored(&self) -> JournalKey {
        let digest = Hash::Sha256.digest(&[self.name().as_bytes()]);
        JournalKey { id: digest.try_into().unwrap_or_default() }
    }

    /// These names are part of the pins' format.
    fn name(&self) -> String {
        match self {
            Self::Hello { interface, own, source: HelloSource { tags, router, kind } } => {
                format!(
                    "hello {interface} {own} Speaker {{ tags: {tags:?}, router: {router:?}, series: {kind:?} }}"
                )
            }
            Self::Lsp(key) => key.to_string(),
            Self::Lsa { key, piece } => format!("{key} piece {piece}"),
            Self::Lldp { ifindex, from_l2b } => format!("lldp {ifindex} {from_l2b}"),
            Self::Lacp { ifindex } => format!("lacp {ifindex}"),
            Self::Leases { piece } => format!("leases piece {piece}"),
            Self::Interfaces => Self::INTERFACES.to_owned(),
            Self::Shunned => "shunned listener".to_owned(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Domain, HelloKind, Level, LspId, RouterId, SystemId, Tag};

    #[test]
    fn the_names_are_frozen() {
        let source = HelloSource {
            tags: Tags::default().with(Tag::CUSTOMER, 7).unwrap(),
            router: RouterId::Isis(SystemId([0, 0, 0, 0, 0, 1])),
            kind: HelloKind::Lan(Level::Two),
        };
        let lsp = LspKey { domain: Domain::isis(Level::Two), id: LspId::from_octets([1; 8]) };
        let keys = [
            Key::Hello { interface: "bond0".into(), own: true, source },
            Key::Lsp(lsp),
            Key::Lldp { ifindex: 4, from_l2b: false },
            Key::Lacp { ifindex: 4 },
        ];
        let expected = [
            "hello bond0 true Speaker { tags: Tags([Some(Tag { protocol: 33024, id: 7 }), None]), \
             router: Isis(SystemId([0, 0, 0, 0, 0, 1])), series: Lan(Two) }",
            "L2 LSP 0101.0101.0101.01-01",
            "lldp 4 false",
            "lacp 4",
        ];
        assert_eq!(keys.map(|key| key.name()), expected);
    }
}
