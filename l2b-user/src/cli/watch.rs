//! `l2b watch`.

use std::io::{BufRead, Write};
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result};
use l2b_core::model::Member;
use l2b_core::text::escape;
use serde::Deserialize;

use super::answers::{Parsed, Problem, Route};
use super::tables::{self, Names};
use super::{Paths, client};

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
    let socket = &paths.socket;
    let mut stream = client::get(socket, "/v1/watch", &[])?;
    let mut text = (!args.json).then(|| Text::new(socket));
    super::print(|out| {
        let mut print = |line: &str| -> Result<()> {
            match &mut text {
                Some(text) => writeln!(out, "{}", text.line(line)?)?,
                None => out.write_all(line.as_bytes())?,
            }
            Ok(out.flush()?)
        };
        loop {
            let mut line = String::new();
            // The agent also cuts off a reader that stalls, and cannot tell it so.
            while stream.read_line(&mut line).is_ok() && line.ends_with('\n') && line != RESTART {
                print(&line)?;
                line.clear();
            }
            drop(stream);
            stream = client::get(socket, "/v1/watch", &[]).context("the watch ended")?;
            print(RESTART)?;
        }
    })
}

/// Puts events into words.
struct Text<'a> {
    socket: &'a Path,
    names: Names<'static>,
    fresh_until: Instant,
}

impl<'a> Text<'a> {
    /// Names are kept this many times as long as they took to fetch, so that following them costs
    /// the agent little whatever the size of the network.
    const KEEP: u32 = 50;

    fn new(socket: &'a Path) -> Self {
        Self { socket, names: Names::default(), fresh_until: Instant::now() }
    }

    fn line(&mut self, json: &str) -> Result<String> {
        let line: Line = serde_json::from_str(json).context("cannot read an event")?;
        let start = Instant::now();
        let may_bring_names = line.event == "snapshot-begin" || line.event.ends_with("-added");
        if may_bring_names && start >= self.fresh_until {
            // An agent too busy to answer only means older names.
            if let Ok(names) = Names::of_agent(self.socket) {
                self.names = names;
            }
            self.fresh_until = start + start.elapsed() * Self::KEEP;
        }
        Ok(escape(format!("{:<14}  {}", line.event, describe(&line, &self.names)).trim_end()))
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
