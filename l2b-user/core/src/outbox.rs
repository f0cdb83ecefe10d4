//! The effects that the jobs ask for. The agent carries them out in the order of the fields.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::ops::RangeInclusive;
use std::time::Duration;

use l2b_common::maps::{LspVersion, RecordHeader};
use l2b_common::stamp::StampSettings;

use crate::database::Change;
use crate::database::isis::LspKey;
use crate::journal::{Key, Record};
use crate::model::{RouterKey, SystemId};
use crate::problem::{Code, Problem};
use crate::wire::ethernet::Frame;

#[derive(Default)]
pub struct Outbox {
    /// Records to keep for the next agent, and with `None` to forget.
    pub journal: Vec<(Key, Option<KeptRecord>)>,
    /// A new instruction for the BPF programs. `Some(None)` ends the hiding.
    pub hiding: Option<Option<Hiding>>,
    /// New entries for the `stamp` map, by ifindex.
    pub reflectors: Option<BTreeMap<u32, StampSettings>>,
    pub frames: Vec<Transmit>,
    pub ospf_api: Vec<ApiOrder>,
    pub versions: Vec<(LspKey, Version)>,
    pub members: Vec<Change>,
    /// Routers whose advertisements have changed.
    pub routers: Vec<RouterKey>,
    pub notices: Vec<Notice>,
    /// How many LSPs and LSAs the database has taken in.
    pub accepted: u64,
}

pub type KeptRecord = (RecordHeader, Vec<u8>);

/// Which of this router's fragments the daemon must not see.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hiding {
    pub system: SystemId,
    pub fragments: RangeInclusive<u8>,
    pub until: Duration,
    /// Until then, the daemon's CSNPs are held back to be amended.
    pub csnps_until: Duration,
}

pub struct Transmit {
    pub ifindex: u32,
    pub bytes: Vec<u8>,
    pub purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Lsp,
    Snp,
    /// A purge that is sent several times and not acknowledged.
    Farewell,
    /// The daemon's own, amended.
    DaemonsCsnp,
    Lldp,
    Stamp,
}

/// What to do with the sockets of one session with ospfd's API, which the number names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ApiOrder {
    Open(u64, SocketAddrV4),
    Send(u64, Vec<u8>),
    Close(u64),
    /// Open no more sessions with this listener.
    Shun(u64),
}

/// What XDP should do with further copies of an LSP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// Skip this version.
    Accepted(LspVersion),
    /// Report every version.
    Gone,
    /// A copy with this sequence number was not accepted, and may have reached `seen`.
    Ignored(u32),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Something that happened once.
    Event(Problem),
    /// The start of a condition that is listed elsewhere.
    Began(Problem),
    /// What holds now under a topic, in place of what held before.
    Conditions(Topic, Vec<Problem>),
    MemberFailed(String),
    Info(String),
    /// l2b has purged its fragments, and no live one may follow.
    LastPurge,
}

/// A part of the agent that states all of its conditions at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Configuration,
    Ports,
    LinkIds,
    Mirror,
    View,
    Ospf,
    OspfApi,
    Local,
    Origination,
    Flooding,
    Measuring,
    Pairing,
    Health,
}

impl Outbox {
    pub fn keep(&mut self, key: Key, record: Record<'_>) {
        self.journal.push((key, Some((record.header, record.bytes.to_vec()))));
    }

    pub fn forget(&mut self, key: Key) {
        self.journal.push((key, None));
    }

    pub fn send(&mut self, ifindex: u32, frame: &Frame<'_>, purpose: Purpose) {
        self.frames.push(Transmit { ifindex, bytes: frame.emit(), purpose });
    }

    pub fn event(&mut self, code: Code, message: String) {
        self.notices.push(Notice::Event(Problem::new(code, message)));
    }

    pub fn conditions(&mut self, topic: Topic, problems: impl IntoIterator<Item = Problem>) {
        self.notices.push(Notice::Conditions(topic, problems.into_iter().collect()));
    }
}
