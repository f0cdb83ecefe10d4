//! XDP links. When a driver refuses a link, aya tries again over netlink, which could reset the
//! port a second time and loses the error number.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytemuck::{Pod, Zeroable};

use super::bpf::{bpf, open_pin};

// From linux/bpf.h and linux/if_link.h.
const PROG_LOAD: u32 = 5;
const OBJ_PIN: u32 = 6;
const OBJ_GET_INFO: u32 = 15;
const LINK_CREATE: u32 = 28;
const LINK_UPDATE: u32 = 29;
const PROGRAM_TYPE: u32 = 6;
const ATTACH_TYPE: u32 = 37;
const GENERIC_MODE: u32 = 1 << 1;
const NATIVE_MODE: u32 = 1 << 2;

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Pin {
    path: u64,
    fd: u32,
    flags: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Info {
    fd: u32,
    length: u32,
    address: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Load {
    kind: u32,
    count: u32,
    instructions: u64,
    license: u64,
    unused: [u32; 10],
    ifindex: u32,
    attach_type: u32,
}

/// Dropping it detaches the program, unless it is pinned.
pub struct XdpLink(OwnedFd);

impl XdpLink {
    pub fn create(program: BorrowedFd<'_>, ifindex: u32, native: bool) -> io::Result<Self> {
        let mode = if native { NATIVE_MODE } else { GENERIC_MODE };
        let mut attributes = [program.as_raw_fd() as u32, ifindex, ATTACH_TYPE, mode];
        // SAFETY: the command takes no address, and returns a descriptor that nothing else owns.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(bpf(LINK_CREATE, &mut attributes)?) }))
    }

    pub fn open(path: &Path) -> io::Result<Self> {
        open_pin(path).map(Self)
    }

    pub fn pin(&self, path: &Path) -> io::Result<()> {
        let path = CString::new(path.as_os_str().as_bytes())?;
        let mut pin = Pin { path: path.as_ptr() as u64, fd: self.0.as_raw_fd() as u32, flags: 0 };
        // SAFETY: the command reads a C string.
        unsafe { bpf(OBJ_PIN, &mut pin) }.map(drop)
    }

    /// Atomic. The kernel does not tell the driver if the link has this program already.
    pub fn swap(&self, program: BorrowedFd<'_>) -> io::Result<()> {
        // SAFETY: the command takes no address.
        unsafe { bpf(LINK_UPDATE, &mut [self.0.as_raw_fd(), program.as_raw_fd()]) }.map(drop)
    }

    /// The program's ID, or `None` if the link has been detached or its port has gone.
    pub fn program_id(&self) -> io::Result<Option<u32>> {
        // The start of `struct bpf_link_info`.
        let mut words = [0u32; 6];
        let (fd, length) = (self.0.as_raw_fd() as u32, size_of_val(&words) as u32);
        // SAFETY: the command writes at most `length` octets to `words`.
        unsafe { bpf(OBJ_GET_INFO, &mut Info { fd, length, address: words.as_mut_ptr() as u64 }) }?;
        let [_, _, program, _, ifindex, _] = words;
        Ok((ifindex != 0).then_some(program))
    }
}

/// Whether a port's driver has native XDP, found out without touching the port. It asks to load a
/// program for offload: `bpf_dev_offload_check` answers EOPNOTSUPP if the driver has no BPF hook at
/// all, and a driver that has one but cannot offload gives EINVAL. `None` without the privilege.
pub fn has_native_hook(ifindex: u32) -> Option<bool> {
    // `r0 = 0` and `exit`.
    let instructions: [[u8; 8]; 2] = [[0xb7, 0, 0, 0, 0, 0, 0, 0], [0x95, 0, 0, 0, 0, 0, 0, 0]];
    let mut load = Load {
        kind: PROGRAM_TYPE,
        count: instructions.len() as u32,
        instructions: instructions.as_ptr() as u64,
        license: c"GPL".as_ptr() as u64,
        ifindex,
        ..Load::default()
    };
    // SAFETY: the command reads `count` instructions and a C string, and returns a descriptor that
    // nothing else owns.
    let loaded = unsafe { bpf(PROG_LOAD, &mut load).map(|fd| OwnedFd::from_raw_fd(fd)) };
    match loaded.map_err(|error| error.raw_os_error()) {
        Ok(_) | Err(Some(libc::EINVAL)) => Some(true),
        Err(Some(libc::EOPNOTSUPP)) => Some(false),
        Err(_) => None,
    }
}
