//! `cargo xtask setup`: installs what is missing.

mod apt;
mod catalogue;

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;
use std::{fmt, fs, io};

use anyhow::{Context, Result, bail};
use l2b_lab::Release;
use l2b_lab::guest::{self, Kernel};
use l2b_lab::tools::{self, cache, command, output};

use catalogue::Item;
pub use catalogue::Need;

const BPF_LINKER_VERSION: &str = "0.13.0";
const LLVM_PREFIX: &str = "/usr/lib/llvm-22";

/// Installs whatever `needs` lack, after listing it. Returns whether anything was missing.
pub fn ensure(needs: &[Need]) -> Result<bool> {
    let mut missing = Vec::new();
    for item in needs.iter().flat_map(|need| catalogue::items(*need)) {
        if !missing.contains(&item) && !item.is_present() {
            missing.push(item);
        }
    }
    let list: String = missing.iter().map(|item| format!("\n  {item}")).collect();
    if !apt::is_debian_12() {
        if needs.contains(&Need::Build) && !has_bpf_compiler() {
            bail!("{MANUAL}\n  rustup toolchain install nightly --component rust-src{list}");
        }
        if !missing.is_empty() {
            bail!("{MANUAL}{list}");
        }
    }
    if missing.is_empty() {
        return Ok(false);
    }
    eprintln!("Installing these and their dependencies, with no service started or enabled:{list}");
    install(&missing)?;
    Ok(true)
}

const MANUAL: &str = "only Debian 12 is set up automatically. \
    Install these, or their equivalents (see docs/development.md):";

/// Leaves standard output to the task itself, whose report may be JSON.
fn run(command: &mut Command) -> Result<()> {
    tools::run(command.stdout(io::stderr()))
}

fn install(missing: &[Item]) -> Result<()> {
    fs::create_dir_all(cache().join("bin"))?;
    let from_apt =
        |item: &Item| !matches!(item, Item::BpfLinker | Item::Crate(..) | Item::Python(..));
    if missing.iter().any(from_apt) {
        apt::update()?;
    }
    let packages: Vec<_> = missing
        .iter()
        .filter_map(|item| match item {
            Item::Package(name, _) => Some(*name),
            _ => None,
        })
        .collect();
    if !packages.is_empty() {
        apt::install(&packages)?;
    }
    for item in missing {
        match item {
            Item::Package(..) => Ok(()),
            Item::Qemu => install_qemu(),
            Item::Frr10 => install_frr_10(),
            Item::BpfLinker => install_bpf_linker(),
            Item::Crate(name, version) => install_crate(name, version),
            Item::Python(requirement, _) => install_python(requirement),
            Item::Kernel(kernel) => install_kernel(*kernel),
            Item::Unpacked(package, program) => install_unpacked(package, program),
        }
        .with_context(|| format!("cannot install {item}"))?;
    }
    Ok(())
}

impl Item {
    fn is_present(self) -> bool {
        match self {
            Self::Package(name, _) if apt::is_debian_12() => apt::is_installed(name),
            Self::Package(_, program) => program.is_none_or(|name| tools::find(name).is_some()),
            Self::Qemu => guest::qemu().is_some(),
            Self::Frr10 => Release::directory().exists(),
            Self::BpfLinker => tools::find("bpf-linker").is_some(),
            Self::Crate(program, _) | Self::Python(_, program) => tools::find(program).is_some(),
            Self::Kernel(kernel) => kernel.image().is_some(),
            Self::Unpacked(_, program) if apt::is_debian_12() => {
                cache().join("bin").join(program).exists()
            }
            Self::Unpacked(_, program) => tools::find(program).is_some(),
        }
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cache = cache();
        let cache = cache.display();
        match self {
            Self::Package(name, _) => write!(f, "{name} (Debian package)"),
            Self::Qemu => write!(
                f,
                "QEMU 10 (bookworm-backports), unpacked in {}",
                guest::qemu_directory().display()
            ),
            Self::Frr10 => {
                write!(f, "FRR 10.3 (Debian 13), unpacked in {}", Release::directory().display())
            }
            Self::BpfLinker => write!(f, "bpf-linker {BPF_LINKER_VERSION} in {cache}/bpf-linker"),
            Self::Crate(name, version) => write!(f, "{name} {version} in {cache}/bin"),
            Self::Python(requirement, _) => write!(f, "{requirement} (PyPI) in {cache}/venv"),
            Self::Kernel(kernel) => {
                let directory = kernel.directory();
                write!(f, "Linux {kernel} for the guest, unpacked in {}", directory.display())
            }
            Self::Unpacked(package, program) => {
                write!(f, "{program} (from {package}) in {cache}/bin")
            }
        }
    }
}

