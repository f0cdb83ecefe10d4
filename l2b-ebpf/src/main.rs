//! l2b's XDP, tc and tracepoint programs. They need Linux 5.18, for `bpf_loop` and multi-buffer XDP.
//!
//! Nothing here is trusted: the programs report what was on the wire, and forward only what the
//! agent has put in `fib`.
#![no_std]
#![no_main]
#![cfg_attr(target_arch = "bpf", feature(asm_experimental_arch))]

mod bfd;
mod classify;
mod csnp;
mod detour;
mod flow;
mod forward;
mod insert;
mod lsp;
mod maps;
mod marked;
mod order;
mod packet;
mod pop;
mod refusal;
mod relay;
mod ring;
mod route;
mod seen;
mod shortcut;
mod stamp;
mod tag;
mod unaligned;
mod walk;

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{classifier, raw_tracepoint, xdp};
use aya_ebpf::programs::{RawTracePointContext, TcContext, XdpContext};
use classify::{Class, classify, classify_arriving};
use l2b_common::maps::MAX_FRAME;
use maps::count;
use packet::{Arriving, Leaving, Packet, detached};

/// Lets the next program or filter decide: `TCX_NEXT` and `TC_ACT_UNSPEC` alike.
const TC_NEXT: i32 = -1;
const TC_DROP: i32 = 2;

#[xdp(frags)]
pub fn l2b_xdp(ctx: XdpContext) -> u32 {
    if shortcut::is_transit(Arriving(ctx.ctx)) {
        return XDP_PASS;
    }
    // LLVM keeps the context and the last verdict on the stack. The copies spare transit frames that.
    let packet = Arriving(detached(ctx.ctx as usize) as *mut _);
    if let Some(verdict) = shortcut::steer(packet) {
        return verdict;
    }
    let verdict = match classify_arriving(packet) {
        Class::Transit => XDP_PASS,
        Class::Labelled { at, vlans } => forward::steer(packet, at, vlans),
        Class::Lsp { at } => lsp::arrive(packet, at),
        Class::Bfd { at } => bfd::arrive(packet, at),
        Class::Stamp => stamp::arrive(packet),
        Class::Csnp { .. } | Class::Control => {
            count!(control_frames);
            ring::frame(packet);
            XDP_PASS
        }
    };
    detached(verdict as usize) as u32
}

#[classifier]
pub fn l2b_ingress(ctx: TcContext) -> i32 {
    if let Some(verdict) = stamp::send_back(ctx.skb.skb) {
        return verdict;
    }
    bfd::send_answer(ctx.skb.skb).unwrap_or_else(|| relay::steer(relay::Passed(ctx.skb.skb)))
}

#[classifier]
pub fn l2b_egress(ctx: TcContext) -> i32 {
    let packet = Leaving(ctx.skb.skb);
    if stamp::leave(packet) {
        return TC_NEXT;
    }
    if !tag::mirrored(packet) {
        return TC_DROP;
    }
    if let Some(verdict) = detour::divert(packet) {
        return verdict;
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
    let Some(scratch) = ring::copy(packet) else { return TC_NEXT };
    let hold = hold && packet.length() <= MAX_FRAME;
    scratch.header.hidden = hold.into();
    // A CSNP that the agent did not get whole leaves as it is.
    if ring::send(scratch) && hold { csnp::consume() } else { TC_NEXT }
}

/// The arguments are the ingress device, the program, the target, the error, the map's type and ID,
/// and the key in the map.
#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
pub fn l2b_unqueued(ctx: RawTracePointContext) -> i32 {
    if refusal::own_port(ctx.arg(0)).is_some() {
        refusal::note(ctx.arg(6), 1, ctx.arg(3));
    }
    0
}

/// The arguments are the ingress device, the member, the frames sent and dropped, and the error.
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
pub fn l2b_unsent(ctx: RawTracePointContext) -> i32 {
    let dropped: u32 = ctx.arg(3);
    if dropped != 0
        && refusal::own_port(ctx.arg(0)).is_some()
        && let Some(member) = refusal::own_port(ctx.arg(1))
    {
        refusal::note(member, dropped, ctx.arg(4));
    }
    0
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses an endless loop, so a program that could panic never loads.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
