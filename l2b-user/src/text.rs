//! Bytes and strings from the wire, made safe to show.

use std::fmt;

/// Shows bytes as lower-case hex.
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|octet| write!(out, "{octet:02x}"))
    }
}

crate::model::serialize_as_text!(Hex<'_>);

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
