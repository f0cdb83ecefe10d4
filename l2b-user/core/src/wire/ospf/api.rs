//! The messages of FRR's OSPF API, as its `ospfd/ospf_api.h` lays them out. No input panics.
//!
//! A client sends requests on one TCP connection and reads the replies there. Everything else comes
//! on a second connection, which ospfd makes to the client's next port.

use std::fmt;
use std::net::Ipv4Addr;

use super::Version;
use super::lsa::{Header, Lsa};
use crate::wire::Reader;

const VERSION: u8 = 1;
const HEADER_LEN: usize = 8;
pub const LINK_SCOPE: u8 = 9;
pub const AREA_SCOPE: u8 = 10;

const REGISTER_OPAQUE_TYPE: u8 = 1;
const SYNC_LSDB: u8 = 4;
const ORIGINATE: u8 = 5;
const DELETE: u8 = 6;
const REPLY: u8 = 10;
const READY: u8 = 11;
const LSA_UPDATE: u8 = 12;
const NEW_INTERFACE: u8 = 14;
const INTERFACE_GONE: u8 = 15;
const INTERFACE_STATE: u8 = 16;
const NEIGHBOR_STATE: u8 = 17;
const SYNC_ROUTER_ID: u8 = 19;
const ROUTER_ID: u8 = 20;

/// An opaque type in the range for private use (RFC 5250 §9). No request can name another, so none
/// can touch the Extended Link LSAs, which ospfd would flush together with the client's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PrivateType(u8);

impl PrivateType {
    pub const FIRST: Self = Self(128);

    pub fn new(value: u8) -> Option<Self> {
        (value >= Self::FIRST.0).then_some(Self(value))
    }

    pub fn get(self) -> u8 {
        self.0
    }

    /// The Link State ID of the LSA with this opaque ID.
    pub fn link_state_id(self, id: u32) -> u32 {
        u32::from(self.0) << 24 | id & 0xff_ffff
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// Claims a type for LSAs of area scope. ospfd flushes them when the client leaves.
    Register(PrivateType),
    /// Asks for each LSA of these LS types, or only for this router's.
    List {
        kinds: &'static [u8],
        only_own: bool,
    },
    /// The answer follows the LSAs that were asked for, and so marks their end.
    RouterId,
    Originate {
        area: Ipv4Addr,
        kind: PrivateType,
        id: u32,
        body: Vec<u8>,
    },
    Delete {
        area: Ipv4Addr,
        kind: PrivateType,
        id: u32,
    },
    /// An LSA of link scope, which is never registered and so always refused. The reason shows
    /// whether OSPF runs on the interface with this address.
    Probe(Ipv4Addr),
}

/// The outcome of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub i8);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Reply {
        sequence: u32,
        status: Status,
    },
    /// One whole LSA. `area` means nothing for one of AS scope.
    Lsa {
        area: Ipv4Addr,
        bytes: Vec<u8>,
    },
    /// With the sequence number of the request that it answers, or zero.
    RouterId {
        sequence: u32,
    },
    /// An interface or a neighbour has appeared or changed.
    Activity,
    InterfaceGone,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MessageError {
    #[error("a message has version {0}, and the API's is {VERSION}")]
    Version(u8),
    #[error("a message of type {kind} has only {length} octets")]
    Short { kind: u8, length: usize },
    #[error("an LSA's length does not match the {0} octets that its message has for it")]
    LsaLength(usize),
}

impl Status {
    pub const OK: Self = Self(0);
    pub const NO_SUCH_LSA: Self = Self(-3);
    pub const NOT_REGISTERED: Self = Self(-6);
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self.0 {
            -1 => "it has no such interface",
            -2 => "it has no such area",
            -3 => "it has no such LSA",
            -4 => "the LS type is not allowed",
            -5 => "another client has that opaque type",
            -6 => "the opaque type is not registered",
            -7 => "it has no neighbour that takes opaque LSAs",
            -8 => "it is out of memory",
            code => return write!(out, "error {code}"),
        })
    }
}

impl Request {
    pub fn emit(&self, sequence: u32) -> Vec<u8> {
        // ospfd fills in the rest of the header.
        let lsa = |scope: u8, id, body: &[u8]| {
            let router = Ipv4Addr::UNSPECIFIED;
            Header { age: 0, kind: scope.into(), id, router, sequence: 0, checksum: 0 }.emit(body)
        };
        let (kind, body) = match self {
            Self::Register(kind) => (REGISTER_OPAQUE_TYPE, vec![AREA_SCOPE, kind.0, 0, 0]),
            Self::List { kinds, only_own } => {
                let bit = |kind: &u8| 1u16.checked_shl(kind.wrapping_sub(1).into()).unwrap_or(0);
                let [high, low] = kinds.iter().map(bit).fold(0, |a, b| a | b).to_be_bytes();
                (SYNC_LSDB, vec![high, low, if *only_own { 1 } else { 2 }, 0])
            }
            Self::RouterId => (SYNC_ROUTER_ID, vec![0; 4]),
            Self::Originate { area, kind, id, body } => {
                let lsa = lsa(AREA_SCOPE, kind.link_state_id(*id), body);
                (ORIGINATE, [&[0; 4], &area.octets(), &lsa[..]].concat())
            }
            Self::Delete { area, kind, id } => {
                (DELETE, [area.octets(), [AREA_SCOPE, kind.0, 0, 0], id.to_be_bytes()].concat())
            }
            Self::Probe(address) => {
                let lsa = lsa(LINK_SCOPE, PrivateType::FIRST.link_state_id(0), &[]);
                (ORIGINATE, [&address.octets(), &[0; 4], &lsa[..]].concat())
            }
        };
        frame(kind, sequence, &body)
    }
}

