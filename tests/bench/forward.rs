//! What it costs to forward a frame: l2b, beside bare XDP programs and the kernel.

use std::io::Write;
use std::thread;

use anyhow::{Result, anyhow};
use l2b_lab::wire::{Lsp, Mac, frame, tlv25};
use l2b_lab::{Rig, tools};

use crate::figures::{Figures, alternate, pool};
use crate::floors;
use crate::polls::{self, Cost, Feed, Traffic, attach};
use crate::router::{FIRST_LABEL, LABELS, MEMBERS, Router, SENDER, labels_of};
use crate::sys::{Counter, Object};

const FRAME_LEN: usize = 64;
const ROUNDS: usize = 41;
/// In each contender's turn.
const BURSTS: usize = 30;
const SET_UPS: usize = 3;
/// The labels that carry traffic, unless a figure's name says otherwise.
const BUSY_LABELS: usize = 100;
const SET_LABEL: u32 = FIRST_LABEL + LABELS;

/// A frame of this length for each label, each of another flow.
fn labelled(destination: Mac, labels: impl Iterator<Item = u32>, length: usize) -> Vec<Vec<u8>> {
    let frame = |(label, flow)| {
        frame::labelled(destination, &[label], 64, &frame::ipv4(flow, 64, length - 18))
    };
    labels.zip(1024..).map(frame).collect()
}

/// A short frame for each of a member's busy labels.
pub fn busy(destination: Mac, member: u32) -> Vec<Vec<u8>> {
    labelled(destination, labels_of(member).take(BUSY_LABELS), FRAME_LEN)
}

/// A router like l2b's, with something else in l2b's place.
struct Contender {
    feed: Feed,
    frames: Vec<Vec<u8>>,
    _program: Option<Object>,
    _rig: Rig,
}

impl Contender {
    fn new(prepare: impl FnOnce(&Rig) -> Result<(Option<Object>, Vec<Vec<u8>>)>) -> Result<Self> {
        let rig = Rig::new(1)?;
        let (program, frames) = prepare(&rig)?;
        let _program = program.map(|program| attach(&rig.router, "in0", &program)).transpose()?;
        Ok(Self { feed: Feed::new(&rig)?, frames, _program, _rig: rig })
    }

    fn traffic(&self) -> Traffic<'_> {
        self.feed.traffic(&self.frames)
    }

    fn xdp(program: impl FnOnce(u32) -> Result<Object>) -> Result<Self> {
        Self::new(|rig| Ok((Some(program(rig.router.ifindex("m1")?)?), busy(rig.mac, 1))))
    }

    fn kernel_ipv4() -> Result<Self> {
        Self::new(|rig| {
            rig.router.sysctl("net.ipv4.ip_forward", "1")?;
            rig.router.ip(&format!(
                "address add 198.51.100.2/24 dev in0\naddress add 10.0.12.1/24 dev m1\n\
                 neighbour add 10.0.12.2 lladdr {} dev m1\nroute add 203.0.113.0/24 via 10.0.12.2",
                Rig::NEIGHBOR_MAC
            ))?;
            let packet = frame::ipv4(1, 64, FRAME_LEN - 14);
            Ok((None, vec![frame::ethernet(rig.mac, SENDER, frame::IPV4, &packet)]))
        })
    }

    fn kernel_mpls() -> Result<Self> {
        Self::new(|rig| {
            rig.router.sysctl("net.mpls.platform_labels", "120000")?;
            rig.router.sysctl("net.mpls.conf.in0.input", "1")?;
            rig.router
                .ip(&format!("neighbour add 10.0.12.2 lladdr {} dev m1", Rig::NEIGHBOR_MAC))?;
            // The kernel's table is an array, so routes that carry nothing would cost it nothing.
            let mut routes = tempfile::NamedTempFile::new()?;
            for label in labels_of(1).take(BUSY_LABELS) {
                writeln!(routes, "route add {label} via inet 10.0.12.2 dev m1")?;
            }
            tools::output(rig.router.command("ip").args(["-M", "-batch"]).arg(routes.path()))?;
            Ok((None, busy(rig.mac, 1)))
        })
    }
}

