//! Members, as a table and as one line each.

use std::fmt::{self, Display};

use l2b_core::model::{AdjSid, Measured, Member, Sid, SidFlags};

use super::layout::{Cell, Table, joined};
use super::{Names, far_end};

const HEADINGS: [&str; 13] = [
    "SCOPE", "ROUTER", "NEIGHBOR", "PARENT", "LINK-ID", "PORT", "FAR-END", "SPEED", "METRIC",
    "DELAY", "LOSS", "GROUPS", "ADJ-SIDS",
];

pub fn members<'a>(members: impl Iterator<Item = &'a Member>, names: &Names) -> Table<13> {
    let mut table = Table::new(HEADINGS);
    let mut above = None;
    for member in members {
        with_cells(member, above.replace(member), names, |cells| table.cells(cells));
    }
    table
}

/// The cells of a member's row, each after its heading.
pub fn member_line(member: &Member, names: &Names) -> String {
    let cells = with_cells(member, None, names, |cells| {
        cells.map(|cell| {
            let mut text = Vec::new();
            cell.write(&mut text);
            String::from_utf8_lossy(&text).into_owned()
        })
    });
    let [scope, router, neighbor, ..] = &cells;
    let rest = HEADINGS.iter().zip(&cells).skip(3).filter(|(_, cell)| !cell.is_empty());
    let rest = rest.map(|(heading, cell)| format!(" {} {cell}", heading.to_lowercase()));
    format!("{scope} {router} -> {neighbor}{}", rest.collect::<String>())
}

fn with_cells<T>(
    member: &Member,
    above: Option<&Member>,
    names: &Names,
    take: impl FnOnce(&[Cell<'_>; 13]) -> T,
) -> T {
    let Member { key, remote_id, attributes, adj_sids } = member;
    let same = |same: fn(&Member, &Member) -> bool| above.is_some_and(|above| same(above, member));
    let port = names.port(member);
    let learnt = port.filter(|port| remote_id.is_none() || *remote_id == port.remote_id);
    let source = learnt.and_then(|port| port.remote_id_source.as_deref());
    let far_end =
        remote_id.or(learnt.and_then(|port| port.remote_id)).map(|id| far_end(id, source));
    let mark = |figure: Measured| if figure.anomalous { " anomalous" } else { "" };
    let delay = |it: Measured| fmt::from_fn(move |out| write!(out, "{}us{}", it.value, mark(it)));
    let loss =
        |it: Measured| fmt::from_fn(move |out| write!(out, "{:.2}%{}", it.percent(), mark(it)));
    let groups = |bits: u32| fmt::from_fn(move |out| write!(out, "{bits:#x}"));
    let same_attributes = same(|a, b| a.attributes == b.attributes);
    let sids = joined(adj_sids.iter().map(|sid| adj_sid(sid, names)), ", ");
    let unusual = SidFlags::IPV6 | SidFlags::BACKUP | SidFlags::SET;
    take(&[
        Cell::Shown(&key.domain).or_ditto(same(|a, b| a.key.domain == b.key.domain)),
        Cell::Shown(&names.router(key.router)).or_ditto(same(|a, b| a.key.router == b.key.router)),
        Cell::Shown(&names.node(key.neighbor))
            .or_ditto(same(|a, b| a.key.neighbor == b.key.neighbor)),
        Cell::optional(&key.parent).or_ditto(same(|a, b| a.key.parent == b.key.parent)),
        Cell::Number(key.link_id.0.into()),
        port.map_or(Cell::Empty, |port| Cell::Text(&port.name)),
        Cell::optional(&far_end),
        Cell::optional(&attributes.max_bandwidth()).or_ditto(same_attributes),
        Cell::optional(&attributes.te_metric()).or_ditto(same_attributes),
        Cell::optional(&attributes.delay().map(delay)).or_ditto(same_attributes),
        Cell::optional(&attributes.loss().map(loss)).or_ditto(same_attributes),
        Cell::optional(&attributes.admin_group().map(groups)).or_ditto(same_attributes),
        match adj_sids.as_slice() {
            [AdjSid { sid: Sid::Label(label), flags, lan_neighbor: None, .. }]
                if !flags.has(unusual) =>
            {
                Cell::Number(label.get().into())
            }
            _ => Cell::Shown(&sids),
        },
    ])
}

fn adj_sid(sid: &AdjSid, names: &Names) -> impl Display {
    fmt::from_fn(move |out| {
        match sid.sid {
            Sid::Label(label) => label.fmt(out)?,
            Sid::Index { index, label: Some(label) } => write!(out, "{label} (index {index})")?,
            Sid::Index { index, label: None } => write!(out, "index {index}")?,
        }
        for (flag, word) in [(SidFlags::IPV6, " ipv6"), (SidFlags::BACKUP, " backup")] {
            if sid.flags.has(flag) {
                out.write_str(word)?;
            }
        }
        if sid.flags.has(SidFlags::SET) {
            write!(out, " set weight {}", sid.weight)?;
        }
        sid.lan_neighbor.map_or(Ok(()), |router| write!(out, " to {}", names.router(router)))
    })
}
