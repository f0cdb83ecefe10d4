//! JSON text in pieces, so that a large answer is never held whole.
//!
//! The text is ASCII. JSON allows raw C1 controls and direction marks in a string, and a terminal
//! would act on them.

use std::borrow::Borrow;
use std::io::Write;
use std::iter;

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use l2b_core::model::Member;
use serde::Serialize;

use super::member_text::MemberText;

pub type Piece = serde_json::Result<Vec<u8>>;
type Pieces<'a> = Box<dyn Iterator<Item = Piece> + Send + 'a>;

const PIECE: usize = 32 << 10;

/// An object whose fields are written only as they are read.
#[derive(Default)]
pub struct Object<'a>(Vec<Pieces<'a>>);

impl<'a> Object<'a> {
    /// Adds a field that holds an array.
    pub fn list<I>(self, name: &str, rows: I) -> Self
    where
        I: IntoIterator<Item: Serialize + 'a, IntoIter: Send + 'a>,
    {
        self.array(name, rows.into_iter(), |text, row| serde_json::to_writer(text, &row))
    }

    /// Adds the field `members`.
    pub fn members(self, members: impl Iterator<Item: Borrow<Member> + 'a> + Send + 'a) -> Self {
        let mut writer = MemberText::default();
        self.array("members", members, move |text, member| writer.write(text, member.borrow()))
    }

    fn array<T: 'a>(
        self,
        name: &str,
        rows: impl Iterator<Item = T> + Send + 'a,
        mut write: impl FnMut(&mut Vec<u8>, T) -> serde_json::Result<()> + Send + 'a,
    ) -> Self {
        let rows = pieces(rows.enumerate(), move |text, (at, row)| {
            text.extend((at > 0).then_some(b','));
            write(text, row)
        });
        self.field(name, literal("[").chain(rows).chain(literal("]")))
    }

    pub fn value(self, name: &str, value: &impl Serialize) -> Self {
        self.field(name, iter::once(serde_json::to_vec(value).map(ascii)))
    }

    fn field(mut self, name: &str, value: impl Iterator<Item = Piece> + Send + 'a) -> Self {
        let comma = if self.0.is_empty() { "" } else { "," };
        self.0.push(Box::new(literal(format!("{comma}\"{name}\":")).chain(value)));
        self
    }

    pub fn pieces(self) -> impl Iterator<Item = Piece> + Send + 'a {
        literal("{").chain(self.0.into_iter().flatten()).chain(literal("}\n"))
    }
}

impl IntoResponse for Object<'static> {
    fn into_response(self) -> Response {
        let body = Body::from_stream(futures_util::stream::iter(self.pieces()));
        ([(CONTENT_TYPE, "application/json")], body).into_response()
    }
}

/// One line of JSON for each row.
pub fn lines<I: IntoIterator<Item: Serialize>>(rows: I) -> impl Iterator<Item = Piece> {
    pieces(rows.into_iter(), |text, row| {
        serde_json::to_writer(&mut *text, &row).map(|()| text.push(b'\n'))
    })
}

/// One value, and a newline.
pub fn line(value: &impl Serialize) -> Piece {
    serde_json::to_vec(value).map(|mut text| {
        text.push(b'\n');
        ascii(text)
    })
}

/// An answer that is small enough to hold whole.
pub fn response(value: &impl Serialize) -> Response {
    match line(value) {
        Ok(text) => ([(CONTENT_TYPE, "application/json")], text).into_response(),
        Err(_) => axum::http::StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

fn literal(text: impl Into<Vec<u8>>) -> iter::Once<Piece> {
    iter::once(Ok(text.into()))
}

fn pieces<T>(
    rows: impl Iterator<Item = T>,
    mut write: impl FnMut(&mut Vec<u8>, T) -> serde_json::Result<()>,
) -> impl Iterator<Item = Piece> {
    let mut rows = rows.fuse();
    iter::from_fn(move || {
        let mut row = rows.next();
        let mut text = Vec::with_capacity(row.as_ref().map(|_| PIECE + PIECE / 8)?);
        while let Some(next) = row {
            if let Err(error) = write(&mut text, next) {
                return Some(Err(error));
            }
            row = if text.len() < PIECE { rows.next() } else { None };
        }
        Some(Ok(ascii(text)))
    })
}

fn ascii(text: Vec<u8>) -> Vec<u8> {
    const DELETE: u8 = 0x7f;
    if text.iter().fold(0, |highest, octet| highest.max(*octet)) < DELETE {
        return text;
    }
    let mut safe = Vec::with_capacity(text.len());
    for unit in String::from_utf8_lossy(&text).encode_utf16() {
        match u8::try_from(unit) {
            Ok(octet @ ..DELETE) => safe.push(octet),
            _ => _ = write!(safe, "\\u{unit:04x}"),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn any_text_comes_back_from_printable_ascii(text: Vec<char>, copies in 0..400usize) {
            let text: String = text.into_iter().collect();
            let rows = vec![&text; copies];
            let object = Object::default().list("rows", &rows).value("text", &text);
            let written: Vec<u8> = object.pieces().flat_map(Result::unwrap).collect();
            prop_assert!(written.trim_ascii_end().iter().all(|octet| (b' '..=b'~').contains(octet)));
            let read: Value = serde_json::from_slice(&written).unwrap();
            prop_assert_eq!(read, json!({"rows": rows, "text": text}));
        }
    }

    #[test]
    fn rows_are_taken_only_as_pieces_are_read() {
        let endless = Object::default().list("rows", 0u64..).pieces();
        let longest = endless.take(20).map(|piece| piece.unwrap().len()).max();
        assert!(longest.is_some_and(|length| (PIECE..PIECE + 32).contains(&length)));
    }
}
