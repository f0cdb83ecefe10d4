//! Builds l2b-ebpf from source, with whichever BPF toolchain the machine has.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

const ADVICE: &str = "run `cargo xtask setup` in a checkout of l2b, then build again";

fn main() -> ExitCode {
    let Err(why) = build() else { return ExitCode::SUCCESS };
    // Cargo shows this line alone, and fails the build.
    println!("cargo::error={why}");
    ExitCode::SUCCESS
}

fn build() -> Result<(), String> {
    let variable = |name: &str| env::var(name).map_err(|error| format!("{name}: {error}"));
    let root = Path::new(&variable("CARGO_MANIFEST_DIR")?).join("..");
    let out = PathBuf::from(variable("OUT_DIR")?);
    for input in ["l2b-ebpf/src", "l2b-ebpf/Cargo.toml", "l2b-ebpf/Cargo.lock", "l2b-common/src"] {
        println!("cargo::rerun-if-changed={}", root.join(input).display());
    }
    let target = if variable("CARGO_CFG_TARGET_ENDIAN")? == "big" {
        "bpfeb-unknown-none"
    } else {
        "bpfel-unknown-none"
    };
    let linker = linker().ok_or(format!("bpf-linker is not installed: {ADVICE}"))?;
    let mut cargo = toolchain(target)
        .ok_or(format!("no installed Rust toolchain can build for BPF: {ADVICE}"))?;

    // What Cargo sets for this build would leak into the inner one.
    for name in
        ["RUSTC_WORKSPACE_WRAPPER", "RUSTFLAGS", "CARGO_BUILD_TARGET", "CARGO_BUILD_BUILD_DIR"]
    {
        cargo.env_remove(name);
    }
    let flags = [
        format!("--cfg=bpf_target_arch=\"{}\"", variable("CARGO_CFG_TARGET_ARCH")?),
        format!("-Clinker={}", linker.display()),
        format!(
            "--remap-path-prefix={}=",
            root.canonicalize().map_err(|error| error.to_string())?.display()
        ),
        "-Cdebuginfo=2".to_owned(),
        "-Ctarget-cpu=v3".to_owned(),
        "-Clink-arg=--btf".to_owned(),
    ];
    // Beside the profiles' directories, so that they all share one BPF build.
    let directory =
        out.ancestors().nth(4).filter(|_| out.ends_with("out")).unwrap_or(&out).join("ebpf");
    let output = cargo
        .args(["--release", "--locked", "--target", target, "--manifest-path"])
        .arg(root.join("l2b-ebpf/Cargo.toml"))
        .arg("--target-dir")
        .arg(&directory)
        .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"))
        .env("RUSTC_BOOTSTRAP", "1")
        .output()
        .map_err(|error| format!("cannot run cargo for l2b-ebpf: {error}"))?;
    if !output.status.success() {
        for line in String::from_utf8_lossy(&output.stderr).lines() {
            println!("cargo::warning={line}");
        }
        return Err(format!("l2b-ebpf did not build. If the toolchain is at fault, {ADVICE}"));
    }
    let object = directory.join(target).join("release/l2b-ebpf");
    let bytes = std::fs::read(&object).map_err(|error| format!("{}: {error}", object.display()))?;
    let bytes = without_dwarf(&bytes).unwrap_or(bytes);
    std::fs::write(out.join("l2b.bpf.o"), bytes).map_err(|error| format!("l2b.bpf.o: {error}"))
}

/// Empties the DWARF sections of a little-endian ELF file. The compiler needs them to make BTF, but
/// they are five sixths of the object, and the loader would bring them into the agent's memory.
fn without_dwarf(elf: &[u8]) -> Option<Vec<u8>> {
    // The file's header and each section's have the same length.
    const HEADER: usize = 64;
    let field = |bytes: &[u8], at: usize, length: usize| {
        let octets = bytes.get(at..at + length)?.iter().rev();
        Some(octets.fold(0, |value, octet| value << 8 | usize::from(*octet)))
    };
    let content = |header: &[u8]| elf.get(field(header, 24, 8)?..)?.get(..field(header, 32, 8)?);
    let mut out = elf.get(..HEADER).filter(|it| it.starts_with(b"\x7fELF\x02\x01"))?.to_vec();
    let mut table = elf.get(field(elf, 40, 8)?..)?.get(..HEADER * field(elf, 60, 2)?)?.to_vec();
    let names = content(table.get(HEADER * field(elf, 62, 2)?..)?)?;
    for header in table.chunks_mut(HEADER).skip(1) {
        let name = names.get(field(header, 0, 4)?..)?;
        let is_dwarf = name.strip_prefix(b".rel").unwrap_or(name).starts_with(b".debug_");
        let kept = if is_dwarf { &[] } else { content(header)? };
        header[24..32].copy_from_slice(&(out.len() as u64).to_le_bytes());
        header[32..40].copy_from_slice(&(kept.len() as u64).to_le_bytes());
        out.extend(kept);
        out.resize(out.len().next_multiple_of(8), 0);
    }
    let table_at = out.len() as u64;
    out[40..48].copy_from_slice(&table_at.to_le_bytes());
    Some([out, table].concat())
}

/// The one that `cargo xtask setup` installs matches its toolchain, so it comes before `PATH`.
fn linker() -> Option<PathBuf> {
    let home_cache = || env::var_os("HOME").map(|home| Path::new(&home).join(".cache"));
    let cache = env::var_os("XDG_CACHE_HOME")
        .filter(|path| !path.is_empty())
        .map(PathBuf::from)
        .or_else(home_cache);
    let path = env::var_os("PATH").unwrap_or_default();
    let directories = cache
        .map(|cache| cache.join("l2b/bpf-linker/bin"))
        .into_iter()
        .chain(env::split_paths(&path));
    directories.map(|directory| directory.join("bpf-linker")).find(|file| file.is_file())
}

/// `cargo build` from the distribution's Rust with a prebuilt `core` for BPF, or from rustup's
/// nightly with `rust-src`.
fn toolchain(target: &str) -> Option<Command> {
    let sysroot = |command: &mut Command| {
        let output =
            command.args(["--print", "sysroot"]).env("RUSTUP_AUTO_INSTALL", "0").output().ok()?;
        output
            .status
            .success()
            .then(|| PathBuf::from(String::from_utf8_lossy(&output.stdout).trim()))
    };
    let cargo = |sysroot: PathBuf| {
        let mut cargo = Command::new(sysroot.join("bin/cargo"));
        cargo.env("RUSTC", sysroot.join("bin/rustc")).arg("build");
        cargo
    };
    let has = |sysroot: &PathBuf, part: &str| {
        sysroot.join("lib/rustlib").join(part).is_dir() && sysroot.join("bin/cargo").is_file()
    };
    if let Some(sysroot) =
        sysroot(&mut Command::new("/usr/bin/rustc")).filter(|sysroot| has(sysroot, target))
    {
        return Some(cargo(sysroot));
    }
    let nightly = sysroot(Command::new("rustup").args(["run", "nightly", "rustc"]));
    let mut cargo = cargo(nightly.filter(|sysroot| has(sysroot, "src/rust/library/core"))?);
    cargo.arg("-Zbuild-std=core");
    Some(cargo)
}
