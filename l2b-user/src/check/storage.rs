//! The pin directory and the state directory.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use aya::programs::links::{FdLink, PinnedLink};
use nix::errno::Errno;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use nix::unistd::{AccessFlags, eaccess, geteuid};

use super::Severity::{Error, Unchecked, Warning};
use super::{AS_ROOT, Report};
use crate::dataplane::{LINKS, Pins, attached_ports};
use crate::state_file::{self, Unreadable};
use crate::sys::bpf::Map;

/// The directory itself, or the one that it would be made under.
fn nearest(directory: &Path) -> PathBuf {
    let directory = std::path::absolute(directory).unwrap_or(directory.to_owned());
    directory.ancestors().find(|path| path.exists()).unwrap_or(&directory).to_owned()
}

/// What the pins say that l2b has attached.
#[derive(Default)]
pub struct Attached {
    ports: Vec<u32>,
    programs: Vec<u32>,
    /// The error with which the kernel has refused redirects to a port, by ifindex.
    pub refusals: BTreeMap<u32, u32>,
}

impl Attached {
    pub fn has(&self, ifindex: u32, program: u32) -> bool {
        self.ports.contains(&ifindex) && self.programs.contains(&program)
    }
}

/// `None` if the pins cannot be read.
pub fn pins(report: &mut Report, directory: &Path) -> Option<Attached> {
    const CODE: &str = "unknown-pins";
    let (shown, nearest) = (directory.display(), nearest(directory));
    if !statfs(&nearest).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        let remedy = "Run `mount -t bpf bpf /sys/fs/bpf`, or give a --pin-dir on such a mount";
        report.add(Error, "no-bpffs", format!("{shown} is not on a BPF file system"), remedy);
        return Some(Attached::default());
    }
    if eaccess(&nearest, AccessFlags::W_OK) == Err(Errno::EROFS) {
        let message = format!("{shown} is on a BPF file system that is mounted read-only");
        report.add(Error, "no-bpffs", message, "Mount it read-write");
    }
    let kind = |error: &anyhow::Error| error.downcast_ref().map(io::Error::kind);
    let pins = match Pins::look(directory) {
        Ok(pins) => pins,
        Err(error) if kind(&error) == Some(ErrorKind::NotFound) => return Some(Attached::default()),
        Err(error) if kind(&error) == Some(ErrorKind::PermissionDenied) || !geteuid().is_root() => {
            report.add(Unchecked, CODE, format!("cannot read {shown}: {error:#}"), AS_ROOT);
            return None;
        }
        Err(error) => {
            let remedy =
                "Run `l2b detach` from the release that made them, or give another --pin-dir";
            report.add(Error, CODE, format!("{error:#}"), remedy);
            return None;
        }
    };
    let program = |entry: io::Result<fs::DirEntry>| {
        let link = FdLink::from(PinnedLink::from_pin(entry.ok()?.path()).ok()?);
        Some(link.info().ok()?.program_id())
    };
    let programs = fs::read_dir(pins.path(LINKS)).into_iter().flatten().filter_map(program);
    let refusals = || Map::<u32, u32>::new(&pins.map("refusals").ok()??).ok()?.entries().ok();
    let refusals = refusals().into_iter().flatten().filter(|(_, error)| *error != 0).collect();
    Some(Attached { ports: attached_ports(&pins).ok()?, programs: programs.collect(), refusals })
}

pub fn state(report: &mut Report, directory: &Path) {
    const CODE: &str = "state-unwritable";
    let (shown, nearest) = (directory.display(), nearest(directory));
    let is_full = || statfs(&nearest).is_ok_and(|it| it.blocks() > 0 && it.blocks_free() == 0);
    let outcome = match eaccess(&nearest, AccessFlags::W_OK | AccessFlags::X_OK) {
        _ if !nearest.is_dir() => Err(Errno::ENOTDIR),
        Ok(()) if is_full() => Err(Errno::ENOSPC),
        other => other,
    };
    match outcome {
        Ok(()) => {}
        Err(Errno::EACCES) if !geteuid().is_root() => {
            report.add(Unchecked, CODE, format!("this user cannot write to {shown}"), AS_ROOT);
        }
        Err(error) => report.add(
            Warning,
            CODE,
            format!(
                "cannot write to {shown} ({}), so labels may change at a restart",
                error.desc()
            ),
            "Make it a writable directory with free space, or give another --state-dir",
        ),
    }
    state_file(report, &directory.join(state_file::NAME));
}

fn state_file(report: &mut Report, path: &Path) {
    const CODE: &str = "state-damaged";
    let shown = path.display();
    match fs::read(path).map(|bytes| state_file::parse(&bytes)) {
        Ok(Ok(_)) => {}
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) if error.kind() == ErrorKind::PermissionDenied && !geteuid().is_root() => {
            report.add(Unchecked, CODE, format!("this user cannot read {shown}"), AS_ROOT);
        }
        Err(error) => {
            let remedy = "Mend it, or give another --state-dir";
            report.add(Error, CODE, format!("cannot read {shown}: {error}"), remedy);
        }
        Ok(Err(Unreadable::Newer(format))) => report.add(
            Error,
            "state-too-new",
            format!("{shown} has format {format}, which a later l2b wrote"),
            "Run that l2b, or move the file away and accept new labels",
        ),
        Ok(Err(Unreadable::Damaged(why))) => report.add(
            Warning,
            CODE,
            format!("{shown} is damaged ({why}), so labels would be given out afresh"),
            "Restore it from a backup to keep the labels",
        ),
    }
}
