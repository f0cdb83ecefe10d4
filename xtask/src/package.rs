//! `cargo xtask package`: builds the Debian package with dpkg-deb.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use l2b_lab::tools::{command, output};
use serde_json::Value;

use crate::setup::{self, Need};
use crate::{cargo, manual};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const DOC: &str = "usr/share/doc/l2b";
const MAN: &str = "usr/share/man/man1";
/// From packaging/ to the package, with the mode.
const FILES: [(&str, &str, u32); 8] = [
    ("l2b.service", "usr/lib/systemd/system/l2b.service", 0o644),
    ("l2b.toml", "etc/l2b/l2b.toml", 0o644),
    ("l2b.toml", "usr/share/doc/l2b/examples/l2b.toml", 0o644),
    ("alerts.yml", "usr/share/doc/l2b/examples/alerts.yml", 0o644),
    ("debian/conffiles", "DEBIAN/conffiles", 0o644),
    ("debian/postinst", "DEBIAN/postinst", 0o755),
    ("debian/prerm", "DEBIAN/prerm", 0o755),
    ("debian/postrm", "DEBIAN/postrm", 0o755),
];
const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/l2b"),
    ("zsh", "usr/share/zsh/vendor-completions/_l2b"),
    ("fish", "usr/share/fish/vendor_completions.d/l2b.fish"),
];
/// For `deb-systemd-invoke` in the maintainer scripts.
const OTHER_DEPENDS: &str = "init-system-helpers (>= 1.54)";

/// The package's files, before they are packed.
struct Tree(PathBuf);

impl Tree {
    fn put(&self, path: &str, contents: impl AsRef<[u8]>, mode: u32) -> Result<PathBuf> {
        let path = self.0.join(path);
        fs::create_dir_all(path.parent().unwrap_or(&self.0))?;
        fs::write(&path, contents)?;
        fs::set_permissions(&path, Permissions::from_mode(mode))?;
        Ok(path)
    }

    fn shell(&self, script: &str) -> Result<String> {
        output(command("sh").args(["-ec", script]).current_dir(&self.0))
    }
}

fn source(path: &str) -> Result<Vec<u8>> {
    fs::read(cargo::root().join(path)).with_context(|| format!("cannot read {path}"))
}

pub fn run() -> Result<()> {
    setup::ensure(&[Need::Build, Need::Package])?;
    let staging = tempfile::tempdir()?;
    let tree = Tree(staging.path().join("debian/l2b"));
    let built = cargo::l2b()?;
    let binary = tree.put("usr/bin/l2b", fs::read(&built)?, 0o755)?;
    output(command("strip").arg(&binary))?;
    for (from, to, mode) in FILES {
        tree.put(to, source(&format!("packaging/{from}"))?, mode)?;
    }
    for (shell, to) in COMPLETIONS {
        tree.put(to, output(command(&built).args(["completions", shell]))?, 0o644)?;
    }
    output(command(&built).arg("man").arg(tree.0.join(MAN)))?;
    let metadata = output(cargo::command().args(["metadata", "--format-version=1", "--locked"]))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let copyright = [source("packaging/debian/copyright")?, source("LICENSE-MIT")?].concat();
    tree.put(&format!("{DOC}/copyright"), copyright, 0o644)?;
    tree.put(&format!("{DOC}/third-party-notices"), notices(&metadata)?, 0o644)?;
    manual::install(cargo::root(), &tree.0.join(DOC))?;
    tree.shell(&format!("gzip -9n {MAN}/* {DOC}/third-party-notices"))?;

    let architecture = tree.shell("dpkg --print-architecture")?;
    let architecture = architecture.trim();
    let fields = format!(
        "Version: {VERSION}\nArchitecture: {architecture}\nDepends: {}, {OTHER_DEPENDS}\nInstalled-Size: {}",
        libraries(staging.path(), &binary)?,
        tree.shell("du -sk --apparent-size . | cut -f1")?,
    );
    let control = [source("packaging/debian/control")?, fields.into()].concat();
    tree.put("DEBIAN/control", control, 0o644)?;
    tree.shell("find usr -type f | sort | xargs md5sum > DEBIAN/md5sums; chmod -R u=rwX,go=rX .")?;

    let target =
        metadata["target_directory"].as_str().context("Cargo names no target directory")?;
    let directory = Path::new(target).join("debian");
    fs::create_dir_all(&directory)?;
    let package = directory.join(format!("l2b_{VERSION}_{architecture}.deb"));
    output(command("dpkg-deb").args(["--root-owner-group", "--build"]).args([&tree.0, &package]))?;
    println!("{}", package.display());
    Ok(())
}

/// The packages of the shared libraries that the binary needs, with their least versions.
fn libraries(staging: &Path, binary: &Path) -> Result<String> {
    // dpkg-shlibdeps insists on a source package's control file.
    fs::write(staging.join("debian/control"), "Source: l2b\n\nPackage: l2b\nArchitecture: any\n")?;
    let line = output(command("dpkg-shlibdeps").arg("-O").arg(binary).current_dir(staging))?;
    Ok(line.trim().trim_start_matches("shlibs:Depends=").to_owned())
}

/// The licences of the crates in the binary. Each text appears once, under all that have it.
fn notices(metadata: &Value) -> Result<String> {
    let tree = "tree --locked --package l2b --edges normal,no-proc-macro --prefix none";
    let tree = output(cargo::command().args(tree.split(' ')))?;
    let linked: BTreeSet<_> = tree.lines().map(|line| line.trim_end_matches(" (*)")).collect();
    let mut texts = BTreeMap::<String, Vec<String>>::new();
    for package in metadata["packages"].as_array().into_iter().flatten() {
        let field = |name: &str| package[name].as_str().unwrap_or_default();
        let name = format!("{} v{}", field("name"), field("version"));
        if !linked.contains(&*name) {
            continue;
        }
        let mut found = Vec::new();
        for entry in fs::read_dir(Path::new(field("manifest_path")).with_file_name(""))? {
            let path = entry?.path();
            let file = path.file_name().unwrap_or_default().to_string_lossy().to_uppercase();
            if ["LICEN", "COPY", "NOTICE"].iter().any(|start| file.starts_with(start)) {
                found.extend(fs::read_to_string(&path));
            }
        }
        if found.is_empty() {
            found.push("These crates carry no licence text.\n".to_owned());
        }
        for text in found {
            texts.entry(text).or_default().push(format!("{name} ({})", field("license")));
        }
    }
    let section = |(text, crates): (String, Vec<String>)| {
        format!("{}\n{}\n\n{text}\n", "=".repeat(80), crates.join("\n"))
    };
    Ok(texts.into_iter().map(section).collect())
}
