//! Routes in the kernel's MPLS table.

use l2b_common::maps::TAGGING_PREFIX;

use crate::model::{Label, Mac, Tags};

/// The routing protocol number that marks a route as l2b's: 100 and the TLV's type.
pub const PROTOCOL: u8 = 125;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub protocol: u8,
    pub hops: Vec<Hop>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub ifindex: u32,
    /// Set where the route names a MAC address, as l2b's do, and not an IP next hop.
    pub mac: Option<Mac>,
    pub pops: bool,
}

/// The kernel's next hops have no weights, so a heavier member is listed more often, up to this many in all.
const MAX_HOPS: usize = 64;

/// The next hops that make the kernel forward a label as `route` does.
pub fn hops(label: Label, route: &super::Route) -> Vec<Hop> {
    let total: usize = route.hops.iter().map(|hop| usize::from(hop.weight)).sum();
    let spare = MAX_HOPS.saturating_sub(route.hops.len());
    let lightest = route
        .hops
        .iter()
        .map(|hop| usize::from(hop.weight))
        .filter(|weight| *weight > 0)
        .min()
        .unwrap_or(1);
    let copies = |weight: usize| match total {
        0 => 1,
        _ if total <= MAX_HOPS * lightest
            && route.hops.iter().all(|hop| usize::from(hop.weight) % lightest == 0) =>
        {
            weight / lightest
        }
        _ if total <= MAX_HOPS => weight,
        _ => usize::from(weight > 0) + weight * spare / total,
    };
    let ([a, b, c], [_, d, e, f]) = (TAGGING_PREFIX, label.get().to_be_bytes());
    let hops = route.hops.iter().flat_map(|hop| {
        let mac =
            if hop.tags == Tags::default() { hop.destination } else { Mac([a, b, c, d, e, f]) };
        std::iter::repeat_n(
            Hop { ifindex: hop.ifindex, mac: Some(mac), pops: true },
            copies(hop.weight.into()),
        )
    });
    hops.collect()
}
