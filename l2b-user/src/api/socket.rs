//! The API's Unix socket, and its file.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{Mode, fchmod};

const MODE: u32 = 0o660;

/// Removes the socket's file when dropped, unless another has taken its place.
pub struct Bound {
    path: PathBuf,
    identity: (u64, u64),
    /// Keeps the inode, so that its number cannot pass to another file.
    _socket: OwnedFd,
}

pub fn bind(path: &Path) -> Result<(UnixListener, Bound)> {
    let address = UnixAddr::new(path).context("a socket's path must be under 108 bytes")?;
    if let Some(directory) = path.parent() {
        fs::DirBuilder::new().recursive(true).mode(0o755).create(directory)?;
    }
    remove_stale(path, &address)?;
    let socket = open()?;
    // Linux gives the file the socket's own mode, less the umask, so it is never more open.
    fchmod(&socket, Mode::from_bits_truncate(MODE))?;
    socket::bind(socket.as_raw_fd(), &address).map_err(std::io::Error::from)?;
    let bound =
        Bound { path: path.to_owned(), identity: identity(path)?, _socket: socket.try_clone()? };
    fs::set_permissions(path, fs::Permissions::from_mode(MODE))?;
    socket::listen(&socket, Backlog::MAXCONN)?;
    Ok((socket.into(), bound))
}

fn open() -> nix::Result<OwnedFd> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)
}

fn remove_stale(path: &Path, address: &UnixAddr) -> Result<()> {
    let kind = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        metadata => metadata?.file_type(),
    };
    ensure!(kind.is_socket(), "it exists and is not a socket; move it, or give another --socket");
    match socket::connect(open()?.as_raw_fd(), address) {
        Err(Errno::ECONNREFUSED) => Ok(fs::remove_file(path)?),
        Ok(()) | Err(Errno::EAGAIN | Errno::EPROTOTYPE) => {
            bail!("another program is listening there; stop it, or give another --socket")
        }
        Err(error) => Err(std::io::Error::from(error).into()),
    }
}

fn identity(path: &Path) -> std::io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|metadata| (metadata.dev(), metadata.ino()))
}

impl Drop for Bound {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|found| found == self.identity) {
            _ = fs::remove_file(&self.path);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;

    fn refusal(path: &Path) -> String {
        format!("{:#}", bind(path).err().unwrap())
    }

    #[test]
    fn the_socket_makes_its_directory_and_goes_when_dropped() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("run/l2b/l2b.sock");
        let bound = bind(&path).unwrap();
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o660);
        drop(bound);
        assert!(!path.exists());
    }

    #[test]
    fn only_a_stale_socket_is_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let [file, link, socket] = ["file", "link", "sock"].map(|name| directory.path().join(name));
        fs::write(&file, "precious").unwrap();
        assert!(refusal(&file).contains("not a socket"));
        assert_eq!(fs::read(&file).unwrap(), b"precious");

        let live = UnixListener::bind(&socket).unwrap();
        assert!(refusal(&socket).contains("listening"));
        UnixStream::connect(&socket).unwrap();
        drop(live);
        std::os::unix::fs::symlink(&socket, &link).unwrap();
        assert!(refusal(&link).contains("not a socket"));

        let _bound = bind(&socket).unwrap();
        UnixStream::connect(&socket).unwrap();
    }

    #[test]
    fn a_successor_keeps_its_socket() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("sock");
        let first = bind(&path).unwrap();
        fs::remove_file(&path).unwrap();
        let _second = bind(&path).unwrap();
        drop(first);
        UnixStream::connect(&path).unwrap();
    }
}
