//! Members, as a table and as one line each.

use std::fmt::{self, Display};
use std::io::{self, Write};

use super::layout::{Table, joined, optional};
use super::{Names, far_end};
use crate::model::{AdjSid, Member, Sid, SidFlags};

const HEADINGS: [&str; 12] = [
    "SCOPE", "ROUTER", "NEIGHBOR", "PARENT", "LINK-ID", "PORT", "FAR-END", "SPEED", "METRIC",
    "DELAY", "GROUPS", "ADJ-SIDS",
];

pub fn members(
    out: &mut impl Write,
    members: impl Iterator<Item = Member>,
    names: &Names,
    if_empty: &str,
) -> io::Result<()> {
    let mut table = Table::new(HEADINGS);
    members.for_each(|member| with_cells(&member, names, |cells| table.row(cells)));
    table.print(out, if_empty)
}

/// The cells of a member's row, each after its heading. It is not escaped.
pub fn member_line(member: &Member, names: &Names) -> String {
    with_cells(member, names, |[scope, router, neighbor, rest @ ..]| {
        let mut line = format!("{scope} {router} -> {neighbor}");
        for (heading, cell) in HEADINGS.iter().skip(3).zip(rest.map(ToString::to_string)) {
            if !cell.is_empty() {
                line += &format!(" {} {cell}", heading.to_lowercase());
            }
        }
        line
    })
}

fn with_cells<T>(member: &Member, names: &Names, take: impl FnOnce([&dyn Display; 12]) -> T) -> T {
    let Member { key, remote_id, attributes, adj_sids } = member;
    let port = names.port(member);
    let learnt = port.filter(|port| remote_id.is_none() || *remote_id == port.remote_id);
    let far_end = far_end(
        remote_id.or(learnt.and_then(|port| port.remote_id)),
        learnt.and_then(|port| port.remote_id_source.as_deref()),
    );
    let delay = |us: u32| fmt::from_fn(move |out| write!(out, "{us}us"));
    let groups = |bits: u32| fmt::from_fn(move |out| write!(out, "{bits:#x}"));
    take([
        &key.domain,
        &names.router(key.router),
        &names.node(key.neighbor),
        &optional(key.parent),
        &key.link_id,
        &optional(port.map(|port| &port.name)),
        &far_end,
        &optional(attributes.max_bandwidth()),
        &optional(attributes.te_metric()),
        &optional(attributes.delay_us().map(delay)),
        &optional(attributes.admin_group().map(groups)),
        &joined(adj_sids.iter().map(|sid| adj_sid(sid, names)), ", "),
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
