//! The system calls that only the benchmark makes.
#![expect(unsafe_code, reason = "the benchmark's thin system-call layer")]

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

use l2b_lab::wait::PATIENCE;
use nix::errno::Errno;

const MAP_CREATE: u32 = 0;
const MAP_LOOKUP: u32 = 1;
const MAP_NEXT_KEY: u32 = 4;
const PROG_LOAD: u32 = 5;
const OBJ_GET: u32 = 7;
const TEST_RUN: u32 = 10;
const LINK_CREATE: u32 = 28;

const PAGE: usize = 4096;

/// Two 32-bit fields of `union bpf_attr`.
fn pair(first: u32, second: u32) -> u64 {
    u64::from(second) << 32 | u64::from(first)
}

/// # Safety
/// Each address in `attributes` must be valid for what `command` reads or writes there.
unsafe fn bpf(command: u32, attributes: &mut [u64]) -> io::Result<i32> {
    let (address, size) = (attributes.as_mut_ptr(), size_of_val(attributes));
    // SAFETY: the pointer and the size describe `attributes`; the caller vouches for the rest.
    Ok(Errno::result(unsafe { libc::syscall(libc::SYS_bpf, command, address, size) })? as i32)
}

/// A BPF program, map or link.
pub struct Object(OwnedFd);

impl Object {
    /// # Safety
    /// As for [`bpf`], and `command` must return a new descriptor.
    unsafe fn new(command: u32, attributes: &mut [u64]) -> io::Result<Self> {
        // SAFETY: the caller vouches for both calls.
        Ok(Self(unsafe { OwnedFd::from_raw_fd(bpf(command, attributes)?) }))
    }

    pub fn pinned(path: &str) -> io::Result<Self> {
        let path = CString::new(path)?;
        // SAFETY: the command reads a C string.
        unsafe { Self::new(OBJ_GET, &mut [path.as_ptr() as u64]) }
    }

    pub fn xdp_program(code: &[u64]) -> io::Result<Self> {
        const XDP: u32 = 6;
        let licence = c"Dual MIT/GPL".as_ptr() as u64;
        // SAFETY: the command reads that many instructions, and a C string.
        unsafe {
            Self::new(PROG_LOAD, &mut [pair(XDP, code.len() as u32), code.as_ptr() as u64, licence])
        }
    }

    fn map(kind: u32, key: u32, value: u32, entries: u32) -> io::Result<Self> {
        // SAFETY: the command takes no address.
        unsafe { Self::new(MAP_CREATE, &mut [pair(kind, key), pair(value, entries)]) }
    }

    pub fn descriptor(&self) -> u32 {
        self.0.as_raw_fd() as u32
    }

    /// Attaches this program in native mode, for as long as the result lives.
    pub fn attach(&self, ifindex: u32) -> io::Result<Self> {
        let (xdp, native) = (37, 4);
        // SAFETY: the command takes no address.
        unsafe {
            Self::new(LINK_CREATE, &mut [pair(self.descriptor(), ifindex), pair(xdp, native)])
        }
    }

    /// Runs this program `repeat` times. Gives the last verdict, and the mean in whole nanoseconds.
    pub fn test_run(&self, frame: &[u8], repeat: u32) -> io::Result<(u32, u32)> {
        self.test_run_on(0, frame, repeat)
    }

    /// [`Self::test_run`], as if the frame had arrived on a port of this thread's namespace.
    pub fn test_run_on(&self, ifindex: u32, frame: &[u8], repeat: u32) -> io::Result<(u32, u32)> {
        let (program, length) = (self.descriptor().into(), frame.len() as u64);
        // `struct xdp_md`.
        let context = [0, frame.len() as u32, 0, ifindex, 0, 0];
        let (data, size) = (frame.as_ptr() as u64, size_of_val(&context) as u64);
        let mut attributes =
            [program, length, data, 0, repeat.into(), size, context.as_ptr() as u64];
        // SAFETY: the command reads the frame and the context, and is given nowhere to write them.
        unsafe { bpf(TEST_RUN, &mut attributes) }?;
        Ok(((attributes[0] >> 32) as u32, (attributes[4] >> 32) as u32))
    }

    /// # Safety
    /// This must be a map with 32-bit keys, whose values fit `value`.
    unsafe fn lookup(&self, key: u32, value: &mut [u64]) -> io::Result<bool> {
        let (key, value) = (&raw const key as u64, value.as_mut_ptr() as u64);
        // SAFETY: the caller vouches for the sizes.
        match unsafe { bpf(MAP_LOOKUP, &mut [self.descriptor().into(), key, value]) } {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            other => other.map(|_| true),
        }
    }

    /// How many entries this hash map has.
    pub fn entries(&self) -> anyhow::Result<u32> {
        let (mut key, most) =
            (vec![0u8; self.info("key_size")? as usize], self.info("max_entries")?);
        let (address, mut entries) = (key.as_mut_ptr() as u64, 0);
        while u64::from(entries) < most {
            let previous = if entries == 0 { 0 } else { address };
            // SAFETY: the command reads one key and then writes one, and `key` has that size.
            match unsafe { bpf(MAP_NEXT_KEY, &mut [self.descriptor().into(), previous, address]) } {
                Err(error) if error.kind() == io::ErrorKind::NotFound => break,
                outcome => entries += outcome.map(|_| 1)?,
            }
        }
        Ok(entries)
    }

    /// A number in this object's `fdinfo`.
    pub fn info(&self, name: &str) -> anyhow::Result<u64> {
        crate::usage::field(&format!("/proc/self/fdinfo/{}", self.descriptor()), name)
    }
}

