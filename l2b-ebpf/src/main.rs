//! l2b's XDP and tc programs. They need Linux 5.18, for `bpf_loop` and multi-buffer XDP.
//!
//! Nothing here is trusted: the programs report what was on the wire, and forward only what the
//! agent has put in `fib`.
#![no_std]
#![no_main]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod classify;
mod csnp;
mod flow;
mod forward;
mod lsp;
mod maps;
mod packet;
mod report;
mod route;
mod tag;
mod unaligned;
mod walk;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use classify::{Class, classify};
use l2b_common::maps::MAX_FRAME;
use maps::count;
use packet::{Arriving, Leaving, Packet};

/// Lets the next program or filter decide: `TCX_NEXT` and `TC_ACT_UNSPEC` alike.
const TC_NEXT: i32 = -1;
const TC_DROP: i32 = 2;

#[xdp(frags)]
pub fn l2b_xdp(ctx: XdpContext) -> u32 {
    let packet = Arriving(ctx.ctx);
    match classify(packet) {
        Class::Transit => XDP_PASS,
        Class::Labelled { at, vlans } => forward::steer(packet, at, vlans),
        Class::Lsp { at } => lsp::arrive(packet, at),
        Class::Csnp { .. } | Class::Control => {
            count!(control_frames);
            report::frame(packet);
            XDP_PASS
        }
    }
}

#[classifier]
pub fn l2b_egress(ctx: TcContext) -> i32 {
    let packet = Leaving(ctx.skb.skb);
    if !tag::mirrored(packet) {
        return TC_DROP;
    }
    let hold = match classify(packet) {
        Class::Lsp { at } if lsp::is_news(packet, at) => false,
        Class::Csnp { at } => csnp::is_awaited(packet, at) == Some(true),
        Class::Control => false,
        _ => return TC_NEXT,
    };
    if !packet.is_from_a_daemon() {
        return TC_NEXT;
    }
    count!(egress_frames);
    let Some(scratch) = report::copy(packet) else { return TC_NEXT };
    let hold = hold && packet.length() <= MAX_FRAME;
    scratch.header.hidden = hold.into();
    // A CSNP that the agent did not get whole leaves as it is.
    if report::send(scratch) && hold { csnp::consume() } else { TC_NEXT }
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses an endless loop, so a program that could panic never loads.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
