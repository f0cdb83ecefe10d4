//! Loads the BPF object, and the programs in it that handle frames.

use std::fs::File;
use std::hash::{DefaultHasher, Hasher};
use std::os::fd::{AsRawFd, OwnedFd};

use anyhow::{Context, Result};
use aya::programs::{SchedClassifier, Xdp};
use aya::{Ebpf, EbpfLoader};
use l2b_common::maps::Watch;
use l2b_common::marks::DIRECT_MAPS;

use super::tailor::{BufferFlag, tailor};
use super::tracepoints;
use crate::kernel::btf::{self, Btf};
use crate::kernel::clsact::Side;

/// Only the programs that have no marked instruction can be loaded from it as it is.
pub static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/l2b.bpf.o"));

/// A new loader reads and parses the kernel's BTF, which takes more memory than all the rest of a
/// small router's agent, and aya has no way to decline. The object has no CO-RE relocations and so
/// no use for it, and the loader does without a file that it cannot open.
pub fn loader<'a>() -> EbpfLoader<'a> {
    let mut loader = crate::sys::no_files::run(EbpfLoader::new).unwrap_or_default();
    loader.btf(None);
    loader
}

/// What the tracepoint programs need to know of the kernel, and what the others can use of it.
pub fn examine_kernel() -> (Result<Watch>, Option<BufferFlag>) {
    let examine = || {
        let names = [&tracepoints::NAMES[..], &BufferFlag::NAMES].concat();
        let types = File::open(btf::PATH).and_then(|file| Btf::read(file, &names));
        let types = types.with_context(|| format!("cannot read {}", btf::PATH))?;
        Ok((tracepoints::describe_kernel(&types), BufferFlag::of_kernel(&types)))
    };
    examine().unwrap_or_else(|error| (Err(error), None))
}

/// Also gives a hash of the object as it was loaded, by which a later agent knows its own programs.
/// It does without the flag if the kernel refuses to let the programs read it, which only costs speed.
pub fn load(loader: &mut EbpfLoader<'_>, flag: Option<BufferFlag>) -> Result<(Ebpf, u64)> {
    match load_with(loader, flag) {
        Err(error) if flag.is_some() => {
            let loaded = load_with(loader, None)?;
            let cause = error.root_cause();
            log::warn!("the kernel refused the faster programs, so the plain ones run: {cause}");
            Ok(loaded)
        }
        outcome => outcome,
    }
}

fn load_with(loader: &mut EbpfLoader<'_>, flag: Option<BufferFlag>) -> Result<(Ebpf, u64)> {
    let advice = "cannot load the BPF programs (`l2b check` looks for the cause)";
    let mut hash = DefaultHasher::new();
    hash.write(bytemuck::cast_slice(&tailor(OBJECT, flag, Default::default())));
    // The instructions name descriptors before aya has opened the maps, so these hold the places.
    let place = || File::open("/").map(OwnedFd::from).context("cannot open /");
    let mut places = [place()?, place()?, place()?];
    let object = tailor(OBJECT, flag, places.each_ref().map(|it| it.as_raw_fd() as u32));
    let mut ebpf = loader.load(bytemuck::cast_slice(&object)).map_err(|error| {
        let error = anyhow::Error::from(error);
        let errno =
            error.chain().find_map(|it| it.downcast_ref::<std::io::Error>()?.raw_os_error());
        error.context(match errno {
            Some(libc::ENOMEM | libc::E2BIG) => {
                "the maps do not fit in memory: lower the sizes in [maps]"
            }
            _ => advice,
        })
    })?;
    for (name, place) in DIRECT_MAPS.into_iter().zip(&mut places) {
        let Some(aya::maps::Map::Array(map)) = ebpf.map(name) else {
            anyhow::bail!("the BPF object lacks the map `{name}`");
        };
        nix::unistd::dup2(map.fd(), place).context(advice)?;
    }
    xdp(&mut ebpf)?.load().context(advice)?;
    for side in Side::BOTH {
        classifier(&mut ebpf, side)?.load().context(advice)?;
    }
    Ok((ebpf, hash.finish()))
}

pub fn xdp(ebpf: &mut Ebpf) -> Result<&mut Xdp> {
    Ok(ebpf.program_mut("l2b_xdp").context("the BPF object lacks its XDP program")?.try_into()?)
}

pub fn classifier(ebpf: &mut Ebpf, side: Side) -> Result<&mut SchedClassifier> {
    Ok(ebpf.program_mut(side.program()).context("the BPF object lacks a tc program")?.try_into()?)
}
