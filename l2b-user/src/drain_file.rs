//! The drain file, which keeps drains through restarts and reboots.
//!
//! It lies beside the state file and not in it, so that a release without drains reads that as before.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use l2b_core::health::drain::Drains;
use l2b_core::problem::{Code, Problem};
use serde::{Deserialize, Serialize};

use crate::state_file::{self, Unreadable};

/// A later format adds its migration from each earlier one to [`parse`].
const FORMAT_VERSION: u64 = 1;
const NAME: &str = "drains.json";
const MAX_SIZE: u64 = 1 << 20;

#[derive(Serialize, Deserialize)]
struct Contents<D> {
    format: u64,
    #[serde(flatten)]
    drains: D,
}

pub struct DrainFile {
    directory: PathBuf,
}

pub fn parse(bytes: &[u8]) -> Result<Drains, Unreadable> {
    state_file::check_format(bytes, FORMAT_VERSION)?;
    let contents = serde_json::from_slice::<Contents<Drains>>(bytes);
    contents.map(|it| it.drains).map_err(|error| Unreadable::Damaged(error.to_string()))
}

impl DrainFile {
    /// Also gives what the file holds, and a problem if it was damaged.
    pub fn open(directory: &Path) -> Result<(Self, Drains, Option<Problem>)> {
        let (path, file) = (directory.join(NAME), Self { directory: directory.to_owned() });
        let (shown, mut bytes) = (path.display(), Vec::new());
        match File::open(&path).and_then(|file| file.take(MAX_SIZE).read_to_end(&mut bytes)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok((file, Drains::default(), None));
            }
            other => other.with_context(|| format!("cannot read {shown}"))?,
        };
        let why = match parse(&bytes) {
            Ok(drains) => return Ok((file, drains, None)),
            Err(Unreadable::Damaged(why)) => l2b_core::text::escape(&why),
            Err(Unreadable::Newer(format)) => bail!(
                "{shown} has format {format}, and this l2b knows only format {FORMAT_VERSION}. It \
                 is left alone: run the l2b that wrote it, or move it away to end every drain"
            ),
        };
        let fate = match state_file::move_aside(directory, NAME) {
            Ok(aside) => format!("It is kept as {}", aside.display()),
            Err(error) => format!("It cannot be moved aside ({error})"),
        };
        let message = format!("{shown} is damaged: {why}. {fate}, and no member is drained");
        Ok((file, Drains::default(), Some(Problem::new(Code::StateDamaged, message))))
    }

    /// Without drains there is no file.
    pub fn save(&self, drains: &Drains) -> Result<()> {
        let path = self.directory.join(NAME);
        let write = || -> io::Result<()> {
            if *drains == Drains::default() {
                return match fs::remove_file(&path) {
                    Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
                    other => other.and_then(|()| File::open(&self.directory)?.sync_all()),
                };
            }
            state_file::replace(&self.directory, NAME, &Contents { format: FORMAT_VERSION, drains })
        };
        write().with_context(|| format!("cannot write {}, so nothing has changed", path.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every later release has to read this.
    const FORMAT_1: &str = r#"{"format": 1, "drained": ["eth0", "eth3"]}"#;

    #[test]
    fn format_1_is_read_whole_and_written_back() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(NAME);
        fs::write(&path, FORMAT_1).unwrap();
        let (file, drains, problem) = DrainFile::open(directory.path()).unwrap();
        assert!(drains.contains("eth0") && drains.contains("eth3") && problem.is_none());
        file.save(&Drains::default()).unwrap();
        assert!(!path.exists());
        file.save(&drains).unwrap();
        let json = |text: &str| serde_json::from_str::<serde_json::Value>(text).unwrap();
        assert_eq!(json(&fs::read_to_string(&path).unwrap()), json(FORMAT_1));
    }

    #[test]
    fn a_damaged_file_is_kept_and_a_newer_one_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(NAME);
        fs::write(&path, &FORMAT_1[..30]).unwrap();
        let (_, drains, problem) = DrainFile::open(directory.path()).unwrap();
        assert_eq!((drains, problem.unwrap().code), (Drains::default(), Code::StateDamaged));
        assert!(directory.path().join("drains.json.damaged-1").exists());
        fs::write(&path, r#"{"format": 2}"#).unwrap();
        let refusal = DrainFile::open(directory.path()).err().unwrap().to_string();
        assert!(refusal.contains("has format 2") && path.exists(), "{refusal}");
    }
}
