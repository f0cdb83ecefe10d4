//! `l2b watch`.

use std::io::{BufRead, Write};
use std::path::Path;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::answers::{Parsed, Problem, Route};
use super::tables::{self, Names};
use super::{Paths, client};
use crate::model::Member;
use crate::text::escape;

const RESTART: &str = "{\"event\":\"restart\"}\n";

#[derive(clap::Args)]
pub struct Args {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(Deserialize)]
struct Line {
    event: String,
    member: Option<Parsed<Member>>,
    label: Option<Route>,
    problem: Option<Problem>,
}

pub fn run(args: Args, paths: &Paths) -> Result<()> {
    super::print(|out| {
        let mut stream = client::get(&paths.socket, "/v1/watch", &[])?;
        loop {
            let mut printer = Printer::new(&args, &paths.socket)?;
            let mut line = String::new();
            // The agent also cuts off a reader that stalls, and cannot tell it so.
            while stream.read_line(&mut line).is_ok() && line.ends_with('\n') && line != RESTART {
                printer.print(out, &line)?;
                line.clear();
            }
            drop(stream);
            stream = client::get(&paths.socket, "/v1/watch", &[]).context("the watch ended")?;
            printer.print(out, RESTART)?;
        }
    })
}

enum Printer {
    Json,
    Text(Box<Names<'static>>),
}

impl Printer {
    fn new(args: &Args, socket: &Path) -> Result<Self> {
        Ok(if args.json { Self::Json } else { Self::Text(Box::new(Names::of_agent(socket)?)) })
    }

    fn print(&mut self, out: &mut impl Write, line: &str) -> Result<()> {
        match self {
            Self::Json => out.write_all(line.as_bytes())?,
            Self::Text(names) => {
                let line: Line = serde_json::from_str(line).context("cannot read an event")?;
                let text = format!("{:<14}  {}", line.event, describe(&line, names));
                writeln!(out, "{}", escape(text.trim_end()))?;
            }
        }
        Ok(out.flush()?)
    }
}

fn describe(line: &Line, names: &Names) -> String {
    match line {
        Line { member: Some(member), .. } => tables::member_line(&member.0, names),
        Line { label: Some(route), .. } => tables::route_line(route, names),
        Line { problem: Some(problem), .. } => format!("{}: {}", problem.code, problem.message),
        Line { event, .. } if event == "restart" => {
            "changes were missed, so a new snapshot follows".to_owned()
        }
        _ => String::new(),
    }
}
