//! A network namespace with its own sysfs and bpffs.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::net::if_::if_nameindex;
use nix::sched::{CloneFlags, setns, unshare};

use crate::wire::Mac;
use crate::{PacketSocket, sys, tools, wait};

/// One router or host. It has no name, so the kernel removes it, with its interfaces and pins,
/// once the last clone, socket and process of it are gone.
///
/// IPv6 is off, so that links are silent; [`Namespace::sysctl`] turns it on.
#[derive(Clone)]
pub struct Namespace(Handles);

#[derive(Clone)]
pub(crate) struct Handles {
    network: Arc<Network>,
    mounts: Arc<File>,
}

struct Network(File);

impl Drop for Network {
    /// The kernel would delete all the interfaces under one lock, which every namespace shares. For
    /// many, that takes so long that the routers of other tests lose their adjacencies.
    fn drop(&mut self) {
        const MANY: usize = 12;
        let _ = on_another_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            if if_nameindex()?.iter().count() >= MANY {
                let veths = ip(tools::command("ip"), "link show type veth")?;
                let names = veths.lines().filter_map(|it| it.split_once('@')?.0.split(' ').nth(1));
                let lines: String = names.map(|name| format!("link delete {name}\n")).collect();
                ip(tools::command("ip"), &lines)?;
            }
            anyhow::Ok(())
        });
    }
}

impl Handles {
    pub(crate) fn join(&self) -> nix::Result<()> {
        setns(&self.network.0, CloneFlags::CLONE_NEWNET)?;
        setns(&self.mounts, CloneFlags::CLONE_NEWNS)
    }
}

fn on_another_thread<T: Send>(job: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(job).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Gives `lines` to `command`, which is `ip`, as one batch.
pub(crate) fn ip(mut command: Command, lines: &str) -> Result<String> {
    let mut batch = tempfile::tempfile()?;
    writeln!(batch, "{lines}")?;
    batch.rewind()?;
    tools::output(command.args(["-batch", "-"]).stdin(batch))
        .with_context(|| format!("ip commands:\n{lines}"))
}

impl Namespace {
    pub fn new() -> Result<Self> {
        on_another_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
                .context("cannot make a namespace: run as root, or use `cargo xtask test`")?;
            let none = None::<&str>;
            mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)?;
            for (kind, path) in [("sysfs", "/sys"), ("bpf", "/sys/fs/bpf")] {
                mount(Some(kind), path, Some(kind), MsFlags::empty(), none)
                    .with_context(|| format!("cannot mount {path}"))?;
            }
            fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")?;
            Ok(Self(Handles {
                network: Network(File::open("/proc/thread-self/ns/net")?).into(),
                mounts: File::open("/proc/thread-self/ns/mnt")?.into(),
            }))
        })
    }

    /// Runs `job` inside. Sockets and files that it opens stay tied to the namespace.
    pub fn enter<T: Send>(&self, job: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_another_thread(|| {
            unshare(CloneFlags::CLONE_FS)?;
            self.0.join()?;
            job()
        })
    }

    /// A command that runs inside, in the root directory.
    pub fn command(&self, program: impl Into<PathBuf>) -> Command {
        let mut command = tools::command(program);
        sys::join_before_exec(&mut command, self.0.clone());
        command
    }

    /// Runs a command line, split at white space, and returns its output.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        tools::output(self.command(words.next().unwrap_or_default()).args(words))
    }

    /// Runs `ip` commands, one a line and without the word `ip`, in one process.
    pub fn ip(&self, lines: &str) -> Result<String> {
        ip(self.command("ip"), lines)
    }

    /// What stands for this namespace after `netns` in an `ip` command.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.network.0.as_raw_fd())
    }

    /// Sets a kernel parameter, named as for sysctl(8).
    pub fn sysctl(&self, name: &str, value: &str) -> Result<()> {
        let path = format!("/proc/sys/{}", name.replace('.', "/"));
        self.enter(|| fs::write(&path, value).with_context(|| format!("cannot set {name}")))
    }

    /// An interface's attribute in sysfs, such as `mtu` or `bonding_slave/state`.
    pub fn attribute(&self, port: &str, name: &str) -> Result<String> {
        let path = format!("/sys/class/net/{port}/{name}");
        let text = self.enter(|| fs::read_to_string(&path).with_context(|| path.clone()))?;
        Ok(text.trim().to_owned())
    }

    pub fn ifindex(&self, port: &str) -> Result<u32> {
        Ok(self.attribute(port, "ifindex")?.parse()?)
    }

    pub fn mac(&self, port: &str) -> Result<Mac> {
        self.attribute(port, "address")?.parse()
    }

    pub fn socket(&self, port: &str) -> Result<PacketSocket> {
        self.enter(|| PacketSocket::open(port))
    }

    /// Makes a point-to-point interface without Ethernet headers. It lasts as long as the result.
    pub fn tunnel(&self, name: &str) -> Result<File> {
        self.enter(|| sys::open_tunnel(name).with_context(|| format!("cannot make {name}")))
    }

    /// Joins each of `ports` to a port of the same name in `peer` with a veth pair, and waits
    /// until they carry frames. Either end can be the target of an XDP redirect.
    pub fn connect(&self, peer: &Self, ports: &[impl AsRef<str>], mtu: u32) -> Result<()> {
        let ports: Vec<_> = ports.iter().map(AsRef::as_ref).collect();
        let (mut near, mut far) = (String::new(), String::new());
        for port in &ports {
            let there = peer.path();
            near += &format!(
                "link add {port} mtu {mtu} up type veth peer name {port} mtu {mtu} netns {there}\n"
            );
            far += &format!("link set {port} up\n");
        }
        self.ip(&near)?;
        peer.ip(&far)?;
        for end in [self, peer] {
            end.enable_gro(&ports)?;
            ports.iter().try_for_each(|port| end.wait_up(port))?;
        }
        Ok(())
    }

    /// A veth takes redirected frames only if it has GRO or an XDP program.
    pub fn enable_gro(&self, ports: &[&str]) -> Result<()> {
        self.enter(|| {
            let socket = UnixDatagram::unbound()?;
            ports.iter().try_for_each(|port| {
                sys::enable_gro(&socket, port)
                    .with_context(|| format!("cannot turn GRO on for {port}"))
            })
        })
    }

    /// Waits until a port is operational: it drops what is sent before that.
    pub fn wait_up(&self, port: &str) -> Result<()> {
        wait::until_equal(&format!("{port} to come up"), "up", || self.attribute(port, "operstate"))
    }
}
