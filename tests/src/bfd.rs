//! Far ends for micro-BFD: FRR's bfdd behind a shim, and members that lose their frames in silence.

use std::net::IpAddr;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use serde_json::Value;

use crate::wire::{Mac, frame};
use crate::{Agent, Frr, Namespace, PacketSocket, Rig, wait};

/// RFC 7130 §2.2 and §2.3.
pub const PORT: u16 = 6784;
pub const DEDICATED_MAC: Mac = Mac([0x01, 0x00, 0x5e, 0x90, 0x00, 0x01]);
/// RFC 5881 §4: the only port that bfdd has for a single hop.
const SINGLE_HOP_PORT: u16 = 3784;
const UDP: u8 = 17;

/// Makes a port drop what the kernel sends on it, and keep its carrier.
pub fn silence(end: &Namespace, port: &str) -> Result<()> {
    end.run(&format!("tc qdisc add dev {port} root pfifo limit 0")).map(drop)
}

pub fn mend(end: &Namespace, port: &str) -> Result<()> {
    end.run(&format!("tc qdisc del dev {port} root")).map(drop)
}

/// Gives ports one address, as a bond would. l2b then moves frames between them.
pub fn share_address(end: &Namespace, ports: &[String]) -> Result<()> {
    let set = |port| format!("link set {port} address {}\n", Mac::local(1));
    end.ip(&ports.iter().map(set).collect::<String>()).map(drop)
}

/// The rows of `show health`.
pub fn health(agent: &Agent) -> Result<Vec<Value>> {
    Ok(serde_json::from_value(agent.show("health")?["members"].take())?)
}

/// Waits until the members have these states, such as `up down up`.
pub fn wait_states(agent: &Agent, states: &str) -> Result<()> {
    wait::until_equal("the members' states", states, || {
        let rows = health(agent)?;
        Ok(Vec::from_iter(rows.iter().filter_map(|row| row["state"].as_str())).join(" "))
    })
}

/// Waits until every member is in use, and its session has agreed on this detection time.
pub fn wait_sessions(agent: &Agent, detection_ms: u32) -> Result<()> {
    wait::until("every BFD session to be up", || {
        health(agent)?.iter().try_for_each(|row| {
            ensure!(row["state"] == "up" && row["bfd"]["detection_ms"] == detection_ms, "{row}");
            Ok(())
        })
    })
}

/// Where the addresses and the UDP header are, in an untagged datagram for `port`.
fn layout(frame: &[u8], port: u16) -> Option<(std::ops::Range<usize>, usize)> {
    let (addresses, udp) = match frame.get(12..24)? {
        [0x08, 0x00, 0x45, .., UDP] => (26..34, 34),
        [0x86, 0xdd, .., UDP, _, _, _] => (22..54, 54),
        _ => return None,
    };
    (frame.get(udp + 2..udp + 8)?.starts_with(&port.to_be_bytes())).then_some((addresses, udp))
}

/// The control packet in a micro-BFD frame.
pub fn control(frame: &[u8]) -> Option<&[u8]> {
    frame.get(layout(frame, PORT)?.1 + 8..)
}

/// Makes the checksums of a micro-BFD frame right again.
pub fn seal(frame: &mut [u8]) {
    let Some((addresses, udp)) = layout(frame, PORT) else { return };
    frame[udp + 6..udp + 8].fill(0);
    let pseudo_header = [&frame[addresses], &[0, UDP], &frame[udp + 4..udp + 6]].concat();
    let sum = frame::checksum(&[&pseudo_header, &frame[udp..]].concat());
    frame[udp + 6..udp + 8].copy_from_slice(if sum == [0; 2] { &[0xff; 2] } else { &sum });
    if udp == 34 {
        frame[24..26].fill(0);
        let sum = frame::checksum(&frame[14..34]);
        frame[24..26].copy_from_slice(&sum);
    }
}

/// Changes the port, and the checksum by as much, so that bfdd's kernel still judges l2b's own.
fn to_single_hop(mut frame: Vec<u8>) -> Option<Vec<u8>> {
    let (_, udp) = layout(&frame, PORT)?;
    let old = u16::from_be_bytes([frame[udp + 6], frame[udp + 7]]);
    let sum = frame::checksum(&[!old, !PORT, SINGLE_HOP_PORT].map(u16::to_be_bytes).concat());
    frame[udp + 2..udp + 4].copy_from_slice(&SINGLE_HOP_PORT.to_be_bytes());
    frame[udp + 6..udp + 8].copy_from_slice(if sum == [0; 2] { &[0xff; 2] } else { &sum });
    Some(frame)
}

fn to_micro(mut frame: Vec<u8>) -> Option<Vec<u8>> {
    let (_, udp) = layout(&frame, SINGLE_HOP_PORT)?;
    frame[udp + 2..udp + 4].copy_from_slice(&PORT.to_be_bytes());
    seal(&mut frame);
    Some(frame)
}

/// Lets a thread run ahead of whatever else loads the machine, as a router's line card would.
fn hasten(thread: u32) -> Result<()> {
    let mut chrt = crate::tools::command("chrt");
    crate::tools::output(chrt.args(["--fifo", "--pid", "10", &thread.to_string()])).map(drop)
}

/// ```text
/// [router] mN ── mN (shim) fN ── fN [bfdd]
/// ```
///
/// bfdd has one single-hop session for each member of a [`Rig`], at 3 x 50 ms.
pub struct Bfdd {
    pub frr: Frr,
    /// The router's address and bfdd's.
    pub addresses: [IpAddr; 2],
    shim: Arc<Shim>,
    thread: Option<JoinHandle<Result<()>>>,
}

