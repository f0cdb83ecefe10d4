//! The rules for NIC drivers: which mode a port gets, which frames XDP may redirect, and when a
//! link may be reset. They take values and the time, and do no I/O.

mod known;
mod step;
#[cfg(test)]
mod tests;
mod turns;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

pub use known::Quirks;
use l2b_common::maps::Reach;
pub use step::{Held, Step};
pub use turns::{Standing, Turns};

use crate::problem::{Code, Problem};

/// About what fits a 4 KiB page beside XDP's headroom. Each driver has its own exact figure.
pub const SINGLE_BUFFER_MTU: u32 = 3000;

/// What the kernel says about one port's driver.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Driver {
    /// As `ethtool -i` gives it.
    pub name: Arc<str>,
    /// Whether it has native XDP at all. `None` if that could not be found out.
    pub has_native: Option<bool>,
    /// Linux tells these from 6.3 on.
    pub features: Option<Features>,
    /// Read only where the driver's quirks depend on them.
    pub queues: Option<u32>,
    pub private_flags: BTreeMap<String, bool>,
    /// One more than the number of the last CPU.
    pub cpus: u32,
    pub lro: bool,
}

/// Most drivers claim to send redirected frames only while the port has a native program.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Features {
    pub redirects: bool,
    pub receives_multi_buffer: bool,
    pub sends: bool,
    pub sends_multi_buffer: bool,
}

/// Something about a port that its operator should know, for `l2b check` and `l2b show problems`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caveat {
    pub code: Code,
    pub message: String,
    pub remedy: String,
}

impl From<Caveat> for Problem {
    fn from(Caveat { code, message, remedy }: Caveat) -> Self {
        Self::new(code, format!("{message}. {remedy}"))
    }
}

/// Why XDP cannot redirect some frames to a member that runs native XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// The kernel has refused a redirect with this error number.
    Refused(u32),
    DoesNotSend,
    Unproven,
    FewQueues(u32),
    SingleBuffer,
}

impl Limit {
    pub fn reach(limit: Option<Self>) -> Reach {
        match limit {
            None => Reach::Every,
            Some(Self::SingleBuffer) => Reach::SingleBuffer,
            Some(_) => Reach::None,
        }
    }
}

impl Driver {
    pub fn quirks(&self) -> Quirks {
        Quirks::of(&self.name)
    }

    /// Why an attempt at native mode is sure to fail.
    pub fn rules_out_native(&self, mtu: u32) -> Option<String> {
        let name = &self.name;
        if self.has_native == Some(false) {
            return Some(format!("its driver, {name}, has no native XDP"));
        }
        let highest = self.quirks().highest_mtu.filter(|highest| mtu > *highest)?;
        Some(format!("{name} has no native XDP at an MTU of {mtu}: lower it to {highest}"))
    }

    /// Puts into words why attaching failed. A BPF link gives only an error number.
    pub fn explain(&self, error: i32, mtu: u32) -> String {
        let may_be_the_mtu =
            mtu > 1500 && !self.features.is_some_and(|it| it.receives_multi_buffer);
        let cause = match error {
            libc::EPERM => "l2b lacks CAP_NET_ADMIN or CAP_BPF".to_owned(),
            libc::ENOMEM | libc::ENOSPC => {
                "it lacks memory or spare queues: `ethtool -L` can free some".to_owned()
            }
            libc::EINVAL | libc::EOPNOTSUPP if may_be_the_mtu => {
                format!("an MTU of {mtu} is probably too large for it: lower the MTU")
            }
            libc::EINVAL | libc::EOPNOTSUPP if self.lro => {
                "LRO is probably in the way: turn it off with `ethtool -K`".to_owned()
            }
            libc::ERANGE => "the MTU of the port or of its peer is too large".to_owned(),
            _ => "`dmesg` may say why".to_owned(),
        };
        format!("{} refused it with {}; {cause}", self.name, io::Error::from_raw_os_error(error))
    }

    /// Whether the driver acts on a native program's redirect. Others would drop the frame.
    pub fn redirects(&self) -> bool {
        self.features.map_or(self.quirks().redirects == Some(true), |it| it.redirects)
    }

