//! The pin directory: who owns it, and which format it holds.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use aya::maps::MapData;
use l2b_common::maps::FORMAT_VERSION;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use crate::sys::bpf::Map;

/// In the order of removal: `format` goes last, so that an interrupted removal can be repeated.
pub const MAPS: [&str; 28] = [
    "seen",
    "members",
    "fib",
    "stats",
    "accepted",
    "recent",
    "ring",
    "backlog",
    "log",
    "ingress",
    "sets",
    "ports",
    "refusals",
    "fallbacks",
    "fast_state",
    "fast_fib",
    "fast_ingress",
    "counters",
    "stamp",
    "control",
    "bfd",
    "bfd_heard",
    "bfd_ring",
    "detours",
    "detours_until",
    "journal",
    "loaded",
    "format",
];
pub const PROGRAM: &str = "xdp";
pub const LINKS: &str = "links";
/// A pin is made under this name and then renamed, so that its own name never goes missing.
const NEXT: &str = "next";

/// Another agent holds the directory.
#[derive(Debug, thiserror::Error)]
#[error("another l2b{} is using {}: stop it, or give this one its own --pin-dir",
    .pid.map(|pid| format!(" (process {pid})")).unwrap_or_default(), .directory.display())]
pub struct Busy {
    pub pid: Option<i32>,
    directory: PathBuf,
}

/// Holds the directory's lock, which the kernel releases however the process ends.
pub struct Pins {
    directory: PathBuf,
    _lock: File,
    /// An earlier agent's pins were there.
    pub inherited: bool,
    /// The directories that `open` made, innermost first.
    created: Vec<PathBuf>,
}

impl Pins {
    pub fn open(directory: &Path) -> Result<Self> {
        let directory = std::path::absolute(directory)?;
        let shown = directory.display();
        let created: Vec<PathBuf> =
            directory.ancestors().take_while(|path| !path.exists()).map(Path::to_owned).collect();
        let nearest = directory.ancestors().nth(created.len()).unwrap_or(&directory);
        let kind = statfs(nearest)
            .with_context(|| format!("cannot examine {}", nearest.display()))?
            .filesystem_type();
        ensure!(
            kind == BPF_FS_MAGIC,
            "{shown} is not on a BPF file system that this user can reach: run as root, and if need be `mount -t bpf bpf /sys/fs/bpf`"
        );
        fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&directory)
            .with_context(|| format!("cannot create {shown}"))?;
        let lock = File::open(&directory).with_context(|| format!("cannot open {shown}"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!(Busy { pid: holder(&lock), directory }),
            Err(TryLockError::Error(error)) => {
                return Err(error).with_context(|| format!("cannot lock {shown}"));
            }
        }
        // An agent that was leaving may have removed the directory between the opening and the locking.
        let locked = lock.metadata()?.ino();
        ensure!(
            directory.metadata().is_ok_and(|now| now.ino() == locked),
            "{shown} was removed by an l2b that was stopping: try again"
        );
        let mut pins = Self { directory, _lock: lock, inherited: false, created };
        pins.inherited = pins.check_format()?;
        Ok(pins)
    }

    /// For reading a directory that exists, whoever holds it. Takes no lock and changes nothing.
    pub fn look(directory: &Path) -> Result<Self> {
        let (_lock, directory) = (File::open(directory)?, directory.to_owned());
        let pins = Self { directory, _lock, inherited: false, created: Vec::new() };
        Ok(Self { inherited: pins.check_format()?, ..pins })
    }

    /// Gives whether there are pins. Loading the programs migrates those of an earlier format.
    fn check_format(&self) -> Result<bool> {
        let shown = self.directory.display();
        let version = self
            .map("format")?
            .map(|map| anyhow::Ok(Map::<u32, u32>::new(&map)?.get(&0)?.unwrap_or(0)));
        match version
            .transpose()
            .with_context(|| format!("{shown}/format is not l2b's, and is left alone"))?
        {
            Some(1..=FORMAT_VERSION) => Ok(true),
            Some(version) => bail!(
                "the pins in {shown} have format {version}, and this l2b knows only formats 1 to {FORMAT_VERSION}. They are \
                 left alone: run the l2b that made them, or its `l2b detach`"
            ),
            None => {
                match MAPS.iter().chain(&[PROGRAM, LINKS]).find(|name| self.path(name).exists()) {
                    Some(name) => bail!(
                        "{shown} holds `{name}` but no `format`, so it is not l2b's and is left alone: choose another --pin-dir"
                    ),
                    None => Ok(false),
                }
            }
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.join(name)
    }

    pub fn map(&self, name: &str) -> Result<Option<MapData>> {
        let path = self.path(name);
        let map = path.exists().then(|| MapData::from_pin(&path));
        map.transpose().with_context(|| format!("cannot open {}", path.display()))
    }

    /// Pins something under `name`, in place of what was there.
    pub fn replace(&self, name: &str, pin: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let (next, path) = (self.path(NEXT), self.path(name));
        remove(&next, |path| fs::remove_file(path))?;
        pin(&next)
            .and_then(|()| Ok(fs::rename(&next, &path)?))
            .with_context(|| format!("cannot pin {}", path.display()))
    }

    /// Removes l2b's pins, and the directory unless it holds something else.
    pub fn remove(self) -> Result<()> {
        // Without `format`, a `links` that stayed would make every later start refuse the directory.
        remove(&self.path(LINKS), |path| fs::remove_dir(path))?;
        for name in [NEXT, PROGRAM].iter().chain(&MAPS) {
            remove(&self.path(name), |path| fs::remove_file(path))?;
        }
        for directory in std::iter::once(&self.directory).chain(&self.created) {
            let _ = fs::remove_dir(directory);
        }
        Ok(())
    }
}

/// What has gone already is no error.
fn remove(path: &Path, how: fn(&Path) -> io::Result<()>) -> Result<()> {
    match how(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {}", path.display()))
        }
        _ => Ok(()),
    }
}

/// The process that has locked a file, if this process can see it.
fn holder(file: &File) -> Option<i32> {
    let metadata = file.metadata().ok()?;
    let wanted = format!(
        "{:02x}:{:02x}:{}",
        libc::major(metadata.dev()),
        libc::minor(metadata.dev()),
        metadata.ino()
    );
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, _, pid, file, ..] if file == wanted => {
                pid.parse().ok().filter(|pid| *pid > 0)
            }
            _ => None,
        }
    })
}