/// Each with its member's number.
pub type Frames = Vec<(usize, Vec<u8>)>;

struct Shim {
    /// For each member: the socket towards the router, the one towards bfdd, and whether it is cut.
    wires: Vec<([PacketSocket; 2], AtomicBool)>,
    /// What the router has sent, and what bfdd has.
    seen: Mutex<[Frames; 2]>,
    is_stopped: AtomicBool,
}

impl Shim {
    fn run(&self) -> Result<()> {
        while !self.is_stopped.load(Ordering::Relaxed) {
            let sockets = self.wires.iter().flat_map(|(sockets, _)| sockets);
            let mut ready =
                Vec::from_iter(sockets.map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)));
            poll(&mut ready, 50u8).ok();
            for (number, ([router, bfdd], is_cut)) in (1..).zip(&self.wires) {
                let sent =
                    Vec::from_iter(router.drain()?.into_iter().filter(|it| control(it).is_some()));
                let answers = Vec::from_iter(bfdd.drain()?.into_iter().filter_map(to_micro));
                if !is_cut.load(Ordering::Relaxed) {
                    sent.iter()
                        .cloned()
                        .filter_map(to_single_hop)
                        .try_for_each(|it| bfdd.send(&it))?;
                    // Attaching or detaching XDP may make a veth refuse a frame.
                    answers.iter().for_each(|frame| _ = router.send(frame));
                }
                let mut seen = self.seen.lock().unwrap_or_else(PoisonError::into_inner);
                for (log, frames) in seen.iter_mut().zip([sent, answers]) {
                    log.extend(frames.into_iter().map(|frame| (number, frame)));
                }
            }
        }
        Ok(())
    }
}

impl Bfdd {
    pub fn start(rig: &Rig, ipv6: bool) -> Result<Self> {
        let (router, own) =
            if ipv6 { ("2001:db8::1", "2001:db8::2") } else { ("192.0.2.1", "192.0.2.2") };
        let (namespace, numbers) = (Namespace::new()?, 1..=rig.members.len());
        namespace.sysctl("net.ipv6.conf.default.disable_ipv6", "0")?;
        for scope in ["all", "default"] {
            namespace.sysctl(&format!("net.ipv4.conf.{scope}.rp_filter"), "0")?;
        }
        let ports = Vec::from_iter(numbers.map(|number| format!("f{number}")));
        rig.outside.connect(&namespace, &ports, 1500)?;
        let (mut config, mut wires) = ("bfd\n".to_owned(), Vec::new());
        for (member, port) in rig.members.iter().zip(&ports) {
            let (length, flag) = if ipv6 { (64, "nodad") } else { (24, "") };
            namespace.ip(&format!(
                "address add {own}/{length} dev {port} {flag}\n\
                 neighbor add {router} lladdr {DEDICATED_MAC} dev {port}"
            ))?;
            config += &format!(
                " peer {router} interface {port}\n  receive-interval 50\n  transmit-interval 50\n exit\n"
            );
            let sockets = [rig.outside.socket(member)?, rig.outside.socket(port)?];
            wires.push((sockets, AtomicBool::new(false)));
        }
        let mut frr = Frr::start(&namespace, &[("bfdd", &config)])?;
        hasten(frr.process("bfdd")?.pid())?;
        let shim = Arc::new(Shim { wires, seen: Mutex::default(), is_stopped: false.into() });
        let theirs = Arc::clone(&shim);
        let thread = thread::spawn(move || {
            hasten(nix::unistd::gettid().as_raw().try_into()?)?;
            theirs.run()
        });
        Ok(Self { frr, addresses: [router.parse()?, own.parse()?], shim, thread: Some(thread) })
    }

    /// The router's `bfd` key. `more` goes inside its table, and starts with a comma.
    pub fn key(&self, more: &str) -> String {
        let [local, peer] = self.addresses;
        format!("bfd = {{ local = '{local}', peer = '{peer}', interval-ms = 50{more} }}\n")
    }

    /// Makes the shim lose the BFD packets of member `number`, or pass them again.
    pub fn cut(&self, number: usize, is_cut: bool) {
        self.shim.wires[number - 1].1.store(is_cut, Ordering::Relaxed);
    }

    /// The frames that the router has sent, and those of bfdd.
    pub fn seen(&self) -> [Frames; 2] {
        self.shim.seen.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// One field of each session, in the order of the members. `view` is `peers` or `peers counters`.
    pub fn field(&self, view: &str, name: &str) -> Result<Vec<Value>> {
        let text = self.frr.show("bfdd", &format!("bfd {view} json"))?;
        let mut peers: Vec<Value> = serde_json::from_str(&text).with_context(|| text.clone())?;
        peers.sort_by_key(|peer| peer["interface"].to_string());
        Ok(peers.iter().map(|peer| peer[name].clone()).collect())
    }

    /// Waits until bfdd's sessions have these states, such as `up down`.
    pub fn wait_states(&self, states: &str) -> Result<()> {
        wait::until_equal("bfdd's states", states, || {
            let found = self.field("peers", "status")?;
            Ok(Vec::from_iter(found.iter().filter_map(Value::as_str)).join(" "))
        })
    }
}

impl Drop for Bfdd {
    fn drop(&mut self) {
        self.shim.is_stopped.store(true, Ordering::Relaxed);
        if let Some(Ok(Err(error))) = self.thread.take().map(JoinHandle::join) {
            eprintln!("the shim failed: {error:#}");
        }
    }
}
