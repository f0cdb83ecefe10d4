//! Attaches the programs to ports. Everything attached has an entry under `links`, named
//! KIND-IFINDEX, so that a later agent or `l2b detach` finds it.

use std::collections::BTreeMap;
use std::fs;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, ProgramError, TcAttachType};

use super::pins::{LINKS, PROGRAM, Pins};
use super::{egress, kernel_is_at_least, xdp};
use crate::config::XdpMode;
use crate::kernel::clsact;
use crate::kernel::link::{Link, XdpProgram};
use crate::kernel::netlink::Netlink;
use crate::sys::bpf::{self, Map};

const NATIVE: &str = "native";
const GENERIC: &str = "generic";
/// Generic because the driver refused native mode. To try again would interrupt forwarding.
const FALLBACK: &str = "fallback";
const TCX: &str = "tcx";
/// These two are not BPF links, so an empty directory stands for each.
const FILTER: &str = "filter";
const QDISC: &str = "qdisc";

const TAKEN: &str =
    "it or its bond has another XDP program, which l2b never displaces: `bpftool net` shows it";

pub struct Attachments {
    ebpf: Ebpf,
    /// Redirect targets: the ifindex, and no program.
    devices: Map<u32, [u32; 2]>,
    links: PathBuf,
    attached: BTreeMap<u32, Attached>,
}

pub struct Attached {
    pub mode: XdpMode,
    /// Why native mode was not possible.
    pub fallback: Option<String>,
}

impl Attachments {
    pub(super) fn new(devices: Map<u32, [u32; 2]>, mut ebpf: Ebpf, pins: &Pins) -> Result<Self> {
        pins.replace(PROGRAM, |path| Ok(xdp(&mut ebpf)?.pin(path)?))?;
        let links = pins.path(LINKS);
        fs::create_dir_all(&links).with_context(|| format!("cannot create {}", links.display()))?;
        Ok(Self { ebpf, devices, links, attached: BTreeMap::new() })
    }

    pub fn get(&self, ifindex: u32) -> Option<&Attached> {
        self.attached.get(&ifindex)
    }

    /// The mode that the pins say a port is attached in.
    pub fn pinned_mode(&self, ifindex: u32) -> Option<XdpMode> {
        let is_pinned = |kind: &&str| entry(&self.links, kind, ifindex).exists();
        let kind = [NATIVE, GENERIC, FALLBACK].into_iter().find(is_pinned)?;
        Some(if kind == NATIVE { XdpMode::Native } else { XdpMode::Generic })
    }

    /// Refuses a port where attaching is sure to fail, without touching it. `programs` are others'.
    pub fn foresee(
        link: &Link,
        programs: &BTreeMap<u32, XdpProgram>,
        netlink: &mut Netlink,
    ) -> Result<()> {
        let mut devices = link.bond_port.map(|port| port.bond).into_iter().chain([link.ifindex]);
        let name = &link.name;
        ensure!(!devices.any(|device| programs.contains_key(&device)), "port {name}: {TAKEN}");
        ensure!(
            has_tcx() || !clsact::is_displaced(netlink, link.ifindex),
            "port {name}: before Linux 6.6 l2b needs a clsact qdisc: move the ingress qdisc's filters to one"
        );
        Ok(())
    }

    /// Attaches to a port, or swaps the programs that an earlier agent left on it.
    ///
    /// After a failure, what is attached stays. Otherwise each new attempt would reset the link.
    pub fn attach(&mut self, link: &Link, mode: XdpMode, netlink: &mut Netlink) -> Result<()> {
        self.attached.remove(&link.ifindex);
        let attached = self.attach_xdp(link.ifindex, mode).and_then(|attached| {
            self.attach_egress(link, netlink).context("cannot attach the egress program")?;
            self.devices
                .set(&link.ifindex, &[link.ifindex, 0])
                .context("cannot make it a redirect target")?;
            Ok(attached)
        });
        self.attached
            .insert(link.ifindex, attached.with_context(|| format!("port {}", link.name))?);
        Ok(())
    }

    fn attach_xdp(&mut self, ifindex: u32, wanted: XdpMode) -> Result<Attached> {
        let program = xdp(&mut self.ebpf)?;
        let native = (XdpMode::Native, NATIVE, aya::programs::XdpMode::Driver);
        let generic = |kind| (XdpMode::Generic, kind, aya::programs::XdpMode::Skb);
        let modes = match wanted {
            XdpMode::Auto => vec![native, generic(FALLBACK)],
            XdpMode::Native => vec![native],
            XdpMode::Generic => vec![generic(GENERIC), generic(FALLBACK)],
        };
        for kind in [NATIVE, GENERIC, FALLBACK] {
            let path = entry(&self.links, kind, ifindex);
            if let Some(&(mode, ..)) = modes.iter().find(|(_, allowed, _)| *allowed == kind)
                && swap(&path, |link| {
                    let id = program.attach_to_link(link.try_into()?)?;
                    Ok(program.take_link(id).map(drop)?)
                })?
            {
                return Ok(Attached { mode, fallback: None });
            }
            remove_link(&path)?;
        }
        let mut fallback = None;
        for (mode, kind, flags) in modes {
            // After EINVAL aya retries without a link. That cannot be pinned, and dropping it detaches it.
            let link =
                program.attach_to_if_index(ifindex, flags).and_then(|id| program.take_link(id));
            match link.map_err(anyhow::Error::from).and_then(|link| {
                FdLink::try_from(link).map_err(|_| anyhow!("the driver refused it"))
            }) {
                Ok(link) => {
                    link.pin(entry(&self.links, kind, ifindex))?;
                    return Ok(Attached { mode, fallback });
                }
                Err(error) if matches!(errno(&error), Some(libc::EBUSY | libc::EEXIST)) => {
                    bail!(TAKEN)
                }
                Err(error) => fallback = Some(format!("{error:#}")),
            }
        }
        bail!("cannot attach the XDP program: {}", fallback.unwrap_or_default())
    }

