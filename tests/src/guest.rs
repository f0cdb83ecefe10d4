//! Virtual machines for what the host's kernel lacks: bonds, VLAN devices and MPLS routing.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{nics, tools};

/// A guest kernel that `cargo xtask setup` provides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    /// The oldest that l2b supports. It has no tcx.
    V6_1,
    V6_12,
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V6_1 => "6.1",
            Self::V6_12 => "6.12",
        })
    }
}

impl Kernel {
    /// Where the kernel's package is unpacked.
    pub fn directory(self) -> PathBuf {
        tools::cache().join(format!("linux-{self}"))
    }

    /// The bootable image, if it is there.
    pub fn image(self) -> Option<PathBuf> {
        fs::read_dir(self.directory().join("boot"))
            .ok()?
            .flatten()
            .find(|entry| entry.file_name().to_string_lossy().starts_with("vmlinuz"))
            .map(|entry| entry.path())
    }
}

pub const QEMU: &str = "qemu-system-x86_64";

/// Where `cargo xtask setup` unpacks QEMU, with a launcher named [`QEMU`].
pub fn qemu_directory() -> PathBuf {
    tools::cache().join("qemu-10")
}

/// The cache's QEMU, or else an installed one that can emulate every NIC of the lab.
pub fn qemu() -> Option<PathBuf> {
    let has_igb = |qemu: &PathBuf| {
        tools::output(tools::command(qemu).args(["-device", "help"]))
            .is_ok_and(|devices| devices.contains("\"igb\""))
    };
    let cached = Some(qemu_directory().join(QEMU)).filter(|launcher| launcher.is_file());
    cached.or_else(|| tools::find(QEMU).filter(has_igb))
}

/// How long one command may run in the guest.
const LIMIT_SECONDS: u32 = 3000;
/// How long the guest may take to print its first line.
const BOOT_LIMIT: Duration = Duration::from_secs(300);

/// virtme-ng's own view of the host is uncached, so each start of a program would read it and
/// its libraries again. These directories are covered with a cached view.
const PROLOGUE: &str = r#"
uname -sr
mkdir /run/host
mount -t 9p -o ro,version=9p2000.L,trans=virtio,msize=524288,cache=loose host /run/host || exit
cache() {
    [ -d "/run/host$1" ] || return 0
    layer=$(mktemp -d /run/layer.XXXXXX)
    mkdir -p "$1" $layer/upper $layer/work
    mount -t overlay -o "lowerdir=/run/host$1,upperdir=$layer/upper,workdir=$layer/work" host "$1"
}
for directory in /usr/bin /usr/sbin /usr/lib/x86_64-linux-gnu /usr/lib/frr; do cache $directory; done
modprobe bonding max_bonds=0 && modprobe -a veth tun bridge 8021q mpls_router mpls_iptunnel || exit
mkdir -m 1777 /run/lab
export TMPDIR=/run/lab
status=0
"#;

/// virtme-ng's exit status when the guest stops before its script does, as in a kernel panic.
const NO_VERDICT: i32 = 255;

/// A guest that sees the host's files and can change none of them.
pub struct Guest {
    kernel: Kernel,
    nics: bool,
}

impl Guest {
    pub fn new(kernel: Kernel) -> Self {
        Self { kernel, nics: false }
    }

    /// With the emulated NICs and cables of [`nics`].
    pub fn with_nics(self) -> Self {
        Self { nics: true, ..self }
    }

    /// Boots once and runs each command as root, with its arguments and the variables set on it.
    /// Their output goes to standard output. Fails if any of them does.
    pub fn run(&self, commands: &[Command]) -> Result<()> {
        self.run_into(commands, &mut io::stdout())
    }

