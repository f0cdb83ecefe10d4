//! `bpf(2)` commands that aya lacks: batched map writes, and detaching a pinned link at once.

use std::ffi::CString;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use aya::maps::{MapData, MapType};
use bytemuck::{Pod, Zeroable, bytes_of, bytes_of_mut, cast_slice, cast_slice_mut};

const LOOKUP: u32 = 1;
const UPDATE: u32 = 2;
const DELETE: u32 = 3;
const NEXT_KEY: u32 = 4;
const OBJ_GET: u32 = 7;
const TEST_RUN: u32 = 10;
const LOOKUP_BATCH: u32 = 24;
const UPDATE_BATCH: u32 = 26;
const DELETE_BATCH: u32 = 27;
const LINK_DETACH: u32 = 34;

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Element {
    fd: u32,
    padding: u32,
    key: u64,
    value: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Batch {
    cursors: [u64; 2],
    keys: u64,
    values: u64,
    count: u32,
    fd: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Default, Pod, Zeroable)]
struct Run {
    fd: u32,
    outcome: u32,
    /// The fields for a frame and for timing.
    unused: [u64; 4],
    context_sizes: [u32; 2],
    context: u64,
}

/// # Safety
/// Each address in `attributes` must be valid for what `command` reads or writes there.
pub(super) unsafe fn bpf(command: u32, attributes: &mut impl Pod) -> io::Result<i32> {
    let bytes = bytes_of_mut(attributes);
    // SAFETY: `bytes` is live and its length is given; the caller vouches for the addresses in it.
    match unsafe { libc::syscall(libc::SYS_bpf, command, bytes.as_mut_ptr(), bytes.len()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

fn found(result: io::Result<i32>) -> io::Result<bool> {
    match result {
        Err(error) if error.raw_os_error() == Some(libc::ENOENT) => Ok(false),
        other => other.map(|_| true),
    }
}

/// Opens a pinned link or program.
pub fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the command reads a C string, and returns a descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(bpf(OBJ_GET, &mut [path.as_ptr() as u64])?) })
}

/// Unlinking a pin alone would leave the program attached until the kernel gets round to it.
pub fn detach_pinned_link(path: &Path) -> io::Result<()> {
    let link = open_pin(path)?;
    // SAFETY: the command takes no address.
    unsafe { bpf(LINK_DETACH, &mut link.as_raw_fd()) }.map(drop)
}

/// Runs a raw tracepoint program once, and gives what it returns.
pub fn run(program: BorrowedFd<'_>, arguments: &[u64]) -> io::Result<u32> {
    let mut run = Run {
        fd: program.as_raw_fd() as u32,
        context_sizes: [size_of_val(arguments) as u32, 0],
        context: arguments.as_ptr() as u64,
        ..Run::default()
    };
    // SAFETY: the command reads the arguments, whose size is given, and writes only `outcome`.
    unsafe { bpf(TEST_RUN, &mut run) }.map(|_| run.outcome)
}

/// A map whose key and value sizes are known to be those of `K` and `V`.
#[derive(Clone)]
pub struct Map<K, V> {
    fd: Arc<OwnedFd>,
    /// Values under each key: one for each possible CPU in a per-CPU map, else one.
    copies: usize,
    capacity: usize,
    layout: PhantomData<(K, V)>,
}

impl<K: Pod, V: Pod> Map<K, V> {
    pub fn new(map: &MapData) -> anyhow::Result<Self> {
        let info = map.info()?;
        let sizes = (info.key_size() as usize, info.value_size() as usize);
        let copies = match info.map_type()? {
            // The kernel pads each CPU's value to eight octets.
            MapType::PerCpuArray if size_of::<V>().is_multiple_of(8) => {
                aya::util::nr_cpus().map_err(|(_, error)| error)?
            }
            MapType::Array | MapType::Hash | MapType::LruHash | MapType::DevMapHash => 1,
            other => anyhow::bail!("it has the unexpected type {other:?}"),
        };
        anyhow::ensure!(
            sizes == (size_of::<K>(), size_of::<V>()),
            "its keys and values have unexpected sizes"
        );
        let fd = Arc::new(map.fd().as_fd().try_clone_to_owned()?);
        Ok(Self { fd, copies, capacity: info.max_entries() as usize, layout: PhantomData })
    }

    pub fn capacity(&self) -> usize {
        self.capacity
    }

    fn element(&self, key: Option<&K>, value: u64) -> Element {
        let key = key.map_or(0, |key| bytes_of(key).as_ptr() as u64);
        Element { fd: self.fd.as_raw_fd() as u32, key, value, padding: 0 }
    }

