//! A port's driver, speed and settings, from `SIOCETHTOOL`. Unlike sysfs, it follows the network
//! namespace.

use std::collections::BTreeMap;

use super::interface::ioctl;

// From linux/ethtool.h.
const GET_SETTINGS: u32 = 0x1;
const GET_DRIVER: u32 = 0x3;
const GET_STRINGS: u32 = 0x1b;
const GET_FLAGS: u32 = 0x25;
const GET_PRIVATE_FLAGS: u32 = 0x27;
const GET_CHANNELS: u32 = 0x3c;
const FLAG_RX_VLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;
const PRIVATE_FLAG_NAMES: u32 = 2;
const STRING_WORDS: usize = 8;
/// Where `struct ethtool_drvinfo` has `n_priv_flags`, in words.
const PRIVATE_FLAG_COUNT: usize = 44;

/// # Safety
/// `words` must start with a command, and have room for its answer.
unsafe fn exchange(name: &str, words: &mut [u32]) -> Option<()> {
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
    // SAFETY: the caller vouches for the room.
    unsafe { ioctl(name, libc::SIOCETHTOOL, data) }.ok()
}

/// Runs a command whose answer fits in 64 words, the first of which is the command.
fn query(name: &str, command: u32) -> Option<[u32; 64]> {
    let mut words = [0; 64];
    words[0] = command;
    // SAFETY: `words` is larger than the answer to any command that is given to this function.
    unsafe { exchange(name, &mut words) }.map(|()| words)
}

fn text(words: &[u32]) -> String {
    let octets = bytemuck::cast_slice::<_, u8>(words).split(|octet| *octet == 0).next();
    String::from_utf8_lossy(octets.unwrap_or_default()).into_owned()
}

pub fn driver(name: &str) -> Option<String> {
    Some(text(&query(name, GET_DRIVER)?[1..=STRING_WORDS]))
}

/// How many queues can send.
pub fn queues(name: &str) -> Option<u32> {
    let [_, _, _, _, _, _, sending, _, combined, ..] = query(name, GET_CHANNELS)?;
    Some(sending.saturating_add(combined))
}

/// What `ethtool --show-priv-flags` lists.
pub fn private_flags(name: &str) -> Option<BTreeMap<String, bool>> {
    let count = query(name, GET_DRIVER)?[PRIVATE_FLAG_COUNT];
    (1..=u32::BITS).contains(&count).then_some(())?;
    let mut words = vec![0; 3 + u32::BITS as usize * STRING_WORDS];
    words[..3].copy_from_slice(&[GET_STRINGS, PRIVATE_FLAG_NAMES, count]);
    // SAFETY: the flags are the bits of one word, so a driver names no more than there is room for.
    unsafe { exchange(name, &mut words) }?;
    let bits = query(name, GET_PRIVATE_FLAGS)?[1];
    let names = words[3..].chunks(STRING_WORDS).zip(0..count);
    Some(names.map(|(name, bit)| (text(name), bits >> bit & 1 == 1)).collect())
}

/// Whether `large-receive-offload` is on.
pub fn has_lro(name: &str) -> bool {
    query(name, GET_FLAGS).is_some_and(|answer| answer[1] & FLAG_LRO != 0)
}

pub fn speed_mbps(name: &str) -> Option<u32> {
    // struct ethtool_cmd has the low half of the speed at offset 12, and the high half at 28.
    let halves: [u16; 128] = bytemuck::cast(query(name, GET_SETTINGS)?);
    let speed = u32::from(halves[14]) << 16 | u32::from(halves[6]);
    (!matches!(speed, 0 | 0xffff | u32::MAX)).then_some(speed)
}

/// Whether `rx-vlan-offload` is on.
pub fn strips_vlan_tags(name: &str) -> Option<bool> {
    Some(query(name, GET_FLAGS)?[1] & FLAG_RX_VLAN != 0)
}
