//! Debian's package manager.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{fs, io};

use anyhow::{Context, Result, bail};
use l2b_lab::tools::{self, command, output};

use super::run;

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

/// `package`, and the packages that it needs and this machine lacks.
pub fn with_missing_dependencies(package: &str) -> Result<Vec<String>> {
    let simulation = ["install", "--simulate", "--no-install-recommends", package];
    Ok(output(command("apt-get").args(simulation))?
        .lines()
        .filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next())
        .map(str::to_owned)
        .collect())
}

/// Unpacks the files of `packages` into `directory` without installing them.
pub fn unpack(packages: &[impl AsRef<OsStr>], directory: &Path) -> Result<()> {
    let download = tempfile::tempdir()?;
    output(command("apt-get").arg("download").args(packages).current_dir(&download))?;
    for archive in fs::read_dir(&download)? {
        run(command("dpkg-deb").arg("-x").arg(archive?.path()).arg(directory))?;
    }
    Ok(())
}
