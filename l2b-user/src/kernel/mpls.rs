//! The kernel's MPLS table.

use std::io;

use l2b_core::model::{Label, Mac};
use l2b_core::plan::kernel_route::{Hop, PROTOCOL, Route};

use super::netlink::{Attributes, Netlink, attribute, field, take};

const FAMILY: u8 = libc::AF_MPLS as u8;
const LABEL_BITS: u8 = 20;
/// The size of `struct rtmsg`, and of `struct rtnexthop`.
const HEADER: usize = 12;
const HOP_HEADER: usize = 8;

/// The `net.mpls` sysctls.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// The table holds labels below this one. Zero if the kernel has no MPLS routing, or it is off.
    pub platform_labels: u32,
    pub propagate_ttl: bool,
}

impl Settings {
    pub fn read() -> Self {
        let read = |name| {
            std::fs::read_to_string(format!("/proc/sys/net/mpls/{name}"))
                .ok()?
                .trim()
                .parse::<u32>()
                .ok()
        };
        Self {
            platform_labels: read("platform_labels").unwrap_or(0),
            propagate_ttl: read("ip_ttl_propagate") != Some(0),
        }
    }
}

pub fn parse(body: &[u8]) -> Option<(Label, Route)> {
    let [FAMILY, _, _, _, _, protocol] = field::<[u8; 6]>(body, 0)? else { return None };
    let attributes = Attributes(body.get(HEADER..)?);
    let label = |entry: u32| u32::from_be(entry) >> 12;
    let hop = |ifindex, attributes: Attributes<'_>| {
        let via = attributes
            .get(libc::RTA_VIA)
            .filter(|via| field(via, 0) == Some(libc::AF_PACKET as u16));
        let pops = attributes.get(libc::RTA_NEWDST).is_none();
        Hop { ifindex, mac: via.and_then(|via| field(via, 2)).map(Mac), pops }
    };
    let hops = match attributes.get(libc::RTA_MULTIPATH) {
        Some(mut list) => std::iter::from_fn(|| {
            let (length, ifindex) = (field::<u16>(list, 0)?, field(list, 4)?);
            Some(hop(ifindex, Attributes(take(&mut list, length.into(), HOP_HEADER)?)))
        })
        .collect(),
        None => vec![hop(attributes.value(libc::RTA_OIF).unwrap_or(0), attributes)],
    };
    Some((Label::from_field(label(attributes.value(libc::RTA_DST)?)), Route { protocol, hops }))
}

/// Empty if the kernel has no MPLS routing.
pub fn list(netlink: &mut Netlink) -> io::Result<Vec<(Label, Route)>> {
    // Asked for a family that it lacks, the kernel would list every IP route.
    if Settings::read().platform_labels == 0 {
        return Ok(Vec::new());
    }
    let mut request = [0; HEADER];
    request[0] = FAMILY;
    netlink.dump(libc::RTM_GETROUTE, &request, parse)
}

fn request(label: Label) -> Vec<u8> {
    let mut out = vec![
        FAMILY,
        LABEL_BITS,
        0,
        0,
        libc::RT_TABLE_MAIN,
        PROTOCOL,
        libc::RT_SCOPE_UNIVERSE,
        libc::RTN_UNICAST,
        0,
        0,
        0,
        0,
    ];
    attribute(&mut out, libc::RTA_DST, &(label.get() << 12 | 0x100).to_be_bytes());
    out
}

/// Adds a route that pops the label. Unless `replace`, a route that is there already stays.
pub fn add(netlink: &mut Netlink, label: Label, hops: &[Hop], replace: bool) -> io::Result<()> {
    let via = |hop: &Hop| {
        let mut out = Vec::new();
        attribute(
            &mut out,
            libc::RTA_VIA,
            &[&(libc::AF_PACKET as u16).to_ne_bytes()[..], &hop.mac.unwrap_or_default().0].concat(),
        );
        out
    };
    let mut body = request(label);
    if let [hop] = hops {
        attribute(&mut body, libc::RTA_OIF, &hop.ifindex.to_ne_bytes());
        body.extend(via(hop));
    } else {
        let listed = |hop: &Hop| {
            let via = via(hop);
            [
                &((HOP_HEADER + via.len()) as u16).to_ne_bytes()[..],
                &[0, 0],
                &hop.ifindex.to_ne_bytes(),
                &via,
            ]
            .concat()
        };
        attribute(
            &mut body,
            libc::RTA_MULTIPATH,
            &hops.iter().flat_map(listed).collect::<Vec<_>>(),
        );
    }
    netlink.request(
        libc::RTM_NEWROUTE,
        libc::NLM_F_CREATE | if replace { libc::NLM_F_REPLACE } else { libc::NLM_F_EXCL },
        &body,
    )
}

/// The kernel does not compare the protocol, so the caller must know that the route is l2b's.
pub fn remove(netlink: &mut Netlink, label: Label) -> io::Result<()> {
    netlink.request(libc::RTM_DELROUTE, 0, &request(label))
}
