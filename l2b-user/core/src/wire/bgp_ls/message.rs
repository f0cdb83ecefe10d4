//! The header of every BGP message (RFC 4271 §4.1).

use super::notification::{Notification, Reason};

pub const MARKER: [u8; 16] = [0xff; 16];
pub const HEADER: usize = 19;
pub const MAX: usize = 4096;
/// RFC 8654.
pub const MAX_EXTENDED: usize = 65_535;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Open = 1,
    Update = 2,
    Notification = 3,
    Keepalive = 4,
    RouteRefresh = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub kind: Kind,
    pub body: &'a [u8],
}

impl<'a> Message<'a> {
    /// The message at the start of a stream, or `None` until all of it has arrived.
    pub fn parse(stream: &'a [u8]) -> Result<Option<Self>, Notification> {
        let Some(([marker @ .., high, low, code], rest)) = stream.split_first_chunk::<HEADER>()
        else {
            return Ok(None);
        };
        if *marker != MARKER {
            return Err(Reason::NOT_SYNCHRONIZED.into());
        }
        let (kind, lengths) = match code {
            1 => (Kind::Open, 29..=MAX),
            2 => (Kind::Update, 23..=MAX_EXTENDED),
            3 => (Kind::Notification, 21..=MAX_EXTENDED),
            4 => (Kind::Keepalive, HEADER..=HEADER),
            5 => (Kind::RouteRefresh, 23..=MAX_EXTENDED),
            _ => return Err(Reason::BAD_TYPE.with(&[*code])),
        };
        let length = usize::from(u16::from_be_bytes([*high, *low]));
        if !lengths.contains(&length) {
            return Err(Reason::BAD_LENGTH.with(&[*high, *low]));
        }
        Ok(rest.get(..length - HEADER).map(|body| Self { kind, body }))
    }

    /// Octets on the wire.
    pub fn size(&self) -> usize {
        HEADER + self.body.len()
    }

    /// The caller keeps [`Self::size`] within what the peer accepts.
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.extend(MARKER);
        out.extend((self.size() as u16).to_be_bytes());
        out.push(self.kind as u8);
        out.extend_from_slice(self.body);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn a_message_is_read_once_it_is_whole(
            kind in prop::sample::select(vec![Kind::Open, Kind::Update, Kind::Notification, Kind::RouteRefresh]),
            body in prop::collection::vec(any::<u8>(), 10..300),
        ) {
            let (message, mut stream) = (Message { kind, body: &body }, Vec::new());
            message.emit(&mut stream);
            for cut in 0..stream.len() {
                prop_assert_eq!(Message::parse(&stream[..cut]), Ok(None));
            }
            stream.push(0xff);
            prop_assert_eq!(Message::parse(&stream), Ok(Some(message)));
        }
    }
}
