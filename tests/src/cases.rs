//! The conformance cases in `tests/cases`.
//!
//! A case is `NAME.pcap`, `NAME.json` with the right `members` and `problem_codes`, and perhaps
//! `NAME.toml` for `--config`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub struct Case {
    pub capture: PathBuf,
    /// The text of the configuration, empty if the case has none.
    pub config: String,
    expected: Value,
}

/// Runs `check` on every case, and fails with all those that it fails on.
pub fn check_each(mut check: impl FnMut(&Case) -> Result<()>) -> Result<()> {
    let mut names = BTreeSet::new();
    for entry in fs::read_dir(directory())? {
        names.extend(entry?.path().file_stem().map(|stem| stem.display().to_string()));
    }
    ensure!(!names.is_empty(), "no cases in {}", directory().display());
    let failures: Vec<_> = names
        .iter()
        .filter_map(|name| {
            Case::load(name)
                .and_then(|case| check(&case))
                .err()
                .map(|error| format!("{name}: {error:#}"))
        })
        .collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n\n"));
    Ok(())
}

fn directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("cases")
}

impl Case {
    pub fn load(name: &str) -> Result<Self> {
        let file = |extension| directory().join(format!("{name}.{extension}"));
        let expected = fs::read(file("json")).with_context(|| format!("no {name}.json"))?;
        Ok(Self {
            capture: file("pcap"),
            config: fs::read_to_string(file("toml")).unwrap_or_default(),
            expected: serde_json::from_slice(&expected)?,
        })
    }

    /// Holds what l2b reported against the case.
    pub fn check(&self, members: &Value, problems: &Value) -> Result<()> {
        let (why, expected) = (&self.expected["why"], &self.expected["members"]);
        let (found, wanted) = (items(members), items(expected));
        let all_found = wanted.iter().all(|member| found.iter().any(|other| covers(other, member)));
        ensure!(
            members.is_array() && found.len() == wanted.len() && all_found,
            "{why}\nexpected {expected}\n   found {members}"
        );

        let found: BTreeSet<_> =
            items(problems).iter().map(|problem| problem["code"].as_str()).collect();
        let wanted: BTreeSet<_> =
            items(&self.expected["problem_codes"]).iter().map(Value::as_str).collect();
        ensure!(found == wanted, "{why}\nexpected the problems {wanted:?}, found {problems}");
        Ok(())
    }
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// A member may have more fields than a case names, but each that it names must be equal.
fn covers(member: &Value, expected: &Value) -> bool {
    let mut fields = expected.as_object().into_iter().flatten();
    fields.all(|(name, value)| member.get(name) == Some(value))
}