    /// For a member that has a native program. `refusal` is the kernel's lasting error, if any.
    pub fn limit(&self, refusal: Option<u32>) -> Option<Limit> {
        let quirks = self.quirks();
        let few = |queues: &u32| quirks.needs_a_queue_for_each_cpu && *queues < self.cpus;
        match (self.features.map(|it| it.sends).or(quirks.redirects), self.queues.filter(few)) {
            (Some(false), _) => Some(Limit::DoesNotSend),
            (None, _) => Some(Limit::Unproven),
            (_, Some(queues)) => Some(Limit::FewQueues(queues)),
            _ if refusal.is_some() => refusal.map(Limit::Refused),
            // A kernel that has no feature bits redirects no such frame, and the program knows that.
            _ => (self.features.filter(|it| !it.sends_multi_buffer || quirks.truncates))
                .map(|_| Limit::SingleBuffer),
        }
    }

    /// Says why frames for the member `port` take the slower way, if any do.
    pub fn slow_egress(&self, port: &str, mtu: u32, limit: Limit) -> Option<Caveat> {
        let name = &self.name;
        let at_the_peer = "Run `ethtool -K PEER gro on` for the veth's other end";
        let (why, remedy) = match limit {
            Limit::Refused(error) => (
                format!(
                    "the kernel refused a redirect with {}",
                    io::Error::from_raw_os_error(error as i32)
                ),
                match &**name {
                    "veth" => format!("{at_the_peer}, and reload l2b"),
                    _ => "Reload l2b to try again".to_owned(),
                },
            ),
            Limit::DoesNotSend if &**name == "veth" => {
                ("its peer has neither GRO nor an XDP program".to_owned(), at_the_peer.to_owned())
            }
            Limit::DoesNotSend => (
                format!("{name} does not send redirected frames"),
                "Use a NIC whose driver does, or accept the cost".to_owned(),
            ),
            Limit::Unproven => (
                format!("this kernel does not tell whether {name} sends redirected frames"),
                "Boot Linux 6.3 or later, or accept the cost".to_owned(),
            ),
            Limit::FewQueues(queues) => (
                format!(
                    "{name} has {queues} queues for {} CPUs, and would drop the other CPUs' frames",
                    self.cpus
                ),
                format!("Run `ethtool -L {port} combined {}`, if the NIC has so many", self.cpus),
            ),
            Limit::SingleBuffer if mtu <= SINGLE_BUFFER_MTU => return None,
            Limit::SingleBuffer => (
                format!("{name} cannot send a redirected frame that spans several buffers"),
                format!("Lower the MTU to {SINGLE_BUFFER_MTU}, or accept the cost"),
            ),
        };
        let frames = if limit == Limit::SingleBuffer { "jumbo frames" } else { "frames" };
        let message = format!("{frames} for {port} take the slower way through tc, because {why}");
        Some(Caveat { code: Code::SlowPath, message, remedy })
    }

    /// The same for frames that arrive on `port`, when it has a native program.
    pub fn slow_ingress(&self, port: &str, mtu: u32) -> Option<Caveat> {
        let name = &self.name;
        let is_on = |flag: &&str| self.private_flags.get(*flag) == Some(&true);
        let (why, remedy) = if self.redirects() {
            let flag = self.quirks().empty_first_buffer.filter(is_on);
            let flag = flag.filter(|_| mtu > SINGLE_BUFFER_MTU)?;
            (
                format!("at an MTU of {mtu}, {name} may leave their first buffer empty"),
                format!("Run `ethtool --set-priv-flags {port} {flag} off`, or lower the MTU"),
            )
        } else {
            (
                format!("{name} is not known to redirect on this kernel"),
                "Use a newer kernel or another NIC, or accept the cost".to_owned(),
            )
        };
        let message =
            format!("labelled frames from {port} take the slower way through tc, because {why}");
        Some(Caveat { code: Code::SlowPath, message, remedy })
    }

    /// For a member whose far end is to be learnt.
    pub fn firmware_lldp(&self, port: &str) -> Option<Caveat> {
        let (flag, value) = self.quirks().firmware_lldp?;
        (self.private_flags.get(flag) == Some(&value)).then(|| Caveat {
            code: Code::FirmwareLldp,
            message: format!(
                "{port}'s firmware keeps LLDP frames, so l2b cannot learn its far end from them"
            ),
            remedy: format!(
                "Run `ethtool --set-priv-flags {port} {flag} {}`, or give the member a `remote-id`",
                if value { "off" } else { "on" }
            ),
        })
    }
}
