//! `l2b show topology`.

use std::io::{self, Write};

use anyhow::Result;
use l2b_core::picture::{self, Database, End, Link, MemberEnd, Topology, speed};

use super::Paths;
use super::source::Source;
use super::tables::{Table, joined, optional};
use crate::api::json;

#[derive(clap::Args)]
pub struct Args {
    /// What to print
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
    /// The same as `--format json`
    #[arg(long, conflicts_with = "format")]
    json: bool,
    #[command(flatten)]
    source: Source,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    /// For Graphviz
    Dot,
    /// A picture that needs no other program or file
    Svg,
}

pub fn run(Args { format, json, source }: Args, paths: &Paths) -> Result<()> {
    let topology = source.ask(paths, "/v1/topology", &(), |graphs| Ok(Topology::new(graphs)))?;
    super::print(|out| {
        match if json { Format::Json } else { format } {
            Format::Text => text(out, &topology)?,
            Format::Json => out.write_all(&json::line(&topology)?)?,
            Format::Dot => write!(out, "{}", picture::Dot(&topology))?,
            Format::Svg => write!(out, "{}", picture::Svg(&topology))?,
        }
        Ok(())
    })
}

fn text(out: &mut impl Write, topology: &Topology) -> io::Result<()> {
    if topology.databases.is_empty() {
        return writeln!(out, "{}", picture::EMPTY);
    }
    for (at, database) in topology.databases.iter().enumerate() {
        writeln!(out, "{}{}\n", if at == 0 { "" } else { "\n" }, database.summary())?;
        nodes(out, database)?;
        database.links.iter().try_for_each(|each| link(out, each))?;
    }
    Ok(())
}

fn nodes(out: &mut impl Write, database: &Database) -> io::Result<()> {
    let mut table = Table::new(["NODE", "ID", "ROUTER-ID", "NOTE"]);
    for node in &database.nodes {
        table.row([&node.name, &node.id, &optional(node.router_id), &optional(node.remark())]);
    }
    table.print(out, "")
}

fn link(out: &mut impl Write, link: &Link) -> io::Result<()> {
    let end = |end: &End| match &end.key {
        Some(key) => format!("{} ({key})", end.name),
        None => end.name.clone(),
    };
    writeln!(out, "\n{} -- {}: {}", end(&link.a), end(&link.b), link.summary())?;
    let mut table =
        Table::new(["  MEMBER", "SPEED", "LABEL", "FAR-END", "FAR-SPEED", "FAR-LABEL", "NOTE"]);
    for member in &link.members {
        let (a, b) = (member.a.as_ref(), member.b.as_ref());
        // An end that advertises nothing is still known by what the other says of it.
        let id = |end: Option<&MemberEnd>, other: Option<&MemberEnd>| {
            let id = end.map(|end| end.link_id).or(other.and_then(|other| other.remote_id));
            id.map_or("?".to_owned(), |id| id.to_string())
        };
        let labels = |end: Option<&MemberEnd>| {
            joined(end.into_iter().flat_map(|end| &end.labels), ",").to_string()
        };
        table.row([
            &format_args!("  {}", id(a, b)),
            &optional(a.and_then(|end| end.bandwidth_bps).map(speed)),
            &labels(a),
            &id(b, a),
            &optional(b.and_then(|end| end.bandwidth_bps).map(speed)),
            &labels(b),
            &optional(member.mismatch.map(|kind| format!("! {}", kind.words()))),
        ]);
    }
    if !link.members.is_empty() {
        table.print(out, "")?;
    }
    link.mismatches.iter().try_for_each(|mismatch| writeln!(out, "  ! {}", mismatch.message))
}
