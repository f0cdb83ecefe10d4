//! The state file, which keeps labels and link identifiers through restarts and reboots.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use l2b_core::originate::Allocations;
use l2b_core::problem::{Code, Problem};
use serde::{Deserialize, Serialize};

/// A later format adds its migration from each earlier one to [`parse`].
const FORMAT_VERSION: u64 = 1;
pub const NAME: &str = "state.json";
const MAX_SIZE: u64 = 256 << 20;
const DAMAGED_KEPT: u32 = 1000;

#[derive(Serialize, Deserialize)]
struct Contents<A> {
    format: u64,
    #[serde(flatten)]
    allocations: A,
}

pub struct StateFile {
    directory: PathBuf,
    /// What the file holds.
    pub saved: Allocations,
    /// A damaged file that could not be moved aside is never overwritten.
    blocked: bool,
}

pub enum Unreadable {
    Damaged(String),
    Newer(u64),
}

/// Refuses a file of any format but the `known` one.
pub fn check_format(bytes: &[u8], known: u64) -> Result<(), Unreadable> {
    #[derive(Deserialize)]
    struct Version {
        format: u64,
    }
    match serde_json::from_slice::<Version>(bytes).map_err(damaged)?.format {
        format if format == known => Ok(()),
        0 => Err(Unreadable::Damaged("there is no format 0".to_owned())),
        newer => Err(Unreadable::Newer(newer)),
    }
}

fn damaged(error: serde_json::Error) -> Unreadable {
    Unreadable::Damaged(error.to_string())
}

pub fn parse(bytes: &[u8]) -> Result<Allocations, Unreadable> {
    check_format(bytes, FORMAT_VERSION)?;
    let Contents::<Allocations> { allocations, .. } =
        serde_json::from_slice(bytes).map_err(damaged)?;
    if allocations.is_consistent() {
        Ok(allocations)
    } else {
        Err(Unreadable::Damaged("it gives something out twice".to_owned()))
    }
}

impl StateFile {
    /// Also gives a problem if the file was damaged.
    pub fn open(directory: &Path) -> Result<(Self, Option<Problem>)> {
        let path = directory.join(NAME);
        let shown = path.display();
        let mut store =
            Self { directory: directory.to_owned(), saved: Allocations::default(), blocked: false };
        let mut bytes = Vec::new();
        match File::open(&path).and_then(|file| file.take(MAX_SIZE).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok((store, None)),
            other => other.with_context(|| format!("cannot read {shown}"))?,
        };
        let why = match parse(&bytes) {
            Ok(allocations) => {
                return Ok((Self { saved: allocations, ..store }, None));
            }
            Err(Unreadable::Damaged(why)) => l2b_core::text::escape(&why),
            Err(Unreadable::Newer(format)) => bail!(
                "{shown} has format {format}, and this l2b knows only format {FORMAT_VERSION}. It is left alone: run the l2b that \
                 wrote it, or move it away and accept new labels"
            ),
        };
        let fate = match move_aside(directory, NAME) {
            Ok(aside) => format!("It is kept as {}", aside.display()),
            Err(error) => {
                store.blocked = true;
                format!("It cannot be moved aside ({error})")
            }
        };
        Ok((
            store,
            Some(Problem::new(
                Code::StateDamaged,
                format!(
                    "{shown} is damaged: {why}. {fate}, and labels that are not in use are given out afresh"
                ),
            )),
        ))
    }

    /// Writes the allocations if they have changed.
    pub fn save(&mut self, allocations: &Allocations) -> Result<(), Problem> {
        if self.saved == *allocations {
            return Ok(());
        }
        self.write(allocations).map_err(|error| {
            let path = self.directory.join(NAME);
            Problem::new(
                Code::StateUnwritable,
                format!(
                    "cannot write {}: {error}. Labels work, but lack the P flag until it can",
                    path.display()
                ),
            )
        })?;
        self.saved.clone_from(allocations);
        Ok(())
    }

    fn write(&mut self, allocations: &Allocations) -> io::Result<()> {
        if self.blocked && self.directory.join(NAME).exists() {
            move_aside(&self.directory, NAME)?;
        }
        self.blocked = false;
        replace(&self.directory, NAME, &Contents { format: FORMAT_VERSION, allocations })
    }
}

/// Keeps a damaged file under another name, which it gives.
pub fn move_aside(directory: &Path, name: &str) -> io::Result<PathBuf> {
    let mut names =
        (1..=DAMAGED_KEPT).map(|number| directory.join(format!("{name}.damaged-{number}")));
    let aside = names.find(|path| !path.exists()).ok_or(ErrorKind::AlreadyExists)?;
    fs::rename(directory.join(name), &aside).map(|()| aside)
}

/// Writes a file as JSON. A crash leaves either the old file or the new.
pub fn replace(directory: &Path, name: &str, contents: &impl Serialize) -> io::Result<()> {
    let (path, next) = (directory.join(name), directory.join(format!("{name}.next")));
    fs::create_dir_all(directory)?;
    let text = serde_json::to_string_pretty(contents)? + "\n";
    let written = File::create(&next)
        .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
    written.and_then(|()| fs::rename(&next, &path)).inspect_err(|_| _ = fs::remove_file(&next))?;
    File::open(directory)?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release has to read this.
    const FORMAT_1: &str = r#"{"format": 1,
        "ports": [{"name": "eth0", "mac": "02:00:00:00:00:01", "link_id": 7}],
        "labels": [
            {"label": 24000, "segment": {"over": {"member": 7}, "vlans": [0, 0], "lan_neighbor": null, "ipv6": false}},
            {"label": 24001, "segment": {"over": {"set": "bond0"}, "vlans": [100, 0], "lan_neighbor": "0000.0000.0002", "ipv6": true}}]}"#;

    #[test]
    fn format_1_is_read_whole() {
        let Ok(allocations) = parse(FORMAT_1.as_bytes()) else { panic!("unreadable") };
        let written = serde_json::to_value(Contents { format: 1, allocations }).unwrap();
        assert_eq!(written, serde_json::from_str::<serde_json::Value>(FORMAT_1).unwrap());
    }

    #[test]
    fn damage_is_told_from_a_newer_format() {
        assert!(matches!(parse(br#"{"format": 2, "labels": 5}"#), Err(Unreadable::Newer(2))));
        assert!(matches!(parse(&FORMAT_1.as_bytes()[..90]), Err(Unreadable::Damaged(_))));
        assert!(matches!(
            parse(FORMAT_1.replace("24001", "24000").as_bytes()),
            Err(Unreadable::Damaged(_))
        ));
    }
}
