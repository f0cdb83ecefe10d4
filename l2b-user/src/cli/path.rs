//! `l2b path`.

use std::io::{self, Write};

use anyhow::{Result, anyhow};
use l2b_core::model::Bandwidth;
use l2b_core::path::{self, Answer, Metric, Path, Request, Steering, Step};

use super::Paths;
use super::source::Source;
use super::tables::{Table, joined, optional};
use crate::api::json;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    request: Request,
    /// Print JSON, as the API gives it
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    source: Source,
}

pub fn run(Args { request, json, source }: Args, paths: &Paths) -> Result<()> {
    let answer: Answer =
        source.ask(paths, "/v1/path", &request, |graphs| Ok(path::compute(graphs, &request)?))?;
    super::print(|out| {
        if json {
            return Ok(out.write_all(&json::line(&answer)?)?);
        }
        if let Some(path) = &answer.path {
            writeln!(out, "Path {}\n", answer.subject())?;
            describe(out, path, answer.metric, &answer.from.name)?;
        }
        if let Some(path) = &answer.reverse {
            writeln!(out, "\nThe way back, over the same links\n")?;
            describe(out, path, answer.metric, &answer.to.name)?;
        }
        Ok(())
    })?;
    answer.failure().map_or(Ok(()), |why| Err(anyhow!(why)))
}

fn describe(out: &mut impl Write, path: &Path, metric: Metric, head: &str) -> io::Result<()> {
    let (heading, unit) = match metric {
        Metric::Igp => ("METRIC", ""),
        Metric::Te => ("TE-METRIC", ""),
        Metric::Delay => ("DELAY", " us"),
    };
    let mut table = Table::new([
        "FROM",
        "TO",
        "LAN",
        "LINK",
        "MEMBER",
        "FAR-END",
        "CAPACITY",
        heading,
        "STEERED-BY",
    ]);
    for step in &path.hops {
        let member = step.member.map(|member| member.link_id.to_string());
        let capacity = step.capacity_bps.map(|bps| Bandwidth::from_bps(bps).to_string());
        table.row([
            &step.from.name,
            &step.to.name,
            &optional(step.lan.as_ref()),
            &optional(step.link.as_ref()),
            &optional(member.as_deref().or(step.bundle.then_some("any"))),
            &optional(step.member.and_then(|member| member.remote_id)),
            &capacity.as_deref().unwrap_or("unknown"),
            &format_args!("{}{unit}", step.cost),
            &steering(step),
        ]);
    }
    table.print(out, "")?;
    writeln!(out, "\nTotal:  {}{unit}", path.cost)?;
    let msd = path.msd.map_or("no MSD advertised".to_owned(), |msd| format!("MSD {msd}"));
    match &path.labels[..] {
        [] => writeln!(out, "Labels: none")?,
        labels => {
            let stack = joined(labels.iter(), "/");
            writeln!(out, "Labels: {stack} ({} on the wire from {head}, {msd})", path.depth)?;
        }
    }
    path.notes.iter().try_for_each(|note| writeln!(out, "Note:   {note}"))?;
    if !path.commands.is_empty() {
        writeln!(out, "\nOn {head}:")?;
    }
    path.commands.iter().try_for_each(|command| writeln!(out, "  {command}"))
}

fn steering(step: &Step) -> String {
    let label = optional(step.label);
    match step.steering {
        Steering::MemberSid => format!("member SID {label}"),
        Steering::AdjSid => format!("Adj-SID {label}"),
        Steering::NodeSid if step.label.is_none() => "the same node SID".to_owned(),
        Steering::NodeSid => format!("node SID {label}"),
        Steering::NextHop => format!("next hop {}", optional(step.next_hop)),
    }
}