    /// [`Guest::run`], with the output going to `out`.
    pub fn run_into(&self, commands: &[Command], out: &mut impl io::Write) -> Result<()> {
        let kernel = self.kernel;
        let image = kernel
            .image()
            .with_context(|| format!("no Linux {kernel} image; run `cargo xtask setup`"))?;
        let qemu = qemu().context("no QEMU that emulates igb; run `cargo xtask setup`")?;
        let script = tempfile::NamedTempFile::new()?;
        fs::write(&script, script_for(commands, self.nics))?;

        let mut vng = tools::command("vng");
        vng.env("PATH", tools::search_path())
            .arg("--run")
            .arg(image)
            .arg("--qemu")
            .arg(qemu)
            .args(["--cpus", "2", "--memory", "2G", "--user", "root", "--force-9p", "--verbose"])
            .args(["--append", "mitigations=off init_on_alloc=0 loglevel=5", "--cwd", "/"])
            .arg("--qemu-opts=-virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap")
            .arg("--exec")
            .arg(format!("sh {}", quoted(script.path())));
        let busybox = tools::cache().join("bin/busybox");
        if busybox.exists() {
            vng.arg("--busybox").arg(busybox);
        }
        if self.nics {
            vng.args(["--append", &nics::kernel_options()]);
            vng.arg(format!("--qemu-opts={}", nics::qemu_options()));
        }
        if !has_kvm() {
            vng.arg("--disable-kvm");
        }
        let pid_file = script.path().with_extension("pid");
        vng.arg(format!("--qemu-opts=-pidfile {}", pid_file.display()));
        let status = boot(&mut vng, &pid_file, out)?;
        ensure!(
            status.code() != Some(NO_VERDICT),
            "the Linux {kernel} guest died before it gave a verdict: see its console above"
        );
        ensure!(status.success(), "the Linux {kernel} guest ended with {status}");
        Ok(())
    }
}

/// Passes on the guest's standard output. Its console and standard error are shown if it fails.
fn boot(vng: &mut Command, pid_file: &Path, out: &mut impl io::Write) -> Result<ExitStatus> {
    // QEMU reopens its output by path, which works for a pipe but not for every descriptor.
    let mut child = (vng.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn())
        .context("cannot start virtme-ng; run `cargo xtask setup`")?;
    let mut output = BufReader::new(child.stdout.take().context("the guest has no output")?);
    let ended = std::thread::spawn(move || child.wait_with_output());
    let (booted, booting) = mpsc::channel();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            if booting.recv_timeout(BOOT_LIMIT).is_err() {
                eprintln!("The guest has not booted within {BOOT_LIMIT:?}, and is ended.");
                let pid = fs::read_to_string(pid_file).ok().and_then(|it| it.trim().parse().ok());
                let _ = pid.map(|pid| kill(Pid::from_raw(pid), Signal::SIGTERM));
            }
        });
        let first = output.fill_buf().map(drop);
        let _ = booted.send(());
        first
    })?;
    io::copy(&mut output, out)?;
    let ended = ended.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
    if !ended.status.success() {
        let console = String::from_utf8_lossy(&ended.stderr);
        let lines: Vec<_> = console.lines().collect();
        eprintln!(
            "--- the guest's console\n{}",
            lines[lines.len().saturating_sub(200)..].join("\n")
        );
    }
    Ok(ended.status)
}

/// Without it, guests are emulated.
pub fn has_kvm() -> bool {
    let cpu = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    cpu.split_whitespace().any(|flag| flag == "vmx" || flag == "svm")
        && fs::File::options().read(true).write(true).open("/dev/kvm").is_ok()
}

fn script_for(commands: &[Command], has_nics: bool) -> String {
    let cache = tools::cache();
    let mut directories = vec![Path::new(env!("CARGO_MANIFEST_DIR")), &cache];
    let mut lines = String::new();
    for command in commands {
        directories.extend(Path::new(command.get_program()).parent());
        lines += "env";
        for (name, value) in command.get_envs() {
            let value = value.unwrap_or_default();
            lines += &format!(" {}={}", name.display(), quoted(value));
            directories.extend(Path::new(value).parent().filter(|_| name == "L2B"));
        }
        lines += &format!(" timeout {LIMIT_SECONDS} {}", quoted(command.get_program()));
        lines.extend(command.get_args().map(|argument| format!(" {}", quoted(argument))));
        lines += " || status=1\n";
    }
    directories.retain(|directory| directory.is_absolute());
    directories.sort();
    directories.dedup_by(|inner, outer| inner.starts_with(outer));
    let mut script = PROLOGUE.to_owned();
    script.extend(has_nics.then(nics::prologue));
    script.extend(directories.iter().map(|directory| format!("cache {}\n", quoted(directory))));
    script += &format!("export XDG_CACHE_HOME={}\n", quoted(cache.parent().unwrap_or(&cache)));
    script + &lines + "exit $status\n"
}

fn quoted(word: impl AsRef<OsStr>) -> String {
    format!("'{}'", word.as_ref().to_string_lossy().replace('\'', r"'\''"))
}