/// The agent's `fib`.
pub struct Labels(Object);

impl Labels {
    const ROOM: usize = 32;

    pub fn new(map: Object) -> anyhow::Result<Self> {
        const HASH: u64 = 1;
        let fits = (map.info("map_type")?, map.info("key_size")?) == (HASH, 4)
            && map.info("value_size")? <= 8 * Self::ROOM as u64;
        anyhow::ensure!(fits, "`fib` has an unexpected layout");
        Ok(Self(map))
    }

    pub fn holds(&self, label: u32) -> io::Result<bool> {
        // SAFETY: `new` checked the sizes.
        unsafe { self.0.lookup(label, &mut [0; Self::ROOM]) }
    }
}

/// A map of one number for each processor.
pub struct Counter {
    map: Object,
    /// At least as many as the kernel allows for.
    processors: usize,
}

impl Counter {
    pub fn new() -> io::Result<Self> {
        const PER_CPU_ARRAY: u32 = 6;
        let possible = std::fs::read_to_string("/sys/devices/system/cpu/possible")?;
        let last = possible.trim().rsplit(['-', ',']).next().unwrap_or_default();
        let processors = last.parse::<usize>().map_err(io::Error::other)? + 1;
        Ok(Self { map: Object::map(PER_CPU_ARRAY, 4, 8, 1)?, processors })
    }

    pub fn map(&self) -> &Object {
        &self.map
    }

    pub fn sum(&self) -> io::Result<u64> {
        let mut values = vec![0; self.processors];
        // SAFETY: `new` made the map, and there is room for every processor.
        unsafe { self.map.lookup(0, &mut values) }?;
        Ok(values.iter().sum())
    }
}

/// A BPF ring buffer whose records nobody reads.
pub struct Ring(Object);

impl Ring {
    pub fn new(bytes: u32) -> io::Result<Self> {
        const RING_BUFFER: u32 = 27;
        Object::map(RING_BUFFER, 0, 0, bytes).map(Self)
    }

    pub fn map(&self) -> &Object {
        &self.0
    }

    /// Empties the ring, and gives the bytes that it held.
    pub fn discard(&self) -> io::Result<u64> {
        let producer = self.position(1, libc::PROT_READ, |at| at.load(Ordering::Relaxed))?;
        let writable = libc::PROT_READ | libc::PROT_WRITE;
        Ok(producer - self.position(0, writable, |at| at.swap(producer, Ordering::Release))?)
    }

    fn position(
        &self,
        page: usize,
        access: i32,
        job: impl Fn(&AtomicU64) -> u64,
    ) -> io::Result<u64> {
        let (map, offset) = (self.0.0.as_raw_fd(), (page * PAGE) as libc::off_t);
        // SAFETY: the ring's first two pages each start with a position, which is used only
        // while its page is mapped.
        unsafe {
            let at = libc::mmap(std::ptr::null_mut(), PAGE, access, libc::MAP_SHARED, map, offset);
            if at == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            let value = job(AtomicU64::from_ptr(at.cast()));
            libc::munmap(at, PAGE);
            Ok(value)
        }
    }
}

/// Makes a packet socket hand its frames straight to the driver, past the qdisc and any capture.
pub fn bypass_qdisc(socket: impl AsFd) -> io::Result<()> {
    let (socket, on): (_, libc::c_int) = (socket.as_fd().as_raw_fd(), 1);
    let (value, length) = ((&raw const on).cast(), size_of_val(&on) as libc::socklen_t);
    // SAFETY: the pointer and the length describe `on`.
    Errno::result(unsafe {
        libc::setsockopt(socket, libc::SOL_PACKET, libc::PACKET_QDISC_BYPASS, value, length)
    })?;
    Ok(())
}

/// Sends the frames with as few system calls as possible.
pub fn send_all(socket: impl AsFd, frames: &[Vec<u8>]) -> io::Result<()> {
    let part = |frame: &Vec<u8>| libc::iovec {
        iov_base: frame.as_ptr().cast_mut().cast(),
        iov_len: frame.len(),
    };
    let mut parts: Vec<_> = frames.iter().map(part).collect();
    let message = |part: &mut libc::iovec| {
        // SAFETY: this is a C structure, for which all zeros is a valid value.
        let mut message: libc::mmsghdr = unsafe { std::mem::zeroed() };
        (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) = (part, 1);
        message
    };
    let mut messages: Vec<_> = parts.iter_mut().map(message).collect();
    let (mut left, socket) = (&mut messages[..], socket.as_fd().as_raw_fd());
    let start = Instant::now();
    while !left.is_empty() {
        // SAFETY: each message points to one live frame, which the kernel only reads.
        let sent = unsafe { libc::sendmmsg(socket, left.as_mut_ptr(), left.len() as u32, 0) };
        match Errno::result(sent) {
            Ok(sent) => left = &mut left[sent as usize..],
            // The veth's queue is full, because the kernel has left it to a thread of its own.
            Err(Errno::ENOBUFS) if start.elapsed() < PATIENCE => sleep(Duration::from_micros(20)),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Makes this thread run as soon as it wakes. Threads that it starts are ordinary ones.
pub fn run_first() -> io::Result<()> {
    real_time(0, 1)
}

/// Puts a thread, or this one if that is 0, ahead of all ordinary threads and of lower priorities.
pub fn real_time(thread: u32, sched_priority: i32) -> io::Result<()> {
    let (policy, priority) =
        (libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, libc::sched_param { sched_priority });
    // SAFETY: the call only reads `priority`.
    Errno::result(unsafe { libc::sched_setscheduler(thread as i32, policy, &raw const priority) })?;
    Ok(())
}