    fn attach_egress(&mut self, link: &Link, netlink: &mut Netlink) -> Result<()> {
        let program = egress(&mut self.ebpf)?;
        let entry = |kind| entry(&self.links, kind, link.ifindex);
        if !has_tcx() {
            // Each entry comes before what it stands for, so that a crash leaves nothing unrecorded.
            if !clsact::has_qdisc(netlink, link.ifindex) {
                fs::create_dir_all(entry(QDISC))?;
                clsact::add_qdisc(netlink, link.ifindex)
                    .context("cannot add a clsact qdisc (is an ingress qdisc in the way?)")?;
            }
            fs::create_dir_all(entry(FILTER))?;
            return Ok(clsact::set_filter(netlink, link.ifindex, program.fd()?.as_fd())?);
        }
        if !swap(&entry(TCX), |link| {
            let id = program.attach_to_link(link.try_into()?)?;
            Ok(program.take_link(id).map(drop)?)
        })? {
            remove_link(&entry(TCX))?;
            // First, because a program that ends the chain would hide frames from this one.
            let id = program.attach_with_options(
                &link.name,
                TcAttachType::Egress,
                TcAttachOptions::TcxOrder(LinkOrder::first()),
            )?;
            FdLink::try_from(program.take_link(id)?)?.pin(entry(TCX))?;
        }
        Ok(())
    }

    /// Detaches from every port that `keep` refuses, an earlier agent's included.
    pub fn retain(&mut self, netlink: &mut Netlink, keep: impl Fn(u32) -> bool) -> Result<()> {
        for ifindex in ports(&self.links)?.into_iter().filter(|ifindex| !keep(*ifindex)) {
            self.attached.remove(&ifindex);
            self.devices.remove(&ifindex)?;
            detach_port(&self.links, ifindex, netlink)?;
        }
        Ok(())
    }
}

fn has_tcx() -> bool {
    kernel_is_at_least(6, 6)
}

fn entry(links: &Path, kind: &str, ifindex: u32) -> PathBuf {
    links.join(format!("{kind}-{ifindex}"))
}

fn errno(error: &anyhow::Error) -> Option<i32> {
    match error.downcast_ref()? {
        ProgramError::SyscallError(error) => error.io_error.raw_os_error(),
        _ => None,
    }
}

/// Points a pinned link at the new program. `false` if there is none, or its device has gone.
fn swap(path: &Path, update: impl FnOnce(FdLink) -> Result<()>) -> Result<bool> {
    if !path.exists() {
        return Ok(false);
    }
    match update(PinnedLink::from_pin(path)?.into()) {
        Ok(()) => Ok(true),
        Err(error) if errno(&error) == Some(libc::ENOLINK) => Ok(false),
        Err(error) => Err(error).context("cannot swap the program that is attached"),
    }
}

fn remove_link(path: &Path) -> Result<()> {
    if !path.exists() {
        return Ok(());
    }
    bpf::detach_pinned_link(path)
        .and_then(|()| fs::remove_file(path))
        .with_context(|| format!("cannot detach {}", path.display()))
}

/// The ifindexes that have entries.
fn ports(links: &Path) -> Result<Vec<u32>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(links).into_iter().flatten() {
        found.extend(
            entry?
                .file_name()
                .to_str()
                .and_then(|name| name.split_once('-')?.1.parse::<u32>().ok()),
        );
    }
    found.sort_unstable();
    found.dedup();
    Ok(found)
}

fn detach_port(links: &Path, ifindex: u32, netlink: &mut Netlink) -> Result<()> {
    [NATIVE, GENERIC, FALLBACK, TCX]
        .iter()
        .try_for_each(|kind| remove_link(&entry(links, kind, ifindex)))?;
    type Removal = fn(&mut Netlink, u32) -> std::io::Result<()>;
    let removals: [(_, Removal); 2] =
        [(FILTER, clsact::remove_filter), (QDISC, clsact::remove_qdisc_if_empty)];
    for (kind, remove) in
        removals.into_iter().filter(|(kind, _)| entry(links, kind, ifindex).exists())
    {
        match remove(netlink, ifindex) {
            // These mean that the port, the qdisc or the filter has gone already.
            Err(error)
                if !matches!(
                    error.raw_os_error(),
                    Some(libc::ENODEV | libc::ENOENT | libc::EINVAL)
                ) =>
            {
                return Err(error).with_context(|| {
                    format!("cannot remove the tc {kind} from ifindex {ifindex}")
                });
            }
            _ => fs::remove_dir(entry(links, kind, ifindex))?,
        }
    }
    Ok(())
}

pub fn detach_all(pins: &Pins, netlink: &mut Netlink) -> Result<()> {
    let links = pins.path(LINKS);
    ports(&links)?.into_iter().try_for_each(|ifindex| detach_port(&links, ifindex, netlink))
}

/// The ports that the pins say are attached.
pub fn attached_ports(pins: &Pins) -> Result<Vec<u32>> {
    ports(&pins.path(LINKS))
}