fn rustc_prints(rustc: &[&str], what: &[&str], file: &str) -> bool {
    output(command(rustc[0]).args(&rustc[1..]).args(what).env("RUSTUP_AUTO_INSTALL", "0"))
        .is_ok_and(|directory| Path::new(directory.trim()).join(file).exists())
}

fn has_nightly_source() -> bool {
    rustc_prints(
        &["rustup", "run", "nightly", "rustc"],
        &["--print", "sysroot"],
        "lib/rustlib/src/rust/library/core",
    )
}

fn has_bpf_compiler() -> bool {
    let core = "lib/rustlib/bpfel-unknown-none";
    has_nightly_source() || rustc_prints(&["/usr/bin/rustc"], &["--print", "sysroot"], core)
}

fn install_bpf_linker() -> Result<()> {
    let path = std::env::var("PATH").unwrap_or_default();
    run(crate::cargo::command()
        .args(["install", "bpf-linker", "--version", BPF_LINKER_VERSION])
        .args(["--locked", "--no-default-features", "--features", "llvm-22"])
        .arg("--root")
        .arg(cache().join("bpf-linker"))
        .env("PATH", format!("{LLVM_PREFIX}/bin:{path}"))
        .env("LLVM_PREFIX", LLVM_PREFIX))
}

fn install_crate(name: &str, version: &str) -> Result<()> {
    let arguments = ["install", name, "--version", version, "--locked", "--debug", "--root"];
    run(crate::cargo::command().args(arguments).arg(cache()))
}

fn install_python(requirement: &str) -> Result<()> {
    let venv = cache().join("venv");
    if !venv.join("bin/pip").exists() {
        run(command("/usr/bin/python3").args(["-m", "venv"]).arg(&venv))?;
    }
    run(command(venv.join("bin/pip")).args(["install", "--quiet", requirement]))
}

fn install_kernel(kernel: Kernel) -> Result<()> {
    let image = apt::kernel_image(match kernel {
        Kernel::V6_1 => "linux-image-amd64",
        Kernel::V6_12 => "linux-image-6.12-amd64",
    })?;
    let release = image.trim_start_matches("linux-image-");
    if !release.starts_with(&format!("{kernel}.")) {
        bail!("apt offers {image}, which is not Linux {kernel}");
    }
    // Renamed into place when complete, so that an interrupted run is simply done again.
    let staging = tempfile::tempdir_in(cache())?;
    let root = staging.path().join("root");
    apt::unpack(&[&image], &root)?;
    if !root.join("lib").exists() {
        std::os::unix::fs::symlink("usr/lib", root.join("lib"))?;
    }
    run(command("depmod").arg("-b").arg(&root).arg(release))?;
    Ok(fs::rename(root, kernel.directory())?)
}

fn install_unpacked(package: &str, program: &str) -> Result<()> {
    let staging = tempfile::tempdir_in(cache())?;
    apt::unpack(&[package], staging.path())?;
    let bin = cache().join("bin");
    let unpacked = ["usr/bin", "bin"]
        .map(|directory| staging.path().join(directory).join(program))
        .into_iter()
        .find(|path| path.is_file())
        .with_context(|| format!("{package} holds no {program}"))?;
    Ok(fs::rename(unpacked, bin.join(program))?)
}

fn install_frr_10() -> Result<()> {
    let staging = tempfile::tempdir_in(cache())?;
    let root = staging.path().join("root");
    apt::unpack_from_trixie("frr", &root)?;
    Ok(fs::rename(root, Release::directory())?)
}

fn install_qemu() -> Result<()> {
    let staging = tempfile::tempdir_in(cache())?;
    let root = staging.path().join("root");
    apt::unpack_backport("qemu-system-x86", &root)?;
    let mut launcher = fs::File::options()
        .create_new(true)
        .write(true)
        .mode(0o755)
        .open(root.join(guest::QEMU))?;
    launcher.write_all(include_bytes!("qemu.sh"))?;
    Ok(fs::rename(root, guest::qemu_directory())?)
}
