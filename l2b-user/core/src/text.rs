//! Values as text: bytes and strings from the wire made safe to show, and types that JSON holds as strings.

use std::fmt;

/// Shows bytes as lower-case hex.
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|octet| write!(out, "{octet:02x}"))
    }
}

/// Serialises a type as its `Display` text.
macro_rules! serialize_as_text {
    ($($name:ty),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }
    )*};
}

/// Deserialises a type from a string through its `FromStr`.
macro_rules! deserialize_from_text {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    )*};
}

pub(crate) use deserialize_from_text;
pub(crate) use serialize_as_text;

serialize_as_text!(Hex<'_>);

/// Escapes whatever a terminal would act on or hide: control characters, direction marks and the like.
pub fn escape(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => safe.push(character),
            _ => safe.extend(character.escape_debug()),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    #[test]
    fn control_characters_become_text() {
        assert_eq!(
            super::escape("r1\u{1b}[2J\n\u{9b}\u{202e}é"),
            "r1\\u{1b}[2J\\n\\u{9b}\\u{202e}é"
        );
    }
}
