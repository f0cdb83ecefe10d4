//! The least that an XDP program can do for each job, assembled by hand (RFC 9669).

use anyhow::{Context, Result};

use crate::sys::{Counter, Object, Ring};

const DROP: u32 = 1;
pub const PASS: u32 = 2;

const MAP_LOOKUP: u32 = 1;
const REDIRECT: u32 = 23;
const ADJUST_HEAD: u32 = 44;
const RING_RESERVE: u32 = 131;
const RING_SUBMIT: u32 = 132;
const FRAME_LENGTH: u32 = 188;
const LOAD_BYTES: u32 = 189;

const EXIT: u64 = 0x95;

fn instruction(code: u8, to: u64, from: u64, offset: i16, value: u32) -> u64 {
    u64::from(code) | to << 8 | from << 12 | u64::from(offset as u16) << 16 | u64::from(value) << 32
}

fn set(to: u64, value: u32) -> u64 {
    instruction(0xb7, to, 0, 0, value)
}

fn copy(to: u64, from: u64) -> u64 {
    instruction(0xbf, to, from, 0, 0)
}

fn add(to: u64, value: i32) -> u64 {
    instruction(0x07, to, 0, 0, value as u32)
}

fn call(helper: u32) -> u64 {
    instruction(0x85, 0, 0, 0, helper)
}

fn skip_if_null(instructions: i16) -> u64 {
    instruction(0x15, 0, 0, instructions, 0)
}

/// Puts a map in register 1. The slot after it must be zero.
fn first_argument(map: &Object) -> u64 {
    instruction(0x18, 1, 1, 0, map.descriptor())
}

fn load(code: &[u64]) -> Result<Object> {
    Object::xdp_program(code).context("cannot load a floor program")
}

/// Gives every frame this verdict.
pub fn empty(verdict: u32) -> Result<Object> {
    load(&[set(0, verdict), EXIT])
}

/// Sends every frame, unchanged, to one interface.
pub fn redirect(ifindex: u32) -> Result<Object> {
    load(&[set(1, ifindex), set(2, 0), call(REDIRECT), EXIT])
}

/// Removes a label, writes fixed addresses and redirects, with no lookup, check or counter.
pub fn pop(ifindex: u32) -> Result<Object> {
    load(&[&[copy(6, 1)], &pop_and_redirect(ifindex)[..]].concat())
}

/// A [`pop`] that also learns the frame's length and raises two counters, as l2b has to.
pub fn counted_pop(ifindex: u32, counters: &[Counter; 2]) -> Result<Object> {
    let length = vec![copy(6, 1), call(FRAME_LENGTH)];
    load(&[length, count(&counters[0]), count(&counters[1]), pop_and_redirect(ifindex)].concat())
}

/// The context must be in register 6.
fn pop_and_redirect(ifindex: u32) -> Vec<u64> {
    let (load_word, skip_if_above, store_word, store_half) = (0x61, 0x2d, 0x62, 0x6a);
    let shorten = [copy(1, 6), set(2, 4), call(ADJUST_HEAD)];
    // The verifier insists on this one comparison with the frame's end.
    let bounds = [instruction(load_word, 2, 6, 0, 0), instruction(load_word, 3, 6, 4, 0)];
    let compare = [copy(4, 2), add(4, 14), instruction(skip_if_above, 4, 3, 4, 0)];
    let words = [(0, [2, 0, 0, 0]), (4, [0, 2, 2, 0]), (8, [0, 0, 0, 1])];
    let addresses =
        words.map(|(at, word)| instruction(store_word, 2, 0, at, u32::from_ne_bytes(word)));
    let ethertype = instruction(store_half, 2, 0, 12, 0x0800_u16.to_be().into());
    let send = [set(1, ifindex), set(2, 0), call(REDIRECT), EXIT];
    [&shorten[..], &bounds, &compare, &addresses, &[ethertype], &send].concat()
}

/// Copies frames of one length straight into a ring, and passes them.
pub fn ring_copy(ring: &Ring, length: u32) -> Result<Object> {
    let reserve =
        [copy(6, 1), first_argument(ring.map()), 0, set(2, length), set(3, 0), call(RING_RESERVE)];
    let fill = [copy(7, 0), copy(1, 6), set(2, 0), copy(3, 7), set(4, length), call(LOAD_BYTES)];
    let submit = [copy(1, 7), set(2, 0), call(RING_SUBMIT), set(0, PASS)];
    load(&[&reserve[..], &[skip_if_null(10)], &fill, &submit, &[EXIT]].concat())
}

/// Counts every frame and drops it.
pub fn sink(counter: &Counter) -> Result<Object> {
    load(&[count(counter), vec![set(0, DROP), EXIT]].concat())
}

fn count(counter: &Counter) -> Vec<u64> {
    let (store_word, load_long, store_long) = (0x62, 0x79, 0x7b);
    let key = [instruction(store_word, 10, 0, -4, 0), copy(2, 10), add(2, -4)];
    let look_up = [first_argument(counter.map()), 0, call(MAP_LOOKUP), skip_if_null(3)];
    let count =
        [instruction(load_long, 1, 0, 0, 0), add(1, 1), instruction(store_long, 0, 1, 0, 0)];
    [&key[..], &look_up, &count].concat()
}