/// The costs of each kind of traffic, round by round.
fn race<const N: usize>(traffic: [Traffic<'_>; N], bursts: usize) -> Result<[Vec<Cost>; N]> {
    let send = move || {
        polls::become_sender()?;
        let mut turns = traffic.each_ref().map(|traffic| move |_| traffic.time(bursts));
        alternate(ROUNDS, turns.each_mut().map(|turn| turn as _))
    };
    thread::scope(|scope| scope.spawn(send).join()).map_err(|_| anyhow!("the sender panicked"))?
}

fn times(costs: Vec<Cost>) -> Vec<f64> {
    costs.iter().map(|cost| cost.router).collect()
}

/// The sender's times; then those of l2b, of a bare pop, of a counted pop, of a bare redirect and of the kernel.
fn against(kernel: &Contender, bursts: usize) -> Result<[Vec<f64>; 6]> {
    let router = Router::start()?;
    let feed = Feed::new(&router.rig)?;
    let (pop, redirect) = (Contender::xdp(floors::pop)?, Contender::xdp(floors::redirect)?);
    let counters = [Counter::new()?, Counter::new()?];
    let counted = Contender::xdp(|member| floors::counted_pop(member, &counters))?;
    let ours = feed.traffic(&busy(router.rig.mac, 1));
    let costs = race(
        [ours, pop.traffic(), counted.traffic(), redirect.traffic(), kernel.traffic()],
        bursts,
    )?;
    expect_all_by_xdp(&router, &feed)?;
    let sender = costs[0].iter().map(|cost| cost.sender).collect();
    let [ours, pop, counted, redirect, kernel] = costs.map(times);
    Ok([sender, ours, pop, counted, redirect, kernel])
}

fn expect_all_by_xdp(router: &Router, feed: &Feed) -> Result<()> {
    router.agent.wait_counter("xdp", "forwarded", feed.arrivals()?)?;
    router.agent.wait_counter("xdp", "left_to_kernel", 0)
}

pub fn against_floors_and_ipv4(figures: &mut Figures) -> Result<()> {
    let [sender, ours, pop, counted, redirect, kernel] =
        pool(SET_UPS, || against(&Contender::kernel_ipv4()?, BURSTS))?;
    figures.ratio("forward_pop", &ours, &pop);
    figures.ratio("forward_counted_pop", &counted, &pop);
    figures.ratio("forward_floor", &ours, &redirect);
    figures.ratio("forward_ipv4", &kernel, &ours);
    figures.add("forward_ns", &ours);
    figures.add("forward_bare_pop_ns", &pop);
    figures.add("forward_counted_pop_ns", &counted);
    figures.add("forward_bare_redirect_ns", &redirect);
    figures.add("forward_kernel_ipv4_ns", &kernel);
    figures.add("forward_sender_ns", &sender);
    Ok(())
}

/// `release` goes into the names of the figures.
pub fn against_mpls(release: &str, figures: &mut Figures) -> Result<()> {
    // An emulated burst takes some twenty times as long.
    let [sender, ours, pop, counted, redirect, kernel] =
        against(&Contender::kernel_mpls()?, BURSTS / 5)?;
    figures.ratio(&format!("forward_mpls{release}"), &kernel, &ours);
    figures.add(&format!("guest{release}_forward_ns"), &ours);
    figures.add(&format!("guest{release}_bare_pop_ns"), &pop);
    figures.add(&format!("guest{release}_counted_pop_ns"), &counted);
    figures.add(&format!("guest{release}_bare_redirect_ns"), &redirect);
    figures.add(&format!("guest{release}_kernel_mpls_ns"), &kernel);
    figures.add(&format!("guest{release}_sender_ns"), &sender);
    Ok(())
}

/// Traffic that is not the usual: to a set, to a VLAN, in long frames and over many labels.
pub fn other_traffic(figures: &mut Figures) -> Result<()> {
    let (router, tagging) = (Router::start()?, Router::start_with("vlan = 10\n")?);
    let sids = tlv25::adj_sids(tlv25::LABEL | tlv25::SET, 1, &[SET_LABEL; MEMBERS as usize]);
    let members = tlv25::descriptor(&Vec::from_iter(1..=MEMBERS), &[sids]);
    let set = tlv25::bundle(Rig::NEIGHBOR, 0, &[], &[members]);
    router.rig.inject(&Lsp::new(Rig::ROUTER, 1).fragment(100).with(set))?;
    router.agent.wait_counter("agent", "labels", u64::from(LABELS) + 1)?;

    let (feed, tagged, mac) = (Feed::new(&router.rig)?, Feed::new(&tagging.rig)?, router.rig.mac);
    let (names, traffic) = (
        ["usual", "set", "1500_octets", "2500_labels", "10000_labels", "vlan"],
        [
            feed.traffic(&busy(mac, 1)),
            feed.traffic(&labelled(mac, [SET_LABEL; 192].into_iter(), FRAME_LEN)),
            feed.traffic(&labelled(mac, labels_of(1).take(BUSY_LABELS), 1500)),
            feed.traffic(&labelled(mac, labels_of(1), FRAME_LEN)),
            feed.traffic(&labelled(mac, FIRST_LABEL..FIRST_LABEL + LABELS, FRAME_LEN)),
            tagged.traffic(&busy(tagging.rig.mac, 1)),
        ],
    );
    for (name, costs) in names.into_iter().zip(race(traffic, BURSTS)?) {
        figures.add(&format!("forward_{name}_ns"), &times(costs));
    }
    expect_all_by_xdp(&router, &feed).and(expect_all_by_xdp(&tagging, &tagged))
}