    /// The value on each CPU; just one in a map that is not per-CPU; none if the key is absent.
    pub fn copies(&self, key: &K) -> io::Result<Vec<V>> {
        let mut values = vec![V::zeroed(); self.copies];
        let address = cast_slice_mut::<V, u8>(&mut values).as_mut_ptr() as u64;
        // SAFETY: `new` checked the sizes, and `values` has room for every copy.
        let present = found(unsafe { bpf(LOOKUP, &mut self.element(Some(key), address)) })?;
        Ok(if present { values } else { Vec::new() })
    }

    pub fn get(&self, key: &K) -> io::Result<Option<V>> {
        Ok(self.copies(key)?.pop())
    }

    /// In a per-CPU map, the first CPU gets the value and the others zero.
    pub fn set(&self, key: &K, value: &V) -> io::Result<()> {
        let mut values = vec![V::zeroed(); self.copies];
        values[0] = *value;
        // SAFETY: `new` checked the sizes, and `values` holds every copy.
        unsafe { bpf(UPDATE, &mut self.element(Some(key), values.as_ptr() as u64)) }.map(drop)
    }

    /// A key that is absent is no error.
    pub fn remove(&self, key: &K) -> io::Result<()> {
        // SAFETY: `new` checked the key's size.
        found(unsafe { bpf(DELETE, &mut self.element(Some(key), 0)) }).map(drop)
    }

    pub fn keys(&self) -> io::Result<Vec<K>> {
        let mut keys = Vec::new();
        let mut next = K::zeroed();
        while keys.len() < self.capacity {
            let address = bytes_of_mut(&mut next).as_mut_ptr() as u64;
            // SAFETY: `new` checked the key's size, and the command writes one key to `next`.
            if !found(unsafe { bpf(NEXT_KEY, &mut self.element(keys.last(), address)) })? {
                break;
            }
            keys.push(next);
        }
        Ok(keys)
    }

    pub fn entries(&self) -> io::Result<Vec<(K, V)>> {
        let entry = |key: K| self.get(&key).map(|value| Some((key, value?))).transpose();
        self.keys()?.into_iter().filter_map(entry).collect()
    }

    /// The keys and the values of a hash map, in one call. It takes memory for a full map.
    pub fn all(&self) -> io::Result<(Vec<K>, Vec<V>)> {
        assert!(self.copies == 1);
        let (mut keys, mut values) =
            (vec![K::zeroed(); self.capacity], vec![V::zeroed(); self.capacity]);
        let mut cursor = vec![0u8; size_of::<K>().max(4)];
        let mut batch = Batch {
            cursors: [0, cursor.as_mut_ptr() as u64],
            keys: keys.as_mut_ptr() as u64,
            values: values.as_mut_ptr() as u64,
            count: self.capacity as u32,
            fd: self.fd.as_raw_fd() as u32,
        };
        // SAFETY: `new` checked the sizes, and the command writes at most `count` keys and values,
        // and a cursor that is a bucket's number or a key.
        found(unsafe { bpf(LOOKUP_BATCH, &mut batch) })?;
        keys.truncate(batch.count as usize);
        values.truncate(batch.count as usize);
        Ok((keys, values))
    }

    /// Writes every entry that it can, and gives the first error.
    pub fn set_many(&self, keys: &[K], values: &[V]) -> io::Result<()> {
        assert!(keys.len() == values.len() && self.copies == 1);
        self.batch(UPDATE_BATCH, keys, values)
    }

    pub fn remove_many(&self, keys: &[K]) -> io::Result<()> {
        self.batch(DELETE_BATCH, keys, &[])
    }

    fn batch(&self, command: u32, keys: &[K], values: &[V]) -> io::Result<()> {
        let (mut done, mut outcome) = (0, Ok(()));
        while done < keys.len() {
            let mut batch = Batch {
                keys: cast_slice::<K, u8>(&keys[done..]).as_ptr() as u64,
                values: values.get(done..).map_or(0, |values| values.as_ptr() as u64),
                count: (keys.len() - done) as u32,
                fd: self.fd.as_raw_fd() as u32,
                ..Batch::default()
            };
            // SAFETY: `new` checked the sizes, and the command reads `count` keys, and as many
            // values if it updates, which `set_many` has checked are there.
            match found(unsafe { bpf(command, &mut batch) }) {
                Ok(true) => break,
                Ok(false) => {}
                Err(error) => outcome = outcome.and(Err(error)),
            }
            // The kernel stops at an entry that fails, and says how many came before it.
            done += batch.count as usize + 1;
        }
        outcome
    }
}
