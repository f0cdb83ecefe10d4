//! The NOTIFICATION message (RFC 4271 §4.5).

use std::fmt;

use crate::text::escape;
use crate::wire::Reader;

/// An error code and its subcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reason(pub u8, pub u8);

impl Reason {
    pub const NOT_SYNCHRONIZED: Self = Self(1, 1);
    pub const BAD_LENGTH: Self = Self(1, 2);
    pub const BAD_TYPE: Self = Self(1, 3);
    pub const MALFORMED_OPEN: Self = Self(2, 0);
    pub const UNSUPPORTED_VERSION: Self = Self(2, 1);
    pub const BAD_PEER_AS: Self = Self(2, 2);
    pub const BAD_IDENTIFIER: Self = Self(2, 3);
    pub const UNSUPPORTED_PARAMETER: Self = Self(2, 4);
    pub const UNACCEPTABLE_HOLD_TIME: Self = Self(2, 6);
    pub const UNSUPPORTED_CAPABILITY: Self = Self(2, 7);
    pub const HOLD_TIMER_EXPIRED: Self = Self(4, 0);
    pub const UNEXPECTED_IN_OPEN_SENT: Self = Self(5, 1);
    pub const UNEXPECTED_IN_OPEN_CONFIRM: Self = Self(5, 2);
    pub const UNEXPECTED_IN_ESTABLISHED: Self = Self(5, 3);
    pub const SHUTDOWN: Self = Self(6, 2);
    pub const RESET: Self = Self(6, 4);
    pub const CONFIGURATION_CHANGE: Self = Self(6, 6);
    pub const SEND_HOLD_TIMER_EXPIRED: Self = Self(8, 0);

    pub fn with(self, data: &[u8]) -> Notification {
        Notification { reason: self, data: data.to_vec() }
    }

    fn name(self) -> &'static str {
        match self {
            Self::NOT_SYNCHRONIZED => "connection not synchronized",
            Self::BAD_LENGTH => "bad message length",
            Self::BAD_TYPE => "bad message type",
            Self(1, _) => "message header error",
            Self::UNSUPPORTED_VERSION => "unsupported version number",
            Self::BAD_PEER_AS => "bad peer AS",
            Self::BAD_IDENTIFIER => "bad BGP identifier",
            Self::UNSUPPORTED_PARAMETER => "unsupported optional parameter",
            Self::UNACCEPTABLE_HOLD_TIME => "unacceptable hold time",
            Self::UNSUPPORTED_CAPABILITY => "unsupported capability",
            Self(2, _) => "OPEN message error",
            Self(3, _) => "UPDATE message error",
            Self(4, _) => "hold timer expired",
            Self(5, _) => "unexpected message",
            Self(6, 1) => "maximum number of prefixes reached",
            Self::SHUTDOWN => "administrative shutdown",
            Self(6, 3) => "peer de-configured",
            Self::RESET => "administrative reset",
            Self(6, 5) => "connection rejected",
            Self::CONFIGURATION_CHANGE => "configuration change",
            Self(6, 7) => "connection collision",
            Self(6, 8) => "out of resources",
            Self(6, _) => "cease",
            Self(7, _) => "ROUTE-REFRESH message error",
            Self(8, _) => "send hold timer expired",
            _ => "unknown error",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    pub reason: Reason,
    pub data: Vec<u8>,
}

impl Notification {
    pub fn parse(body: &[u8]) -> Option<Self> {
        let ([code, subcode], data) = body.split_first_chunk()?;
        Some(Reason(*code, *subcode).with(data))
    }

    pub fn emit(&self) -> Vec<u8> {
        [&[self.reason.0, self.reason.1], &self.data[..]].concat()
    }
}

impl From<Reason> for Notification {
    fn from(reason: Reason) -> Self {
        reason.with(&[])
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Reason(code, subcode) = self.reason;
        write!(out, "NOTIFICATION {code}/{subcode} ({})", self.reason.name())?;
        // RFC 9003: these two may carry the operator's own words.
        match (self.reason, Reader(&self.data).counted()) {
            (Reason::SHUTDOWN | Reason::RESET, Some(words @ [_, ..])) => {
                write!(out, ": {}", escape(&String::from_utf8_lossy(words)))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_shutdown_message_is_shown_as_text() {
        assert_eq!(
            Reason::SHUTDOWN.with(b"\x05work\n").to_string(),
            "NOTIFICATION 6/2 (administrative shutdown): work\\n"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn round_trips(body in prop::collection::vec(any::<u8>(), 2..40)) {
            prop_assert_eq!(Notification::parse(&body).unwrap().emit(), body);
        }
    }
}
