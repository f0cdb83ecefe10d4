//! What the router itself supplies: the configuration, the state file and netlink messages.

use l2b_core::config::Config;

use crate::kernel::netlink::{self, attribute};
use crate::kernel::{link, mpls};
use crate::{drain_file, state_file};

const CONFIGURATION: u8 = 0;
const STATE: u8 = 1;
const NETLINK: u8 = 2;

/// The first octet chooses the parser.
pub fn run(input: &[u8]) {
    match input {
        [CONFIGURATION, bytes @ ..] => configuration(bytes),
        [STATE, bytes @ ..] => _ = (state_file::parse(bytes), drain_file::parse(bytes)),
        [NETLINK, bytes @ ..] => {
            for body in netlink::messages(bytes).map(|message| message.body).chain([bytes]) {
                _ = (link::parse(body), mpls::parse(body));
            }
        }
        _ => {}
    }
}

fn configuration(bytes: &[u8]) {
    // `secret-file` would open whichever file the fuzzer named.
    let Some(text) =
        l2b_core::config::decode_text(bytes).ok().filter(|text| !text.contains("-file"))
    else {
        return;
    };
    if let Err(error) = Config::parse(&text) {
        let error = error.to_string();
        assert!(error.starts_with("l2b.toml, line "), "no line is given: {error}");
        assert!(!error.contains(char::is_control), "a control character is shown: {error:?}");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let example = std::fs::read_to_string(super::in_checkout("packaging/l2b.toml"));
    let example = example.expect("the example is there");
    let settings =
        example.lines().filter(|line| !line.starts_with("# ") || line.starts_with("#  "));
    let enabled: String = settings.flat_map(|line| [line.trim_start_matches('#'), "\n"]).collect();
    let enabled = enabled.replace("secret-file", "secret");
    let utf16 = "\u{feff}passive = true".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let tables = enabled.split("\n\n").map(Vec::from);
    let files = tables.chain([enabled.clone().into(), utf16]).chain(super::cases("toml"));
    let state =
        br#"{"format": 1, "ports": [{"name": "a", "mac": "02:00:00:00:00:01", "link_id": 7}],
        "labels": [{"label": 24000, "segment": {"over": {"member": 7}, "vlans": [9, 0],
        "lan_neighbor": "0000.0000.0002", "ipv6": false}}]}"#;
    (files.map(|file| (CONFIGURATION, file)))
        .chain([(STATE, state.to_vec())])
        .chain(netlink_bodies().map(|body| (NETLINK, body)))
        .map(|(parser, bytes)| [vec![parser], bytes].concat())
        .collect()
}

/// A VLAN device that is a bond's port, and an MPLS route with a list of next hops.
fn netlink_bodies() -> [Vec<u8>; 2] {
    let with = |header: &[u8], attributes: &[(u16, &[u8])]| {
        let mut out = header.to_vec();
        attributes.iter().for_each(|(kind, value)| attribute(&mut out, *kind, value));
        out
    };
    let data = with(&[], &[(1, &[4, 0]), (2, &[0]), (4, &[2; 6]), (5, &[0x81, 0]), (7, &[0x3d])]);
    let info = with(&[], &[(1, b"vlan\0"), (2, &data), (4, b"bond\0"), (5, &data)]);
    let link = [
        (libc::IFLA_IFNAME, &b"eth0\0"[..]),
        (libc::IFLA_MTU, &[1; 4]),
        (libc::IFLA_MASTER, &[1; 4]),
        (libc::IFLA_LINKINFO, &info),
    ];
    let via = [&(libc::AF_PACKET as u16).to_ne_bytes()[..], &[2; 6]].concat();
    let hop = with(&[&20u16.to_ne_bytes()[..], &[1; 6]].concat(), &[(libc::RTA_VIA, &via)]);
    let route = [(libc::RTA_DST, &[5; 4][..]), (libc::RTA_MULTIPATH, &hop)];
    [with(&[0; 16], &link), with(&[libc::AF_MPLS as u8; 12], &route)]
}
