//! Emulated NICs, which run the kernel's real drivers. Only [`Guest::with_nics`] has them.
//!
//! [`Guest::with_nics`]: crate::guest::Guest::with_nics

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};

use crate::{Namespace, wait};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    Virtio,
    Igb,
    Vmxnet3,
    E1000e,
}

/// Each cable has one of these NICs at its near end, and a virtio-net NIC at its far end. The two
/// share a PCI slot. An igb reserves the slots 16 and 17 above its own for virtual functions.
const CABLES: [(Driver, u8); 8] = [
    (Driver::Igb, 13),
    (Driver::Igb, 11),
    (Driver::Virtio, 14),
    (Driver::Virtio, 15),
    (Driver::Vmxnet3, 16),
    (Driver::Vmxnet3, 17),
    (Driver::E1000e, 18),
    (Driver::E1000e, 19),
];

impl Driver {
    pub const ALL: [Self; 4] = [Self::Virtio, Self::Igb, Self::Vmxnet3, Self::E1000e];

    pub fn name(self) -> &'static str {
        match self {
            Self::Virtio => "virtio",
            Self::Igb => "igb",
            Self::Vmxnet3 => "vmxnet3",
            Self::E1000e => "e1000e",
        }
    }

    /// The longest IP packet that QEMU's model receives under a label, at this MTU.
    pub fn longest_packet(self, mtu: usize) -> usize {
        if self == Self::Vmxnet3 { mtu.min(4900) - 4 } else { mtu - 4 }
    }

    fn device(self) -> &'static str {
        // Without a speed, a port cannot join an 802.3ad bond.
        if self == Self::Virtio { "virtio-net-pci,speed=1000,duplex=full" } else { self.name() }
    }
}

const MODULES: [&str; 4] = ["virtio_net", "igb", "vmxnet3", "e1000e"];

/// Keeps udev from setting up every NIC, and the chipset's other devices, which takes half a minute.
pub(crate) fn kernel_options() -> String {
    format!("modprobe.blacklist={},ahci,lpc_ich,i2c_i801", MODULES.join(","))
}

/// Loads the drivers, and leaves each NIC alone until a test plugs it in.
pub(crate) fn prologue() -> String {
    format!(
        "udevadm control --exit\necho 0 >/sys/bus/pci/drivers_autoprobe\nmodprobe -a {} || exit\n",
        MODULES.join(" ")
    )
}

/// A cable is a hub with two ports. It does not pass a loss of carrier to the other end.
pub(crate) fn qemu_options() -> String {
    let mut options = "-machine q35".to_owned();
    for (driver, slot) in CABLES {
        for (function, device) in [driver.device(), Driver::Virtio.device()].iter().enumerate() {
            let id = format!("nic{slot}-{function}");
            options += &format!(
                " -netdev hubport,id={id},hubid={slot} \
                 -device {device},netdev={id},romfile=,addr={slot:x}.{function},multifunction=on"
            );
        }
    }
    options
}

/// The guest's cables, two for each driver, which one test has at a time.
pub struct Cables {
    free: Vec<(Driver, u8)>,
    _turn: MutexGuard<'static, ()>,
}

impl Cables {
    /// Waits until no other test has them.
    pub fn take() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        Self { free: CABLES.to_vec(), _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner) }
    }

    /// Joins `near`, which gets a NIC with `driver`, to `far`. Both ports are named `name`, and
    /// are down.
    pub fn plug(&mut self, driver: Driver, name: &str, [near, far]: [&Namespace; 2]) -> Result<()> {
        let at = self.free.iter().position(|(free, _)| *free == driver);
        let (_, slot) = self.free.remove(at.with_context(|| format!("no {driver:?} is left"))?);
        let mut lines = String::new();
        for (function, namespace) in [near, far].into_iter().enumerate() {
            let port = fresh_port(&address(slot, function))?;
            lines += &format!("link set dev {port} netns {} name {name}\n", namespace.path());
        }
        crate::namespace::ip(crate::tools::command("ip"), &lines).map(drop)
    }
}

impl Drop for Cables {
    /// A guest can hang if it powers off while NICs are returning from a namespace that has gone.
    fn drop(&mut self) {
        for (_, slot) in CABLES.iter().filter(|cable| !self.free.contains(cable)) {
            (0..2).for_each(|function| _ = unbind(&address(*slot, function)));
        }
    }
}

fn address(slot: u8, function: usize) -> String {
    format!("0000:00:{slot:02x}.{function}")
}

fn device(address: &str) -> PathBuf {
    Path::new("/sys/bus/pci/devices").join(address)
}

fn unbind(address: &str) -> std::io::Result<()> {
    let driver = device(address).join("driver");
    if driver.exists() { fs::write(driver.join("unbind"), address) } else { Ok(()) }
}

/// Has the driver let go of a NIC and find it again, which undoes all that an earlier test did to
/// it. Gives the new port's name.
fn fresh_port(address: &str) -> Result<String> {
    let device = device(address);
    ensure!(device.exists(), "no NIC at {address}: use `cargo xtask test --only drivers`");
    unbind(address)?;
    fs::write("/sys/bus/pci/drivers_probe", address)?;
    let entries = |directory: &Path| -> Vec<PathBuf> {
        fs::read_dir(directory).into_iter().flatten().flatten().map(|it| it.path()).collect()
    };
    wait::until(&format!("the port of {address}"), || {
        // virtio puts a device of its own between the two.
        let virtio =
            entries(&device).into_iter().filter(|it| it.to_string_lossy().contains("/virtio"));
        let mut ports = virtio.chain([device.clone()]).flat_map(|it| entries(&it.join("net")));
        let port = ports.next().context("it has none")?;
        Ok(port.file_name().unwrap_or_default().display().to_string())
    })
}
