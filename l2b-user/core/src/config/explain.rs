//! Puts the TOML parser's errors in an operator's words.
//!
//! A value of the wrong type is never repeated, because it may be a secret under the wrong key.

use std::ops::Range;

use super::{Config, suggestion};

/// The header of each table. The first stands for what comes before any header.
const TABLES: [&str; 11] = [
    "",
    "[[bundle]]",
    "[[bundle.members]]",
    "[[key]]",
    "[originate]",
    "[ospf-api]",
    "[code-points]",
    "[bgp-ls]",
    "[[bgp-ls.peer]]",
    "[metrics]",
    "[maps]",
];

/// Each table with its keys, as the parser lists them when it meets an unknown one.
pub(super) fn tables() -> Vec<(&'static str, Vec<String>)> {
    let keys = |header: &str| {
        let parent = if header == "[[bundle.members]]" { "[[bundle]]" } else { "" };
        let error = toml::from_str::<Config>(&format!("{parent}\n{header}\n_ = 0")).err()?;
        Some(quoted(expected(error.message())).map(str::to_owned).collect())
    };
    TABLES.map(|header| (header, keys(header).unwrap_or_default())).into()
}

fn expected(message: &str) -> &str {
    message.rsplit_once(", expected ").map_or("", |(_, expected)| expected)
}

fn quoted(text: &str) -> impl Iterator<Item = &str> + Clone {
    text.split('`').skip(1).step_by(2)
}

/// The cause and a suggestion.
pub(super) fn explain(text: &str, span: Range<usize>, message: &str) -> String {
    let (before, after) = text.split_at(text.floor_char_boundary(span.start));
    let before = before.rsplit('\n').next().unwrap_or_default();
    let line = [before, after.lines().next().unwrap_or_default()].concat();
    if toml::de::DeTable::parse(text).is_err() {
        return syntax(line.trim(), message);
    }
    let (tables, found) = (tables(), text.get(span).unwrap_or_default());
    let value = found.trim_matches(['"', '\'']);
    // The key whose value is at fault.
    let key = before.rsplit_once('=').and_then(|(key, _)| key.split([',', '{', '.']).next_back());
    let key = key.map(str::trim).filter(|key| homes(&tables, key).next().is_some());
    let subject = key.map_or("this".to_owned(), |key| format!("`{key}`"));
    let opens = |start| message.starts_with(start);
    if opens("unknown field") {
        unknown_key(value, expected(message), &tables)
    } else if opens("unknown variant") {
        let hint = suggestion(value, quoted(expected(message)));
        format!("{subject} takes {}{hint}", expected(message))
    } else if let Some(key) = message.strip_prefix("missing field ") {
        format!("this table lacks the key {key}: add it")
    } else if key == Some("secret") {
        "`secret` takes text in quotes; what it has now is not shown".to_owned()
    } else if opens("invalid type") || opens("invalid value") || opens("invalid length") {
        let name = key.unwrap_or(line.split('#').next().unwrap_or_default());
        match header_of(name.trim().trim_matches(['[', ']'])) {
            Some("[[bundle.members]]") if expected(message) != "i64" => {
                "write the members as [{ port = \"eth0\" }, { port = \"eth1\" }]".to_owned()
            }
            Some(header) if !opens("invalid value") && key != Some("members") => {
                format!("{subject} is a table: write {header} on a line, and its keys below")
            }
            _ => format!("{subject} takes {}", in_words(expected(message))),
        }
    } else if opens("wanted") {
        format!("{subject} takes a word in quotes")
    } else if message.ends_with("address syntax") {
        format!("{subject} takes {}", in_words("an address"))
    } else if found.contains('\n') {
        format!("{subject} has a value that runs over several lines: check its quotes")
    } else {
        message.to_owned()
    }
}

fn header_of(name: &str) -> Option<&'static str> {
    let is_named = |header: &&str| {
        let path = header.trim_matches(['[', ']']);
        path == name || path.split_once('.').is_some_and(|(_, last)| last == name)
    };
    TABLES.into_iter().skip(1).find(is_named)
}

fn homes<'a>(
    tables: &'a [(&'static str, Vec<String>)],
    key: &'a str,
) -> impl Iterator<Item = &'static str> {
    let has_it = move |(_, keys): &&(_, Vec<String>)| keys.iter().any(|known| known == key);
    tables.iter().filter(has_it).map(|(header, _)| *header)
}

fn unknown_key(key: &str, known: &str, tables: &[(&'static str, Vec<String>)]) -> String {
    let plain = match key.to_lowercase().replace('_', "-") {
        other if matches!(&*other, "password" | "key-string") => "secret".to_owned(),
        other => other,
    };
    let places = homes(tables, &plain).map(|header| match header {
        "" => "before the first table".to_owned(),
        "[[bundle.members]]" => "in an entry of a bundle's `members`".to_owned(),
        _ => format!("in {header}"),
    });
    let places = places.collect::<Vec<_>>().join(" or ");
    let hint = suggestion(&plain, quoted(known));
    let known = known.trim_start_matches("one of ");
    if !places.is_empty() && quoted(known).all(|name| name != plain) {
        format!("`{plain}` belongs {places}; the keys here are {known}")
    } else if hint.is_empty() {
        format!("unknown key `{key}`; the keys here are {known}")
    } else {
        format!("unknown key `{key}`{hint}")
    }
}

fn in_words(expected: &str) -> &str {
    match expected {
        "a boolean" => "true or false, without quotes",
        "a string" | "path string" => "text in quotes",
        "a sequence" => "a list in square brackets",
        "u8" => "a number from 0 to 255, without quotes",
        "u16" => "a number from 0 to 65535, without quotes",
        "u32" => "a number from 0 to 4294967295, without quotes",
        "i64" | "u64" => "a whole number, without quotes",
        _ if expected.ends_with("address") => "an address in quotes, such as \"192.0.2.1\"",
        _ if expected.starts_with("struct") => "a table",
        _ => expected,
    }
}

/// The parser's messages about syntax never quote the input.
fn syntax(line: &str, message: &str) -> String {
    if message.starts_with("carriage return") {
        return "a line ends with CR alone: save the file with LF or CRLF".to_owned();
    }
    let value = line.rsplit_once('=').map(|(_, value)| value.trim());
    let is_bare = value.is_some_and(|value| !value.contains(['"', '\'', '[', '{']));
    let advice = if message == "duplicate key" {
        "give each key, and each table in single brackets, once"
    } else if line.starts_with("```") {
        "remove the Markdown fence"
    } else if line.contains(['“', '”', '‘', '’', '„']) {
        "use straight quotes"
    } else if line.contains(|it: char| it.is_whitespace() && !it.is_ascii()) {
        "type this line's spaces again, because one is not a plain space"
    } else if line.starts_with(['!', ';', '/']) {
        "start a comment with #"
    } else if line.starts_with('[') {
        "write a header as [originate] or [[bundle]], alone on its line"
    } else if line.starts_with("secret") {
        "write it as secret = '...', in single quotes"
    } else if is_bare {
        "put text and addresses in quotes, and write true, false and numbers without"
    } else if value.is_none() && message.starts_with("key with no value") {
        "write key = value"
    } else {
        "check the quotes, commas and brackets here and on the line before"
    };
    let cause = message.split(", expected").next().unwrap_or(message);
    format!(
        "{}: {advice}",
        if is_bare && !cause.contains("key") { "unreadable value" } else { cause }
    )
}
