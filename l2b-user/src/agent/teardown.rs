//! `l2b detach`: removes everything that `run` installed, whether or not the agent is alive.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use l2b_core::drivers::Turns;
use l2b_core::isis::is_l2b_fragment;
use l2b_core::journal::Record;
use l2b_core::ports;
use l2b_core::wire::ethernet::Content;
use l2b_core::wire::isis::lsp::Lsp;
use l2b_core::wire::isis::pdu::Pdu;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::events::PURGE_WARNING;
use super::{Agent, Options};
use crate::dataplane::{self, Busy, Journal, Pins};
use crate::kernel::driver::Survey;
use crate::kernel::netlink::Netlink;
use crate::kernel::{link, mpls};
use crate::sys;

/// How long a leaving agent may take over each port.
const PATIENCE: Duration = Turns::PATIENCE.saturating_add(Duration::from_secs(10));
const POLL: Duration = Duration::from_millis(100);

pub fn detach(options: &Options) -> Result<()> {
    let directory = &options.pin_dir;
    if directory.try_exists().with_context(|| format!("cannot examine {}", directory.display()))? {
        // An agent that is asked to remove everything gives the warning only in its own log.
        let mut must_warn =
            Pins::look(directory).and_then(|pins| has_fragments(&pins)).unwrap_or(false);
        let pins = claim(options)?;
        if pins.inherited {
            // A fragment that is not purged here is purged by the daemon, once XDP is gone.
            match purge_fragments(options, &pins) {
                Ok(has_warned) => must_warn &= !has_warned,
                Err(error) => {
                    log::warn!("the IGP daemon will have to purge l2b's fragments: {error:#}")
                }
            }
            remove_kernel_routes()?;
        }
        uninstall(pins)?;
        if must_warn {
            log::warn!("{PURGE_WARNING}");
        }
    }
    remove_dead_socket(&options.socket)
}

/// An agent that was killed leaves its socket. One that still answers is another agent's.
fn remove_dead_socket(path: &Path) -> Result<()> {
    let is_socket = path.symlink_metadata().is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display()))?;
    }
    Ok(())
}

/// Takes the pins. An agent that holds them is asked to remove everything itself.
fn claim(options: &Options) -> Result<Pins> {
    let (mut start, mut asked, mut fewest) = (Instant::now(), None, usize::MAX);
    loop {
        let attached =
            Pins::look(&options.pin_dir).and_then(|pins| dataplane::attached_ports(&pins));
        if let Some(left) = attached.ok().map(|ports| ports.len()).filter(|left| *left < fewest) {
            (start, fewest) = (Instant::now(), left);
        }
        let error = match Pins::open(&options.pin_dir) {
            Ok(pins) => return Ok(pins),
            Err(error) => error,
        };
        match error.downcast_ref::<Busy>() {
            _ if start.elapsed() > PATIENCE => return Err(error),
            Some(Busy { pid: Some(pid), .. }) if asked != Some(*pid) => {
                kill(Pid::from_raw(*pid), Signal::SIGINT)
                    .with_context(|| format!("cannot stop the agent, process {pid}"))?;
                asked = Some(*pid);
            }
            // The directory may vanish between two steps while the agent removes it.
            _ if asked.is_some() => {}
            _ => return Err(error),
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Whether the journal holds a fragment that l2b made.
fn has_fragments(pins: &Pins) -> Result<bool> {
    let is_fragment = |record: &Vec<u8>| {
        let Content::Isis(pdu) = Record::parse(record)?.frame()?.content else { return None };
        Lsp::parse(Pdu::parse(pdu).ok()?).map(|lsp| is_l2b_fragment(lsp.pdu))
    };
    let records = Journal::open(pins)?.map(|journal| journal.records()).transpose()?;
    Ok(records.iter().flatten().any(|record| is_fragment(record) == Some(true)))
}

/// A dead agent's fragments are still in the network. Purging them takes an agent's knowledge of
/// circuits and keys, so one is started for a moment. Gives whether it was.
fn purge_fragments(options: &Options, pins: &Pins) -> Result<bool> {
    if !has_fragments(pins)? {
        return Ok(false);
    }
    let mut config = options.load_config()?;
    if config.originate().is_none() {
        return Ok(false);
    }
    config.bgp_ls = None;
    // The bonds may have been named on the dead agent's command line.
    let bonds = super::interfaces::attached_bonds(pins)?;
    Agent::start(config.with_bonds(&bonds), options, pins, true)?.0.say_goodbye();
    Ok(true)
}

pub fn remove_kernel_routes() -> Result<()> {
    let mut netlink = Netlink::open()?;
    for (label, route) in
        mpls::list(&mut netlink).context("cannot list the kernel's MPLS routes")?
    {
        if route.protocol == l2b_core::plan::kernel_route::PROTOCOL {
            mpls::remove(&mut netlink, label)
                .with_context(|| format!("cannot remove the kernel's route for label {label}"))?;
        }
    }
    Ok(())
}

/// Detaches the programs and removes the pins. Ports that this resets take turns, and the last is
/// back before this returns, so that the next start does not reset another beside it.
pub fn uninstall(pins: Pins) -> Result<()> {
    if let Err(error) = super::sentry::say_goodbye(&pins) {
        log::warn!("the far ends will take the end of BFD for a failure: {error:#}");
    }
    let (mut netlink, mut survey, mut turns) =
        (Netlink::open()?, Survey::default(), Turns::default());
    let mut left = dataplane::attached_ports(&pins)?;
    let links = link::list(&mut netlink, None).context("cannot list the interfaces")?;
    let resetting = left.iter().filter(|ifindex| dataplane::is_resetting(&pins, **ifindex));
    for port in resetting.filter_map(|ifindex| ports::standing(*ifindex, &links)) {
        turns.resume(port, sys::now());
    }
    // Every turn ends within `Turns::PATIENCE`, and then lets a port go.
    while !left.is_empty() || !turns.is_idle() {
        let links = link::list(&mut netlink, None).context("cannot list the interfaces")?;
        turns.observe(sys::now(), |ifindex| ports::standing(ifindex, &links));
        for ifindex in std::mem::take(&mut left) {
            let resets = (links.get(&ifindex).zip(dataplane::held(&pins, ifindex)))
                .is_some_and(|(link, held)| held.resets_on_detach(&survey.driver(link, None)));
            let reset = ports::standing(ifindex, &links).filter(|_| resets);
            if reset.is_none_or(|port| turns.allows(port)) {
                dataplane::detach(&pins, ifindex, &mut netlink)?;
                reset.inspect(|port| turns.reset(*port, sys::now()));
            } else {
                left.push(ifindex);
            }
        }
        if !turns.is_idle() {
            std::thread::sleep(POLL);
        }
    }
    pins.remove()
}