/// A message of any type.
pub fn frame(kind: u8, sequence: u32, body: &[u8]) -> Vec<u8> {
    let length = (body.len() as u16).to_be_bytes();
    [&[VERSION, kind][..], &length, &sequence.to_be_bytes(), body].concat()
}

impl Message {
    /// Takes one message from the reader. Gives `None`, and takes nothing, until it is all there.
    pub fn read(stream: &mut Reader<'_>) -> Result<Option<Self>, MessageError> {
        let mut reader = *stream;
        let Some([version, kind, high, low, sequence @ ..]) = reader.array::<HEADER_LEN>() else {
            return Ok(None);
        };
        if version != VERSION {
            return Err(MessageError::Version(version));
        }
        let Some(body) = reader.take(u16::from_be_bytes([high, low]).into()) else {
            return Ok(None);
        };
        *stream = reader;
        Self::parse(kind, u32::from_be_bytes(sequence), body).map(Some)
    }

    fn parse(kind: u8, sequence: u32, body: &[u8]) -> Result<Self, MessageError> {
        let (mut reader, short) = (Reader(body), MessageError::Short { kind, length: body.len() });
        let needing = |length, message| if body.len() < length { Err(short) } else { Ok(message) };
        match kind {
            REPLY => {
                let [status, ..] = reader.array::<4>().ok_or(short)?;
                Ok(Self::Reply { sequence, status: Status(status.cast_signed()) })
            }
            LSA_UPDATE => {
                let [_, _, _, _, a, b, c, d, _, _, _, _] = reader.array().ok_or(short)?;
                let unfit = MessageError::LsaLength(reader.rest().len());
                let lsa = Lsa::read(Version::V2, &mut reader).filter(|_| reader.is_empty());
                Ok(Self::Lsa { area: [a, b, c, d].into(), bytes: lsa.ok_or(unfit)?.bytes.to_vec() })
            }
            ROUTER_ID => needing(4, Self::RouterId { sequence }),
            READY | NEW_INTERFACE => needing(8, Self::Activity),
            INTERFACE_STATE => needing(12, Self::Activity),
            NEIGHBOR_STATE => needing(16, Self::Activity),
            INTERFACE_GONE => needing(4, Self::InterfaceGone),
            _ => Ok(Self::Other),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn requests_are_laid_out_as_ospfd_reads_them() {
        let (area, kind) = (Ipv4Addr::new(0, 0, 0, 7), PrivateType(200));
        assert_eq!(Request::Register(kind).emit(9), [1, 1, 0, 4, 0, 0, 0, 9, 10, 200, 0, 0]);
        assert_eq!(Request::List { kinds: &[1, 10], only_own: false }.emit(1)[8..], [2, 1, 2, 0]);
        let delete = Request::Delete { area, kind, id: 3 }.emit(1);
        assert_eq!(delete[8..], [0, 0, 0, 7, 10, 200, 0, 0, 0, 0, 0, 3]);
        let originate = Request::Originate { area, kind, id: 3, body: vec![5; 4] }.emit(1);
        assert_eq!(originate[12..24], [0, 0, 0, 7, 0, 0, 0, 10, 200, 0, 0, 3]);
        assert_eq!(originate[34..], [0, 24, 5, 5, 5, 5]);
        assert_eq!([8, 127].map(PrivateType::new), [None; 2]);
    }

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn an_lsa_is_read_only_when_it_is_all_there(body: Vec<u8>, area: u32, cut: prop::sample::Index) {
            let router = Ipv4Addr::LOCALHOST;
            let bytes = Header { age: 1, kind: 1, id: 2, router, sequence: 3, checksum: 0 }.emit(&body);
            let content = [&[0; 4], &area.to_be_bytes(), &[0; 4], &bytes[..]].concat();
            let whole = frame(LSA_UPDATE, 0, &content);
            let expected = Message::Lsa { area: area.into(), bytes };
            prop_assert_eq!(Message::read(&mut Reader(&whole)), Ok(Some(expected)));
            let start = &whole[..cut.index(whole.len())];
            prop_assert_eq!(Message::read(&mut Reader(start)), Ok(None));
            let short = frame(LSA_UPDATE, 0, &content[..cut.index(content.len())]);
            prop_assert!(Message::read(&mut Reader(&short)).is_err());
        }
    }
}
