//! Attaches the programs to ports. Everything attached has an entry under `links`, named
//! KIND-IFINDEX, so that a later agent or `l2b detach` finds it.

use std::collections::BTreeMap;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use aya::Ebpf;
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, ProgramError, TcAttachType};
use l2b_common::health::BFD_MAC;
use l2b_common::maps::Fallback;
use l2b_core::config::XdpMode;
use l2b_core::drivers::{Driver, Held, Step};
use l2b_core::model::Mac;
use l2b_core::ports::link::Link;
use l2b_core::wire::lldp::NEAREST_BRIDGE;

use super::kernel_is_at_least;
use super::object::classifier;
use super::pins::{LINKS, Pins};
use super::program::Program;
use crate::kernel::clsact::{self, Side};
use crate::kernel::link::XdpProgram;
use crate::kernel::multicast;
use crate::kernel::netlink::Netlink;
use crate::sys::bpf::{self, Map};
use crate::sys::xdp::XdpLink;

const NATIVE: &str = "native";
const GENERIC: &str = "generic";
/// Generic because the driver refused native mode. `fallbacks` has the circumstances.
const FALLBACK: &str = "fallback";
const XDP_KINDS: [&str; 3] = [NATIVE, GENERIC, FALLBACK];
const TCX_EGRESS: &str = "tcx";
const TCX_INGRESS: &str = "tcx_ingress";
/// These four are not BPF links, so an empty directory stands for each.
const FILTER: &str = "filter";
const QDISC: &str = "qdisc";
const LLDP: &str = "lldp";
const BFD: &str = "bfd";
/// An empty directory too. The port is having its turn, which whoever comes next must wait out.
const RESETTING: &str = "resetting";

const TAKEN: &str =
    "it or its bond has another XDP program, which l2b never displaces: `bpftool net` shows it";

pub struct Attachments {
    ebpf: Ebpf,
    program: Program,
    /// Redirect targets: the ifindex, and no program.
    devices: Map<u32, [u32; 2]>,
    refusals: Map<u32, u32>,
    fallbacks: Map<u32, Fallback>,
    links: PathBuf,
    attached: BTreeMap<u32, Attached>,
}

pub struct Attached {
    pub mode: XdpMode,
    /// Set if the driver refused native mode.
    pub fallback: Option<Fallback>,
}

impl Attachments {
    pub(super) fn new(
        ebpf: Ebpf,
        program: Program,
        devices: Map<u32, [u32; 2]>,
        refusals: Map<u32, u32>,
        fallbacks: Map<u32, Fallback>,
        pins: &Pins,
    ) -> Result<Self> {
        let links = pins.path(LINKS);
        fs::create_dir_all(&links).with_context(|| format!("cannot create {}", links.display()))?;
        Ok(Self { ebpf, program, devices, refusals, fallbacks, links, attached: BTreeMap::new() })
    }

    pub fn get(&self, ifindex: u32) -> Option<&Attached> {
        self.attached.get(&ifindex)
    }

    /// The ports that the pins say have something of l2b's, an earlier agent's included.
    pub fn ports(&self) -> Result<Vec<u32>> {
        ports(&self.links)
    }

    /// Whether the pins say that the port is having its turn to be reset.
    pub fn is_resetting(&self, ifindex: u32) -> bool {
        entry(&self.links, RESETTING, ifindex).exists()
    }

    pub fn set_resetting(&self, ifindex: u32, resetting: bool) -> io::Result<()> {
        let path = entry(&self.links, RESETTING, ifindex);
        match (path.exists(), resetting) {
            (false, true) => fs::create_dir(path),
            (true, false) => fs::remove_dir(path),
            _ => Ok(()),
        }
    }

    /// The XDP program that the port has from this agent or an earlier one.
    pub fn held(&self, link: &Link) -> Option<Held> {
        let (kind, _, program) = live_link(&self.links, link.ifindex)?;
        // Format 2 did not record the MTU.
        let refused_at = || self.fallback(link.ifindex).map_or(link.mtu, |fallback| fallback.mtu);
        Some(Held {
            native: kind == NATIVE,
            is_current: program == self.program.id,
            refused_at: (kind == FALLBACK).then(refused_at),
        })
    }

    fn fallback(&self, ifindex: u32) -> Option<Fallback> {
        self.fallbacks.get(&ifindex).ok()?
    }

    /// The error with which the kernel lastingly refuses redirects to a port.
    pub fn refusal(&self, ifindex: u32) -> Option<u32> {
        self.refusals.get(&ifindex).ok()?.filter(|error| *error != 0)
    }

