//! Everything that the project needs beside Rust, and what it is needed for.

use l2b_lab::guest::Kernel;

/// A purpose that needs tools.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// Compiling `l2b` with its BPF object.
    Build,
    /// Namespaces, bonds and FRR, as in the demo.
    Lab,
    /// The programs that the tests and the benchmark hold l2b against.
    Peers,
    /// Another STAMP implementation. It is apart from the other peers because it must be compiled.
    StampPeer,
    /// Building the Debian package.
    Package,
    /// Compiling libFuzzer.
    Fuzz,
    /// Booting a guest with this kernel.
    Guest(Kernel),
}

impl Need {
    pub const ALL: [Self; 7] = [
        Self::Build,
        Self::Lab,
        Self::Peers,
        Self::StampPeer,
        Self::Package,
        Self::Guest(Kernel::V6_1),
        Self::Guest(Kernel::V6_12),
    ];
}

/// One thing to install.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Item {
    /// A Debian package, with the program that stands for it on other distributions.
    Package(&'static str, Option<&'static str>),
    BpfLinker,
    /// A program from crates.io, with its version.
    Crate(&'static str, &'static str),
    /// A PyPI requirement for the cache's virtual environment, with its program.
    Python(&'static str, &'static str),
    Kernel(Kernel),
    /// From backports, because Debian 12's own cannot emulate igb.
    Qemu,
    /// From Debian 13, beside the installed 8.4.
    Frr10,
    /// One program taken out of a Debian package that is better left uninstalled.
    Unpacked(&'static str, &'static str),
}

use Item::{Package, Python, Unpacked};

const VENV: Item = Package("python3-venv", None);

const C_LINKER: [Item; 2] = [Package("gcc", Some("cc")), Package("libc6-dev", None)];

/// Debian's Rust has a prebuilt `core` for BPF.
const BPF_COMPILER: [Item; 3] = [
    Package("rustc-web", None),
    Package("cargo-web", None),
    Package("libstd-rust-web-dev-bpf", None),
];

/// What compiling bpf-linker takes.
const LLVM: [Item; 2] = [Package("llvm-22-dev", None), Package("libpolly-22-dev", None)];

const LAB: [Item; 4] = [
    Package("iproute2", Some("ip")),
    Package("bpftool", Some("bpftool")),
    Package("frr", Some("isisd")),
    Package("ethtool", Some("ethtool")),
];

const PEERS: [Item; 9] = [
    Item::Frr10,
    Package("tshark", Some("tshark")),
    Package("tcpdump", Some("tcpdump")),
    Package("gzip", Some("gzip")),
    Package("lldpd", Some("lldpd")),
    Package("gobgpd", Some("gobgpd")),
    VENV,
    Python("exabgp==5.0.15", "exabgp"),
    Unpacked("prometheus", "promtool"),
];

/// virtme-ng runs `file`, `cpio`, `ps` and the decompressors, and without udev it loses the
/// guest's output.
const GUEST: [Item; 11] = [
    Item::Qemu,
    // Installing it would displace the `busybox` that the host's initramfs uses.
    Unpacked("busybox-static", "busybox"),
    Package("kmod", Some("depmod")),
    Package("udev", Some("udevadm")),
    Package("file", Some("file")),
    Package("cpio", Some("cpio")),
    Package("procps", Some("ps")),
    Package("xz-utils", Some("xz")),
    Package("zstd", Some("zstd")),
    VENV,
    Python("virtme-ng==1.42", "vng"),
];

/// The items for one purpose, each after those it depends on.
pub fn items(need: Need) -> Vec<Item> {
    match need {
        Need::Build => {
            let mut items = C_LINKER.to_vec();
            if !super::has_nightly_source() {
                items.extend(BPF_COMPILER);
            }
            if !Item::BpfLinker.is_present() {
                items.extend(LLVM);
                items.push(Item::BpfLinker);
            }
            items
        }
        Need::Lab => LAB.to_vec(),
        Need::Peers => PEERS.to_vec(),
        Need::StampPeer => vec![Item::Crate("stamp-suite", "1.0.0")],
        Need::Package => vec![Package("dpkg-dev", Some("dpkg-shlibdeps"))],
        Need::Fuzz => vec![Package("g++", Some("c++"))],
        Need::Guest(kernel) => [&GUEST[..], &[Item::Kernel(kernel)]].concat(),
    }
}
