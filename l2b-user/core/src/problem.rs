//! Things that are wrong with the input or the router, each under a stable code.

use std::collections::BTreeMap;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Worth knowing, and expected on a healthy network.
    Notice,
    Warning,
}

macro_rules! codes {
    ($($name:ident $text:literal $severity:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Code {
            $($name,)*
        }

        impl Code {
            pub const ALL: &[Self] = &[$(Self::$name,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => $text,)*
                }
            }

            pub fn severity(self) -> Severity {
                match self {
                    $(Self::$name => Severity::$severity,)*
                }
            }
        }
    };
}

codes! {
    MalformedLsp "malformed-lsp" Warning,
    MalformedLsa "malformed-lsa" Warning,
    MalformedPacket "malformed-packet" Warning,
    BadChecksum "bad-checksum" Warning,
    BadAuthentication "bad-authentication" Warning,
    Unreadable "unreadable" Warning,
    LspConfusion "lsp-confusion" Warning,
    MalformedTlv "malformed-tlv" Warning,
    MalformedSubTlv "malformed-sub-tlv" Warning,
    ForbiddenSubTlv "forbidden-sub-tlv" Warning,
    UnshareableSubTlv "unshareable-sub-tlv" Warning,
    DuplicateSubTlv "duplicate-sub-tlv" Warning,
    IndexOutsideSrgb "index-outside-srgb" Warning,
    LimitReached "limit-reached" Warning,
    RingOverflow "ring-overflow" Warning,
    IncompleteView "incomplete-view" Notice,
    ForeignLabel "foreign-label" Notice,
    ReservedLabel "reserved-label" Warning,
    LabelConflict "label-conflict" Warning,
    UnknownMember "unknown-member" Warning,
    UnknownNeighbor "unknown-neighbor" Warning,
    GenericXdp "generic-xdp" Warning,
    SlowPath "slow-path" Warning,
    UncountedDrops "uncounted-drops" Notice,
    AttachPending "attach-pending" Notice,
    FirmwareLldp "firmware-lldp" Warning,
    BondMismatch "bond-mismatch" Warning,
    PortUnavailable "port-unavailable" Warning,
    KernelError "kernel-error" Warning,
    LabelsExhausted "labels-exhausted" Warning,
    StateDamaged "state-damaged" Warning,
    StateUnwritable "state-unwritable" Warning,
    OriginationStopped "origination-stopped" Warning,
    NotFlooded "not-flooded" Notice,
    OspfApi "ospf-api" Warning,
    Unacknowledged "unacknowledged" Warning,
    UncoveredInterface "uncovered-interface" Notice,
    RemoteIdMismatch "remote-id-mismatch" Warning,
    RemoteIdUnusable "remote-id-unusable" Notice,
    NotMeasured "not-measured" Warning,
    BadConfiguration "bad-configuration" Warning,
    UnusedSetting "unused-setting" Warning,
    LinkTooLarge "link-too-large" Warning,
    BfdDown "bfd-down" Warning,
    BfdWaiting "bfd-waiting" Notice,
    NoWorkingMember "no-working-member" Warning,
}

impl Serialize for Code {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Problem {
    pub code: Code,
    /// The frame's number in a capture; `None` on a live router.
    pub frame: Option<u64>,
    pub message: String,
}

impl Problem {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, frame: None, message: message.into() }
    }
}

/// A problem as a running agent lists it.
#[derive(Clone, Debug, Serialize)]
pub struct Listed {
    #[serde(flatten)]
    pub problem: Problem,
    pub severity: Severity,
    /// How often it happened; 1 for a condition that still holds.
    pub count: u64,
    /// Seconds since it last happened; `None` for a condition that still holds.
    pub age: Option<u64>,
}

impl From<Problem> for Listed {
    fn from(problem: Problem) -> Self {
        Self { severity: problem.code.severity(), problem, count: 1, age: None }
    }
}

/// The latest problems of each code, so that a flood of one kind cannot push out the others.
#[derive(Default)]
pub struct History {
    codes: BTreeMap<Code, (u64, std::collections::VecDeque<Occurrence>)>,
}

struct Occurrence {
    message: String,
    count: u64,
    last: std::time::Duration,
}

impl History {
    pub const KEPT_FOR_EACH_CODE: usize = 64;

    pub fn count(&mut self, code: Code) {
        self.codes.entry(code).or_default().0 += 1;
    }

    /// Returns whether the problem is one that is not already listed.
    pub fn record(&mut self, problem: &Problem, now: std::time::Duration) -> bool {
        let (total, kept) = self.codes.entry(problem.code).or_default();
        *total += 1;
        if let Some(known) = kept.iter_mut().find(|known| known.message == problem.message) {
            known.count += 1;
            known.last = now;
            return false;
        }
        if kept.len() == Self::KEPT_FOR_EACH_CODE {
            kept.pop_front();
        }
        kept.push_back(Occurrence { message: problem.message.clone(), count: 1, last: now });
        true
    }

    pub fn list(&self, now: std::time::Duration) -> impl Iterator<Item = Listed> {
        self.codes.iter().flat_map(move |(code, (_, kept))| {
            kept.iter().map(move |known| Listed {
                count: known.count,
                age: Some(now.saturating_sub(known.last).as_secs()),
                ..Problem::new(*code, known.message.as_str()).into()
            })
        })
    }

    /// How often each code has come up, listed or not.
    pub fn totals(&self) -> impl Iterator<Item = (Code, u64)> {
        Code::ALL.iter().map(|code| (*code, self.codes.get(code).map_or(0, |(total, _)| *total)))
    }
}