    pub fn forget_refusal(&self, ifindex: u32) -> io::Result<()> {
        self.refusal(ifindex).map_or(Ok(()), |_| self.refusals.set(&ifindex, &0))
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

    /// Gives a port all that it needs. Without a `step`, its XDP program stays as it is for now.
    ///
    /// After a failure, what is attached stays. Otherwise each new attempt would reset the link.
    pub fn attach(
        &mut self,
        link: &Link,
        step: Option<&Step>,
        driver: &Driver,
        netlink: &mut Netlink,
    ) -> Result<()> {
        self.attached.remove(&link.ifindex);
        let attached = self.try_attach(link, step, driver, netlink);
        self.attached
            .insert(link.ifindex, attached.with_context(|| format!("port {}", link.name))?);
        Ok(())
    }

    fn try_attach(
        &mut self,
        link: &Link,
        step: Option<&Step>,
        driver: &Driver,
        netlink: &mut Netlink,
    ) -> Result<Attached> {
        let ifindex = link.ifindex;
        let change_xdp =
            |this: &Self| step.map_or(Ok(()), |step| this.change_xdp(link, step, driver));
        // A port that forwards already gets the tc programs first, because XDP leaves frames to them.
        let is_new = live_link(&self.links, ifindex).is_none();
        if is_new {
            change_xdp(self)?;
        }
        for side in Side::BOTH {
            self.attach_tc(link, side, netlink).context("cannot attach a tc program")?;
        }
        if !is_new {
            change_xdp(self)?;
        }
        self.devices.set(&ifindex, &[ifindex, 0]).context("cannot make it a redirect target")?;
        // The tracepoint programs know l2b's ports by these entries.
        if self.refusals.get(&ifindex)?.is_none() {
            self.refusals.set(&ifindex, &0).context("cannot list it in `refusals`")?;
        }
        // A group that someone else has joined is not l2b's to leave.
        if !multicast::is_permanent(ifindex, NEAREST_BRIDGE) {
            fs::create_dir_all(entry(&self.links, LLDP, ifindex))?;
            multicast::join(&link.name, NEAREST_BRIDGE)
                .context("cannot join LLDP's multicast group")?;
        }
        let (kind, ..) = live_link(&self.links, ifindex).context("its XDP program has gone")?;
        if kind == FALLBACK && self.fallback(ifindex).is_none() {
            self.fallbacks.set(&ifindex, &Fallback { mtu: link.mtu, error: 0 })?;
        }
        Ok(Attached {
            mode: if kind == NATIVE { XdpMode::Native } else { XdpMode::Generic },
            fallback: self.fallback(ifindex).filter(|it| kind == FALLBACK && it.error != 0),
        })
    }

    /// Has an attached port join or leave micro-BFD's multicast group. It stays in the group while
    /// no agent runs, so that XDP gets the packets to answer.
    pub fn set_bfd_group(&self, link: &Link, is_wanted: bool) -> io::Result<()> {
        let (entry, group) = (entry(&self.links, BFD, link.ifindex), Mac(BFD_MAC));
        let is_joined = || multicast::is_permanent(link.ifindex, group);
        if is_wanted && !is_joined() {
            fs::create_dir_all(entry)?;
            multicast::join(&link.name, group)?;
        } else if !is_wanted && entry.exists() {
            if is_joined() {
                multicast::leave(link.ifindex, group)?;
            }
            fs::remove_dir(entry)?;
        }
        Ok(())
    }

    fn change_xdp(&self, link: &Link, step: &Step, driver: &Driver) -> Result<()> {
        let (ifindex, program) = (link.ifindex, self.program.fd.as_fd());
        let errno = |error: &io::Error| error.raw_os_error().unwrap_or(0);
        match step {
            Step::Refuse(why) => bail!("xdp-mode = \"native\" cannot be met: {why}"),
            Step::Swap => {
                let (_, held, _) =
                    live_link(&self.links, ifindex).context("its XDP program has gone")?;
                return held.swap(program).context("cannot swap the program that is attached");
            }
            _ => {}
        }
        XDP_KINDS.iter().try_for_each(|kind| remove_link(&entry(&self.links, kind, ifindex)))?;
        let create = |kind| match XdpLink::create(program, ifindex, kind == NATIVE) {
            Ok(new) => Ok(Ok(new
                .pin(&entry(&self.links, kind, ifindex))
                .context("cannot pin its link")?)),
            Err(error) if matches!(errno(&error), libc::EBUSY | libc::EEXIST) => bail!(TAKEN),
            Err(error) => Ok(Err(error)),
        };
        let mut generic = GENERIC;
        if *step != Step::Generic {
            let Err(error) = create(NATIVE)? else { return Ok(()) };
            let why = driver.explain(errno(&error), link.mtu);
            ensure!(
                *step == Step::NativeOrElseGeneric,
                "cannot attach the XDP program natively: {why}"
            );
            self.fallbacks
                .set(&ifindex, &Fallback { mtu: link.mtu, error: errno(&error) as u32 })?;
            generic = FALLBACK;
        }
        if driver.lro {
            log::warn!(
                "generic XDP turns LRO off on {0}: after `l2b detach`, `ethtool -K {0} lro on` restores it",
                link.name
            );
        }
        create(generic)?.context("cannot attach the XDP program in generic mode")
    }

    fn attach_tc(&mut self, link: &Link, side: Side, netlink: &mut Netlink) -> Result<()> {
        let program = classifier(&mut self.ebpf, side)?;
        let entry = |kind| entry(&self.links, kind, link.ifindex);
        if !has_tcx() {
            // Each entry comes before what it stands for, so that a crash leaves nothing unrecorded.
            if !clsact::has_qdisc(netlink, link.ifindex) {
                fs::create_dir_all(entry(QDISC))?;
                clsact::add_qdisc(netlink, link.ifindex)
                    .context("cannot add a clsact qdisc (is an ingress qdisc in the way?)")?;
            }
            fs::create_dir_all(entry(FILTER))?;
            return Ok(clsact::set_filter(netlink, link.ifindex, side, program.fd()?.as_fd())?);
        }
        let (path, hook) = match side {
            Side::Ingress => (entry(TCX_INGRESS), TcAttachType::Ingress),
            Side::Egress => (entry(TCX_EGRESS), TcAttachType::Egress),
        };
        if !swap(&path, |link| {
            let id = program.attach_to_link(link.try_into()?)?;
            Ok(program.take_link(id).map(drop)?)
        })? {
            remove_link(&path)?;
            // First, because a program that ends the chain would hide frames from this one.
            let order = TcAttachOptions::TcxOrder(LinkOrder::first());
            let id = program.attach_with_options(&link.name, hook, order)?;
            FdLink::try_from(program.take_link(id)?)?.pin(path)?;
        }
        Ok(())
    }

    pub fn detach(&mut self, ifindex: u32, netlink: &mut Netlink) -> Result<()> {
        self.attached.remove(&ifindex);
        self.devices.remove(&ifindex)?;
        self.refusals.remove(&ifindex)?;
        self.fallbacks.remove(&ifindex)?;
        detach_port(&self.links, ifindex, netlink)
    }
}

/// The kind of a port's XDP link, the link, and its program's ID, if it is still attached.
fn live_link(links: &Path, ifindex: u32) -> Option<(&'static str, XdpLink, u32)> {
    XDP_KINDS.into_iter().find_map(|kind| {
        let link = XdpLink::open(&entry(links, kind, ifindex)).ok()?;
        let program = link.program_id().ok()??;
        Some((kind, link, program))
    })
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
    (XDP_KINDS.iter().chain(&[TCX_EGRESS, TCX_INGRESS]))
        .try_for_each(|kind| remove_link(&entry(links, kind, ifindex)))?;
    type Removal = fn(&mut Netlink, u32) -> io::Result<()>;
    let removals: [(_, &[Removal]); 5] = [
        (
            FILTER,
            &[
                |netlink, ifindex| clsact::remove_filter(netlink, ifindex, Side::Ingress),
                |netlink, ifindex| clsact::remove_filter(netlink, ifindex, Side::Egress),
            ],
        ),
        (QDISC, &[clsact::remove_qdisc_if_empty]),
        (LLDP, &[|_, ifindex| multicast::leave(ifindex, NEAREST_BRIDGE)]),
        (RESETTING, &[]),
        (BFD, &[|_, ifindex| multicast::leave(ifindex, Mac(BFD_MAC))]),
    ];
    for (kind, steps) in
        removals.into_iter().filter(|(kind, _)| entry(links, kind, ifindex).exists())
    {
        // These mean that the port, or what was on it, has gone already.
        let is_gone = |error: &io::Error| {
            matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ENOENT | libc::EINVAL))
        };
        let mut errors = steps.iter().filter_map(|remove| remove(netlink, ifindex).err());
        if let Some(error) = errors.find(|error| !is_gone(error)) {
            return Err(error)
                .with_context(|| format!("cannot remove l2b's {kind} from ifindex {ifindex}"));
        }
        fs::remove_dir(entry(links, kind, ifindex))?;
    }
    Ok(())
}

/// Detaches from one port, with no agent.
pub fn detach(pins: &Pins, ifindex: u32, netlink: &mut Netlink) -> Result<()> {
    detach_port(&pins.path(LINKS), ifindex, netlink)
}

/// [`Attachments::is_resetting`] with no agent.
pub fn is_resetting(pins: &Pins, ifindex: u32) -> bool {
    entry(&pins.path(LINKS), RESETTING, ifindex).exists()
}

/// [`Attachments::held`] with no agent, which tells only the mode.
pub fn held(pins: &Pins, ifindex: u32) -> Option<Held> {
    let (kind, ..) = live_link(&pins.path(LINKS), ifindex)?;
    Some(Held { native: kind == NATIVE, is_current: false, refused_at: None })
}

/// The ports that the pins say are attached.
pub fn attached_ports(pins: &Pins) -> Result<Vec<u32>> {
    ports(&pins.path(LINKS))
}
