//! Debian's package manager.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, io};

use anyhow::{Context, Result, bail};
use l2b_lab::tools::{self, command, output};

use super::run;

const BACKPORTS: &str = "bookworm-backports";

/// Whether this is the distribution whose package names the catalogue uses.
pub fn is_debian_12() -> bool {
    let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let has = |line| release.lines().any(|found| found == line);
    has("ID=debian") && has("VERSION_ID=\"12\"")
}

pub fn is_installed(package: &str) -> bool {
    output(command("dpkg-query").args(["-W", "-f", "${db:Status-Status}\n", package]))
        .is_ok_and(|states| states.lines().any(|state| state == "installed"))
}

fn as_root(program: &str) -> Result<Command> {
    if l2b_lab::host::is_root() {
        return Ok(command(program));
    }
    if tools::find("sudo").is_none() {
        bail!("installing packages needs root, and there is no sudo: run this once as root");
    }
    let mut sudo = command("sudo");
    sudo.arg(program).stdin(Stdio::inherit());
    Ok(sudo)
}

/// Fetches the package lists. A stale list names files that the mirrors have dropped.
pub fn update() -> Result<()> {
    // One broken third-party source fails the command, though Debian's lists did arrive.
    if let Err(error) = run(as_root("apt-get")?.args(["update", "--quiet"])) {
        eprintln!("warning: {error:#}; going on with the lists at hand");
    }
    Ok(())
}

pub fn install(packages: &[&str]) -> Result<()> {
    let status = as_root("sh")?
        .args(["-c", include_str!("install.sh"), "install"])
        .args(packages)
        .stdout(io::stderr())
        .status()?;
    if !status.success() {
        bail!("apt-get could not install {}", packages.join(" "));
    }
    Ok(())
}

/// The versioned image package that a kernel metapackage stands for today.
pub fn kernel_image(metapackage: &str) -> Result<String> {
    output(command("apt-cache").args(["depends", metapackage]).env("LC_ALL", "C"))?
        .lines()
        .filter_map(|line| line.trim().strip_prefix("Depends: "))
        .find(|name| name.starts_with("linux-image-"))
        .map(str::to_owned)
        .with_context(|| {
            format!("apt has no {metapackage}: is bookworm-security among its sources?")
        })
}

/// Unpacks the files of `packages` into `directory` without installing them.
pub fn unpack(packages: &[impl AsRef<OsStr>], directory: &Path) -> Result<()> {
    unpack_with(command("apt-get"), packages, directory)
}

fn unpack_with(mut apt: Command, packages: &[impl AsRef<OsStr>], directory: &Path) -> Result<()> {
    let download = tempfile::tempdir()?;
    output(apt.arg("download").args(packages).current_dir(&download))?;
    for archive in fs::read_dir(&download)? {
        run(command("dpkg-deb").arg("-x").arg(archive?.path()).arg(directory))?;
    }
    Ok(())
}

/// Unpacks `package` from bookworm-backports, with the packages that it needs and this machine lacks.
pub fn unpack_backport(package: &str, directory: &Path) -> Result<()> {
    let (mirror, mut sources) = debian_sources()?;
    sources.insert(format!("{mirror} {BACKPORTS}"));
    let apt = Private::new(&sources)?;
    // The package may be installed already, and is wanted in the directory all the same.
    let packages = apt.plan(&["--reinstall", "-t", BACKPORTS, package])?;
    unpack_with(apt.command(), &packages, directory)
}

/// Unpacks `package` from Debian 13, with every library that it needs, the C library included.
pub fn unpack_from_trixie(package: &str, directory: &Path) -> Result<()> {
    let apt = Private::new(&[format!("{} trixie", debian_sources()?.0)].into())?;
    let mut packages = apt.plan(&["-o", "Dir::State::status=/dev/null", package])?;
    packages.retain(|name| [package, "lib", "zlib"].iter().any(|start| name.starts_with(start)));
    unpack_with(apt.command(), &packages, directory)
}

/// The mirror that has bookworm, and Debian's own sources as this machine has them.
fn debian_sources() -> Result<(String, BTreeSet<String>)> {
    let query = ["indextargets", "--format", "$(REPO_URI) $(CODENAME)", "Origin: Debian"];
    let targets = output(command("apt-get").args(query))?;
    let mirror = targets.lines().find_map(|line| line.strip_suffix(" bookworm"));
    let mirror = mirror.context("apt has no source for Debian's bookworm")?;
    Ok((mirror.to_owned(), targets.lines().map(str::to_owned).collect()))
}

/// apt with sources and lists of its own, so that the machine's stay as they are.
struct Private(tempfile::TempDir);

impl Private {
    fn new(sources: &BTreeSet<String>) -> Result<Self> {
        let apt = Self(tempfile::tempdir()?);
        fs::create_dir_all(apt.0.path().join("lists/partial"))?;
        fs::create_dir(apt.0.path().join("parts"))?;
        let lines: String = sources.iter().map(|source| format!("deb {source} main\n")).collect();
        fs::write(apt.0.path().join("sources.list"), lines)?;
        output(apt.command().args(["update", "--quiet", "--error-on=any"]))?;
        Ok(apt)
    }

    fn command(&self) -> Command {
        let mut apt = command("apt-get");
        for (option, name) in [
            ("Dir::Etc::SourceList", "sources.list"),
            ("Dir::Etc::SourceParts", "parts"),
            ("Dir::State::Lists", "lists"),
            ("Dir::Cache", ""),
        ] {
            apt.arg("-o").arg(format!("{option}={}", self.0.path().join(name).display()));
        }
        apt
    }

    /// What an installation would add, each as `NAME=VERSION`.
    fn plan(&self, arguments: &[&str]) -> Result<Vec<String>> {
        let simulation = ["install", "--simulate", "--no-install-recommends"];
        let plan = output(self.command().args(simulation).args(arguments))?;
        // Each line reads `Inst NAME [INSTALLED] (VERSION ...`.
        let versioned = |line: &str| {
            let (name, rest) = line.strip_prefix("Inst ")?.split_once(' ')?;
            Some(format!("{name}={}", rest.split_once('(')?.1.split(' ').next()?))
        };
        Ok(plan.lines().filter_map(versioned).collect())
    }
}
