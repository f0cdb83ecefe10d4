//! Tables for people, shared by `show`, `watch` and `decode`.

mod layout;
mod members;
mod names;

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::net::Ipv4Addr;

use l2b_core::model::{Bandwidth, LinkId};
use layout::Cell;
pub use layout::{Table, joined, optional};
pub use members::{member_line, members};
pub use names::Names;

use super::answers::{Peer, Port, Problem, Route, Stats};
use crate::api::lsdb::Entry;

/// One row for each next hop. A label's counters are on its first.
pub fn fib(
    out: &mut impl Write,
    routes: &[Route],
    names: &Names,
    if_empty: &str,
) -> io::Result<()> {
    let mut table = Table::new([
        "LABEL", "BUNDLE", "NEIGHBOR", "PORT", "LINK-ID", "WEIGHT", "NEXT-HOP", "VLAN", "PACKETS",
        "BYTES", "NOTE",
    ]);
    for route in routes {
        for at in 0..route.next_hops.len().max(1) {
            let hop = route.next_hops.get(at);
            table.row([
                &route.label,
                &route.bundle,
                &names.node(route.neighbor.0),
                &optional(hop.map(|hop| &hop.port)),
                &optional(hop.map(|hop| hop.link_id)),
                &optional(hop.filter(|_| route.next_hops.len() > 1).map(|hop| hop.weight)),
                &optional(hop.map(|hop| &hop.destination_mac)),
                &optional(hop.map(|hop| joined(hop.vlans.iter(), "."))),
                &optional((at == 0).then_some(route.packets)),
                &optional((at == 0).then_some(route.bytes)),
                &optional(route.rerouted.then_some("rerouted")),
            ]);
        }
    }
    table.print(out, if_empty)
}

/// A label and where it leads. It is not escaped.
pub fn route_line(route: &Route, names: &Names) -> String {
    let ports = joined(route.next_hops.iter().map(|hop| &hop.port), ", ");
    let (neighbor, note) = (names.node(route.neighbor.0), route.rerouted.then_some(" (rerouted)"));
    format!("{} -> {neighbor} bundle {} port {ports}{}", route.label, route.bundle, optional(note))
}

pub fn ports(out: &mut impl Write, ports: &[Port]) -> io::Result<()> {
    let mut table =
        Table::new(["PORT", "BUNDLE", "LINK-ID", "FAR-END", "SPEED", "MTU", "XDP", "STATE"]);
    for port in ports {
        table.row([
            &port.name,
            &optional(port.bundle.as_ref()),
            &optional(port.link_id),
            &optional(port.remote_id.map(|id| far_end(id, port.remote_id_source.as_deref()))),
            &optional(port.speed_bps.map(Bandwidth::from_bps)),
            &port.mtu,
            &port.xdp_mode.as_deref().unwrap_or("not attached"),
            &port.state,
        ]);
    }
    table.print(out, "No ports. A bond's members are attached as they join it.")
}

fn far_end(id: LinkId, source: Option<&str>) -> impl Display {
    fmt::from_fn(move |out| match source {
        Some(source) => write!(out, "{id} ({source})"),
        None => id.fmt(out),
    })
}

pub fn lsdb<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Table<12> {
    let mut table = Table::new([
        "SCOPE", "LSP-ID", "ROUTER", "TYPE", "LS-ID", "HOSTNAME", "SEQUENCE", "CHECKSUM",
        "LIFETIME", "LENGTH", "MEMBERS", "NOTE",
    ]);
    let mut above = None;
    for entry in entries {
        let (lsp_id, domain) = (entry.lsp_id(), entry.key.domain);
        let lsa = lsp_id.is_none().then_some(entry.id);
        table.cells(&[
            Cell::Shown(&domain).or_ditto(above.replace(domain) == Some(domain)),
            Cell::optional(&lsp_id),
            Cell::optional(&lsa.map(|_| entry.key.router)),
            // OSPFv3's types carry their flooding scope in the top bits, and are known in hex.
            lsa.map_or(Cell::Empty, |id| match id.kind {
                ..=0xff => Cell::Number(id.kind.into()),
                _ => Cell::Hex(id.kind.into(), 4),
            }),
            Cell::optional(&lsa.map(|id| Ipv4Addr::from(id.number))),
            entry.hostname.as_deref().map_or(Cell::Empty, Cell::Text),
            Cell::Hex(entry.sequence, 8),
            Cell::Hex(entry.checksum.into(), 4),
            if entry.do_not_age {
                Cell::Text("never ages")
            } else {
                Cell::Number(entry.remaining_lifetime)
            },
            Cell::Number(entry.length as u64),
            Cell::Number(entry.members as u64),
            if entry.own { Cell::Text("this router") } else { Cell::Empty },
        ]);
    }
    table
}

pub fn stats(out: &mut impl Write, stats: &Stats) -> io::Result<()> {
    let mut table = Table::new(["SOURCE", "NAME", "VALUE"]);
    for (source, counters) in [("xdp", &stats.xdp), ("agent", &stats.agent)] {
        counters.iter().for_each(|(name, value)| table.row([&source, name, value]));
    }
    table.print(out, "No counters.")
}

pub fn problems(out: &mut impl Write, problems: &[Problem]) -> io::Result<()> {
    let mut table = Table::new(["FRAME", "SEVERITY", "CODE", "COUNT", "WHEN", "MESSAGE"]);
    for problem in problems {
        let when = problem.count.map(|_| match problem.age {
            None => "ongoing".to_owned(),
            Some(seconds) => format!("{} ago", span(seconds)),
        });
        table.row([
            &optional(problem.frame),
            &optional(problem.severity.as_ref()),
            &problem.code,
            &optional(problem.count),
            &optional(when),
            &problem.message,
        ]);
    }
    table.print(out, "No problems.")
}

pub fn peers(out: &mut impl Write, peers: &[Peer]) -> io::Result<()> {
    let mut table = Table::new([
        "PEER",
        "PORT",
        "AS",
        "STATE",
        "UP",
        "NLRI",
        "UPDATES",
        "BACKLOG",
        "LAST-ERROR",
    ]);
    for peer in peers {
        table.row([
            &peer.address,
            &peer.port,
            &peer.asn,
            &peer.state,
            &optional(peer.uptime.map(span)),
            &peer.nlri_sent,
            &peer.updates_sent,
            &peer.backlog,
            &optional(peer.last_error.as_ref()),
        ]);
    }
    table.print(out, "No BGP-LS peers. Add a [[bgp-ls.peer]] table to the configuration.")
}

fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds}s"),
        120..7200 => format!("{}m", seconds / 60),
        7200..172_800 => format!("{}h", seconds / 3600),
        _ => format!("{}d", seconds / 86_400),
    }
}
