//! What this machine can do without a guest.

use anyhow::{Context, Result, anyhow, ensure};

use crate::Namespace;

pub fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// The running kernel's major and minor version.
pub fn kernel_version() -> Result<[u32; 2]> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let mut parts = release.trim().split(['.', '-']).map(str::parse);
    Ok([parts.next().context("no major version")??, parts.next().context("no minor version")??])
}

/// Fails, with the reason, unless l2b can run here in namespaces.
pub fn check_privileges() -> Result<()> {
    ensure!(is_root(), "this user is not root");
    ensure!(kernel_version()? >= [6, 1], "this kernel is older than 6.1");
    Namespace::new().map(drop).context("this process may not make namespaces")
}

/// Fails, with the reason, unless this kernel has the bonding driver.
pub fn check_bonding() -> Result<()> {
    // Loading the driver would add a bond0 to the host itself.
    let loaded = std::path::Path::new("/sys/class/net/bonding_masters").exists();
    loaded.then_some(()).ok_or_else(|| anyhow!("this kernel has no bonding driver loaded"))
}
